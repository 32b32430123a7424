"""`Restoration-v1`. It shares the masks of v0, and has its own observation, sources of cases and batch."""
