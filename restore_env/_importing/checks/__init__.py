"""Whether a file was read rightly, and whether its case can be restored."""
