"""Seeded problems whose minimiser is known, to measure whether the solvers can be trusted.

    `losses`        each family's loss in standard units, with its exact minimiser, H and S
    `sets`          feasible sets, built around that minimiser
    `problems`      a family's loss in random units, on a feasible set, from a source of samples
    `runs`          one solve of such a problem, judged against the truth
    `models`        small statistical models for `fit`, a third of them defective
    `programmes`    constrained least squares for `fit`, with planted solutions
    `studies`       the settings that are run, and the tables

Run `python -m experiments.suite --help`.
"""
