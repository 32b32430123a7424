"""One agent for any grid: what it sees of `Restoration-v1`, its network, and how it learns."""
