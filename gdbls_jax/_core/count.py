"""Exact counts past 2^31 with x64 off, as two int32 words."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The low word is exact in float32, and two counts up to CEILING add without overflow.
_BITS = 24
_BASE = 1 << _BITS
CEILING = 2**54 - 1
MAX_BUDGET = 2**53
_SMALL = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Count:
    """A non-negative integer, or an array of them. Sums saturate above any budget."""

    words: Any  # (..., 2): high, low

    @staticmethod
    def of(value: Any) -> Count:
        """From Python integers, on the host."""
        exact = np.asarray(np.minimum(np.asarray(value, dtype=object), CEILING), dtype=np.int64)
        return Count(np.stack([exact >> _BITS, exact % _BASE], axis=-1).astype(np.int32))

    @staticmethod
    def floor(value: Array) -> Count:
        """From a non-negative float."""
        value = jnp.minimum(value, float(MAX_BUDGET))
        high = jnp.floor(value / _BASE)
        return Count(jnp.stack([high, value - high * _BASE], axis=-1).astype(jnp.int32))

    def __add__(self, other: Count) -> Count:
        return _carried(*jnp.unstack(jnp.add(self.words, other.words), axis=-1))

    def __sub__(self, other: Count) -> Count:
        return _carried(*jnp.unstack(jnp.subtract(self.words, other.words), axis=-1))

    def __mul__(self, factor: int) -> Count:
        if factor < _SMALL:
            return self.times(factor)
        return (self * (factor // (_SMALL - 1))).times(_SMALL - 1) + self.times(
            factor % (_SMALL - 1)
        )

    def times(self, small: Array | int) -> Count:
        """By a factor under 128, which may be traced."""
        most = (CEILING >> _BITS) // jnp.maximum(small, 1) + 1
        high, low = self.words[..., 0], self.words[..., 1]
        return _carried(jnp.minimum(high, most) * small, low * small)

    def __mod__(self, divisor: Count) -> Count:
        def subtract_a_multiple(rest: Count) -> Count:
            return rest - lax.while_loop(lambda m: m + m <= rest, lambda m: m + m, divisor)

        return lax.while_loop(lambda rest: divisor <= rest, subtract_a_multiple, self)

    def __le__(self, other: Count) -> Array:
        gap = other.words - self.words
        return gap[..., 0] >= (gap[..., 1] < 0).astype(jnp.int32)

    def __lt__(self, other: Count) -> Array:
        return ~(other <= self)

    def __getitem__(self, index: Any) -> Count:
        return Count(self.words[index])

    def where(self, keep: Array, other: Count) -> Count:
        return Count(jnp.where(keep, self.words, other.words))

    def minimum(self, other: Count) -> Count:
        return self.where(self <= other, other)

    def approx(self, dtype: Any = jnp.float32) -> Array:
        words = jnp.asarray(self.words).astype(dtype)
        return words[..., 0] * _BASE + words[..., 1]

    def split(self, size: int) -> tuple[Array, Array]:
        """Quotient and remainder by a power of two; the quotient must fit an int32."""
        high, low = self.words[..., 0], self.words[..., 1]
        return high * (_BASE // size) + (low >> size.bit_length() - 1), low & (size - 1)

    def round_down(self, size: int) -> Count:
        """To a multiple of a power of two."""
        return Count(self.words & np.array([-1, -size], np.int32))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        words = np.asarray(self.words).astype(np.int64)
        return np.asarray(words[..., 0] * _BASE + words[..., 1], dtype=dtype)

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __float__(self) -> float:
        return float(int(self))


def _carried(high: Array, low: Array) -> Count:
    high = jnp.minimum(high + (low >> _BITS), CEILING >> _BITS)
    return Count(jnp.stack([high, low & (_BASE - 1)], axis=-1))


ZERO = Count.of(0)
