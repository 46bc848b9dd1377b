"""Drawn or shuffled samples, kept in slots of equal size, since a method comes back to them.

The first slots of the sequence each have a place of their own. The last place takes in turn every
slot that does not fit.
"""

from __future__ import annotations

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._samples import batch
from gdbls_jax._samples.sources import Rows, Source
from gdbls_jax._samples.tiling import Tiling

# On an accelerator a place has room for so many more samples than a slot has, since XLA writes
# part of a buffer in place but may copy a whole one.
_SPARE = 32


def holds_row_numbers(source: Source, tiling: Tiling) -> bool:
    """An accelerator gathers rows quickly and is short of memory, so it keeps no copies of them."""
    return tiling.on_accelerator and isinstance(source, Rows)


class Cache(NamedTuple):
    """Each device has its own. The first axis of each array runs over the places."""

    chunks: chex.ArrayTree
    held: Array  # Each place has 1 + the number of the slot in it, or 0 if it is empty.

    @staticmethod
    def shapes(source: Source, tiling: Tiling) -> Cache:
        size = tiling.slot_size + _SPARE * tiling.on_accelerator
        slot = source.chunk_shapes(size)
        if holds_row_numbers(source, tiling):
            slot = jax.ShapeDtypeStruct((size if source.is_cached else 1,), jnp.int32)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((tiling.slots, *leaf.shape), leaf.dtype),
            Cache(slot, jax.ShapeDtypeStruct((), jnp.int32)),  # type: ignore[arg-type]
        )

    def zeros(self) -> Cache:
        """An empty cache, from its `shapes`."""
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self)

    def holds(self, slot: Array) -> Array:
        return batch.part(self.held, self._place(slot), 1)[0] == slot + 1

    def written(self, slot: Array, samples: chex.ArrayTree) -> Cache:
        def write(old: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(old, new, self._place(slot), 0)

        return jax.tree.map(write, self, Cache(samples, slot + 1))

    def cut(self, slot: Array, offset: Array, size: int) -> chex.ArrayTree:
        """`size` samples of a slot that it holds."""

        def cut(leaf: Array, axis: int) -> Array:
            starts = [self._place(slot), *[jnp.int32(0)] * (leaf.ndim - 1)]
            shape = [1, *leaf.shape[1:]]
            starts[1 + axis], shape[1 + axis] = offset, size
            return lax.dynamic_slice(leaf, starts, shape, allow_negative_indices=False)[0]

        return jax.tree.map(cut, self.chunks, batch.sample_axes(self.chunks))

    def _place(self, slot: Array) -> Array:
        return jnp.minimum(slot, len(self.held) - 1)
