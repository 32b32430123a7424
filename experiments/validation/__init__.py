"""Plans checked step by step in ANDES, a full dynamic simulator."""
