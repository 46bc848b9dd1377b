"""Read a range of samples chunk by chunk inside a compiled loop, on one device or many.

`Reader.fold` is the one loop over samples. Every chunk has the same size, so the chunks at the ends
of a range are padded, and weights of 0 and 1 say which samples count. Drawn or shuffled chunks are
cached, since a method comes back to them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._samples import batch
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Rows, Source
from gdbls_jax._samples.tiling import Tiling


class Chunk(NamedTuple):
    """Samples to evaluate. Those outside the range are copies of one inside it.

    Zeros or unused samples there could give NaN, which leaks through a weight of zero.
    """

    samples: chex.ArrayTree
    number: Array
    weights: Array  # They are 1 inside the range and 0 outside.
    is_odd: Array | None = None  # It marks the odd positions, if the positions are not consecutive.

    def before(self, stop: Count) -> Chunk:
        """With no weight on the samples from position `stop` on."""
        size = self.weights.size
        is_before = jnp.arange(size, dtype=jnp.int32) < _offset(stop, self.number, size)
        return self._replace(weights=jnp.where(is_before, self.weights, 0))

    def halves(self) -> tuple[chex.ArrayTree, Array]:
        """The samples and weights at even and at odd positions, along a new first axis."""
        if self.is_odd is None:
            return batch.halves((self.samples, self.weights))
        weights = jnp.where(jnp.stack([~self.is_odd, self.is_odd]), self.weights, 0)
        return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), self.samples), weights


def _offset(position: Count, number: Array, size: int) -> Array:
    """Where a position falls in chunk `number`, clipped to [0, size]."""
    chunk, offset = position.split(size)
    return jnp.where(chunk < number, 0, jnp.where(chunk > number, size, offset))


class KahanSum(NamedTuple):
    """Kahan's compensated sum: plain float32 sums lose the decrease that a line search tests."""

    total: Any
    excess: Any

    @staticmethod
    def zeros_like(shapes: Any) -> KahanSum:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return KahanSum(zeros, zeros)

    def add(self, terms: Any) -> KahanSum:
        terms = jax.tree.map(jnp.subtract, terms, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        excess = jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, terms)
        return KahanSum(total, excess)


