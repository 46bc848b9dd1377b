"""Read a range of samples chunk by chunk, inside a compiled program.

`Reader.read` is the one way to get a chunk: on a CPU, on an accelerator, and in the host's kernels.
`Reader.fold` loops over the chunks of a range. A chunk has a fixed size, so those at the ends of a
range are padded, and weights of 0 and 1 say which samples count.

On a mesh the sequence is dealt out to the devices block by block, unless they hold the rows
already. Each device counts positions along its own share, which is cut into slots; see `Tiling`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.summation import KahanSum
from gdbls_jax._samples import batch
from gdbls_jax._samples.cache import Cache, holds_row_numbers
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Rows
from gdbls_jax._samples.tiling import Tiling


class Position(NamedTuple):
    """A place in one device's share of the sequence."""

    slot: Any
    offset: Any

    def precedes(self, other: Position) -> Array:
        return (self.slot < other.slot) | (self.slot == other.slot) & (self.offset < other.offset)

    def count_before(self, stop: Position, size: Any) -> Array:
        """How many of the next `size` samples come before `stop`. All must be in this slot."""
        within = jnp.clip(stop.offset - self.offset, 0, size)
        return jnp.where(stop.slot < self.slot, 0, jnp.where(stop.slot > self.slot, size, within))


class Span(NamedTuple):
    """A range of one device's samples."""

    start: Position
    stop: Position
    in_file_order: Any = np.False_  # True if the positions count rows, and not their shuffle.


class Chunk(NamedTuple):
    """Samples to evaluate. Those outside the range are copies of one inside it.

    Zeros or unused samples there could give NaN, which leaks through a weight of zero.
    """

    samples: chex.ArrayTree
    number: Array  # It counts the chunks of all the devices, unless the rows are sharded.
    weights: Array  # They are 1 inside the range and 0 outside.
    first: Any = None  # This is the `Position` of the first sample.
    is_odd: Array | None = None  # It marks the odd positions, if the positions are not consecutive.

    def before(self, stop: Position) -> Chunk:
        """The same chunk, with no weight on the samples from `stop` on."""
        size = self.weights.size
        is_before = jnp.arange(size, dtype=jnp.int32) < self.first.count_before(stop, size)
        return self._replace(weights=jnp.where(is_before, self.weights, 0))

    def halves(self) -> tuple[chex.ArrayTree, Array]:
        """The samples and weights at even and at odd positions, along a new first axis."""
        if self.is_odd is None:
            return batch.halves((self.samples, self.weights))
        weights = jnp.where(jnp.stack([~self.is_odd, self.is_odd]), self.weights, 0)
        return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), self.samples), weights


