"""`Restoration-v1`, and `Restoration-v2`: the same code with more columns, hidden events and a further shield."""
