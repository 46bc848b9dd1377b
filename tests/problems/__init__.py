"""Problems with known answers, which the tests and the studies in `experiments` share.

These make up the generated suite:

    `losses`        each family's loss in standard units, with its exact minimiser, H and S
    `sets`          feasible sets, built around that minimiser
    `generated`     a family's loss in random units, on a feasible set, from a source of samples
    `runs`          one solve of such a problem, judged against the truth
    `programmes`    constrained least squares for `fit`, with planted solutions
    `traps`         losses whose derivatives or jaxprs mislead
    `hidden`        losses in a callback
    `means`         functions of means, and constraints on means
    `hock_schittkowski`   nonlinear programmes with noise
    `simulators`    losses that jump, with their exact means, for the method that takes no gradients
"""
