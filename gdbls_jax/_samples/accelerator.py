"""The samples on an accelerator: drawn in large slots, and read in chunks of a few sizes.

An accelerator waits for the host at every branch and at every test of a loop, for about as long as
it takes to read 50 MB. So a long range must be read in large chunks. A short range would pay for
their padding, and each size is another copy of `f` to compile, so there are at most three sizes.
A chunk may start anywhere in its slot.

A slot holds a sampler's samples, or the row numbers of a shuffle. On a mesh, the sequence is dealt
out to the devices block by block, and each counts positions along its own share.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import Count
from gdbls_jax._samples import batch
from gdbls_jax._samples.reader import Cache, Reader
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Drawn, Source
from gdbls_jax._samples.tiling import round_up

# These limit the working memory. A draw may also have what the cache leaves of the total.
_DRAW_BYTES, _CHUNK_BYTES, _SMALL_CHUNK_BYTES, _TOTAL_BYTES = 3 * 2**28, 2**29, 2**21, 7 * 2**28
# A slot, one of the largest chunks and one of the smallest hold at most these shares of the samples
# that a run may evaluate.
_SLOT_SHARE, _CHUNK_SHARE, _SMALL_CHUNK_SHARE = 1 / 32, 1 / 128, 1 / 8192
_LEAST_CHUNK = 8
# Each slot has so many more, since XLA writes part of a buffer in place but may copy a whole one.
_SPARE = 32
_LARGEST_SLOT = 2**24  # `Count.split` can divide by no more.


@dataclasses.dataclass(frozen=True)
class Workload:
    """What decides the sizes. Numbers of samples are one device's, and bytes are one sample's."""

    samples: int  # A run may evaluate about so many.
    revisited: int  # It may come back to so many.
    longest: int  # No range has more.
    block: int
    drawing_bytes: int
    kept_bytes: int
    gradient_bytes: int  # The gradient of a sum takes so many.
    row_bytes: int  # It takes so many to hold each sample's own gradient too.
    cache_bytes: int  # The whole cache may take so many.
    lanes: int = 1  # So many runs are in lockstep, and share the memory.

    @property
    def most_lanes(self) -> int:
        """Each needs room to draw a block, and to evaluate a small part of it."""
        by_draws = _DRAW_BYTES // (self.block * self.drawing_bytes)
        return max(1, min(by_draws, _CHUNK_BYTES // (_LEAST_CHUNK * self.row_bytes)))

    @property
    def slot_size(self) -> int:
        by_cache = max(self.cache_bytes // 3, _SMALL_CHUNK_BYTES) // (self.lanes * self.kept_bytes)
        cached = min(self.cache_bytes, self.lanes * self.revisited * self.kept_bytes)
        by_draws = max(
            _DRAW_BYTES // self.drawing_bytes,
            (_TOTAL_BYTES - cached) // (self.drawing_bytes + self.kept_bytes),
        )
        by_memory = min(by_draws // self.lanes, by_cache)
        useful = min(_SLOT_SHARE * self.samples, self.longest, _LARGEST_SLOT)
        return max(self.block, _round_down(min(by_memory, useful)))

    @property
    def slots(self) -> int:
        """The last takes in turn whatever the others do not hold."""
        affordable = self.cache_bytes // (self.lanes * self.slot_size * self.kept_bytes)
        return max(1, min(affordable, -(-self.revisited // self.slot_size)))

    @property
    def chunks(self) -> tuple[int, ...]:
        """Their sizes, ascending."""

        def fitting(num_bytes: int, width: int) -> int:
            return max(_LEAST_CHUNK, _round_down(num_bytes // (self.lanes * width)))

        small = min(
            fitting(_SMALL_CHUNK_BYTES, self.gradient_bytes), _SMALL_CHUNK_SHARE * self.samples
        )
        small = min(max(_round_down(small), self.block), fitting(_CHUNK_BYTES, self.row_bytes))
        large = min(fitting(_CHUNK_BYTES, self.gradient_bytes), _CHUNK_SHARE * self.samples)
        small, large = min(small, self.slot_size), min(_round_down(large), self.slot_size)
        if large <= 16 * small:
            return (small, large) if large >= 4 * small else (small,)
        return small, min(16 * small, large // 4), large

    def max_evaluations(self, size: int) -> int:
        """How many evaluations of a chunk fit in memory together."""
        return max(1, _CHUNK_BYTES // (self.lanes * size * self.gradient_bytes))

    def is_cheap(self, size: int) -> bool:
        """Whether a pass over such a chunk takes far less time than asking the host."""
        return self.lanes * size * self.gradient_bytes <= _SMALL_CHUNK_BYTES

    def holds_rows(self, size: int) -> bool:
        """Whether a chunk's per-sample gradients fit."""
        return self.lanes * size * self.row_bytes <= _CHUNK_BYTES


