"""A random permutation of the rows, computed for the positions asked and never stored.

It is a Feistel network on a grid just larger than the number of rows, applied again until it lands
on a row. This is the cycle walking of Black and Rogaway (2002).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.hashing import mix, threefry

_ROUNDS = 4


def round_keys(key: Array) -> Array:
    """Two random words for each round of the network."""
    is_default = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if not (xp.is_host and is_default):
        return xp.asarray(jax.random.bits(key, (_ROUNDS, 2), np.uint32))
    # The same bits, with nothing to compile.
    counters = np.arange(2 * _ROUNDS, dtype=np.uint32).reshape(_ROUNDS, 2)
    high, low = threefry(np.asarray(jax.random.key_data(key)), 0 * counters, counters)
    return high ^ low


def keys_of_epochs(keys: Array, epochs: Array) -> Array:
    """Round keys for each entry of `epochs`. Those of epoch 0 are `keys` themselves."""
    return keys ^ mix(epochs)[:, None, None]


def permute(keys: Array, positions: Any, rows: int) -> Array:
    """The rows at these positions of the shuffled sequence. Each may have keys of its own."""
    bits, height, low_bits = _grid(rows)

    def forward(index: Array, pair: tuple) -> tuple[Array, None]:
        high = ((index >> bits) + mix((index & low_bits) ^ pair[0]) % height) % height
        return (high << bits) | ((index + mix(high ^ pair[1])) & low_bits), None

    return _cycle_walk(functools.partial(_rounds, forward, keys, False), positions, rows)


def positions_of(keys: Array, indices: Any, rows: int) -> Array:
    """The inverse of `permute`."""
    bits, height, low_bits = _grid(rows)

    def back(index: Array, pair: tuple) -> tuple[Array, None]:
        low = (index - mix((index >> bits) ^ pair[1])) & low_bits
        high = ((index >> bits) + height - mix(low ^ pair[0]) % height) % height
        return (high << bits) | low, None

    return _cycle_walk(functools.partial(_rounds, back, keys, True), indices, rows)


def _rounds(one_round: Callable, keys: Array, reverse: bool, index: Array) -> Array:
    """On an accelerator they are written out, and become one kernel that works in place."""
    return xp.scan(one_round, index, tuple(keys.T), reverse=reverse, unroll=xp.is_accelerator)[0]


def _grid(rows: int) -> tuple[int, Any, Any]:
    bits = rows.bit_length() // 2
    return bits, np.uint32(-(-rows >> bits)), np.uint32((1 << bits) - 1)


def _cycle_walk(network: Callable, start: Any, rows: int) -> Array:
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, pending = state
        if xp.is_host:
            index = xp.set_at(index, pending, network(index[pending]))
        else:
            index = xp.where(pending, network(index), index)
        return index, index >= rows

    first = start.astype(np.uint32), xp.ones(start.shape, bool)
    return xp.while_loop(lambda state: state[1].any(), step, first)[0].astype(xp.int32)
