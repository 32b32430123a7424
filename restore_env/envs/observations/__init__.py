"""The observation: the table of its columns, and the code that fills them."""
