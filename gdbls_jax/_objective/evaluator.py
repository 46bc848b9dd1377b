"""Answer a Query inside a compiled loop, by adding up `Terms` over the chunks of its range.

A step of the driver's loop may add up only part of the range, and the query is then put again. On a
CPU a step takes as many chunks as the driver allows. `accelerator.py` overrides only that choice.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.backend import update_if, xp, zeros_like
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.summation import KahanSum
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Answer, MomentSums, Query, zero_first_order
from gdbls_jax._objective.terms import Terms, zero_moments, zero_products
from gdbls_jax._objective.tolerances import AMPLE, SEARCHED_SHARE
from gdbls_jax._objective.units import Units
from gdbls_jax._samples.cache import Cache
from gdbls_jax._samples.reader import Chunk, Position, Reader, Span
from gdbls_jax._samples.sobol import SEQUENCES
from gdbls_jax._samples.sources import Rows
from gdbls_jax._samples.tiling import Tiling

_MOST_CHUNKS = 2**20  # A longer slice could overflow the chunks' numbers.


class Sums(NamedTuple):
    """One device's. They stay in the loop's carry, so that large ones are cleared only if used."""

    first_order: KahanSum
    moments: MomentSums
    products: Any
    reached: Array  # This is the `Position` that the current query has reached, or zeros.


class Evaluator:
    def __init__(self, loss: Loss, box: FeasibleSet, reader: Reader, units: Units | None) -> None:
        self.loss, self.box, self.reader, self.units = loss, box, reader, units
        self.tiling, self.source = reader.tiling, reader.source
        self.query_reader = reader  # It reads the samples of queries, and `reader` those of passes.

    def step_length(self, most: Array) -> Any:
        """The most samples that one step evaluates, if it is asked for no more than `most`."""
        return most

    def zero_sums(self, query: Query) -> Sums:
        first_order = KahanSum.zeros_like(zero_first_order(query))
        others = zero_moments(query), zero_products(query)
        return Sums(first_order, *others, jnp.zeros(2, jnp.int32))

    def answer(
        self, query: Query, is_granted: Array, workspace: tuple[Sums, Cache], most: Any
    ) -> tuple[Answer, Any, tuple[Sums, Cache]]:
        """Evaluate about `most` samples, or all if that is None.

        Returns the answer, whether it is complete, and the workspace. A query whose answer is not
        complete must be put again.
        """
        (sums, cache), reader, total = workspace, self.query_reader, self.tiling.total
        in_file_order = jnp.asarray(query.reads_in_file_order(self.source.rows))
        span = reader.span(query.start, query.stop.where(is_granted, query.start), in_file_order)
        curvature_stop = query.curvature and reader.position(query.curvature.stop, in_file_order)
        is_first: Any = True
        is_complete: Any = True
        is_sliced = most is not None or xp.is_accelerator
        if is_sliced:
            is_first = ~sums.reached.any()
            span = span._replace(start=xp.select(is_first, span.start, Position(*sums.reached)))
        sums = _cleared(sums, query, is_first)
        sums, cache, reached = self._advance(query, span, curvature_stop, (sums, cache), most)
        if is_sliced:
            is_complete = total(reached.precedes(span.stop).astype(jnp.int32)) == 0
            sums = sums._replace(reached=jnp.where(is_complete, 0, jnp.stack(reached)))
        answer = Answer(query, total(sums.first_order.total), sums.moments, sums.products, total)
        return answer, is_complete, (sums, cache)

    def _advance(
        self, query: Query, span: Span, curvature_stop: Any, workspace: tuple, most: Any
    ) -> tuple[Sums, Cache, Position]:
        """Add up the first part of the span. The last item is where that part ends."""
        (sums, cache), reader = workspace, self.query_reader
        if most is not None:
            chunks = jnp.clip(most / self.tiling.chunk, 1, _MOST_CHUNKS).astype(jnp.int32)
            limit = reader.start_of(reader.chunks_of(span)[0] + chunks)
            span = span._replace(stop=xp.select(limit.precedes(span.stop), limit, span.stop))

        def add(sums: Sums, chunk: Chunk) -> Sums:
            return self._add(sums, chunk, self.tiling, query, curvature_stop)

        return *reader.fold(add, sums, span, cache), span.stop

    def _add(
        self,
        sums: Sums,
        chunk: Chunk,
        tiling: Tiling,
        query: Query,
        curvature_stop: Any,
        is_short: bool = False,
    ) -> Sums:
        """The sums, with one chunk added. Its moments may be `is_short`; see `update_if`."""
        terms, products = Terms(self.loss, self.box, tiling, query, chunk), sums.products
        found, moments = terms.first_order_and_moments(sums.moments, is_short)
        if query.curvature is not None:
            is_wanted = query.wants_curvature & chunk.first.precedes(curvature_stop)
            add = lambda old: old + terms.products(chunk.before(curvature_stop))  # noqa: E731
            products = update_if(is_wanted, add, products)
        if missing := sums.first_order.total.size - found.size:  # This query has no other points.
            found = jnp.pad(found, (0, missing))
        return Sums(sums.first_order.add(found), moments, products, sums.reached)

    def has_nan(self) -> Array:
        """Whether the data set holds a NaN."""
        assert isinstance(self.source, Rows)
        return self.tiling.total(self.source.has_nan().astype(jnp.int32)) > 0

    def first_bad_index(self, x: Array, used: Count) -> Array:
        """The first sample for which f reads an array out of range, or -1."""
        has_bad_index = self.loss.bad_index_test(self.source.sample_shapes())
        assert has_bad_index is not None
        drawn = Count.floor(jnp.clip(SEARCHED_SHARE * used.approx(), self.tiling.slot_size, AMPLE))
        stop = drawn if self.source.rows is None else Count.of(self.source.rows)
        return self.reader.first(lambda samples: has_bad_index(x, samples), stop)

    def unit_second_moments(self, query: Query) -> Array:
        """For clusters or frequencies."""
        assert self.units is not None
        return self.units.second_moments(self.loss, self.reader, query)

    def sequence_gradients(self, x: Array, stop: Count) -> Array:
        """For Sobol points: each sequence's part of the mean gradient, as a row."""

        def summand(chunk: Chunk) -> Array:
            size, names = chunk.weights.size, jnp.arange(SEQUENCES, dtype=jnp.int32)
            sequences = (chunk.number * size + jnp.arange(size, dtype=jnp.int32)) % SEQUENCES
            weights = jnp.where(names[:, None] == sequences, chunk.weights, 0)
            return weights @ self.loss.each_with_grad(x, chunk.samples)[1]

        # Nothing is read twice, so one slot will do.
        reader = self.reader.with_tiling(dataclasses.replace(self.tiling, slots=1))
        return reader.mean(summand, jnp.zeros((SEQUENCES, x.size), x.dtype), stop)


def _cleared(sums: Sums, query: Query, is_first: Any) -> Sums:
    large = sums.moments.outer, sums.products
    if jax.tree.leaves(large):
        is_used = query.wants_moment_matrix | query.wants_curvature
        large = update_if(is_first & is_used, zeros_like, large, is_short=True)
    small = sums.first_order, sums.moments._replace(outer=None)
    first_order, moments = jax.tree.map(lambda old: jnp.where(is_first, 0, old), small)
    return Sums(first_order, moments._replace(outer=large[0]), large[1], sums.reached)
