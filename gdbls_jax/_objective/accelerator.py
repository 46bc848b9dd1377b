"""Answer a Query on an accelerator, with one branch for each chunk or draw.

Each step of the driver's loop either draws a slot or evaluates one chunk, of the size that suits
what is left of the range. The query is put again until its range is done. Most need one step.

Under `vmap` the lanes go in lockstep. Each step serves those that are furthest behind in the
sequence, and the others wait. So every branch, loop and slice is the same in all lanes, and only
sums are ever selected. Lanes with small stages also catch up before large stages are evaluated.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import in_any_lane, least_over_lanes, update_if, xp, zeros_like
from gdbls_jax._core.parameters import Layout
from gdbls_jax._objective.evaluator import Evaluator, Sums
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Answer, MomentSums, Query
from gdbls_jax._objective.terms import Terms
from gdbls_jax._samples.accelerator import Position, SlotReader, Workload
from gdbls_jax._samples.reader import Cache, Chunk
from gdbls_jax._samples.sources import Drawn, Source, sample_bytes
from gdbls_jax._samples.tiling import Tiling, block_size, round_up
from gdbls_jax._tracing.footprint import bytes_per_sample, peak_bytes

_NEVER = jnp.iinfo(jnp.int32).max
_PARTS = frozenset(["values", "moments", "curvature"])  # A query may have these parts.
_PASSES = 32  # A fit makes about so many passes over its data, which sizes the chunks.
_SHUFFLING_BYTES = 32  # Shuffling a row's position takes about so much memory.
_COPIES_OF_ROWS = 3  # Gradients are held as computed, weighted, and along the axes.


def measure_workload(
    loss: Loss,
    source: Source,
    layout: Layout,
    tiling: Tiling,
    budget: int,
    revisited: int,
    cache_bytes: int,
) -> Workload:
    def shapes_for(n: int) -> tuple:
        x, weights = (jax.ShapeDtypeStruct((size,), layout.dtype) for size in (layout.size, n))
        return x, source.chunk_shapes(n), weights

    gradient_bytes = bytes_per_sample(jax.value_and_grad(loss.total), shapes_for)
    own_gradient = 0 if tiling.buckets else _COPIES_OF_ROWS * layout.size * layout.dtype.itemsize
    drawing_bytes, kept_bytes = _SHUFFLING_BYTES, jnp.dtype(jnp.int32).itemsize
    longest = budget
    if isinstance(source, Drawn):
        kept_bytes, block = sample_bytes(source), source.block
        drawing_bytes = max(kept_bytes, peak_bytes(source.sampler.program.jaxpr) // source.block)
    else:
        block = min(block_size(budget, layout, source), max(2, round_up(source.held)))
        budget, longest = min(budget, _PASSES * source.rows), source.rows
        revisited = min(revisited, source.rows) if source.shuffle else 0
    return Workload(
        samples=round_up(budget / tiling.devices),
        revisited=round_up(revisited / tiling.devices),
        longest=round_up(longest / tiling.devices),
        block=block,
        drawing_bytes=drawing_bytes,
        kept_bytes=kept_bytes,
        gradient_bytes=gradient_bytes,
        row_bytes=gradient_bytes + own_gradient,
        cache_bytes=cache_bytes,
    )


class _Kernel(NamedTuple):
    """One branch of the loop: a size of chunk, and the parts of a query that it can evaluate."""

    size: int
    parts: frozenset[str]


class _Window(NamedTuple):
    """Where a step's chunk begins, and which offsets of that slot a lane wants."""

    first: Position
    end: Array  # The chunk ends at this offset.
    start: Array
    stop: Array
    curvature_stop: Any
    in_file_order: Array
    is_served: Array


