"""Arbitrary directions, from a hash: alike on the host and the device, and quick to compile."""

import math
from typing import Any

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp


def mix(word: Array) -> Array:
    """MurmurHash3's finaliser: every input bit reaches every output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _words(seed: Array | int, shape: tuple[int, ...]) -> Array:
    stream = mix(xp.asarray(seed).astype(np.uint32) + np.uint32(0x9E3779B9))
    return mix(mix(xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)) ^ stream)


def signs(seed: Array | int, shape: tuple[int, ...], dtype: Any) -> Array:
    return 1 - 2 * (_words(seed, shape) >> 31).astype(dtype)


def normals(size: int, dtype: Any) -> Array:
    radius, angle = ((_words(0, (2, size)) >> 9).astype(dtype) + 0.5) / 2**23
    return xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle)
