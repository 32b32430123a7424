"""Plausible synthetic grids, each with a secure complete plan."""
