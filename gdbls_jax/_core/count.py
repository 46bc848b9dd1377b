"""Exact counts of samples and of budget, up to 2^53.

With x64 off JAX has no int64, so a count is two int32 words, and its value is high 2^24 + low.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp

# The low word is exact in float32, and two counts up to CEILING add without overflow.
_BITS = 24
_BASE = 1 << _BITS
CEILING = 2**54 - 1
MAX_BUDGET = 2**53
_SMALL = 128  # A low word times a factor below this fits an int32.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Count:
    """A non-negative integer, or an array of them. Sums saturate above any budget."""

    words: Any  # The last axis holds the high word and the low word.

    @staticmethod
    def of(value: Any) -> Count:
        """From Python integers."""
        if isinstance(value, int):
            return Count(np.array(divmod(min(value, CEILING), _BASE), np.int32))
        exact = np.asarray(np.minimum(np.asarray(value, dtype=object), CEILING), dtype=np.int64)
        return Count(np.stack([exact >> _BITS, exact % _BASE], axis=-1).astype(np.int32))

    @staticmethod
    def of_int32(value: Array) -> Count:
        return _carried(0, value)

    @staticmethod
    def floor(value: Array) -> Count:
        """From a non-negative float."""
        if xp.is_host:
            return Count.of(int(min(float(value), MAX_BUDGET)) if value > 0 else 0)
        value = xp.fmin(xp.where(value > 0, value, 0), float(MAX_BUDGET))
        high = xp.floor(value / _BASE)
        return Count(xp.stack([high, value - high * _BASE], axis=-1).astype(xp.int32))

    @property
    def _parts(self) -> Any:
        """The host's counts are single, and quickest as Python integers."""
        return self.words.tolist() if xp.is_host else (self.words[..., 0], self.words[..., 1])

    def __add__(self, other: Count) -> Count:
        (high, low), (more_high, more_low) = self._parts, other._parts
        return _carried(high + more_high, low + more_low)

    def __sub__(self, other: Count) -> Count:
        (high, low), (less_high, less_low) = self._parts, other._parts
        return _carried(high - less_high, low - less_low)

    def __mul__(self, factor: int) -> Count:
        if factor < _SMALL:
            return self._times(factor)
        return (self * (factor // (_SMALL - 1)))._times(_SMALL - 1) + self._times(
            factor % (_SMALL - 1)
        )

    def _times(self, small: int) -> Count:
        high, low = self._parts
        return _carried(_least(high, (CEILING >> _BITS) // max(small, 1) + 1) * small, low * small)

    def spend(self, price: Count, most: Array) -> tuple[Array, Count]:
        """Take `price` as often as it fits, up to `most` < 128 times. How often, and the rest."""
        # Rounded to the nearest, the ratio of the floats is right or one too high.
        times = xp.minimum(
            self.approx() / price.approx() + 0.5, xp.asarray(most, xp.float32)
        ).astype(xp.int32)
        high, low = price._parts
        times = xp.where(_carried(high * times, low * times) <= self, times, times - 1)
        return times, self - _carried(high * times, low * times)

    def __mod__(self, divisor: Count) -> Count:
        def subtract_a_multiple(rest: Count) -> Count:
            return rest - xp.while_loop(lambda m: m + m <= rest, lambda m: m + m, divisor)

        return xp.while_loop(lambda rest: divisor <= rest, subtract_a_multiple, self)

    def divide(self, divisor: int) -> tuple[Array, Array]:
        """The quotient modulo 2^32, and the remainder, by long division in unsigned words."""
        high, low = (xp.asarray(word).astype(np.uint32) for word in self._parts)
        (quotient, rest), left = divmod(high, np.uint32(divisor)), _BITS
        while left:
            bits = min(left, 32 - divisor.bit_length())
            left -= bits
            digit, rest = divmod(rest << bits | (low >> left) & (2**bits - 1), np.uint32(divisor))
            quotient = (quotient << bits) + digit
        return quotient, rest

    def __le__(self, other: Count) -> Array:
        if xp.is_host:
            return xp.True_ if self.words.tolist() <= other.words.tolist() else xp.False_
        high, low = Count(other.words - self.words)._parts
        return xp.asarray(high + (low >> _BITS) >= 0)

    def __lt__(self, other: Count) -> Array:
        return ~(other <= self)

    def __getitem__(self, index: Any) -> Count:
        return Count(self.words[index])

    def where(self, keep: Array, other: Count) -> Count:
        """This count if `keep`, else the other."""
        return xp.select(keep, self, other)

    def minimum(self, other: Count) -> Count:
        return self.where(self <= other, other)

    def approx(self, dtype: Any = xp.float32) -> Array:
        """As a float."""
        high, low = self._parts
        if xp.is_host:
            return xp.asarray(high * _BASE + low, dtype)
        return xp.asarray(high, dtype) * _BASE + xp.asarray(low, dtype)

    def split(self, size: int) -> tuple[Array, Array]:
        """Quotient and remainder by a power of two; the quotient must fit an int32."""
        high, low = self._parts
        return high * (_BASE // size) + (low >> size.bit_length() - 1), low & (size - 1)

    def round_down(self, size: int) -> Count:
        """To a multiple of a power of two."""
        return Count(self.words & np.array([-1, -size], np.int32))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        words = np.asarray(self.words).astype(np.int64)
        return np.asarray(words[..., 0] * _BASE + words[..., 1], dtype=dtype)

    def __int__(self) -> int:
        high, low = np.asarray(self.words).tolist()
        return high * _BASE + low

    def __float__(self) -> float:
        return float(int(self))


def _least(word: Any, limit: int) -> Any:
    return min(word, limit) if xp.is_host else xp.minimum(word, limit)


def _carried(high: Any, low: Any) -> Count:
    words = _least(high + (low >> _BITS), CEILING >> _BITS), low & (_BASE - 1)
    return Count(np.array(words, np.int32) if xp.is_host else xp.stack(words, axis=-1))


ZERO = Count.of(0)
