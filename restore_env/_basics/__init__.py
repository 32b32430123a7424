"""Errors and validated records, which everything else is built on."""
