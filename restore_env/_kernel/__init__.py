"""The compiled core: the rules and the simulator on plain arrays. Nothing here is public."""
