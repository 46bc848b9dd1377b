"""Quantile functions that JAX lacks, which turn one uniform number into one draw."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy import special

_KNOTS, _LAST_SCORE = 2**14, 8.25  # No float64 below 1 has a larger normal score.
# A discrete distribution is cut at this tail, and may have so many values.
_TAIL, _MOST_VALUES = 2.0**-40, 2**20
_MOST_TABLES = 64

_tables: dict[Any, Any] = {}  # The one that was used last comes last.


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
    whole = jnp.floor(rate)  # It is kept apart, since float32 would round the rest away.
    return jnp.maximum(whole + jnp.floor(rate - whole + root * z + series), 0)


def of_continuous(u: Array, distribution: Any) -> Array:
    """By linear interpolation in the normal score, in which even heavy tails are smooth."""
    limit = jnp.finfo(u.dtype).max / 2
    table = _remembered(_quantile_table, distribution)
    knots = jnp.asarray(np.clip(table, -limit, limit).astype(u.dtype))
    place = jnp.clip(ndtri(u), -_LAST_SCORE, _LAST_SCORE) * (_KNOTS / 2 / _LAST_SCORE)
    below = jnp.minimum(jnp.floor(place), _KNOTS // 2 - 1)
    low, high = (knots[below.astype(jnp.int32) + (_KNOTS // 2 + k)] for k in (0, 1))
    return low + (place - below) * (high - low)


def of_discrete(u: Array, distribution: Any) -> Array:
    values, chances = (a.astype(u.dtype) for a in _remembered(_distribution_table, distribution))
    return jnp.asarray(values)[jnp.searchsorted(chances[:-1], u)]


def _remembered(make: Callable, distribution: Any) -> Any:
    """A table can take a minute, and a sampler that builds its distribution is traced on each call.

    So one of SciPy's named families is known by its parameters, and any other by its identity.
    """
    from scipy import stats  # It is slow to import, and the caller has done that already.

    family: Any = distribution.dist
    parameters = *distribution.args, *distribution.kwds.values()
    _require_one(np.zeros(np.broadcast_shapes(*map(np.shape, parameters))), ())
    key: Any = distribution
    if type(vars(stats).get(family.name)) is type(family):
        key = family.name, tuple(distribution.kwds), tuple(map(float, parameters))
    if key not in _tables:
        _tables[key] = make(distribution)
    table = _tables[key] = _tables.pop(key)
    if len(_tables) > _MOST_TABLES:
        del _tables[next(iter(_tables))]
    return table


def _quantile_table(distribution: Any) -> np.ndarray:
    tails = special.ndtr(np.linspace(-_LAST_SCORE, 0, _KNOTS // 2 + 1))
    table = np.concatenate([distribution.ppf(tails), distribution.isf(tails[-2::-1])])
    _require_one(table, (_KNOTS + 1,))
    return table


def _distribution_table(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values that it takes, and its distribution function there."""
    family, named = distribution.dist, dict(distribution.kwds)
    shapes, rest = distribution.args[: family.numargs], distribution.args[family.numargs :]
    shift = named.pop("loc", sum(rest))
    if hasattr(family, "xk"):
        return family.xk + shift, np.cumsum(family.pk)
    # The shift is taken out, since a value less the shift may round to no whole number.
    whole = family(*shapes, **named)
    _require_one(first := np.asarray(whole.ppf(_TAIL)), ())
    # SciPy's own search for the far quantile of a heavy tail can use up all the memory.
    length = 1
    while not whole.sf(first + length - 1) <= _TAIL:
        if (length := 2 * length) > _MOST_VALUES:
            raise ValueError(f"distribution spreads over more than {_MOST_VALUES:,} whole numbers.")
    values = first + np.arange(length)
    chances = np.cumsum(whole.pmf(values))
    return values + shift, chances / chances[-1]


def _require_one(quantiles: np.ndarray, shape: tuple[int, ...]) -> None:
    if quantiles.shape != shape or np.isnan(quantiles).any():
        raise ValueError("distribution must have one valid number for each of its parameters.")
