"""A random permutation of the rows, computed for the positions asked and never stored."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROUNDS = 4


def round_keys(key: Array) -> Array:
    return jax.random.bits(key, (_ROUNDS, 2), jnp.uint32)


def permute(keys: Array, positions: Array, rows: int) -> Array:
    """A Feistel network on a grid just larger than `rows`, repeated until it lands on a row."""
    bits = rows.bit_length() // 2
    height, low_bits = np.uint32(-(-rows >> bits)), np.uint32((1 << bits) - 1)

    def feistel_round(index: Array, pair: Array) -> tuple[Array, None]:
        high = ((index >> bits) + _mix((index & low_bits) ^ pair[0]) % height) % height
        return (high << bits) | ((index + _mix(high ^ pair[1])) & low_bits), None

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, pending = state
        index = jnp.where(pending, lax.scan(feistel_round, index, keys)[0], index)
        return index, index >= rows

    start = positions.astype(jnp.uint32), jnp.ones(positions.shape, bool)
    return lax.while_loop(lambda state: state[1].any(), walk, start)[0].astype(jnp.int32)


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: every input bit reaches every output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
