"""From MATPOWER and PSS/E files to a case."""
