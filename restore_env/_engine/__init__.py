"""The compiled engine: a case's arrays, its physics, the rules of a step, and questions about steps."""
