"""Uniform numbers from Threefry-2x32 (Salmon et al., 2011), as one fused, vectorised kernel.

JAX runs the same cipher on CPU as a loop over rounds, which goes through memory each time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.hashing import threefry
from gdbls_jax._core.validation import is_traced

# jax.random counts with a high word of zero, so keys split from `key` never meet these streams.
_FIRST_STREAM = np.uint32(2**31)
_LONG_ROW = 64


def uniforms(
    key: Array,
    shape: tuple[int, ...],
    dtype: Any,
    stream: Any = 0,
    fine_near_zero: bool = False,
    is_reused: bool = False,
) -> Array:
    """On a grid strictly inside (0, 1). Each `stream` of a key is independent of the others.

    With `fine_near_zero`, float32 keeps 55 bits where it can, so that tails are not cut off.
    `is_reused` says that several expressions will read the numbers.
    """
    if (size := math.prod(shape)) > 2**32:
        raise ValueError(f"shape={shape} asks for more than 2**32 numbers from one key.")
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be a single key, got shape {key.shape}. Use jax.vmap.")
    if words.size != 2:
        words = jax.random.bits(key, (2,), jnp.uint32)

    def draw() -> Array:
        first = _FIRST_STREAM + jnp.asarray(stream).astype(jnp.uint32)
        return _to_unit(*threefry(words, first, lax.iota(jnp.uint32, size)), dtype, fine_near_zero)

    return unfused(draw, words, shape, dtype, is_reused)


def unfused(
    draw: Callable[[], Array], words: Array, shape: tuple, dtype: Any, is_reused: bool = False
) -> Array:
    """The flat numbers that `draw` makes from a key's `words`, in that shape.

    Fused with their readers they would be drawn once for each, and not vectorise on short rows.
    """
    has_short_rows = len(shape) > 1 and 1 < shape[-1] < _LONG_ROW
    if not (is_traced(words) and (is_reused or has_short_rows)):
        return draw().reshape(shape)
    # XLA fuses nothing across a branch, and cannot tell that this one is always taken.
    return lax.cond(words[0] | 1 > 0, draw, lambda: jnp.zeros(math.prod(shape), dtype)).reshape(
        shape
    )


def _to_unit(high: Array, low: Array, dtype: Any, fine_near_zero: bool) -> Array:
    def top(word: Array, bits: int) -> Array:
        return (word >> (32 - bits)).astype(jnp.int32).astype(dtype)  # Signed conversion is faster.

    if dtype == np.float64:
        return (top(high, 26) * 2.0**26 + top(low, 26) + 0.5) * 2.0**-52
    if fine_near_zero:
        values = (top(high, 24) + (top(low, 31) + 0.5) * 2.0**-31) * 2.0**-24
        return jnp.minimum(values, 1 - 2.0**-24)
    return (top(high, 23) + 0.5) * 2.0**-23


def log(x: Array) -> Array:
    """For x in float32's range. XLA's float64 log does not vectorise on CPU, but its exp does."""
    if x.dtype != np.float64:
        return jnp.log(x)
    rough = jnp.log(x.astype(np.float32)).astype(x.dtype)
    gap = x * jnp.exp(-rough) - 1
    return rough + gap * (1 - gap / 2)


def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2, by Taylor's series, which vectorises where XLA's sine does not."""
    series = jnp.zeros_like(x)
    for j in reversed(range(11 if x.dtype == np.float64 else 7)):
        series = math.pi ** (2 * j + 1) / math.factorial(2 * j + 1) - x * x * series
    return x * series
