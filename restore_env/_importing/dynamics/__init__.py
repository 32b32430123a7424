"""Inertia and governors, from a PSS/E dynamics file."""
