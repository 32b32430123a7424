"""From what was read to the elements of a case, whatever the format."""