class Cache(NamedTuple):
    """One device's chunks. The last slot takes in turn every chunk that does not fit."""

    chunks: chex.ArrayTree
    held: Array  # Each slot has 1 + the number of the chunk in it, or 0 if it is empty.

    def load(self, make: Callable, number: Array, slot: Array, is_wanted: Array) -> Cache:
        """Make `slot` hold chunk `number`, if it is wanted."""

        # A loop of at most one iteration updates in place, where a cond may copy the cache. The
        # number is in the carry, or XLA would move the draw out of the loop and always make it.
        def fill(state: tuple[Cache, Array]) -> tuple[Cache, Array]:
            cache, missing = state
            return cache.written(slot, Cache(make(missing), missing + 1)), ~missing

        missing = jnp.where(is_wanted & (_entry(self.held, slot) != number + 1), number, -1)
        return lax.while_loop(lambda state: state[1] >= 0, fill, (self, missing))[0]

    def written(self, slot: Array, entry: Cache) -> Cache:
        write = lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0)  # noqa: E731
        return jax.tree.map(write, self, entry)

    def read(self, slot: Array) -> chex.ArrayTree:
        return jax.tree.map(lambda leaf: _entry(leaf, slot), self.chunks)

    @staticmethod
    def of_slots(slot: Any, slots: int) -> Cache:
        """The shapes of a cache, from those of one slot."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((slots, *leaf.shape), leaf.dtype),
            Cache(slot, jax.ShapeDtypeStruct((), jnp.int32)),  # type: ignore[arg-type]
        )

    def zeros(self) -> Cache:
        """From its shapes."""
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self)


def _entry(array: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(array, slot, 0, False, allow_negative_indices=False)


class Span(NamedTuple):
    """A range of samples, and the chunks of it that one device reads."""

    start: Count
    stop: Count
    in_file_order: Array
    first: Array  # This is the number of the first chunk.
    end: Array  # Chunks from this one on are not read.


class Reader:
    """One run's sample sequence. Devices take its chunks in turn, or else their own rows."""

    def __init__(self, source: Source, key: Array, tiling: Tiling, dtype: Any) -> None:
        self.source, self.tiling, self.dtype = source, tiling, dtype  # The weights have this type.
        self.seed = source.seed(key)
        # A device's chunks are so far apart.
        self.stride = 1 if isinstance(source, Shards) else tiling.devices

    def empty_cache(self) -> Cache:
        slot = self.source.chunk_shapes(self.tiling.slot_size)
        return Cache.of_slots(slot, self.tiling.slots).zeros()

    def local(self, position: Count, in_file_order: Array) -> Count:
        """A position in the sequence, as this device's chunks count it."""
        source = self.source
        return source.local(position, in_file_order) if isinstance(source, Shards) else position

    def span(self, start: Count, stop: Count, in_file_order: Array) -> Span:
        size = self.tiling.chunk
        start, stop = self.local(start, in_file_order), self.local(stop, in_file_order)
        first, (last, overhang) = start.split(size)[0], stop.split(size)
        end = jnp.where(start < stop, last + jnp.minimum(overhang, 1), 0)
        if self.stride > 1:
            first += (lax.axis_index(self.tiling.axes) - first) % self.stride
        return Span(start, stop, in_file_order, first, end)

    def fold(self, update: Callable, state: Any, span: Span, cache: Cache) -> tuple[Any, Cache]:
        """Apply `update(state, chunk)` for each of this device's chunks."""

        def visit(carry: tuple[Array, Any, Cache]) -> tuple[Array, Any, Cache]:
            number, state, cache = carry
            chunk, cache = self._read(number, span, cache)
            return number + self.stride, update(state, chunk), cache

        start = span.first, state, cache
        return lax.while_loop(lambda carry: carry[0] < span.end, visit, start)[1:]

    def mean(self, summand: Callable[[Chunk], Any], like: Any, stop: Count) -> Any:
        """Of the first `stop` samples. `summand` adds up one chunk, in the shapes of `like`."""
        sums, _ = self.fold(
            lambda sums, chunk: sums.add(summand(chunk)),
            KahanSum.zeros_like(like),
            self.span(ZERO, stop, self.source.is_covered(stop)),
            self.empty_cache(),
        )
        return jax.tree.map(lambda s: s / stop.approx(s.dtype), self.tiling.total(sums.total))

    def first(self, predicate: Callable[[chex.ArrayTree], Array], stop: Count) -> Array:
        """The first of `stop` samples, in file order, for which `predicate` is true; or -1."""

        def look(found: Array, chunk: Chunk) -> Array:
            flags = predicate(chunk.samples) & (chunk.weights > 0)
            position = chunk.number * flags.size + flags.argmax().astype(jnp.int32)
            return jnp.where((found < 0) & flags.any(), position, found)

        span = self.span(ZERO, stop, jnp.asarray(isinstance(self.source, Rows)))
        found = self.fold(look, jnp.int32(-1), span, self.empty_cache())[0]
        if self.stride > 1:
            found = lax.pmin(found.astype(jnp.uint32), self.tiling.axes).astype(jnp.int32)
        return self.source.first_of(found) if isinstance(self.source, Rows) else found

    def _read(self, number: Array, span: Span, cache: Cache) -> tuple[Chunk, Cache]:
        source, tiling, size = self.source, self.tiling, self.tiling.chunk
        low, high = (_offset(position, number, size) for position in (span.start, span.stop))
        offsets = jnp.arange(size, dtype=jnp.int32)
        drawn = number if tiling.pieces == 1 else lax.div(number, jnp.int32(tiling.pieces))
        slot = jnp.minimum(lax.div(drawn, jnp.int32(self.stride)), tiling.slots - 1)

        def cached() -> chex.ArrayTree:
            if tiling.pieces == 1:
                return cache.read(slot)
            return batch.part(cache.read(slot), (number & (tiling.pieces - 1)) * size, size)

        def padded(read: Callable[[Array], chex.ArrayTree]) -> tuple[chex.ArrayTree, Array]:
            is_inside = (low <= offsets) & (offsets < high)
            return read(is_inside), is_inside.astype(self.dtype)

        # Each way to read comes as a pair: for a whole chunk, and for one that needs padding.
        readers: list[Callable[[], tuple[chex.ArrayTree, Array]]] = []
        choice = (high - low < size).astype(jnp.int32)
        if source.is_cached:
            make = functools.partial(source.chunk, self.seed, size=tiling.slot_size)
            cache = cache.load(make, drawn, slot, ~span.in_file_order)
            readers.append(lambda: (cached(), jnp.ones(size, self.dtype)))
            readers.append(lambda: padded(lambda is_inside: batch.padded(cached(), is_inside, low)))
        if isinstance(source, Rows):

            def gather(is_inside: Array) -> chex.ArrayTree:
                rows = number * size + jnp.where(is_inside, offsets, low)
                if source.is_short and source.shuffle:
                    rows = jnp.where(span.in_file_order, rows, source.shuffled(self.seed, rows))
                return source.take(rows)

            choice += len(readers) * span.in_file_order.astype(jnp.int32)
            if not source.is_short:
                readers.append(
                    lambda: (source.run_of(number * size, size), jnp.ones(size, self.dtype))
                )
            readers.append(lambda: padded(gather))
        is_odd = None
        if isinstance(source, Shards):
            is_odd = source.is_odd(number * size + offsets, span.in_file_order)
        samples, weights = lax.switch(choice, readers)
        return Chunk(samples, number, weights, is_odd), cache
