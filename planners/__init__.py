"""What decides: planners for restoration cases."""