def _kernels(workload: Workload, searches_lines: bool, has_covariance: bool) -> list[_Kernel]:
    """By rising size and falling parts. Each part is slow to compile, so long ranges get few.

    A line search takes values on them, the other methods take moments, and a covariance takes all.
    """
    small, *larger = workload.chunks
    plain = frozenset(["values"] if searches_lines else [])
    rich = _PARTS if has_covariance else plain if searches_lines else _PARTS - {"curvature"}
    kernels = [_Kernel(small, _PARTS)]
    if larger and rich != plain and workload.holds_rows(larger[0]):
        kernels.append(_Kernel(larger[0], rich))
    return kernels + [_Kernel(size, plain) for size in larger]


class AcceleratorEvaluator(Evaluator):
    """`Sums.done` is the `Position` that the current query has reached, or zeros."""

    def __init__(
        self, *parts: Any, workload: Workload, searches_lines: bool, has_covariance: bool
    ) -> None:
        super().__init__(*parts)
        self.workload, self.slots = workload, SlotReader(self.reader, workload)
        self.kernels = _kernels(workload, searches_lines, has_covariance)

    def step_length(self, most: Array) -> Any:
        return self.workload.chunks[-1]

    def zero_sums(self, query: Query) -> Sums:
        sums = super().zero_sums(query)
        products = None if sums.products is None else sums.products[:, : max(query.x.size, 2)]
        return sums._replace(products=products, done=jnp.zeros(2, jnp.int32))

    def answer(
        self, query: Query, is_granted: Array, workspace: tuple[Sums, Cache], most: Any
    ) -> tuple[Answer, Any, tuple[Sums, Cache]]:
        (sums, cache), slots = workspace, self.slots
        in_file_order = jnp.asarray(query.reads_in_file_order(self.source.rows))
        start, stop = (slots.position(each, in_file_order) for each in (query.start, query.stop))
        is_first = ~sums.done.any()
        here, sums = xp.select(is_first, start, Position(*sums.done)), _cleared(sums, is_first)
        last = query.curvature and slots.position(query.curvature.stop, in_file_order)
        window, index = self._next(query, (here, stop, last), is_granted, in_file_order, cache)
        slot = window.first.slot
        nothing = jnp.zeros_like(sums.first_order.total)

        branches: list[Any] = [functools.partial(self._add, k, query, window) for k in self.kernels]
        branches.append(lambda *parts: parts)
        if self.source.shuffle:
            branches.append(lambda *parts: (*parts[:-1], slots.load(parts[-1], slot)))
        parts = nothing, sums.moments, sums.products, cache
        found, moments, products, cache = lax.switch(index, branches, *parts)
        reached = jnp.minimum(window.end, window.stop)
        done = jnp.stack([slot + (reached == slots.size), reached & (slots.size - 1)])
        first_order, done = xp.select(
            window.is_served, (sums.first_order.add(found), done), (sums.first_order, sums.done)
        )
        sums = Sums(first_order, moments, products, done)

        here = xp.select(sums.done.any(), Position(*sums.done), start)
        is_left = is_granted & (here.offset < stop.offset_in(here.slot, slots.size))
        total = self.tiling.total
        is_complete = total(is_left.astype(jnp.int32)) == 0
        answer = Answer(query, total(sums.first_order.total), sums.moments, sums.products, total)
        sums = sums._replace(done=jnp.where(is_complete, 0, sums.done))
        return answer, is_complete, (sums, cache)

    def _next(
        self, query: Query, places: tuple, is_granted: Array, in_file_order: Array, cache: Cache
    ) -> tuple[_Window, Array]:
        """This step's window and branch. After the kernels come doing nothing, and then a draw.

        `places` are where the query has come to, where it stops, and where its products stop.
        """
        (here, stop, last), slots = places, self.slots
        end = stop.offset_in(here.slot, slots.size)
        is_active = is_granted & (here.offset < end)
        # Go to the first position that any lane has yet to read, and do what a lane there needs.
        slot = least_over_lanes(jnp.where(is_active, here.slot, _NEVER))
        is_active = is_active & (here.slot == slot)
        offset = least_over_lanes(jnp.where(is_active, here.offset, _NEVER))
        curvature_end = last.offset_in(here.slot, slots.size) if last else 0
        choice = self._choose(query, end - here.offset, here.offset < curvature_end)
        chosen = least_over_lanes(jnp.where(is_active & (here.offset == offset), choice, _NEVER))
        must_load = in_any_lane(is_active & ~in_file_order) & ~slots.holds(cache, slot)
        must_load = must_load & self.source.shuffle
        is_active = is_active & (choice >= chosen) & ~must_load

        # An even start keeps the even and the odd samples apart; see `Chunk.halves`.
        idle, sizes = len(self.kernels), (jnp.int32(kernel.size) for kernel in self.kernels)
        size = lax.select_n(jnp.minimum(chosen, idle - 1), *sizes)
        first = Position(slot, jnp.minimum(offset & ~1, slots.size - size))
        is_served = is_active & (here.offset < first.offset + size)
        wanted = here.offset, end, curvature_end
        window = _Window(first, first.offset + size, *wanted, in_file_order, is_served)
        return window, jnp.where(must_load, idle + 1, jnp.minimum(chosen, idle))

    def _choose(self, query: Query, length: Array, needs_curvature: Any) -> Array:
        """The last kernel that has the parts needed, and is not too large for so many samples."""
        needs = {"values": query.wants_values, "moments": query.wants_moments}
        needs["curvature"] = needs_curvature
        choice, sizes = jnp.int32(0), self.workload.chunks
        for place, (size, parts) in enumerate(self.kernels[1:], start=1):
            # Padding matters only in the largest of three sizes, which must be half full.
            suits = length > (sizes[0] if size == sizes[1] else size // 2)
            for part in sorted(_PARTS - parts):
                suits = suits & ~jnp.asarray(needs[part])
            choice = jnp.where(suits, place, choice)
        return choice

    def _add(
        self,
        kernel: _Kernel,
        query: Any,
        window: _Window,
        nothing: Array,
        moments: MomentSums,
        products: Any,
        cache: Cache,
    ) -> tuple:
        """One chunk's first-order sums, and the other sums with that chunk added."""
        size, workload, first = kernel.size, self.workload, window.first
        query = query._replace(**dict.fromkeys(_PARTS - kernel.parts))
        offsets = first.offset + jnp.arange(size, dtype=jnp.int32)
        is_inside = (window.start <= offsets) & (offsets < window.stop)
        filler = jnp.clip(window.start - first.offset, 0, size - 1)
        samples, is_odd = self.slots.read(cache, first, is_inside, filler, window.in_file_order)
        number = first.slot * (self.slots.size // size) + lax.div(first.offset, jnp.int32(size))
        chunk = Chunk(samples, number, is_inside.astype(query.x.dtype), is_odd)
        tiling = dataclasses.replace(
            self.tiling,
            chunk=size,
            max_evaluations=workload.max_evaluations(size),
            is_cheap=workload.is_cheap(size),
        )
        terms = Terms(self.loss, self.box, tiling, query, chunk)

        def add_products(products: Array) -> Array:
            weights = jnp.where(offsets < window.curvature_stop, chunk.weights, 0)
            return (
                products + terms.products(chunk._replace(weights=weights))[:, : products.shape[1]]
            )

        if query.moments is not None:
            # A larger chunk has moments compiled in only for queries that are likely to want them.
            is_short = tiling.is_cheap or size > workload.chunks[0]
            is_wanted = window.is_served & query.wants_moments
            moments = update_if(is_wanted, terms.add_moments, moments, is_short=is_short)
        if query.curvature is not None:
            is_wanted = window.is_served & (window.start < window.curvature_stop)
            products = update_if(is_wanted, add_products, products)
        found = terms.first_order()
        return jnp.pad(found, (0, nothing.size - found.size)), moments, products, cache


def _cleared(sums: Sums, is_first: Array) -> Sums:
    return xp.select(is_first, zeros_like(sums), sums)
