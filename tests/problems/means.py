"""Functions of means and constraints on means, with their solutions in closed form.

Each case has `options` for the solver, its minimiser `best`, and `exact(samples)`, the minimiser
on a set of samples by plain NumPy or SciPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse, stats

import gdbls_jax as gb


class Case(NamedTuple):
    f: Callable
    theta0: np.ndarray
    sampler: Callable
    options: dict[str, Any]
    best: np.ndarray
    exact: Callable | None = None
    true_constraint: Callable | None = None  # It is less its limit.


def _market(d):
    """Mean returns and a root of their covariance. The best weights are all positive."""
    rng = np.random.default_rng(d)
    root = np.column_stack([rng.uniform(0.05, 0.1, d), np.diag(rng.uniform(0.1, 0.25, d))])
    weights = rng.dirichlet(np.full(d, 8))
    means = 7 * root @ root.T @ weights

    def sampler(key, n):
        return means + gb.samplers.normal(key, (n, d + 1)) @ root.T

    return means, root @ root.T, weights, sampler


def sharpe(d=10):
    _, _, best, sampler = _market(d)

    def exact(returns):
        weights = np.linalg.solve(np.cov(returns.T), returns.mean(axis=0))
        return weights / weights.sum()

    options = {
        "outer": lambda m: -m[0] / jnp.sqrt(m[1] - m[0] ** 2),
        "constraints": optimize.LinearConstraint(np.ones(d), 1, 1),
    }
    return Case(
        lambda w, r: (w @ r, (w @ r) ** 2), np.full(d, 1 / d), sampler, options, best, exact
    )


def cost_per_time():
    """An order of q costs a setup and its holding, and lasts for q over a random demand rate."""

    def f(q, z):
        setup, slowness = 200 * z[0], z[1] / 50
        return {"cost": setup + q[0] ** 2 * slowness / 2, "time": q[0] * slowness}

    def exact(z):
        return np.sqrt(2 * 200 * 50 * z[:, :1].mean(axis=0) / z[:, 1].mean())

    sampler = lambda key, n: jax.random.exponential(key, (n, 2))  # noqa: E731
    options = {"outer": lambda m: m["cost"] / m["time"], "bounds": (1.0, None)}
    return Case(f, np.array([20.0]), sampler, options, exact(np.ones((1, 2))), exact)


def calibration(strikes=(90.0, 100.0, 110.0, 125.0)):
    """The volatility at which simulated calls have Black and Scholes's prices for 0.2."""
    strikes = np.array(strikes)
    d1 = np.log(100 / strikes) / 0.2 + 0.1
    quotes = 100 * stats.norm.cdf(d1) - strikes * stats.norm.cdf(d1 - 0.2)

    def payoffs(sigma, z, ops=jnp):
        return ops.maximum(100 * ops.exp(sigma[0] * z - sigma[0] ** 2 / 2) - strikes, 0)

    def exact(z):
        return optimize.least_squares(lambda s: payoffs(s, z, np).mean(axis=0) - quotes, [0.2]).x

    sampler = lambda key, n: gb.samplers.normal(key, (n, 1))  # noqa: E731
    options = {"outer": lambda prices: jnp.sum((prices - quotes) ** 2)}
    return Case(payoffs, np.array([0.5]), sampler, options, np.array([0.2]), exact)


def cvar_limit(d=5, tail=0.05):
    """The best mean return of weights that sum to 1, with theta = (weights, value at risk)."""
    means, covariance, _, sampler = _market(d)
    quantile = stats.norm.isf(tail)
    spread, inverse = lambda w: np.sqrt(w @ covariance @ w), np.linalg.inv(covariance)
    risk = lambda w: stats.norm.pdf(quantile) / tail * spread(w) - means @ w  # noqa: E731
    # The solution is on the frontier of mean and variance, so one is chosen and its risk taken.
    safest = inverse.sum(axis=1) / inverse.sum()
    best = safest + 0.2 * (inverse @ means - (inverse @ means).sum() * safest)
    limit = float(risk(best))

    def shortfall(theta, r):
        return theta[d] + jnp.maximum(-theta[:d] @ r - theta[d], 0) / tail

    def true_constraint(theta):
        size = spread(theta[:d])
        gap = (theta[d] + means @ theta[:d]) / size
        return theta[d] + size * (stats.norm.pdf(gap) - gap * stats.norm.sf(gap)) / tail - limit

    def exact(returns):
        """Rockafellar and Uryasev's linear programme."""
        n, eye = len(returns), sparse.eye_array(len(returns))
        rows = sparse.block_array([[-returns, -np.ones((n, 1)), -eye]])
        rows = sparse.vstack([rows, np.r_[np.zeros(d), 1, np.full(n, 1 / n / tail)][None]])
        costs, total = (
            np.r_[-returns.mean(axis=0), np.zeros(n + 1)],
            np.r_[np.ones(d), np.zeros(n + 1)],
        )
        bounds = [(None, None)] * (d + 1) + [(0, None)] * n
        return optimize.linprog(costs, rows, np.r_[np.zeros(n), limit], [total], [1], bounds).x[
            : d + 1
        ]

    budget = optimize.LinearConstraint(np.r_[np.ones(d), 0], 1, 1)
    options = {"constraints": [budget, gb.Expectation(shortfall, ub=limit)]}
    best = np.r_[best, quantile * spread(best) - means @ best]
    given = lambda theta, r: -theta[:d] @ r, np.r_[np.full(d, 1 / d), 0], sampler
    return Case(*given, options, best, exact, true_constraint)


def fill_rate(demands=(20.0, 100.0, 500.0), costs=(3.0, 1.0, 2.0)):
    """The cheapest stocks that meet 95% of all demand, which is exponential."""
    demands, costs = np.array(demands), np.array(costs)
    best = demands * np.log(costs @ demands / (0.05 * demands.sum()) / costs)
    unmet = gb.Expectation(lambda q, z: jnp.sum(jnp.maximum(z - q, 0) - 0.05 * z), ub=0)

    def true_constraint(q):
        return demands @ (np.exp(-q / demands) - 0.05)

    sampler = lambda key, n: demands * jax.random.exponential(key, (n, len(demands)))  # noqa: E731
    options = {"constraints": unmet, "bounds": (0.0, None)}
    return Case(lambda q, z: costs @ q, demands, sampler, options, best, None, true_constraint)


FUNCTIONS = {
    "a Sharpe ratio": sharpe,
    "a cost per time": cost_per_time,
    "a volatility": calibration,
}
CONSTRAINED = {"a CVaR limit": cvar_limit, "a fill rate": fill_rate}
