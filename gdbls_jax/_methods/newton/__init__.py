"""`QuasiNewton`: curvature-aware steps on samples that grow."""
