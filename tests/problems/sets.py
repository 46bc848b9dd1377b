"""Feasible sets that are built around a minimiser, so that it stays the minimiser.

Some constraints pass through it. A linear term is added to the loss, whose gradient presses on
those with positive multipliers, so the conditions of Karush, Kuhn and Tucker hold there. The
other constraints lie many standard errors away.
"""

from typing import NamedTuple

import numpy as np

ROWS = 4  # Every set with rows has so many, so that they share a compiled program.
KINDS = {"none": ["none"], "bounds": ["bounds"], "rows": ["simplex", "corner", "wedge", "parallel"]}


class Planted(NamedTuple):
    """The set is low <= (I, A')' theta <= high, with the bounds first."""

    best: np.ndarray  # Where the minimiser must be moved to.
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_active: np.ndarray
    pull: np.ndarray  # The direction of the linear term's gradient.


def plant(kind: str, rng: np.random.Generator, best: np.ndarray, lengths: np.ndarray) -> Planted:
    """`lengths` has for each coordinate a distance that is many standard errors."""
    d = len(best)
    normals = np.vstack([np.eye(d), rng.normal(size=(ROWS, d)) / lengths])
    rows = normals[d:]
    multipliers, is_equality = np.zeros(d + ROWS), np.zeros(d + ROWS, bool)
    is_bounded = np.r_[rng.random(d) < 0.5, np.ones(ROWS, bool)]
    held = rng.permutation(d)[: rng.integers(d // 2 + 1)]
    angle = 10 ** rng.uniform(-2.5, -1)
    if kind == "bounds":
        multipliers[held] = rng.choice([-1, 1], len(held)) * lengths[held] ** -1
    elif kind == "simplex":
        best = 0.5 / d + 0.5 * rng.dirichlet(np.ones(d))
        best[held], multipliers[held], rows[0] = 0, 1, 1
        best, multipliers[d], is_equality[d] = best / best.sum(), rng.normal(), True
    elif kind == "corner":  # Limits of zero are given as rows, and one row depends on two others.
        pair = rng.permutation(d)[:2]
        rows[:2], best = np.eye(d)[pair] / lengths, np.where(np.isin(range(d), pair), 0, best)
        rows[2], multipliers[d : d + 3] = rows[0] + rng.uniform(0.1, 3) * rows[1], [1, 1, 0.1]
    elif kind == "wedge":
        rows[1], multipliers[d : d + 2] = angle * rows[1] - rows[0], 1 / angle
    elif kind == "parallel":
        rows[1], is_equality[d : d + 2] = angle * rows[1] + rows[0], True
        multipliers[d : d + 2] = rng.normal(), rng.normal()
    gaps = np.linalg.norm(normals * lengths, axis=1) * rng.uniform(1, 30, (2, d + ROWS))
    gaps = np.where(is_bounded, gaps, np.inf)
    low = normals @ best - np.where((multipliers > 0) | is_equality, 0, gaps[0])
    high = normals @ best + np.where((multipliers < 0) | is_equality, 0, gaps[1])
    if kind == "simplex":
        low[:d], high[:d] = 0, np.inf
    is_active = (multipliers != 0) | is_equality
    return Planted(best, normals, low, high, is_active, multipliers @ normals)
