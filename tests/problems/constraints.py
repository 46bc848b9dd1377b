"""Constrained fits whose exact answers come from SciPy or from a closed form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, sparse, stats
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from tests.problems.programmes import squared


def on_simplex(d: int) -> dict[str, Any]:
    return {"bounds": (0, None), "constraints": LinearConstraint(np.ones(d), 1, 1)}


def simplex_rows(rows: int, d: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, d)) + 0.5 * rng.normal(size=(rows, 1))
    return x, x[:, :5] @ rng.dirichlet(np.ones(5)) + 0.3 * rng.normal(size=rows)


def exact_on_simplex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By non-negative least squares, with one more row of enormous weight."""
    reduced = np.linalg.qr(np.column_stack([x, y]), "r")
    reduced = np.vstack([np.full(reduced.shape[1], 1e5 * abs(reduced).max()), reduced])
    return optimize.nnls(reduced[:, :-1], reduced[:, -1])[0]


# Each of these returns a result, and its largest distance from the exact answer.


def simplex(rows: int, d: int) -> tuple[gb.Result, float]:
    x, y = simplex_rows(rows, d)
    result = gb.fit(squared, np.zeros(d), (x, y), **on_simplex(d))
    return result, np.abs(result.theta - exact_on_simplex(x, y)).max()


def restricted() -> tuple[gb.Result, float]:
    """The distance is in standard errors, and includes that of the errors themselves."""
    rng = np.random.default_rng(1)
    x = (rng.normal(size=(2000, 6)) + 1) * np.logspace(-1, 2, 6)
    y = x @ np.logspace(0, -2, 6) + rng.normal(size=2000) * (1 + x[:, 1] ** 2) ** 0.5
    matrix, limits = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 1, -2, 0, 3.0]]), np.array([1.5, 0.1])
    some, axes = np.linalg.lstsq(matrix, limits)[0], linalg.null_space(matrix)
    influence = axes @ np.linalg.pinv(x @ axes)
    exact = some + influence @ (y - x @ some)
    errors = np.linalg.norm(influence * (y - x @ exact), axis=1)
    constraints = LinearConstraint(matrix, limits, limits)
    result = gb.fit(squared, np.zeros(6), (x, y), constraints=constraints)
    return result, np.abs(np.array([result.theta - exact, result.stderr - errors]) / errors).max()


def isotonic(d: int = 100) -> tuple[gb.Result, float]:
    y = np.linspace(0, 2, d) ** 2 + np.random.default_rng(2).normal(size=d)
    rises = sparse.eye(d - 1, d, 1) - sparse.eye(d - 1, d)
    options = {"constraints": LinearConstraint(rises, lb=0), "covariance": False}
    result = gb.fit(squared, np.zeros(d), (np.eye(d), y), **options)
    return result, np.abs(result.theta - optimize.isotonic_regression(y).x).max()


def mixture() -> tuple[gb.Result, float]:
    rng, centres = np.random.default_rng(3), np.arange(-4.0, 5)
    z = rng.choice([-2, 0, 3], 3000, p=[0.5, 0.2, 0.3]) + rng.normal(size=3000)
    densities, exact = stats.norm.pdf(z[:, None] - centres), np.full(9, 1 / 9)
    for _ in range(30_000):  # expectation-maximisation
        exact = exact * (densities.T @ (1 / (densities @ exact))) / len(z)
    result = gb.fit(lambda w, row: -jnp.log(w @ row), np.ones(9), densities, **on_simplex(9))
    return result, np.abs(result.theta - exact).max()


def cvar(rows: int = 2000, d: int = 12) -> tuple[gb.Result, float]:
    """The distance is the relative excess of the loss. Theta starts with the value at risk."""
    rng = np.random.default_rng(4)
    noise = rng.standard_t(5, (rows, d)) + 0.7 * rng.standard_t(5, (rows, 1))
    returns = np.linspace(0.01, 0.05, d) + np.linspace(0.05, 0.25, d) * noise
    caps = np.column_stack([np.zeros(3), np.kron(np.eye(3), np.ones(d // 3))])
    total, lower = np.append(0, np.ones(d)), np.append(-np.inf, np.zeros(d))
    constraints = [LinearConstraint(total, 1, 1), LinearConstraint(caps, ub=0.5)]

    def f(theta: Any, z: Any) -> Any:
        return theta[0] + jnp.maximum(-z @ theta[1:] - theta[0], 0) / 0.05

    result = gb.fit(f, np.zeros(d + 1), returns, bounds=(lower, None), constraints=constraints)
    tails = sparse.hstack([-np.ones((rows, 1)), -returns, -sparse.eye(rows)])
    exact = optimize.linprog(
        np.r_[1, np.zeros(d), np.full(rows, 1 / (0.05 * rows))],
        sparse.vstack([tails, np.pad(caps, ((0, 0), (0, rows)))]),
        np.r_[np.zeros(rows), np.full(3, 0.5)],
        np.pad(total, (0, rows))[None],
        [1],
        [(None, None)] + [(0, None)] * (d + rows),
    ).fun
    return result, float(np.mean(f(np.asarray(result.theta, float), returns)) / exact - 1)


EXACT: dict[str, Callable[[], tuple[gb.Result, float]]] = {
    "simplex, 500 by 20": lambda: simplex(500, 20),
    "simplex, 40 by 120": lambda: simplex(40, 120),
    "restricted, in errors": restricted,
    "isotonic": isotonic,
    "mixture": mixture,
    "CVaR, relative loss": cvar,
}
