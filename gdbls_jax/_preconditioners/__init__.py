"""Estimates of the curvature, for the methods and the convergence check alike.

H is the Hessian of the mean loss, and S the second moment of the per-sample gradients.

    `basis`                 coordinates in which H is the identity
    `secants`               two simple models of H, fitted to differences of the gradient
    `shrinkage`             sample estimates of H and S, and a cross-validated mix of H and a model
    `batch`                 QuasiNewton's preconditioner, measured on a fixed sample
    `online`                Streaming's, updated from each block of fresh samples
    `finite_differences`    H for the check of a loss with kinks
"""
