"""Compiled answers for planners and masks, all found by asking the transition function."""
