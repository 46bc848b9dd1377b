"""Scrambled Sobol points, computed on the device from their index.

Point j of a Sobol sequence is the exclusive or of the direction numbers that the bits of j's Gray
code pick out (Antonov and Saleev, 1979). The direction numbers are Joe and Kuo's (2008), which are
read from SciPy. Each bit is then flipped by a random hash of the bits above it, which is Owen's
nested scramble in the form that Burley (2020) gives it. That keeps every stratum, and makes each
point uniform.

A run takes its samples in turn from `SEQUENCES` independent scrambles, so that the scatter between
them measures its error.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core import validation
from gdbls_jax._core.hashing import mix, threefry

SEQUENCES = 16  # Fewer would be more accurate, but their scatter too rough for intervals.
_BITS = 32
MOST_POINTS = SEQUENCES * 2**_BITS
# How many primitive polynomials Joe and Kuo have of degree 1, 2, ... Each serves one dimension,
# and the first dimension needs none.
_POLYNOMIALS = 1, 1, 2, 2, 6, 6, 18, 16, 48, 60, 176, 144, 630, 756, 1800, 2048, 7710, 7776
_MOST_DIMENSIONS = 1 + sum(_POLYNOMIALS)


@dataclasses.dataclass(frozen=True)
class Sobol:
    """Scrambled Sobol points as samples. They fill the unit cube more evenly than random draws.

    If a sample comes from a few uniform numbers, the error can be far below the limit for random
    draws. The run's `key` scrambles the points, and its error bars come from the scatter between
    16 independent scrambles. A run may use up to 2**36 points.

    Args:
        dim: How many uniform numbers make one sample, up to 21,201. The first are the most even.
        transform: `transform(u)` is one sample, from one point of shape `(dim,)` that is strictly
            inside the unit cube. By default the sample is `u`.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> points = gb.Sobol(1, lambda u: 3 + jax.scipy.special.ndtri(u[0]))
        >>> f = lambda theta, z: (theta - z) ** 2
        >>> result = gb.minimize(f, 0.0, points, budget=1e5, method=gb.QuasiNewton())
        >>> print(round(float(result.theta), 2))
        3.0
    """

    dim: int
    transform: Callable[[Array], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", validation.whole("dim", self.dim))
        if self.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f"dim={self.dim:,} is over the limit of {_MOST_DIMENSIONS:,} dimensions. With so "
                "many, random draws from a sampler do as well."
            )
        if not (self.transform is None or callable(self.transform)):
            raise TypeError(f"transform must be a function of one point, got {self.transform!r}.")


def block_of_points(key: Array, index: Array, size: int, dim: int) -> Array:
    """Points `index * size` onward of the interleaved sequences, as columns of default floats."""
    width, length = min(size, SEQUENCES), max(size // SEQUENCES, 1)
    first, part = jnp.divmod(index.astype(jnp.uint32), np.uint32(SEQUENCES // width))
    sequences = part * width + jnp.arange(width, dtype=jnp.uint32)
    words = jax.random.bits(key, (2,), jnp.uint32)
    seeds = threefry(words, jnp.arange(dim, dtype=jnp.uint32)[:, None, None], sequences[None, None])
    bits = _scrambled(reversed_points(first * length, length, dim)[:, :, None], *seeds)
    bits, dtype = _reversed(bits).reshape(dim, size), jax.dtypes.canonicalize_dtype(float)
    # With no more bits, the middle of a cell is a float.
    kept = _BITS if dtype == np.float64 else 23
    return ((bits >> (_BITS - kept)).astype(dtype) + 0.5) * 2.0**-kept


def reversed_points(first: Array, length: int, dim: int) -> Array:
    """Unscrambled points from `first` on, as columns of words with their bits in reverse order.

    `length` is a power of two that divides `first`. A point is linear in its index, so each is the
    first one combined with an entry of a table.
    """
    directions, places = _direction_numbers(dim), np.arange(_BITS, dtype=np.uint32)
    is_picked = ((first ^ (first >> 1)) >> places) & 1 == 1
    start = lax.reduce(
        jnp.where(is_picked[None], directions, 0), np.uint32(0), lax.bitwise_xor, [1]
    )
    table = np.zeros((dim, 1), np.uint32)
    for direction in directions.T[: length.bit_length() - 1]:  # A Gray code is its own reflection.
        table = np.hstack([table, table[:, ::-1] ^ direction[:, None]])
    return start[:, None] ^ table


def _scrambled(bits: Array, first_seed: Array, second_seed: Array) -> Array:
    """Sums and products carry upward only, so each bit changes by a function of those below."""
    for seed, even in ((first_seed, 0x9E3779B6), (second_seed, 0x7F4A7C16)):
        bits = (bits + seed) * (mix(first_seed ^ second_seed ^ np.uint32(even)) | 1)
        bits = bits ^ (bits * np.uint32(even))
    return bits


def _reversed(word: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & np.uint32(mask)) | ((word & np.uint32(mask)) << shift)
    return (word >> 16) | (word << 16)


@functools.lru_cache(maxsize=8)
def _direction_numbers(dim: int) -> np.ndarray:
    """One row for each dimension, with their bits in reverse order.

    With a polynomial of degree s and coefficients a, they follow the recurrence

        v_k = a_1 v_(k-1) + ... + a_(s-1) v_(k-s+1) + v_(k-s) + (v_(k-s) >> s),

    in which a sum is an exclusive or. Point 2^k - 1 is v_k, so SciPy's points give the first s + 1.
    The last bit of v_k is bit k, so those give the coefficients, one after another.
    """
    from scipy.stats import qmc  # It takes a third of a second to import.

    degrees = np.repeat(np.arange(1, len(_POLYNOMIALS) + 1), _POLYNOMIALS)[: dim - 1]
    engine = qmc.Sobol(dim, scramble=False, bits=_BITS)
    numbers = np.zeros((dim, _BITS), np.uint32)
    engine.random(1)
    for k in range(degrees.max(initial=0) + 1):
        numbers[:, k] = engine.fast_forward(2**k - 1).random(1)[0] * 2**_BITS
    numbers[0] = 1 << np.arange(_BITS)[::-1]
    for s in map(int, np.unique(degrees)):
        v = numbers[1:][degrees == s]
        rest, coefficients = v[:, s] ^ v[:, 0] ^ (v[:, 0] >> s), []
        for lag in range(1, s):
            coefficients.append((rest >> (_BITS - 1 - s + lag)) & 1)
            rest = rest ^ coefficients[-1] * v[:, s - lag]
        for k in range(s + 1, _BITS):
            terms = [a * v[:, k - lag] for lag, a in enumerate(coefficients, start=1)]
            v[:, k] = functools.reduce(np.bitwise_xor, terms, v[:, k - s] ^ (v[:, k - s] >> s))
        numbers[1:][degrees == s] = v
    return _reversed(numbers)
