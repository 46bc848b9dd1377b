"""Sources give chunk k of the sample sequence: drawn, cached or read. They never see theta.

A sampler draws block k from `fold_in(key, k)`. A chunk, the unit of evaluation, is one block on
CPU and many on an accelerator, so the samples depend on neither the platform nor the cache.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._samples import batch, shuffle
from gdbls_jax._samples.storage import Borrowed, is_on_disk, is_wrapped, store
from gdbls_jax._tracing.program import Traced

_SHORT_ROWS, _SHORT_BYTES = 2**14, 2**21


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drawn:
    sampler: Traced
    block: int = dataclasses.field(metadata={"static": True})

    rows = None
    is_cached = shuffle = True

    def sample_shapes(self) -> Any:
        return jax.tree.map(_without_rows, self.sampler.program.output)

    def chunk_shapes(self, size: int) -> Any:
        def shape(one: jax.ShapeDtypeStruct) -> Any:
            if batch.is_narrow(one.shape):
                return batch.Columns(jax.ShapeDtypeStruct((*one.shape, size), one.dtype))
            return _with_rows(one, size)

        return jax.tree.map(shape, self.sample_shapes())

    def is_covered(self, samples: Count) -> Array:
        return xp.asarray(False)

    def ordered(self, key: Array) -> Drawn:
        return self

    def seed(self, key: Array) -> Array:
        return key

    def chunk(self, seed: Array, index: Array, size: int) -> chex.ArrayTree:
        return jax.tree.map(
            lambda leaf: batch.Columns(leaf.T) if batch.is_narrow(leaf.shape[1:]) else leaf,
            self._blocks(seed, index, size),
        )

    def _blocks(self, seed: Array, index: Array, size: int) -> chex.ArrayTree:
        def draw(block_index: Array) -> chex.ArrayTree:
            return self.sampler(jax.random.fold_in(seed, block_index))

        width = size // self.block
        if width == 1:
            return draw(index)
        # Only threefry draws the same numbers under vmap as it does key by key.
        indices = index * width + jnp.arange(width, dtype=jnp.int32)
        is_threefry = "threefry" in str(jax.random.key_impl(seed))
        blocks = jax.vmap(draw)(indices) if is_threefry else lax.map(draw, indices)
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), blocks)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    data: Any
    rows: int = dataclasses.field(metadata={"static": True})
    shuffle: bool = dataclasses.field(metadata={"static": True})
    order: Any = dataclasses.field(default=None, kw_only=True)  # see `ordered`

    @property
    def is_cached(self) -> bool:
        return self.shuffle and not self.is_short

    @functools.cached_property
    def is_short(self) -> bool:
        """Then rows are quick to gather by a table, which needs less code than a cache."""
        is_small = self.rows * sample_bytes(self) <= _SHORT_BYTES
        return self.rows <= _SHORT_ROWS and is_small and not self.on_disk

    @property
    def held(self) -> int:
        """By one device."""
        return self.rows

    @property
    def on_disk(self) -> bool:
        return any(map(is_on_disk, jax.tree.leaves(self.data, is_leaf=is_on_disk)))

    def sample_shapes(self) -> Any:
        return jax.tree.map(_without_rows, self.data, is_leaf=is_wrapped)

    def chunk_shapes(self, size: int) -> Any:
        return jax.tree.map(lambda one: _with_rows(one, size), self.sample_shapes())

    def is_covered(self, samples: Count) -> Array:
        return Count.of(self.rows) <= samples

    def stored(self, may_borrow: bool = False) -> Rows:
        """For a compiled loop."""
        data = jax.tree.map(lambda leaf: store(leaf, may_borrow), self.data, is_leaf=is_wrapped)
        return dataclasses.replace(self, data=data)

    def ordered(self, key: Array) -> Rows:
        """For a run with this key. What the host works out need not be compiled."""
        is_worthwhile = xp.is_host and self.shuffle and self.is_short
        return dataclasses.replace(self, order=self._table(key) if is_worthwhile else None)

    def seed(self, key: Array) -> Array:
        if not (self.shuffle and self.is_short):
            return shuffle.round_keys(key)
        return self._table(key) if self.order is None else self.order

    def _table(self, key: Array) -> Array:
        keys = shuffle.round_keys(key)
        return shuffle.permute(keys, xp.arange(self.rows, dtype=xp.int32), self.rows)

    def chunk(self, seed: Array, index: Array, size: int) -> chex.ArrayTree:
        places = jnp.minimum(index * size + jnp.arange(size, dtype=jnp.int32), self.held - 1)
        return self.take(self.shuffled(seed, places))

    def shuffled(self, seed: Array, places: Any) -> Array:
        """The rows at these places of the sample sequence."""
        return (
            take_rows(seed, places) if self.is_short else shuffle.permute(seed, places, self.rows)
        )

    def first_of(self, row: Array) -> Array:
        """The number, in the caller's data, of the first row that any device has found; or -1."""
        return jnp.where(row < 0, row, self.read_for(row))

    def take(self, rows: Any) -> chex.ArrayTree:
        return jax.tree.map(lambda leaf: take_rows(leaf, rows), self.data, is_leaf=is_wrapped)

    def read_for(self, rows: Array) -> Array:
        """The rows of the data that `take` reads."""
        return rows

    def run_of(self, first: Array, size: int) -> chex.ArrayTree:
        """`size` consecutive rows, all of which exist."""
        if self.on_disk or size > self.held:
            return self.take(first + jnp.arange(size, dtype=jnp.int32))

        def run(leaf: Any) -> Array:
            if isinstance(leaf, Borrowed):
                return leaf.run_of(first, size)
            return lax.dynamic_slice_in_dim(leaf, first, size, allow_negative_indices=False)

        return jax.tree.map(run, self.data, is_leaf=is_wrapped)

    def padded_run(self, first: Array, keep: Array, filler: Array) -> chex.ArrayTree:
        """With row `first + filler` in the place of each that is not kept."""
        return self.take(first + jnp.where(keep, jnp.arange(keep.size, dtype=jnp.int32), filler))


