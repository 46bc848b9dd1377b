"""Measure whether the solvers can be trusted, on seeded problems whose minimiser is known.

Most of the problems are in `tests.problems`. Run `python -m experiments.suite --help`.
"""
