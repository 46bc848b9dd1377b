"""Nonlinear programmes from Hock and Schittkowski's (1981) collection, with noise added.

The noise tilts the objective, and shifts each constraint that is stated as a mean. A solution is
judged by the conditions of Karush, Kuhn and Tucker on the same samples, and by its objective beside
the published one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import gdbls_jax as gb


class Problem(NamedTuple):
    objective: Callable
    rows: Callable  # Each is at least 0, and the first `equalities` are 0.
    equalities: int
    start: tuple
    least: float
    bounds: Any = (-np.inf, np.inf)


def _rosen_suzuki(a, b, c, d):
    return [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]


def _objective_100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _rows_100(a, b, c, d, e, f, g):
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _rows_106(a, b, c, d, e, f, g, h):
    linear = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    first = a * f - 833.33252 * d - 100 * a + 83333.333
    return [*linear, first, b * g - 1250 * e - b * d + 1250 * d, c * h - 1.25e6 - c * e + 2500 * e]


# fmt: off
PROBLEMS = {
    6: Problem(lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)], 1, (-1.2, 1), 0),
    7: Problem(lambda a, b: jnp.log(1 + a**2) - b, lambda a, b: [(1 + a**2) ** 2 + b**2 - 4], 1,
               (2, 2), -1.7321),
    10: Problem(lambda a, b: a - b, lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2], 0,
                (-10, 10), -1),
    11: Problem(lambda a, b: (a - 5) ** 2 + b**2 - 25, lambda a, b: [b - a**2], 0,
                (4.9, 0.1), -8.4985),
    12: Problem(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
                lambda a, b: [25 - 4 * a**2 - b**2], 0, (0, 0), -30),
    14: Problem(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
                lambda a, b: [a - 2 * b + 1, 1 - a**2 / 4 - b**2], 1, (2, 2), 1.3935),
    15: Problem(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
                lambda a, b: [a * b - 1, a + b**2], 0, (-2, 1), 306.5, (-np.inf, [0.5, np.inf])),
    18: Problem(lambda a, b: a**2 / 100 + b**2, lambda a, b: [a * b - 25, a**2 + b**2 - 25], 0,
                (2, 2), 5, ([2, 0], 50)),
    19: Problem(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
                lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                              82.81 - (b - 5) ** 2 - (a - 6) ** 2],
                0, (20.1, 5.84), -6961.8, ([13, 0], 100)),
    23: Problem(lambda a, b: a**2 + b**2,
                lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
                0, (3, 1), 2, (-50, 50)),
    27: Problem(lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
                lambda a, b, c: [a + c**2 + 1], 1, (2, 2, 2), 0.04),
    29: Problem(lambda a, b, c: -a * b * c, lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2], 0,
                (1, 1, 1), -22.627),
    39: Problem(lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2], 2,
                (2, 2, 2, 2), -1),
    40: Problem(lambda a, b, c, d: -a * b * c * d,
                lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], 3, (0.8,) * 4, -0.25),
    43: Problem(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                _rosen_suzuki, 0, (0, 0, 0, 0), -44),
    60: Problem(lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
                lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * 2**0.5], 1, (2, 2, 2), 0.032568,
                (-10, 10)),
    64: Problem(lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c,
                lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], 0, (1, 1, 1), 6299.8,
                (1e-5, np.inf)),
    65: Problem(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
                lambda a, b, c: [48 - a**2 - b**2 - c**2], 0, (-5, 5, 0), 0.95353,
                ([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    71: Problem(lambda a, b, c, d: a * d * (a + b + c) + c,
                lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40, a * b * c * d - 25], 1,
                (1, 5, 5, 1), 17.014, (1, 5)),
    78: Problem(lambda a, b, c, d, e: a * b * c * d * e,
                lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e,
                                       a**3 + b**3 + 1], 3, (-2, 1.5, 2, -1, -1), -2.9197),
    100: Problem(_objective_100, _rows_100, 0, (1, 2, 0, 4, 0, 1, 1), 680.63),
    106: Problem(lambda a, b, c, *_: a + b + c, _rows_106, 0,
                 (5000, 5000, 5000, 200, 350, 150, 225, 425), 7049.3,
                 ([100, 1000, 1000, *[10] * 5], [*[10_000] * 3, *[1000] * 5])),
}
# fmt: on


class _Noisy(NamedTuple):
    """A problem, its samples, and the units in which `fit` gets theta."""

    problem: Problem
    tilts: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray

    @staticmethod
    def draw(number: int, seed: int, as_means: bool, units: float) -> "_Noisy":
        problem, rng = PROBLEMS[number], np.random.default_rng([number, seed])
        d, count = len(problem.start), len(problem.rows(*problem.start))
        tilts, shifts = 0.01 * rng.normal(size=(400, d)), 0.01 * rng.normal(size=(400, count))
        return _Noisy(problem, tilts, shifts * as_means, 10 ** rng.uniform(-units, units, d))

    @property
    def limits(self) -> tuple[int, np.ndarray]:
        return 0, np.where(np.arange(self.shifts.shape[1]) < self.problem.equalities, 0, np.inf)

    @property
    def bounds(self) -> list[np.ndarray]:
        return [side * np.ones_like(self.scales) for side in self.problem.bounds]

    def rows(self, x: Any) -> Any:
        return jnp.stack(self.problem.rows(*x))


def fit(number: int, seed: int, as_means: bool, units: float = 0) -> gb.Result:
    """Theta is in random units, up to so many powers of ten either way."""
    problem, tilts, shifts, scales = noisy = _Noisy.draw(number, seed, as_means, units)
    rows, limits = noisy.rows, noisy.limits
    constraint = optimize.NonlinearConstraint(lambda theta: rows(theta / scales), *limits)
    if as_means:
        constraint = gb.Expectation(lambda theta, z, s: rows(theta / s) + z[1], *limits)
    return gb.fit(
        lambda theta, z, s: problem.objective(*theta / s) + z[0] @ (theta / s),
        problem.start * scales,
        (tilts, shifts),
        args=(scales,),
        bounds=optimize.Bounds(*(side * scales for side in noisy.bounds)),
        constraints=constraint,
    )


def judge(number: int, seed: int, as_means: bool, units: float = 0) -> tuple[str, bool]:
    """The outcome of `fit` in words, and whether SciPy's SLSQP solves the same problem."""
    problem, tilts, shifts, scales = noisy = _Noisy.draw(number, seed, as_means, units)
    rows, limits, (low, high) = noisy.rows, noisy.limits, noisy.bounds
    result, start = fit(number, seed, as_means, units), np.array(problem.start, float)
    with jax.enable_x64(True):
        mean = jax.jit(lambda x: problem.objective(*x) + tilts.mean(axis=0) @ x)
        means = jax.jit(lambda x: rows(x) + shifts.mean(axis=0))
        grad, jacobian = jax.jit(jax.grad(mean)), jax.jit(jax.jacobian(means))

        def by_scipy(x: np.ndarray) -> np.ndarray:
            given = optimize.NonlinearConstraint(
                means, *limits, jac=lambda x: np.array(jacobian(x))
            )
            options = {"constraints": given, "options": {"ftol": 1e-12, "maxiter": 1000}}
            box = optimize.Bounds(low, high)
            return optimize.minimize(mean, x, jac=grad, bounds=box, method="SLSQP", **options).x

        def is_solved(x: np.ndarray) -> bool:
            gaps, sizes = means(x) - np.clip(means(x), *limits), abs(jacobian(x)) @ abs(x)
            is_low = mean(x) < problem.least + 0.01 * max(abs(problem.least), 1)
            return bool(is_low and (abs(gaps) < 1e-4 * sizes + 1e-9).all())

        x, peer = np.asarray(result.theta, float) / scales, is_solved(by_scipy(start))
        if not result.success:
            return result.status.name, peer
        if not np.allclose(by_scipy(x), x, rtol=1e-3, atol=1e-3):
            return "wrong estimate", peer
        terms = np.vstack([grad(x), -np.asarray(result.multipliers)[:, None] * jacobian(x)])
        is_free = (x > low * (1 + 1e-6)) & (x < high * (1 - 1e-6))
        if (abs(terms.sum(axis=0)) > 0.01 * abs(terms).sum(axis=0) + 1e-4)[is_free].any():
            return "wrong multipliers", peer
        return "solved" if is_solved(x) else "another local minimum", peer
