"""Name the row of a data set that makes the loss non-finite."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.sweep import Sweep
from gdbls_jax._samples.sources import Rows


def find_bad_row(loss: Loss, sweep: Sweep, x: Array, used: Count, has_failed: Array) -> Array:
    """The first such row, or -1.

    Rows that the run never reached count too: a NaN among them is not passed over in silence.
    """
    source, size, none = sweep.source, sweep.tiling.chunk, jnp.full((), -1, jnp.int32)
    if not isinstance(source, Rows):
        return none

    def has_nan() -> Array:
        leaves = [] if source.on_disk else jax.tree.leaves(source.data)
        floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return jnp.array([jnp.isnan(leaf).any() for leaf in floats], bool).any()

    is_partial = used < Count.of(source.rows)
    is_suspect = has_failed | lax.cond(is_partial, has_nan, lambda: jnp.asarray(False))

    def scan_chunk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = jnp.minimum(state[0] + jnp.arange(size, dtype=jnp.int32), source.rows - 1)
        values, grads = loss.each_with_grad(x, source.take(rows))
        is_bad = ~(jnp.isfinite(values) & jnp.isfinite(grads).all(axis=1))
        return state[0] + size, jnp.where(is_bad.any(), rows[is_bad.argmax()], none)

    def goes_on(state: tuple[Array, Array]) -> Array:
        return is_suspect & (state[0] < source.rows) & (state[1] < 0)

    return lax.while_loop(goes_on, scan_chunk, (none + 1, none))[1]
