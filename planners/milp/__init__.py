"""The paper's MILP: one model, and the planners that solve it under different frequency rules."""
