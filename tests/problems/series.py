"""Losses whose rows depend on each other, for `per_row=False`, and data for them."""

import jax
import jax.numpy as jnp
import numpy as np

GARCH_START = np.array([0.0, 0.1, 0.1, 0.8])
GARCH_BOUNDS = np.array([-np.inf, 0, 0, 0]), np.array([np.inf, np.inf, 1, 1])


def garch(theta, returns, first):
    """Of a GARCH(1, 1) with a mean. `first` stands for the square and the variance before row 0."""
    mean, omega, alpha, beta = theta
    squares = (returns - mean) ** 2

    def step(variance, square):
        variance = omega + alpha * square + beta * variance
        return variance, variance

    _, variances = jax.lax.scan(step, first, jnp.append(first, squares[:-1]))
    return (jnp.log(2 * jnp.pi * variances) + squares / variances) / 2


def garch_returns(rows, seed=0):
    returns, variance = np.random.default_rng(seed).standard_t(8, rows) * 0.75**0.5, 1.0
    for t in range(rows):
        returns[t] *= variance**0.5
        variance = 0.05 + 0.1 * returns[t] ** 2 + 0.85 * variance
    return returns


def cox(beta, data):
    """Breslow's partial likelihood, for rows in order of falling time.

    `last` is the last row with the same time, and so the end of the row's risk set.
    """
    scores = data["x"] @ beta
    scores = scores - jax.lax.stop_gradient(scores.max())
    return data["event"] * (jnp.log(jnp.cumsum(jnp.exp(scores))[data["last"]]) - scores)


def cox_data(x, times, events):
    order = np.argsort(-times, kind="stable")
    last = np.searchsorted(-times[order], -times[order], side="right") - 1
    return {"x": x[order], "event": events[order].astype(float), "last": last}


def lifetimes(rows, columns=5, seed=0):
    """The columns, the times and the events, of which about a third are censored."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    ends = rng.exponential(np.exp(-x @ np.linspace(-0.5, 0.5, columns)))
    censored = rng.exponential(2, rows)
    return x, np.minimum(ends, censored), ends <= censored


def autocorrelated(key, rows, correlation=0.5):
    """A regression with an intercept of 1 and a slope of 2. Its column and errors are AR(1)."""

    def step(state, shock):
        return (correlation * state + shock,) * 2

    x, errors = jax.lax.scan(step, jnp.zeros(2), jax.random.normal(key, (rows + 100, 2)))[1][100:].T
    return jnp.stack([jnp.ones(rows), x], axis=1), 1 + 2 * x + errors
