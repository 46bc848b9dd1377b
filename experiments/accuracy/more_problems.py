"""Two problems that played no part in setting the methods' defaults.

Neither is a likelihood, so the gradient's covariance says little about the Hessian.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import gdbls_jax as gb


@functools.cache
def robust_regression() -> gb.problems.Problem:
    """A smooth Huber loss on uncentred columns, with t(3) noise that grows with one of them."""
    scales = np.logspace(-1, 2, 8)
    theta_star = np.linspace(-2, 2, 8) / scales

    def f(theta: jax.Array, z: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.sqrt(1 + (z[1] - z[0] @ theta) ** 2)

    def sampler(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
        keys = jax.random.split(key)
        u = gb.samplers.uniform(keys[0], (n, 8))
        x = (1 + u) * scales
        return x, x @ theta_star + (0.1 + 3 * u[:, 0] ** 2) * gb.samplers.t(keys[1], 3.0, n)

    return gb.problems.Problem(f, jnp.zeros(8), sampler, jnp.asarray(theta_star))


@functools.cache
def newsvendor(scale: float = 1) -> gb.problems.Problem:
    """Stock five products against correlated log-normal demands, with a smoothed shortage cost."""
    medians, prices = scale * np.array([3, 5, 8, 12, 20]), np.array([1.3, 2, 3, 6, 15])

    def f(stock: jax.Array, demand: jax.Array) -> jax.Array:
        return jnp.sum(stock + prices * jax.nn.softplus(demand - stock))

    def sampler(key: jax.Array, n: int) -> jax.Array:
        noise = gb.samplers.normal(key, (n, 6))
        return medians * jnp.exp(0.5 * (0.8 * noise[:, :1] + 0.6 * noise[:, 1:]))

    def best_stock(median: float, price: float) -> float:
        grid = np.linspace(-8, 8, 20_001)
        weights, demand = special.softmax(-(grid**2) / 2), median * np.exp(0.5 * grid)
        return optimize.brentq(lambda s: price * weights @ special.expit(demand - s) - 1, -50, 1e4)

    theta_star = jnp.array([best_stock(*pair) for pair in zip(medians, prices, strict=True)])
    return gb.problems.Problem(f, jnp.ones(5), sampler, theta_star)
