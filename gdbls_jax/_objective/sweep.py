"""Sums of any function over a range of samples, chunk by chunk, on one device or many."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._samples import batch
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Cache, Rows, Source


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Samples per chunk (a power of two), and cache slots on each of the devices."""

    chunk: int
    slots: int
    devices: int = 1
    axes: tuple[str, ...] = ()  # of their mesh
    pieces: int = 1  # chunks that are drawn and cached together, on one device

    @property
    def slot_size(self) -> int:
        return self.chunk * self.pieces

    def total(self, sums: Any) -> Any:
        """Of what each device holds."""
        return lax.psum(sums, self.axes) if self.devices > 1 else sums

    def cache_shapes(self, source: Source) -> Any:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.slots, *leaf.shape), leaf.dtype),
            source.chunk_shapes(self.slot_size),
        )


class Chunk(NamedTuple):
    """Samples to evaluate. Those outside the range are copies of one inside it.

    Zeros or unused samples there could give NaN, which leaks through a weight of zero.
    """

    samples: chex.ArrayTree
    number: Array
    weights: Array  # 1 inside the range and 0 outside
    is_odd: Array | None = None  # of each position, where they are not consecutive

    def room_before(self, stop: Count) -> Array:
        """How many of the chunk's places come before a position."""
        return _offset(stop, self.number, self.weights.size)


def _offset(position: Count, number: Array, size: int) -> Array:
    """Where a position falls in a chunk, clipped to [0, size]."""
    chunk, offset = position.split(size)
    return jnp.where(chunk < number, 0, jnp.where(chunk > number, size, offset))


class Tally(NamedTuple):
    """Kahan's compensated sum: plain float32 sums lose the decrease that a line search tests."""

    total: Any
    excess: Any

    @staticmethod
    def zeros_like(shapes: Any) -> Tally:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Tally(zeros, zeros)

    def add(self, terms: Any) -> Tally:
        terms = jax.tree.map(jnp.subtract, terms, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        excess = jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, terms)
        return Tally(total, excess)


class Sweep:
    """One run's sample sequence. Devices take its chunks in turn, or else their own rows."""

    def __init__(self, source: Source, key: Array, tiling: Tiling, dtype: Any) -> None:
        self.source, self.tiling, self.dtype = source, tiling, dtype  # of the weights
        self.seed = source.seed(key)
        self.turns = 1 if isinstance(source, Shards) else tiling.devices

    def own(self, position: Count, in_file_order: Array) -> Count:
        """A position in the sequence, as this device's chunks count it."""
        source = self.source
        return source.own(position, in_file_order) if isinstance(source, Shards) else position

    def empty_cache(self, room: Any = None) -> Cache:
        if room is None:
            room = optax.tree.zeros_like(self.tiling.cache_shapes(self.source))
        return Cache(room, jnp.full(self.tiling.slots, -1, jnp.int32))

    def fold(
        self,
        update: Callable[[Any, Chunk], Any],
        start: Any,
        span: tuple[Count, Count],
        cache: Cache,
        in_file_order: Array,
    ) -> tuple[Any, Cache]:
        """Apply `update` to `start` for each of this device's chunks in a range of samples."""
        size, turns = self.tiling.chunk, self.turns
        span = self.own(span[0], in_file_order), self.own(span[1], in_file_order)
        (first, skipped), (last, overhang) = (position.split(size) for position in span)
        whole_from = first + (skipped > 0).astype(jnp.int32)
        end = jnp.where(span[0] < span[1], last + (overhang > 0).astype(jnp.int32), 0)
        if turns > 1:
            first += (lax.axis_index(self.tiling.axes) - first) % turns

        def visit(state: tuple[Array, Any, Cache]) -> tuple[Array, Any, Cache]:
            number, folded, cache = state
            is_cut = (number < whole_from) | (number >= last)
            chunk, cache = self._read(number, span, is_cut, cache, in_file_order)
            return number + turns, update(folded, chunk), cache

        return lax.while_loop(lambda state: state[0] < end, visit, (first, start, cache))[1:]

    def mean(self, summand: Callable[[Chunk], Any], like: Any, stop: Count) -> Any:
        """Of the first `stop` samples. `summand` adds up one chunk, in the shapes of `like`."""
        tally, _ = self.fold(
            lambda tally, chunk: tally.add(summand(chunk)),
            Tally.zeros_like(like),
            (ZERO, stop),
            self.empty_cache(),
            self.source.is_covered(stop),
        )
        return jax.tree.map(lambda s: s / stop.approx(s.dtype), self.tiling.total(tally.total))

    def _read(
        self, number: Array, span: tuple[Count, Count], is_cut: Array, cache: Cache, in_order: Array
    ) -> tuple[Chunk, Cache]:
        source, size, dtype = self.source, self.tiling.chunk, self.dtype
        tiling = self.tiling
        held = number if tiling.pieces == 1 else number // tiling.pieces
        slot = jnp.minimum(held // self.turns, tiling.slots - 1)

        def cached() -> chex.ArrayTree:
            if tiling.pieces == 1:
                return cache.read(slot)
            return batch.part(cache.read(slot), number % tiling.pieces * size, size)

        def cut(read: Callable[[Array, Array], chex.ArrayTree]) -> tuple[chex.ArrayTree, Array]:
            low, high = (_offset(position, number, size) for position in span)
            offsets = jnp.arange(size, dtype=jnp.int32)
            inside = (low <= offsets) & (offsets < high)
            return read(inside, low), inside.astype(dtype)

        readers: list[Callable[[], tuple[chex.ArrayTree, Array]]] = []
        choice = is_cut.astype(jnp.int32)
        if source.is_cached:
            make = functools.partial(source.chunk, self.seed, size=tiling.slot_size)
            cache = cache.load(make, held, slot, ~in_order)
            readers += [
                lambda: (cached(), jnp.ones(size, dtype)),
                lambda: cut(functools.partial(batch.padded, cached())),
            ]
        if isinstance(source, Rows) and source.is_short:

            def gather(keep: Array, filler: Array) -> chex.ArrayTree:
                rows = number * size + jnp.where(keep, jnp.arange(size, dtype=jnp.int32), filler)
                if source.shuffle:
                    rows = jnp.where(in_order, rows, source.shuffled(self.seed, rows))
                return source.take(rows)

            readers = [lambda: cut(gather)]
        elif isinstance(source, Rows):
            choice += len(readers) * in_order.astype(jnp.int32)
            readers += [
                lambda: (source.run_of(number * size, size), jnp.ones(size, dtype)),
                lambda: cut(functools.partial(source.padded_run, number * size)),
            ]
        samples, weights = lax.switch(choice, readers)
        is_odd = None
        if isinstance(source, Shards):
            is_odd = source.is_odd(number * size + jnp.arange(size, dtype=jnp.int32), in_order)
        return Chunk(samples, number, weights, is_odd), cache
