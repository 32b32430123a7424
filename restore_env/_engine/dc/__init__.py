"""DC power flows, and the dispatch that keeps ratings on them."""
