"""Planners × cases × scenario seeds."""
