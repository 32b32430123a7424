"""The frequency of an island after a disturbance. Nothing here judges it."""