class Reader:
    """One run's sequence of samples. `source` is a `Source`, or a `WindowSource` from the host."""

    def __init__(self, source: Any, key: Any, tiling: Tiling, dtype: Any) -> None:
        self.source, self.tiling, self.dtype = source, tiling, dtype  # The weights have this type.
        self.seed = source.seed(key)
        # The blocks are dealt out among so many devices.
        self.devices = 1 if isinstance(source, Shards) else tiling.devices

    def with_tiling(self, tiling: Tiling) -> Reader:
        twin = copy.copy(self)
        twin.tiling = tiling
        return twin

    def empty_cache(self) -> Cache:
        return Cache.shapes(self.source, self.tiling).zeros()

    def position(self, samples: Count, in_file_order: Array) -> Position:
        """Where this device's share goes on, after so many samples of the whole sequence."""
        if isinstance(self.source, Shards):
            samples = self.source.local(samples, in_file_order)
        if self.devices == 1:
            return Position(*samples.split(self.tiling.slot_size))
        block, device = self.tiling.block, lax.axis_index(self.tiling.axes)
        blocks, rest = samples.split(block)
        blocks, turn = jnp.divmod(blocks, self.devices)
        slot, blocks = jnp.divmod(blocks + (turn > device), self.tiling.blocks)
        return Position(slot, blocks * block + jnp.where(turn == device, rest, 0))

    def span(self, start: Count, stop: Count, in_file_order: Array) -> Span:
        first, end = (self.position(samples, in_file_order) for samples in (start, stop))
        return Span(first, end, in_file_order)

    def load(self, cache: Cache, slot: Array) -> Cache:
        """Draw or shuffle the samples of a slot, and write them into the cache."""
        source, size = self.source, self.tiling.slot_size
        unit = 1 if isinstance(source, Rows) else source.block
        own = slot * (size // unit) + jnp.arange(size // unit, dtype=jnp.int32)
        numbers = self._in_whole_sequence(own, unit)
        if not isinstance(source, Rows):
            return cache.written(slot, source.blocks(self.seed, numbers))
        rows = source.shuffled(self.seed, jnp.minimum(numbers, source.held - 1))
        are_kept = holds_row_numbers(source, self.tiling)
        return cache.written(slot, rows if are_kept else source.take(rows))

    def read(self, cache: Any, first: Position, size: int, span: Span) -> Chunk:
        """The `size` samples from `first` on. They lie in one slot, which must have been loaded."""
        source, tiling, in_file_order = self.source, self.tiling, span.in_file_order
        # These are the offsets at which the span begins and ends. As a pair they take one kernel.
        ends = first.count_before(jax.tree.map(lambda *pair: jnp.stack(pair), *span[:2]), size)
        offsets = jnp.arange(size, dtype=jnp.int32)
        own = first.slot * tiling.slot_size + first.offset  # Only rows need it, and it fits them.

        def cut() -> Any:
            return (cache if source.is_cached else source).cut(*first, size)

        def gather(is_inside: Array, filler: Array) -> chex.ArrayTree:
            kept = jnp.where(is_inside, offsets, filler)
            rows = self._in_whole_sequence(own + kept)
            if source.shuffle and not source.is_cached:
                rows = jnp.where(in_file_order, rows, source.shuffled(self.seed, rows))
            elif source.shuffle and holds_row_numbers(source, tiling):
                rows = jnp.where(in_file_order, rows, cut()[kept])
            return source.take(rows)

        def whole(get: Callable) -> Callable:
            return lambda: (get(), jnp.ones(size, self.dtype))

        def padded(get: Callable) -> Callable:
            def way() -> tuple[chex.ArrayTree, Array]:
                is_inside = (ends[0] <= offsets) & (offsets < ends[1])
                return get(is_inside, jnp.minimum(ends[0], size - 1)), is_inside.astype(self.dtype)

            return way

        # Without a branch, XLA would pad every chunk again for each operation that reads it.
        ways = [whole(cut), padded(lambda *padding: batch.padded(cut(), *padding))]
        choice = (ends[1] - ends[0] < size).astype(jnp.int32)
        if isinstance(source, Rows):
            ways = ways if source.is_cached else []
            choice += len(ways) * jnp.asarray(in_file_order, jnp.int32)
            ways += [whole(lambda: source.run_of(self._in_whole_sequence(own), size))]
            ways = [padded(gather)] if source.is_short else [*ways, padded(gather)]
        # An accelerator would wait for the host at a branch, and there the last way serves all.
        samples, weights = ways[-1]() if tiling.on_accelerator else lax.switch(choice, ways)
        number = first.slot * (tiling.slot_size // size) + lax.div(first.offset, np.int32(size))
        is_odd = source.is_odd(own + offsets, in_file_order) if isinstance(source, Shards) else None
        return Chunk(samples, self._in_whole_sequence(number, size), weights, first, is_odd)

    def fold(self, update: Callable, state: Any, span: Span, cache: Any) -> tuple[Any, Cache]:
        """Apply `update(state, chunk)` for each chunk of the span."""
        first, end = self.chunks_of(span)

        def visit(carry: tuple[Array, Any, Cache]) -> tuple[Array, Any, Cache]:
            number, state, cache = carry
            start = self.start_of(number)
            if self.source.is_cached:
                cache = self._load_if(~span.in_file_order, cache, start.slot)
            chunk = self.read(cache, start, self.tiling.chunk, span)
            return number + 1, update(state, chunk), cache

        return lax.while_loop(lambda carry: carry[0] < end, visit, (first, state, cache))[1:]

    def chunks_of(self, span: Span) -> tuple[Array, Array]:
        """The numbers of this device's first chunk in the span, and of the one after its last."""
        (start, stop, _), size, pieces = span, np.int32(self.tiling.chunk), self.tiling.pieces
        first = start.slot * pieces + lax.div(start.offset, size)
        end = stop.slot * pieces + lax.div(stop.offset + size - 1, size)
        return first, jnp.where(start.precedes(stop), end, 0)

    def start_of(self, number: Array) -> Position:
        """Where this device's chunk of that number begins."""
        if (pieces := self.tiling.pieces) == 1:
            return Position(number, np.int32(0))
        slot = lax.div(number, np.int32(pieces))
        return Position(slot, (number & (pieces - 1)) * self.tiling.chunk)

    def mean(self, summand: Callable[[Chunk], Any], like: Any, stop: Count) -> Any:
        """The mean over `stop` samples. `summand` adds up one chunk, in the shapes of `like`."""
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
        if self.devices > 1:
            found = lax.pmin(found.astype(jnp.uint32), self.tiling.axes).astype(jnp.int32)
        return self.source.first_of(found) if isinstance(self.source, Rows) else found

    def _load_if(self, is_wanted: Array, cache: Cache, slot: Array) -> Cache:
        """A loop of at most one iteration updates the cache in place, where a cond may copy it."""

        # The slot is in the carry, or XLA would move the draw out of the loop and always make it.
        def load(state: tuple[Cache, Array]) -> tuple[Cache, Array]:
            return self.load(*state), ~state[1]

        missing = jnp.where(is_wanted & ~cache.holds(slot), slot, -1)
        return lax.while_loop(lambda state: state[1] >= 0, load, (cache, missing))[0]

    def _in_whole_sequence(self, own: Array, unit: int = 1) -> Array:
        """Places in this device's share, as places in the sequence. Both count `unit` samples."""
        if self.devices == 1:
            return own
        length = max(self.tiling.block // unit, 1)
        blocks, rest = jnp.divmod(own, length)
        return (blocks * self.devices + lax.axis_index(self.tiling.axes)) * length + rest
