"""Constrained least squares for `fit`, built around a known solution.

The solution, its active set and its multipliers come first, and the response is made to fit them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from tests.problems import sets

SIZES = 3, 5, 12, 30


def squared(theta: jax.Array, row: tuple) -> jax.Array:
    return (row[0] @ theta - row[1]) ** 2 / 2


class Programme(NamedTuple):
    """The least-squares problem of these rows, which has this solution under the options."""

    rows: tuple[np.ndarray, np.ndarray]
    options: dict[str, Any]
    solution: np.ndarray
    multipliers: np.ndarray | None  # if they are unique


def _columns(rng: np.random.Generator, scales: np.ndarray) -> np.ndarray:
    d = len(scales)
    return (
        rng.normal(size=(200, d)) @ (np.eye(d) + rng.normal(size=(d, d)) / (2 * d) ** 0.5) * scales
    )


def _rows(rng: np.random.Generator, x: np.ndarray, solution: np.ndarray, grad: np.ndarray) -> tuple:
    """With a response for which the mean loss has this gradient at the solution."""
    noise = rng.normal(size=len(x))
    return x, x @ solution + noise - np.linalg.pinv(x.T) @ (len(x) * grad + x.T @ noise)


def programme(seed: int, sizes: tuple[int, ...] = SIZES) -> Programme:
    """Random rows at all scales. Half of the programmes have dependent or barely active rows."""
    rng = np.random.default_rng(seed)
    d = sizes[seed % len(sizes)]
    m, is_degenerate = rng.integers(1, 2 * d + 2), rng.random() < 0.5
    scales = 10 ** rng.uniform(-1.5, 1.5, d) if rng.random() < 0.5 else np.ones(d)
    x = _columns(rng, scales)
    solution, matrix = rng.normal(size=d) / scales, rng.normal(size=(m, d)) * scales
    matrix *= rng.random((m, d)) < rng.choice([0.4, 1])
    if is_degenerate:  # repeats and sums of rows
        matrix = np.vstack([matrix, -matrix[:2], matrix[:3].sum(axis=0)])
    matrix *= 10 ** rng.uniform(-4, 4, (len(matrix), 1))
    normals = np.vstack([np.eye(d), matrix])
    lengths = np.maximum(np.linalg.norm(normals / scales, axis=1), 1e-300)
    share = rng.uniform(0, 0.9 if is_degenerate else 0.4)
    sides = rng.choice([-1, 1], len(normals)) * (rng.random(len(normals)) < share)
    is_equality = (sides != 0) & (rng.random(len(normals)) < 0.2)
    pulls = sides * rng.exponential(size=len(normals)) / lengths * (lengths > 1e-300)
    pulls *= rng.random(len(normals)) < (0.7 if is_degenerate else 1)  # active, but only just
    gaps = rng.choice([0.01, 1, np.inf], (2, len(normals))) * np.where(lengths > 1e-300, lengths, 1)
    low = normals @ solution - np.where((sides < 0) | is_equality, 0, gaps[0])
    high = normals @ solution + np.where((sides > 0) | is_equality, 0, gaps[1])
    active = (normals / scales / lengths[:, None])[sides != 0]
    is_unique = not len(active) or np.linalg.matrix_rank(active, 1e-3) == len(active)
    options = {
        "bounds": (low[:d], high[:d]),
        "constraints": LinearConstraint(matrix, low[d:], high[d:]),
    }
    rows = _rows(rng, x, solution, -pulls @ normals)
    return Programme(rows, options, solution, -pulls[d:] if is_unique else None)


def on_a_hard_set(seed: int, sizes: tuple[int, ...] = SIZES) -> Programme:
    """On a simplex, at a corner made of rows, in a thin wedge, or on nearly parallel rows."""
    rng = np.random.default_rng([seed, 1])
    d, kind = sizes[seed % len(sizes)], rng.choice(sets.KINDS["rows"])
    scales = 10 ** rng.uniform(-3, 3, rng.choice([1, d])) * np.ones(d)
    scales = np.full(d, 3.0 * d) if kind == "simplex" else scales
    best, normals, low, high, _, pull = sets.plant(
        kind, rng, rng.normal(size=d) / scales, 1 / scales
    )
    grad = pull / np.linalg.norm(pull / scales) * 10 ** rng.uniform(-1, 1)
    constraints = LinearConstraint(normals[d:], low[d:], high[d:])
    options = {"bounds": (low[:d], high[:d]), "constraints": constraints}
    return Programme(_rows(rng, _columns(rng, scales), best, grad), options, best, None)


def inside_a_ball(count: int, seed: int = 0) -> Programme:
    """Three parameters, within so many planes that touch the unit sphere."""
    rng = np.random.default_rng([seed, 2])
    normals = rng.normal(size=(count, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    rows = _rows(rng, _columns(rng, np.ones(3)), normals[0], -2 * normals[0])
    options = {"constraints": LinearConstraint(normals, ub=1)}
    return Programme(rows, options, normals[0], None)


def judge(problem: Programme) -> tuple[str, float]:
    """The outcome in words, and the passes over the data.

    Distances are in the units of the columns, in which a standard error is over 0.07.
    """
    scales = problem.rows[0].std(axis=0)
    try:
        result = gb.fit(squared, np.zeros(len(scales)), problem.rows, **problem.options)
    except ValueError:
        return "refused", 0
    passes = float(result.spent / 2 / result.num_samples)
    if not result.success:
        return result.status.name, passes
    if np.abs((result.theta - problem.solution) * scales).max() > 1e-3:
        return "wrong estimate", passes
    lengths = np.linalg.norm(problem.options["constraints"].A / scales, axis=1)
    known = problem.multipliers
    if known is not None and not np.abs((result.multipliers - known) * lengths).max() <= 0.01:
        return "wrong multipliers", passes
    return "right" if known is None else "right, with multipliers", passes
