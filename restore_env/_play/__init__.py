"""The engine with names in place of indices: states, steps, episodes and their explanations."""
