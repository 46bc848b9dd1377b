"""Name the row of a data set that makes the loss non-finite, or holds a bad index."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.sweep import Sweep
from gdbls_jax._samples.sources import Rows

_MOST_DRAWN = 2**16
_MOST_NUMBERS = 2**22  # in the gradients of the rows that are looked at together


def has_unseen_nan(source: Rows, used: Count, total: Callable) -> Array:
    """A NaN among rows that the run never reached is not passed over in silence."""

    def has_nan() -> Array:
        leaves = [] if source.on_disk else jax.tree.leaves(source.data)
        floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return total(xp.array([xp.isnan(leaf).any() for leaf in floats], xp.int32).sum()) > 0

    return xp.cond(source.is_covered(used), lambda: xp.asarray(False), has_nan)


def find_bad_row(loss: Loss, sweep: Sweep, x: Array) -> Array:
    """The first such row, or -1."""
    source, size = sweep.source, min(sweep.tiling.chunk, max(1, _MOST_NUMBERS // x.size))
    assert isinstance(source, Rows)

    def is_bad(rows: Array) -> Array:
        values, grads = loss.each_with_grad(x, source.take(rows))
        return ~(jnp.isfinite(values) & jnp.isfinite(grads).all(axis=1))

    return _first_row(source, is_bad, size)


def find_bad_index(loss: Loss, sweep: Sweep, x: Array, used: Count) -> Array:
    """The first row with one, or -1. Of a sampler's draws, a sixteenth are looked at."""
    source, size = sweep.source, sweep.tiling.slot_size
    differ = loss.find_bad_indexes(source.sample_shapes())
    assert differ is not None
    if isinstance(source, Rows):
        return _first_row(source, lambda rows: differ(x, source.take(rows)), size)
    count = jnp.minimum(used.approx() / 16, _MOST_DRAWN).astype(jnp.int32)
    return _first(lambda k: differ(x, source.chunk(sweep.seed, k[0] // size, size)), size, count)


def _first_row(source: Rows, is_bad: Callable, size: int) -> Array:
    row = _first(lambda rows: is_bad(jnp.minimum(rows, source.held - 1)), size, source.held)
    return source.first_of(row)


def _first(is_bad: Callable[[Array], Array], size: int, count: Array | int) -> Array:
    def scan_chunk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        flags = is_bad(state[0] + jnp.arange(size, dtype=jnp.int32))
        return state[0] + size, jnp.where(
            flags.any(), state[0] + flags.argmax().astype(jnp.int32), -1
        )

    start = jnp.int32(0), jnp.int32(-1)
    return lax.while_loop(lambda state: (state[0] < count) & (state[1] < 0), scan_chunk, start)[1]
