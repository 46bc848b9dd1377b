"""A random permutation of the rows, computed for the positions asked and never stored."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.noise import mix

_ROUNDS = 4


def round_keys(key: Array) -> Array:
    return jax.random.bits(key, (_ROUNDS, 2), np.uint32)


def permute(keys: Array, positions: Any, rows: int) -> Array:
    """A Feistel network on a grid just larger than `rows`, repeated until it lands on a row."""
    bits = rows.bit_length() // 2
    height, low_bits = np.uint32(-(-rows >> bits)), np.uint32((1 << bits) - 1)

    def feistel_round(index: Array, pair: tuple) -> tuple[Array, None]:
        high = ((index >> bits) + mix((index & low_bits) ^ pair[0]) % height) % height
        return (high << bits) | ((index + mix(high ^ pair[1])) & low_bits), None

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, pending = state
        index = xp.where(pending, xp.scan(feistel_round, index, (keys[:, 0], keys[:, 1]))[0], index)
        return index, index >= rows

    start = positions.astype(np.uint32), xp.ones(positions.shape, bool)
    return xp.while_loop(lambda state: state[1].any(), walk, start)[0].astype(xp.int32)
