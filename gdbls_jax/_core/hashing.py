"""Counter-based random numbers, which are the same in NumPy and in JAX.

`threefry` is the Threefry-2x32 cipher of Salmon et al. (2011), which JAX's default keys use too.
`mix` is the finaliser of MurmurHash3. It is far weaker, but compiles quickly, and is enough for the
random directions that probe a Hessian.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """Encrypt the counters (high, low) with a key of two words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    high, low = high + schedule[0], low + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high = high + schedule[(group + 1) % 3]
        low = low + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return high, low


def mix(word: Array) -> Array:
    """A hash of 32 bits, in which every input bit reaches every output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _words(seed: Array | int, shape: tuple[int, ...]) -> Array:
    stream = mix(xp.asarray(seed).astype(np.uint32) + np.uint32(0x9E3779B9))
    return mix(mix(xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)) ^ stream)


def signs(seed: Array | int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Rademacher variables: -1 or 1."""
    return 1 - 2 * (_words(seed, shape) >> 31).astype(dtype)


def uniforms(seed: Array | int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Strictly between 0 and 1."""
    return ((_words(seed, shape) >> 9).astype(dtype) + 0.5) / 2**23


def normals(size: int, dtype: Any) -> Array:
    """One fixed draw of standard normals, by the FeasibleSet-Muller transform."""
    radius, angle = uniforms(0, (2, size), dtype)
    return xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle)
