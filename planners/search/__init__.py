"""Beam search over switching orders, with the simulator as its judge."""
