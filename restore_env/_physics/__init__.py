"""What the grid does: flows, dispatch and frequency. Nothing here judges."""
