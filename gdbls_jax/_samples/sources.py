"""The sequence of samples Z_1, Z_2, ...: drawn by a sampler, Sobol points, or a data set's rows.

A sampler draws block k from `fold_in(key, k)`. A chunk, the unit of evaluation, is one block on CPU
and many on an accelerator, so the samples depend on neither the platform nor the cache. Rows come
in a random order, except that a pass over all of them reads them in file order.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._samples import batch, shuffle
from gdbls_jax._samples.storage import Borrowed, is_on_disk, is_wrapped, store
from gdbls_jax._tracing.footprint import count_operations
from gdbls_jax._tracing.program import Traced

_SHORT_ROWS, _SHORT_BYTES = 2**14, 2**21


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drawn:
    """A sampler, traced for blocks of `block` samples."""

    sampler: Traced
    block: int = dataclasses.field(metadata={"static": True})

    rows = None
    is_cached = shuffle = True

    @functools.cached_property
    def operations(self) -> float:
        """About how many it takes to draw one sample."""
        return count_operations(self.sampler.program.jaxpr) / self.block

    def sample_shapes(self) -> Any:
        return jax.tree.map(_without_rows, self.sampler.program.output)

    def chunk_shapes(self, size: int) -> Any:
        def shape(one: jax.ShapeDtypeStruct) -> Any:
            if batch.is_narrow(one.shape):
                return batch.Columns(jax.ShapeDtypeStruct((*one.shape, size), one.dtype))
            return _with_rows(one, size)

        return jax.tree.map(shape, self.sample_shapes())

    def is_covered(self, samples: Count) -> Any:
        """Whether so many samples are all that there are."""
        return np.False_

    def ordered(self, key: Array) -> Drawn:
        return self

    def seed(self, key: Array) -> Array:
        return key

    def draw(self, seed: Array, index: Array) -> chex.ArrayTree:
        """One block."""
        return self._call(jax.random.fold_in(seed, index))

    def _call(self, *inputs: Array) -> chex.ArrayTree:
        if "pure_callback" not in self.sampler.program.fingerprint.primitives:
            return self.sampler(*inputs)
        # JAX refuses to batch a callback, unless its author has said how.
        return sequential_vmap(lambda sampler, *inputs: sampler(*inputs))(self.sampler, *inputs)

    def blocks(self, seed: Array, indices: Array) -> chex.ArrayTree:
        """The samples of these blocks, as one batch."""
        draw = functools.partial(self.draw, seed)
        if len(indices) == 1:
            samples = draw(indices[0])
        else:  # Only threefry draws the same numbers under vmap as it does key by key.
            is_threefry = "threefry" in str(jax.random.key_impl(seed))
            blocks = jax.vmap(draw)(indices) if is_threefry else lax.map(draw, indices)
            size = len(indices) * self.block
            samples = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), blocks)
        return jax.tree.map(
            lambda leaf: batch.Columns(leaf.T) if batch.is_narrow(leaf.shape[1:]) else leaf, samples
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SobolPoints(Drawn):
    """Its sampler takes the run's own key, and the number of the block."""

    def draw(self, seed: Array, index: Array) -> chex.ArrayTree:
        return self._call(seed, index)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A data set: a pytree whose leaves have one entry per row."""

    data: Any
    rows: int = dataclasses.field(metadata={"static": True})
    shuffle: bool = dataclasses.field(metadata={"static": True})
    order: Any = dataclasses.field(default=None, kw_only=True)  # `ordered` fills this in.

    operations = 8  # Reading a row takes about so many, however little `f` does with it.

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
        """The number of rows that one device holds."""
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
        """For a run with this key. The host tabulates a short permutation, to spare compilation."""
        is_worthwhile = xp.is_host and self.shuffle and self.is_short
        return dataclasses.replace(self, order=self._table(key) if is_worthwhile else None)

    def seed(self, key: Array) -> Array:
        """What `shuffled` needs: the whole permutation of short data, or else its round keys."""
        if not (self.shuffle and self.is_short):
            return shuffle.round_keys(key)
        return self._table(key) if self.order is None else self.order

    def _table(self, key: Array) -> Array:
        keys = shuffle.round_keys(key)
        return shuffle.permute(keys, xp.arange(self.rows, dtype=xp.int32), self.rows)

    def shuffled(self, seed: Array, places: Any) -> Array:
        """The rows at these places of the sample sequence."""
        return (
            take_rows(seed, places) if self.is_short else shuffle.permute(seed, places, self.rows)
        )

    def first_of(self, row: Array) -> Array:
        """The first of the rows that the devices have found, each among its own; or -1."""
        return row

    def take(self, rows: Any) -> chex.ArrayTree:
        return jax.tree.map(lambda leaf: take_rows(leaf, rows), self.data, is_leaf=is_wrapped)

    def has_nan(self) -> Array:
        """Among the rows that this device holds. Rows on disk are not looked at."""
        leaves = [] if self.on_disk else jax.tree.leaves(self.data)
        floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return xp.array([xp.isnan(leaf).any() for leaf in floats], bool).any()

    def read_for(self, rows: Any) -> Any:
        """The rows of the caller's data that `take` reads for these."""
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedRows(Rows):
    """Rows with frequencies. A sample is then a pair: the row, and its weight in the mean."""

    weights: Array  # Their mean is 1.
    # A row of weight 0 may hold anything, even NaN, so another row is read in its place.
    stand_ins: Any

    def sample_shapes(self) -> Any:
        return super().sample_shapes(), jax.ShapeDtypeStruct((), self.weights.dtype)

    def take(self, rows: Any) -> Any:
        return super().take(self.read_for(rows)), take_rows(self.weights, rows)

    def read_for(self, rows: Any) -> Any:
        return rows if self.stand_ins is None else take_rows(self.stand_ins, rows)

    def run_of(self, first: Array, size: int) -> Any:
        if self.stand_ins is not None or self.on_disk or size > self.rows:
            return self.take(first + jnp.arange(size, dtype=jnp.int32))
        return super().run_of(first, size), lax.dynamic_slice_in_dim(self.weights, first, size)


Source = Drawn | Rows


def sample_bytes(source: Source | None) -> int:
    leaves = [] if source is None else jax.tree.leaves(source.sample_shapes())
    return max(1, sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves))


def _without_rows(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype
    if isinstance(leaf, np.ndarray):  # It is yet to be stored.
        dtype = jax.dtypes.canonicalize_dtype(dtype.newbyteorder("="))
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype)


def _with_rows(one: Any, rows: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((rows, *one.shape), one.dtype)


def take_rows(leaf: Any, rows: Any) -> Any:
    """On the host, `rows` may be a slice."""
    if not xp.is_host:
        return leaf[rows] if is_wrapped(leaf) else leaf.at[rows].get(mode="clip")
    # Otherwise `take` copies the whole array.
    is_quick = leaf.flags.c_contiguous and not isinstance(rows, slice)
    return leaf.take(rows, axis=0) if is_quick else leaf[rows]
