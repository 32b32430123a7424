"""What a planner decides and what comes of it, as plain data."""