Source = Drawn | Rows


def sample_bytes(source: Source | None) -> int:
    leaves = [] if source is None else jax.tree.leaves(source.sample_shapes())
    return max(1, sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves))


def _without_rows(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype
    if isinstance(leaf, np.ndarray):  # it is yet to be stored
        dtype = jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype)


def _with_rows(one: Any, rows: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((rows, *one.shape), one.dtype)


def _entry(array: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(array, slot, 0, False, allow_negative_indices=False)


def take_rows(leaf: Any, rows: Any) -> Any:
    """On the host, `rows` may be a slice."""
    if not xp.is_host:
        return leaf[rows] if is_wrapped(leaf) else leaf.at[rows].get(mode="clip")
    is_quick = leaf.flags.c_contiguous and not isinstance(rows, slice)  # else `take` copies it all
    return leaf.take(rows, axis=0) if is_quick else leaf[rows]


class Cache(NamedTuple):
    """One device's chunks. The last slot takes in turn every chunk that does not fit."""

    chunks: chex.ArrayTree
    held: Array  # the chunk in each slot, or -1

    def load(
        self, make: Callable[[Array], chex.ArrayTree], index: Array, slot: Array, wanted: Array
    ) -> Cache:
        """Make `slot` hold chunk `index`, if it is wanted."""

        # A loop of at most one trip updates in place where a cond may copy the cache. The index
        # rides in the carry, or XLA would hoist the draw out and make it every time.
        def fill(state: tuple[Cache, Array]) -> tuple[Cache, Array]:
            cache, missing = state
            entry = Cache(make(missing), missing)
            write = lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0)  # noqa: E731
            return jax.tree.map(write, cache, entry), ~missing

        missing = jnp.where(wanted & (_entry(self.held, slot) != index), index, -1)
        return lax.while_loop(lambda state: state[1] >= 0, fill, (self, missing))[0]

    def read(self, slot: Array) -> chex.ArrayTree:
        return jax.tree.map(lambda leaf: _entry(leaf, slot), self.chunks)
