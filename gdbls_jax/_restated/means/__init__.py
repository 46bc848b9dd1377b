"""Functions of means, and constraints that are nonlinear or are means themselves.

    minimise  h(E f(theta, Z))    subject to  low <= E c(theta, Z) <= high

`stack` joins f and c into one vector g. `sqp` comes near the solution on a small share of the
budget, and `rounds` then gives the solver a loss that stands for the whole problem there.
"""
