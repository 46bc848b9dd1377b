"""A random permutation of the rows, computed for the positions asked and never stored."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.noise import mix

_ROUNDS = 4


def round_keys(key: Array) -> Array:
    if not xp.is_host:
        return jax.random.bits(key, (_ROUNDS, 2), np.uint32)
    if jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value:
        return _threefry(np.asarray(jax.random.key_data(key)), 2 * _ROUNDS).reshape(_ROUNDS, 2)
    return xp.asarray(jax.random.bits(key, (_ROUNDS, 2), np.uint32))


def _threefry(key: np.ndarray, count: int) -> Any:
    """JAX's default bits (Salmon et al., 2011), which take it longer to compile than a fit."""
    words = np.append(key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = np.full(count, words[0]), np.arange(count, dtype=np.uint32) + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> 32 - turn) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + np.uint32(group)
    return left ^ right


def permute(keys: Array, positions: Any, rows: int) -> Array:
    """A Feistel network on a grid just larger than `rows`, repeated until it lands on a row."""
    bits, height, low_bits = _grid(rows)

    def forward(index: Array, pair: tuple) -> tuple[Array, None]:
        high = ((index >> bits) + mix((index & low_bits) ^ pair[0]) % height) % height
        return (high << bits) | ((index + mix(high ^ pair[1])) & low_bits), None

    return _walk(lambda index: xp.scan(forward, index, tuple(keys.T))[0], positions, rows)


def positions_of(keys: Array, indices: Any, rows: int) -> Array:
    """The inverse of `permute`."""
    bits, height, low_bits = _grid(rows)

    def back(index: Array, pair: tuple) -> tuple[Array, None]:
        low = (index - mix((index >> bits) ^ pair[1])) & low_bits
        high = ((index >> bits) + height - mix(low ^ pair[0]) % height) % height
        return (high << bits) | low, None

    return _walk(lambda index: xp.scan(back, index, tuple(keys.T), reverse=True)[0], indices, rows)


def _grid(rows: int) -> tuple[int, Any, Any]:
    bits = rows.bit_length() // 2
    return bits, np.uint32(-(-rows >> bits)), np.uint32((1 << bits) - 1)


def _walk(network: Callable, start: Any, rows: int) -> Array:
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, pending = state
        if xp.is_host:
            index = xp.set_at(index, pending, network(index[pending]))
        else:
            index = xp.where(pending, network(index), index)
        return index, index >= rows

    first = start.astype(np.uint32), xp.ones(start.shape, bool)
    return xp.while_loop(lambda state: state[1].any(), step, first)[0].astype(xp.int32)