def _round_down(number: float) -> int:
    return max(1, round_up(int(number) + 1) // 2)


class Position(NamedTuple):
    """In one device's share of the sequence."""

    slot: Array
    offset: Array

    def offset_in(self, slot: Array, size: int) -> Array:
        """Where it falls in a slot of this size, clipped to [0, size]."""
        return jnp.where(self.slot < slot, 0, jnp.where(self.slot > slot, size, self.offset))


def cache_shapes(source: Source, workload: Workload) -> Cache:
    size, slots = workload.slot_size + _SPARE, workload.slots
    kept = jax.ShapeDtypeStruct((size if source.shuffle else 1,), jnp.int32)
    return Cache.of_slots(source.chunk_shapes(size) if isinstance(source, Drawn) else kept, slots)


class SlotReader:
    def __init__(self, reader: Reader, workload: Workload) -> None:
        self.source, self.seed, self.reader = reader.source, reader.seed, reader
        self.size, self.slots, self.block = workload.slot_size, workload.slots, workload.block
        self.devices = reader.stride  # The blocks are dealt out among so many.
        self.device = lax.axis_index(reader.tiling.axes) if self.devices > 1 else jnp.int32(0)

    def position(self, samples: Count, in_file_order: Array) -> Position:
        """Of this device's first sample from that place of the whole sequence on."""
        if self.devices == 1:
            return Position(*self.reader.local(samples, in_file_order).split(self.size))
        blocks, rest = samples.split(self.block)
        blocks, turn = jnp.divmod(blocks, self.devices)
        slot, blocks = jnp.divmod(blocks + (turn > self.device), self.size // self.block)
        return Position(slot, blocks * self.block + jnp.where(turn == self.device, rest, 0))

    def holds(self, cache: Cache, slot: Array) -> Array:
        return cache.held[self._place(slot)] == slot + 1

    def load(self, cache: Cache, slot: Array) -> Cache:
        if isinstance(self.source, Drawn):
            count = self.size // self.block
            blocks = slot * count + jnp.arange(count, dtype=jnp.int32)
            drawn = self.source.blocks(self.seed, blocks * self.devices + self.device)
        else:
            places = self._places(slot * self.size + jnp.arange(self.size, dtype=jnp.int32))
            drawn = self.source.shuffled(self.seed, jnp.minimum(places, self.source.held - 1))
        return cache.written(self._place(slot), Cache(drawn, slot + 1))

    def read(
        self, cache: Cache, first: Position, is_inside: Array, filler: Array, in_file_order: Array
    ) -> tuple[chex.ArrayTree, Array | None]:
        """A chunk, padded with its sample number `filler`; and its `is_odd`."""
        size, source, place = is_inside.size, self.source, self._place(first.slot)

        def cut(leaf: Array, axis: int) -> Array:
            starts, shape = [place, *[jnp.int32(0)] * (leaf.ndim - 1)], [1, *leaf.shape[1:]]
            starts[1 + axis], shape[1 + axis] = first.offset, size
            return lax.dynamic_slice(leaf, starts, shape, allow_negative_indices=False)[0]

        if isinstance(source, Drawn):
            samples = jax.tree.map(cut, cache.chunks, batch.sample_axes(cache.chunks))
            return batch.padded(samples, is_inside, filler), None
        own = first.slot * self.size + first.offset + jnp.arange(size, dtype=jnp.int32)
        rows = self._places(own)
        if source.shuffle:
            rows = jnp.where(in_file_order, rows, cut(cache.chunks, 0))  # type: ignore[arg-type]
        is_odd = source.is_odd(own, in_file_order) if isinstance(source, Shards) else None
        return source.take(jnp.where(is_inside, rows, rows[filler])), is_odd

    def _place(self, slot: Any) -> Array:
        """In the cache."""
        return jnp.minimum(slot, self.slots - 1)

    def _places(self, own: Array) -> Array:
        """Where this device's samples are in the whole sequence."""
        if self.devices == 1:
            return own
        blocks, rest = jnp.divmod(own, self.block)
        return (blocks * self.devices + self.device) * self.block + rest
