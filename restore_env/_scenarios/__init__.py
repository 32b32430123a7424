"""Seeded synthetic cases: variations of a case, hidden truths, and whole generated grids."""
