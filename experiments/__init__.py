"""What people run: the command line, comparisons, benchmarks and reports."""
