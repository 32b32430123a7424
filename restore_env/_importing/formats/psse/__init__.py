"""PSS/E's RAW files."""
