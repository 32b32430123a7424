"""The tables that users keep in spreadsheets."""
