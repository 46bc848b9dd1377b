"""Answer a Query inside a compiled loop, by adding up `Terms` over the chunks of its range."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.backend import update_if, zeros_like
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Answer, MomentSums, Query, zero_first_order
from gdbls_jax._objective.terms import Terms, zero_moments, zero_products
from gdbls_jax._objective.tolerances import AMPLE, SEARCHED_SHARE
from gdbls_jax._objective.units import Units
from gdbls_jax._samples.reader import Cache, Chunk, KahanSum, Reader
from gdbls_jax._samples.sobol import SEQUENCES
from gdbls_jax._samples.sources import Rows

_MOST_CHUNKS = 2**20  # A longer slice could overflow the chunks' numbers.


class Sums(NamedTuple):
    """One device's. They stay in the loop's carry, so that large ones are cleared only if used."""

    first_order: KahanSum
    moments: MomentSums
    products: Any
    done: Array  # So many chunks of the current query are added up. It has one element.


class Evaluator:
    def __init__(self, loss: Loss, box: FeasibleSet, reader: Reader, units: Units | None) -> None:
        self.loss, self.box, self.reader, self.units = loss, box, reader, units
        self.tiling, self.source = reader.tiling, reader.source

    def step_length(self, most: Array) -> Any:
        """The most samples that one step evaluates, if it is asked for no more than `most`."""
        return most

    def zero_sums(self, query: Query) -> Sums:
        first_order = KahanSum.zeros_like(zero_first_order(query))
        others = zero_moments(query), zero_products(query, self.tiling)
        return Sums(first_order, *others, jnp.zeros(1, jnp.int32))

    def answer(
        self, query: Query, is_granted: Array, workspace: tuple[Sums, Cache], most: Any
    ) -> tuple[Answer, Any, tuple[Sums, Cache]]:
        """Evaluate about `most` samples, or all if that is None.

        Returns the answer, whether it is complete, and the workspace. A query whose answer is not
        complete must be put again.
        """
        (sums, cache), reader = workspace, self.reader
        in_file_order = jnp.asarray(query.reads_in_file_order(self.source.rows))
        span = reader.span(query.start, query.stop.where(is_granted, query.start), in_file_order)
        is_first: Any = True
        is_complete: Any = True
        if most is not None:
            length = jnp.clip(most / self.tiling.chunk, 1, _MOST_CHUNKS).astype(jnp.int32)
            length, done = length * reader.stride, sums.done[0]
            first = span.first + done
            is_first = done == 0
            is_complete = self.tiling.total((first + length < span.end).astype(jnp.int32)) == 0
            span = span._replace(first=first, end=jnp.minimum(span.end, first + length))
            sums = sums._replace(done=jnp.where(is_complete, 0, sums.done + length))
        curvature_stop = query.curvature and reader.local(query.curvature.stop, in_file_order)

        def add(sums: Sums, chunk: Chunk) -> Sums:
            terms = Terms(self.loss, self.box, self.tiling, query, chunk)
            found, moments = terms.first_order_and_moments(sums.moments)
            first_order, products = sums.first_order.add(found), sums.products
            if curvature_stop is not None:
                part = chunk.before(curvature_stop)
                is_wanted = query.wants_curvature & part.weights.any()
                products = update_if(is_wanted, lambda old: old + terms.products(part), products)
            return Sums(first_order, moments, products, sums.done)

        sums, cache = reader.fold(add, _cleared(sums, query, is_first), span, cache)
        total = self.tiling.total
        answer = Answer(query, total(sums.first_order.total), sums.moments, sums.products, total)
        return answer, is_complete, (sums, cache)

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

        reader = copy.copy(self.reader)
        reader.tiling = dataclasses.replace(self.tiling, slots=1)  # Nothing is read twice.
        return reader.mean(summand, jnp.zeros((SEQUENCES, x.size), x.dtype), stop)


def _cleared(sums: Sums, query: Query, is_first: Any) -> Sums:
    large = sums.moments.outer, sums.products
    if jax.tree.leaves(large):
        is_used = query.wants_moment_matrix | query.wants_curvature
        large = update_if(is_first & is_used, zeros_like, large)
    small = sums.first_order, sums.moments._replace(outer=None)
    first_order, moments = jax.tree.map(lambda old: jnp.where(is_first, 0, old), small)
    return Sums(first_order, moments._replace(outer=large[0]), large[1], sums.done)
