"""Choose the chunks in which an accelerator answers a Query, with one branch for each.

Each step of the driver's loop either draws a slot or evaluates one chunk, of the size that suits
what is left of the range. That chunk may start anywhere in its slot, so most queries need one step.

Under `vmap` the lanes go in lockstep. Each step serves those that are furthest behind in the
sequence, and the others wait. So every branch, loop and slice is the same in all lanes, and only
sums are ever selected. Lanes with small stages also catch up before large stages are evaluated.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import in_any_lane, least_over_lanes, xp
from gdbls_jax._core.parameters import Layout
from gdbls_jax._objective.evaluator import Evaluator, Sums
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Query
from gdbls_jax._samples.cache import Cache
from gdbls_jax._samples.reader import Position, Span
from gdbls_jax._samples.sources import Drawn, Source, sample_bytes
from gdbls_jax._samples.tiling import Tiling, block_size, round_up
from gdbls_jax._samples.workload import Workload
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


class _Step(NamedTuple):
    """What one step of the driver's loop does. Only `is_served` differs between the lanes."""

    branch: Array  # After the kernels come doing nothing, and then a draw.
    first: Position  # The chunk begins here.
    size: Array
    is_served: Array  # True if the chunk holds this lane's next samples.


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
    def __init__(
        self, *parts: Any, workload: Workload, searches_lines: bool, has_covariance: bool
    ) -> None:
        super().__init__(*parts)
        self.workload, self.kernels = workload, _kernels(workload, searches_lines, has_covariance)
        tiling = workload.tiling(self.tiling, workload.chunks[0])
        self.query_reader = self.reader.with_tiling(tiling)

    def step_length(self, most: Array) -> Any:
        return self.workload.chunks[-1]

    def _advance(
        self, query: Query, span: Span, curvature_stop: Any, workspace: tuple, most: Any
    ) -> tuple[Sums, Cache, Position]:
        reader, step = self.query_reader, self._next(query, span, curvature_stop, workspace[1])
        # A lane that waits must not make the others compute what only it wants.
        if query.moments is not None:
            wanted = query.moments._replace(is_wanted=step.is_served & query.wants_moments)
            query = query._replace(moments=wanted)
        if query.curvature is not None:
            is_wanted = step.is_served & span.start.precedes(curvature_stop)
            curvature_stop = xp.select(is_wanted, curvature_stop, step.first)

        def evaluate(kernel: _Kernel, sums: Sums, cache: Cache) -> tuple[Sums, Cache]:
            tiling = self.workload.tiling(self.tiling, kernel.size)
            chunk = reader.read(cache, step.first, kernel.size, span)
            lacking: Any = dict.fromkeys(_PARTS - kernel.parts)
            served = query._replace(**lacking)
            # A larger chunk has moments compiled in only for queries that are likely to want them.
            is_short = tiling.is_cheap or kernel.size > self.workload.chunks[0]
            added = self._add(sums, chunk, tiling, served, curvature_stop, is_short)
            first_order = xp.select(step.is_served, added.first_order, sums.first_order)
            return added._replace(first_order=first_order), cache

        branches: list[Any] = [functools.partial(evaluate, kernel) for kernel in self.kernels]
        branches.append(lambda *same: same)
        if self.source.is_cached:
            branches.append(lambda sums, cache: (sums, reader.load(cache, step.first.slot)))
        sums, cache = lax.switch(step.branch, branches, *workspace)
        slots, offset = jnp.divmod(step.first.offset + step.size, self.workload.slot_size)
        reached = Position(step.first.slot + slots, offset)
        return sums, cache, xp.select(step.is_served, reached, span.start)

    def _next(self, query: Query, span: Span, curvature_stop: Any, cache: Cache) -> _Step:
        """Go to the first position that any lane has yet to read, and serve a lane there."""
        (here, stop, in_file_order), slot_size = span, self.workload.slot_size
        is_active = here.precedes(stop)
        slot = least_over_lanes(jnp.where(is_active, here.slot, _NEVER))
        is_active = is_active & (here.slot == slot)
        offset = least_over_lanes(jnp.where(is_active, here.offset, _NEVER))
        needs_curvature = curvature_stop is not None and here.precedes(curvature_stop)
        length = here.count_before(stop, slot_size - here.offset)
        choice = self._choose(query, length, needs_curvature)
        chosen = least_over_lanes(jnp.where(is_active & (here.offset == offset), choice, _NEVER))
        must_load = in_any_lane(is_active & ~in_file_order) & ~cache.holds(slot)
        must_load = must_load & self.source.is_cached
        is_active = is_active & (choice >= chosen) & ~must_load

        # An even start keeps the even and the odd samples apart; see `Chunk.halves`.
        idle, sizes = len(self.kernels), (jnp.int32(kernel.size) for kernel in self.kernels)
        size = lax.select_n(jnp.minimum(chosen, idle - 1), *sizes)
        first = Position(slot, jnp.minimum(offset & ~1, slot_size - size))
        branch = jnp.where(must_load, idle + 1, jnp.minimum(chosen, idle))
        return _Step(branch, first, size, is_active & (here.offset < first.offset + size))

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
