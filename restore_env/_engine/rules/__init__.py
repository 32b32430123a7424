"""What a step may do and whether it is secure. `transition.py` is the one transition function."""
