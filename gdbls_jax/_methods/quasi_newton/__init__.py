"""`QuasiNewton`: preconditioned L-BFGS in a trust region, on growing samples. Start at `method`."""
