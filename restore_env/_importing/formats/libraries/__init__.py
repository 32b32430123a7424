"""Readers that leave the parsing to a library, each of which is an extra."""
