"""Running a planner in a process of its own, and scoring it outside that process."""
