"""HTML reports and their figures."""

FIGURE_MAKER = "restore-env"
"""It stands in the metadata of every figure, by which a command knows that it may replace one."""
