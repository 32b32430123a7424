"""A case, a state and a move as the flat arrays that compiled code works on."""
