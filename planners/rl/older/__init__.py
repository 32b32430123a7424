"""What agents of the formats 1 and 2 need to play. FROZEN: their results are published. None is trained any more."""
