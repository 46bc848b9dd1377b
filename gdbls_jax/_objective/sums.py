"""Answer a Query inside a compiled loop: the loss and its derivatives, summed over samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.box import Box
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.in_place import update_if
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Answer, MomentSums, Query, zero_sums
from gdbls_jax._objective.sweep import Chunk, Sweep, Tally
from gdbls_jax._objective.terms import Terms, uses_buckets
from gdbls_jax._samples.sources import Cache

# A long evaluation takes several trips, so that a progress bar can stop between any two.
_CHUNKS_PER_TRIP, _LEAST_SAMPLES_PER_TRIP = 64, 2**16


class Workspace(NamedTuple):
    """What each device keeps to itself."""

    cache: Cache
    moments: MomentSums
    evaluated: Count  # samples of the current query that earlier trips have summed
    tally: Tally


class Objective:
    def __init__(self, loss: Loss, sweep: Sweep, box: Box) -> None:
        self.loss, self.sweep, self.box = loss, sweep, box

    def empty_workspace(self, query: Query, room: Any = None) -> Workspace:
        """`room` is memory for the cache, with any contents."""
        sums = (
            None if flag is None else jnp.zeros(shape, query.x.dtype)
            for flag, shape in zip(query.wanted(), MomentSums.shapes(query.x.size), strict=True)
        )
        tally = Tally.zeros_like(zero_sums(query))
        return Workspace(self.sweep.empty_cache(room), MomentSums(*sums), ZERO, tally)

    def answer(
        self, query: Query, granted: Array, workspace: Workspace
    ) -> tuple[Answer, Any, Workspace]:
        """Also whether it is still partial, so that the query must be put again."""
        tiling, rows = self.sweep.tiling, self.sweep.source.rows
        stride = max(_CHUNKS_PER_TRIP * tiling.chunk, _LEAST_SAMPLES_PER_TRIP) * tiling.devices
        if rows is not None and rows <= stride:
            span = query.start, query.stop.where(granted, query.start)
            sums, moments, cache = self._sum(query, span, workspace)
            answer = Answer(query, sums, moments, tiling.total)
            return answer, False, workspace._replace(cache=cache, moments=moments)
        start = query.start + workspace.evaluated
        stop = query.stop.minimum(start.round_down(tiling.chunk) + Count.of(stride))
        stop = stop.where(granted, start)
        sums, moments, cache = self._sum(query, (start, stop), workspace)
        tally, is_partial = workspace.tally.add(sums), granted & (stop < query.stop)
        evaluated = (stop - query.start).where(is_partial, ZERO)
        carried = jax.tree.map(lambda sums: jnp.where(is_partial, sums, 0), tally)
        answer = Answer(query, tally.total, moments, tiling.total)
        return answer, is_partial, Workspace(cache, moments, evaluated, carried)

    def _sum(
        self, query: Query, span: tuple[Count, Count], workspace: Workspace
    ) -> tuple[Array, MomentSums, Cache]:
        """Over `span`, a part of the query's range. Moments add up in place."""
        wants_moments, rows = query.wants_moments(), self.sweep.source.rows
        moments = _cleared(workspace.moments, query, span[0] <= query.start)
        in_order = query.is_whole(rows)
        hessian_stop = query.hessian_stop and self.sweep.own(query.hessian_stop, in_order)

        def update(sums: tuple[Tally, MomentSums], chunk: Chunk) -> tuple[Tally, MomentSums]:
            terms = Terms(self.loss, self.box, query, chunk, uses_buckets(query.x.size, rows))
            add = functools.partial(self._add_moments, terms, hessian_stop)
            return sums[0].add(terms.first_order()), update_if(wants_moments, add, sums[1])

        start = Tally.zeros_like(zero_sums(query)), moments
        (tally, moments), cache = self.sweep.fold(update, start, span, workspace.cache, in_order)
        return self.sweep.tiling.total(tally.total), moments, cache

    def _add_moments(
        self, terms: Terms, hessian_stop: Any, sums: MomentSums, live: Array
    ) -> MomentSums:
        def add(total: Any, wanted: Any, compute: Callable[[], Array]) -> Any:
            def update(total: Array, live: Array) -> Array:
                return total + lax.cond(live, compute, lambda: jnp.zeros_like(total))

            return None if total is None else update_if(live & wanted, update, total)

        wanted = terms.query.wanted()
        computes = MomentSums(*(getattr(terms, name) for name in MomentSums._fields))
        if wanted.hessians is not None:
            room = terms.chunk.room_before(hessian_stop)
            wanted = wanted._replace(hessians=wanted.hessians & (room > 0))
            computes = computes._replace(hessians=functools.partial(terms.hessians, room))
        return MomentSums(*map(add, sums, wanted, computes))


def _cleared(sums: MomentSums, query: Query, is_first: Array) -> MomentSums:
    """The matrices are cleared only for a query that will fill them."""
    fills = query._replace(squares=None, products=None, feels=None).wants_moments()
    matrices = sums.scatter, sums.hessians
    matrices = update_if(is_first & fills, lambda old, _: optax.tree.zeros_like(old), matrices)
    small = sums._replace(scatter=None, hessians=None)
    small = jax.tree.map(lambda old: jnp.where(is_first, 0, old), small)
    return small._replace(scatter=matrices[0], hessians=matrices[1])
