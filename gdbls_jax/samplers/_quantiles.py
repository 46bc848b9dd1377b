"""Quantile functions that JAX lacks, which turn one uniform number into one draw."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy import special

_KNOTS, _LAST_SCORE = 2**14, 8.25  # no float64 below 1 has a larger normal score
_TAIL, _MOST_VALUES = 2.0**-40, 2**20  # of a discrete distribution


def of_large_rate(u: Array, rate: Array) -> Array:
    """Poisson counts, by the Cornish-Fisher expansion of the inverse incomplete gamma function."""
    z, root = ndtri(u), jnp.sqrt(rate)
    z2 = z * z
    terms = (
        z * (671 / 38880 - z2 * (137 / 38880 + z2 * 23 / 17280)),
        -8 / 405 + z2 * (7 / 810 + z2 / 270),
        -z * (1 / 36 + z2 / 72),
        1 / 3 + z2 / 6,
    )
    series = jnp.zeros_like(z)
    for term in terms:
        series = term + series / root
    whole = jnp.floor(rate)  # kept apart, since float32 would round the rest away
    return jnp.maximum(whole + jnp.floor(rate - whole + root * z + series), 0)


def of_continuous(u: Array, distribution: Any) -> Array:
    """By linear interpolation in the normal score, in which even heavy tails are smooth."""
    tails = special.ndtr(np.linspace(-_LAST_SCORE, 0, _KNOTS // 2 + 1))
    table = np.concatenate([distribution.ppf(tails), distribution.isf(tails[-2::-1])])
    _require_one(table, (_KNOTS + 1,))
    limit = jnp.finfo(u.dtype).max / 2
    knots = jnp.asarray(np.clip(table, -limit, limit).astype(u.dtype))
    place = jnp.clip(ndtri(u), -_LAST_SCORE, _LAST_SCORE) * (_KNOTS / 2 / _LAST_SCORE)
    below = jnp.minimum(jnp.floor(place), _KNOTS // 2 - 1)
    low, high = (knots[below.astype(jnp.int32) + (_KNOTS // 2 + k)] for k in (0, 1))
    return low + (place - below) * (high - low)


def of_discrete(u: Array, distribution: Any) -> Array:
    ends = np.array([distribution.ppf(_TAIL), distribution.isf(_TAIL)])
    _require_one(ends, (2,))
    if not ends[1] - ends[0] < _MOST_VALUES:
        raise ValueError(f"distribution spreads over more than {_MOST_VALUES:,} whole numbers.")
    chances = distribution.cdf(np.arange(*ends)).astype(u.dtype)
    return float(ends[0]) + jnp.searchsorted(chances, u).astype(u.dtype)


def _require_one(quantiles: np.ndarray, shape: tuple[int, ...]) -> None:
    if quantiles.shape != shape or np.isnan(quantiles).any():
        raise ValueError("distribution must have one valid number for each of its parameters.")
