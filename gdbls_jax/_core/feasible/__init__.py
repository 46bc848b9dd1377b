"""The feasible set: bounds, linear constraints, and the quadratic programmes that those need."""
