"""Test problems with known minimisers: the paper's three, one badly scaled, one with a kink."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from gdbls_jax import samplers
from gdbls_jax._core import validation
from gdbls_jax._samples.sobol import Sobol

__all__ = [
    "Problem",
    "heavy_tailed",
    "logistic_regression",
    "newsvendor",
    "poisson",
    "poisson_regression",
]

_CORRELATION = 0.9


class Problem(NamedTuple):
    """The first three fields are the arguments of `minimize`.

    Attributes:
        f: The loss of one sample.
        theta0: The start.
        sampler: `sampler(key, n)` draws n samples.
        theta_star: The true minimiser.
    """

    f: Callable[[Any, Any], Array]
    theta0: Array
    sampler: Callable[[Array, int], Any]
    theta_star: Array

    @property
    def sobol(self) -> Sobol | None:
        """The same distribution from `Sobol` points, to pass in the sampler's place."""
        return getattr(self.sampler, "sobol", None)


def poisson() -> Problem:
    """Example 1: f = exp(theta x) - theta x y, for z = (x, y), two independent Poisson(1).

    Returns:
        A `Problem`.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.problems.poisson().theta_star)
        0.0
    """
    return Problem(_poisson_loss, jnp.ones(()), _poisson_pair, jnp.zeros(()))


def poisson_regression(d: int = 20) -> Problem:
    """Example 2: f = exp(theta . x) - y theta . x, for z = (x, y).

    x[0] is Poisson(1), the other columns are uniform on [-1, 1], and y is Poisson with rate
    exp(theta_star . x). theta_star is 0 and then a fixed draw from N(0, I).

    Args:
        d: The number of parameters.

    Returns:
        A `Problem`.

    Examples:
        >>> import gdbls_jax as gb
        >>> gb.problems.poisson_regression(5).theta0.shape
        (5,)
    """
    d = validation.whole("d", d)
    sampler, theta_star = _poisson_rows(d)
    return Problem(_poisson_regression_loss, jnp.ones(d), sampler, jnp.asarray(theta_star))


def heavy_tailed(df: float = 1.501) -> Problem:
    """Example 3: example 1 plus w theta, for z = (w, x, y) and w from Student's t.

    The gradient has moments of order below `df`, so the right alpha is under df - 1.

    Args:
        df: The degrees of freedom of w, above 1.

    Returns:
        A `Problem`.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.problems.heavy_tailed(df=2).theta_star)
        0.0
    """
    sampler = _heavy_tailed_triple(validation.in_interval("df", df, 1, math.inf))
    return Problem(_heavy_tailed_loss, jnp.ones(()), sampler, jnp.zeros(()))


def logistic_regression(d: int = 30) -> Problem:
    """Logistic regression on z = (x, y), with a Hessian whose condition number is about 3e5.

    x is Gaussian, with correlations 0.9^|i - j| and scales from 1 to 100. theta_star is a fixed
    draw from N(0, 0.3^2), over the scale.

    Args:
        d: The number of parameters.

    Returns:
        A `Problem`.

    Examples:
        >>> import gdbls_jax as gb
        >>> gb.problems.logistic_regression(5).theta0.shape
        (5,)
    """
    d = validation.whole("d", d)
    sampler, theta_star = _logistic_rows(d)
    return Problem(_logistic_loss, jnp.zeros(d), sampler, jnp.asarray(theta_star))


def newsvendor(price: float = 3.0) -> Problem:
    """f = theta + price max(z - theta, 0): buy stock at 1, and any shortage at `price`.

    The demand z is standard log-normal. `f` has a kink, and its mean is smooth.

    Args:
        price: Of a unit of shortage, above 1.

    Returns:
        A `Problem`.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.problems.newsvendor(price=2).theta_star)  # the median demand
        1.0
    """
    price = validation.in_interval("price", price, 1, math.inf)

    def f(stock: Array, demand: Array) -> Array:
        return stock + price * jnp.maximum(demand - stock, 0)

    theta_star = math.exp(NormalDist().inv_cdf(1 - 1 / price))
    return Problem(f, jnp.zeros(()), _log_normal, jnp.asarray(theta_star))


