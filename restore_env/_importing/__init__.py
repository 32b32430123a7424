"""From grid files to a case."""
