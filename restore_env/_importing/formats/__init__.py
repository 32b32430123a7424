"""The readers of grid files. Each gives a `GridData`, and knows nothing of cases."""