def _with_transform(dim: int, transform: Callable) -> Callable[[Any], Callable]:
    """Give a sampler what `Problem.sobol` reads, so that a problem keeps its four fields."""

    def attach(sampler: Any) -> Callable:
        sampler.sobol = Sobol(dim, transform)
        return sampler

    return attach


@_with_transform(1, lambda u: jnp.exp(ndtri(u[0])))
def _log_normal(key: Array, n: int) -> Array:
    return jnp.exp(samplers.normal(key, n))


def _poisson_loss(theta: Array, z: tuple[Array, Array]) -> Array:
    x, y = z
    return jnp.exp(theta * x) - y * x * theta


def _poisson_regression_loss(theta: Array, z: tuple[Array, Array]) -> Array:
    x, y = z
    predictor = x @ theta
    return jnp.exp(predictor) - y * predictor


def _heavy_tailed_loss(theta: Array, z: tuple[Array, Array, Array]) -> Array:
    return _poisson_loss(theta, z[1:]) + z[0] * theta


def _logistic_loss(theta: Array, z: tuple[Array, Array]) -> Array:
    x, y = z
    predictor = x @ theta
    return jnp.logaddexp(0, predictor) - y * predictor


@_with_transform(2, lambda u: tuple(samplers.poisson_quantile(u, 1)))
def _poisson_pair(key: Array, n: int) -> tuple[Array, Array]:
    x, y = samplers.poisson(key, 1, (2, n))
    return x, y


def _poisson_rows(d: int) -> tuple[Callable, np.ndarray]:
    theta_star = np.append(0, np.random.default_rng(0).normal(size=d - 1))

    def transform(u: Array) -> tuple[Array, Array]:
        x = jnp.append(samplers.poisson_quantile(u[1], 1), 2 * u[2:] - 1)
        return x, samplers.poisson_quantile(u[0], jnp.exp(x @ jnp.asarray(theta_star, x.dtype)))

    @_with_transform(d + 1, transform)
    def sampler(key: Array, n: int) -> tuple[Array, Array]:
        keys = jax.random.split(key, 3)
        counts = samplers.poisson(keys[1], 1, (n, 1))
        x = jnp.concatenate([counts, samplers.uniform(keys[0], (n, d - 1), minval=-1.0)], axis=1)
        return x, samplers.poisson(keys[2], jnp.exp(x @ jnp.asarray(theta_star, x.dtype)))

    return sampler, theta_star


def _heavy_tailed_triple(df: float) -> Callable:
    def transform(u: Array) -> tuple[Array, ...]:
        from scipy import stats  # It takes a third of a second to import.

        return samplers.quantile(u[0], stats.t(df)), *samplers.poisson_quantile(u[1:], 1)

    @_with_transform(3, transform)
    def sampler(key: Array, n: int) -> tuple[Array, ...]:
        keys = jax.random.split(key)
        return samplers.t(keys[0], df, n), *_poisson_pair(keys[1], n)

    return sampler


def _logistic_rows(d: int) -> tuple[Callable, np.ndarray]:
    scales = np.logspace(0, 2, d)
    theta_star = 0.3 * np.random.default_rng(0).normal(size=d) / scales

    def next_column(previous: Array, noise: Array) -> tuple[Array, Array]:
        return _CORRELATION * previous + math.sqrt(1 - _CORRELATION**2) * noise, previous

    def transform(u: Array) -> tuple[Array, Array]:
        noise = jnp.append(ndtri(u[1:]), 0)
        x = lax.scan(next_column, noise[0], noise[1:])[1] * jnp.asarray(scales, u.dtype)
        return x, (u[0] < jax.nn.sigmoid(x @ jnp.asarray(theta_star, u.dtype))).astype(u.dtype)

    @_with_transform(d + 1, transform)
    def sampler(key: Array, n: int) -> tuple[Array, Array]:
        keys = jax.random.split(key)
        noise = samplers.normal(keys[0], (d + 1, n))
        columns = lax.scan(next_column, noise[0], noise[1:])[1]
        chance = jax.nn.sigmoid(jnp.asarray(theta_star * scales, noise.dtype) @ columns)
        x = columns.T * jnp.asarray(scales, noise.dtype)[None]
        return x, (samplers.uniform(keys[1], n) < chance).astype(x.dtype)

    return sampler, theta_star
