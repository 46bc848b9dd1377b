"""Fast, exact samplers, with the arguments of their namesakes in `jax.random`.

On CPU the stock samplers can take longer than all the evaluations of a solve. These draw from
the same Threefry cipher, written so that it vectorises. They give
other numbers than `jax.random` does for the same key.

The two quantile functions are for the `transform` of `Sobol`, beside JAX's own `ndtri`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.validation import usual_promotion
from gdbls_jax.samplers import _poisson, _quantiles
from gdbls_jax.samplers._uniform import log, sin_pi, unfused, uniforms

__all__ = ["normal", "poisson", "poisson_quantile", "quantile", "t", "uniform"]

_Shape = int | Sequence[int]
# A solve traces its sampler on every call, and JAX traces what is jitted only once.
_uniforms = jax.jit(uniforms, static_argnums=(1, 2))
_count_tails = jax.jit(_poisson.count_tails, static_argnums=1)


def uniform(
    key: Array,
    shape: _Shape = (),
    dtype: Any = float,
    minval: Any = 0.0,
    maxval: Any = 1.0,
) -> Array:
    """Uniform between `minval` and `maxval`. By default it never gives 0 or 1.

    Args:
        key: One JAX key.
        shape: Of the result; by default that of the ends.
        dtype: float32 or float64.
        minval: The lower end.
        maxval: The upper end.

    Returns:
        An array of that shape.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> gb.samplers.uniform(jax.random.key(0), (2, 3), minval=-1).shape
        (2, 3)
    """
    with usual_promotion():
        width = maxval - minval
        size = _shape(shape if np.size(shape) else None, width)
        return minval + width * _uniforms(key, size, _float(dtype))


def normal(key: Array, shape: _Shape = (), dtype: Any = float) -> Array:
    """Standard normal, by the FeasibleSet-Muller transform.

    Args:
        key: One JAX key.
        shape: Of the result.
        dtype: float32 or float64.

    Returns:
        An array of that shape.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> print(round(float(gb.samplers.normal(jax.random.key(0), 10_000).std()), 1))
        1.0
    """
    return _normal(key, _shape(shape), _float(dtype))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _normal(key: Array, size: tuple[int, ...], dtype: Any) -> Array:
    def draw() -> Array:
        pairs = (-(-math.prod(size) // 2),)
        radius = jnp.sqrt(2 * _exponential(key, pairs, dtype))
        half = uniforms(key, pairs, dtype, stream=1, is_reused=True) - 0.5  # The angle, over pi.
        sine, cosine = sin_pi(half), sin_pi(0.5 - jnp.abs(half))
        both = jnp.concatenate([radius * (2 * sine * cosine), radius * (1 - 2 * sine**2)])
        return both[: math.prod(size)]

    return unfused(draw, jax.random.key_data(key), size, dtype)


def t(key: Array, df: Any, shape: _Shape | None = None, dtype: Any = float) -> Array:
    """Student's t, by Bailey's polar formula. NaN where `df` is not positive.

    Args:
        key: One JAX key.
        df: The degrees of freedom.
        shape: Of the result; by default that of `df`.
        dtype: float32 or float64.

    Returns:
        An array of that shape.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> gb.samplers.t(jax.random.key(0), 4.0, 5).shape
        (5,)
    """
    return _t(key, jnp.asarray(df, _float(dtype)), _shape(shape, df))


@functools.partial(jax.jit, static_argnums=2)
def _t(key: Array, df: Array, size: tuple[int, ...]) -> Array:
    dtype, df = df.dtype, jnp.broadcast_to(df, size)
    exponential = _exponential(key, size, dtype)
    squared = jnp.where(jnp.isinf(df), 2 * exponential, df * jnp.expm1(2 * exponential / df))
    sine = sin_pi(uniforms(key, size, dtype, stream=1) - 0.5)
    return jnp.where(df > 0, jnp.sqrt(squared) * sine, jnp.nan)


def poisson(key: Array, lam: Any, shape: _Shape | None = None, dtype: Any = float) -> Array:
    """Poisson counts, as floats, so that a negative, infinite or NaN rate can give NaN.

    Rates up to 10 are drawn by inversion, fastest if `lam` is a Python number; larger ones by
    Hörmann's transformed rejection (PTRS).

    Args:
        key: One JAX key.
        lam: The rate.
        shape: Of the result; by default that of `lam`.
        dtype: float32 or float64.

    Returns:
        An array of that shape.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> print(round(float(gb.samplers.poisson(jax.random.key(0), 3, 10_000).mean())))
        3
    """
    size, dtype = _shape(shape, lam), _float(dtype)
    if isinstance(lam, int | float) and 0 <= lam <= _poisson.SMALL_RATE:
        return _poisson.from_table(key, lam, size, dtype)
    return _poisson.from_rates(key, jnp.broadcast_to(jnp.asarray(lam, dtype), size))


def poisson_quantile(u: Any, lam: Any) -> Array:
    """The Poisson count at which the distribution function reaches `u`, as a float.

    It is exact to rounding for rates up to 10. Past that it uses an expansion, whose probabilities
    are within 2e-5. A negative, infinite or NaN rate gives NaN.

    Args:
        u: Numbers strictly between 0 and 1.
        lam: The rate, which may be an array or traced. A Python number is fastest.

    Returns:
        An array, of the shape to which the two broadcast.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.samplers.poisson_quantile(0.5, 3), gb.samplers.poisson_quantile(0.975, 100))
        3.0 120.0
    """
    u = jnp.asarray(u)
    u = u.astype(_float(u.dtype))
    if isinstance(lam, int | float) and 0 <= lam <= _poisson.SMALL_RATE:
        return _count_tails(1 - u, lam)
    return _poisson_quantile(*jnp.broadcast_arrays(u, jnp.asarray(lam, u.dtype)))


@jax.jit
def _poisson_quantile(u: Array, rate: Array) -> Array:
    is_large = rate > _poisson.SMALL_RATE
    counts = jnp.where(is_large, _quantiles.of_large_rate(u, rate), _poisson.search(u, rate))
    return jnp.where(jnp.isfinite(rate) & (rate >= 0), counts, jnp.nan)


def quantile(u: Any, distribution: Any) -> Array:
    """SciPy's `distribution.ppf(u)` for traced code, from a table.

    Discrete quantiles are exact to rounding. Continuous ones are interpolated, to about six digits.

    Args:
        u: Numbers strictly between 0 and 1.
        distribution: One from `scipy.stats`, with numbers for its parameters.

    Returns:
        An array of floats, shaped like `u`.

    Examples:
        >>> import gdbls_jax as gb
        >>> from scipy import stats
        >>> print(f"{gb.samplers.quantile(0.975, stats.t(4)):.3f}")
        2.776
    """
    if hasattr(distribution, "xk"):  # A table of values has no parameters, so it may come unfrozen.
        distribution = distribution()
    if not all(hasattr(distribution, name) for name in ("ppf", "isf", "dist")):
        raise TypeError(
            "distribution must be one from scipy.stats with its parameters, such as "
            f"stats.gamma(2); got {distribution!r}."
        )
    u = jnp.asarray(u)
    of_kind = (
        _quantiles.of_discrete if hasattr(distribution.dist, "pmf") else _quantiles.of_continuous
    )
    return of_kind(u.astype(_float(u.dtype)), distribution)


def _exponential(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jnp.abs(log(uniforms(key, shape, dtype, fine_near_zero=True)))


def _shape(shape: _Shape | None, parameter: Any = 0) -> tuple[int, ...]:
    if shape is None:
        return np.shape(parameter)
    size = tuple(int(length) for length in np.atleast_1d(shape))
    if np.broadcast_shapes(size, np.shape(parameter)) != size:
        raise ValueError(f"a parameter of shape {np.shape(parameter)} does not fit shape={size}.")
    return size


def _float(dtype: Any) -> np.dtype:
    canonical = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    if canonical not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, got {canonical}.")
    return canonical
