"""The switching order that prints: a sheet per island, with each step's parts in the order in which they are done."""
