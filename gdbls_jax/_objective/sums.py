"""Answer a Query: values, gradients and curvature of the loss, summed over samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.basis import MATRIX_LIMIT
from gdbls_jax._core.box import Box
from gdbls_jax._core.count import Count
from gdbls_jax._core.in_place import either, update_if
from gdbls_jax._objective import kinks
from gdbls_jax._objective.loss import Loss, along_axes
from gdbls_jax._objective.query import MomentSums, Query, zero_sums
from gdbls_jax._objective.sweep import Chunk, Sweep, Tally
from gdbls_jax._samples.batch import halves
from gdbls_jax._samples.sources import Cache

_TINY_CHUNK = 32
_MANY_ROWS = 4096  # enough to average out the noise of bucketed gradients
_MOST_BUCKETS, _LEAST_BUCKET = 32, 8


def uses_buckets(d: int, rows: int | None) -> bool:
    """If so, squares are summed without holding a gradient per sample."""
    return d > MATRIX_LIMIT and (rows or 0) >= _MANY_ROWS


class Workspace(NamedTuple):
    """What each device keeps to itself."""

    cache: Cache
    moments: MomentSums


class Objective:
    def __init__(self, loss: Loss, sweep: Sweep, box: Box) -> None:
        self.loss, self.sweep, self.box = loss, sweep, box

    def empty_workspace(self, query: Query, room: Any = None) -> Workspace:
        d = query.x.size
        asked = query.squares, query.scatter, query.hessian_stop, query.products
        shapes = (2, d), (d, d), (2, d, d), getattr(query.directions, "shape", ()), (2,), (d,)
        sums = (
            None if flag is None else jnp.zeros(shape, query.x.dtype)
            for flag, shape in zip((*asked, query.feels, query.deviations), shapes, strict=True)
        )
        return Workspace(self.sweep.empty_cache(room), MomentSums(*sums))

    def sum(
        self, query: Query, span: tuple[Count, Count], workspace: Workspace
    ) -> tuple[Array, Workspace]:
        """First-order sums over `span`, a part of the query's range. Moments add up in place."""
        wants_moments = query.wants_moments()
        in_order = self.sweep.is_whole(query.start, query.stop)
        if query.hessian_stop is not None:
            in_order &= (query.hessian_stop <= query.start) | (query.stop <= query.hessian_stop)
        moments = _cleared(workspace.moments, query, span[0] <= query.start)

        def update(sums: tuple[Tally, MomentSums], chunk: Chunk) -> tuple[Tally, MomentSums]:
            totals, each_grad = self._first_order(query, chunk)
            add = functools.partial(self._add_moments, query, chunk, each_grad)
            return sums[0].add(totals), update_if(wants_moments, add, sums[1])

        start = Tally.zeros_like(zero_sums(query)), moments
        (tally, moments), cache = self.sweep.fold(update, start, span, workspace.cache, in_order)
        return self.sweep.over_devices(tally.total), Workspace(cache, moments)

    def _first_order(self, query: Query, chunk: Chunk) -> tuple[Array, Callable[[], Array]]:
        """The chunk's sums, and a way to get each sample's gradient."""
        samples, weights = chunk.samples, chunk.weights
        separately = functools.partial(self.loss.each_with_grad, query.x, samples)
        if weights.size <= _TINY_CHUNK and query.squares is not None:
            # So small a budget suggests a costly f, which the scatter should not evaluate again.
            values, grads = separately()
            grad, each_grad = weights @ grads, lambda: grads
        else:
            values, pull_back = jax.vjp(lambda x: self.loss.each(x, samples), query.x)
            grad, each_grad = pull_back(weights)[0], lambda: separately()[1]
        parts = [jnp.stack([values, jnp.abs(values)]) @ weights, grad]
        if query.probes is not None:
            parts.append(self._probe(query.probes, query.num_probes, chunk))
        return jnp.concatenate(parts), each_grad

    def _probe(self, points: Array, count: Array | int, chunk: Chunk) -> Array:
        """The totals at the first `count` points."""
        zeros, options = jnp.zeros_like(points[:, 0]), {"allow_negative_indices": False}

        def probe(k: Array | int, totals: Array) -> Array:
            point = lax.dynamic_index_in_dim(points, k, 0, False, **options)
            total = self.loss.total(point, chunk.samples, chunk.weights)
            return lax.dynamic_update_index_in_dim(totals, total, k, 0, **options)

        if len(points) == 1:  # XLA would hoist the work out of the loop, and always do it
            return lax.cond(count > 0, lambda: probe(0, zeros), lambda: zeros)
        return lax.fori_loop(0, count, probe, zeros)

    def _add_moments(
        self, query: Query, chunk: Chunk, each_grad: Callable, sums: MomentSums, live: Array
    ) -> MomentSums:
        axes: Any = query.axes

        def grads() -> Array:
            rows = each_grad() * chunk.weights[:, None]
            if query.damping is None:
                return rows
            return rows * lax.rsqrt(jnp.maximum(rows**2 @ query.damping, 1))[:, None]

        def powers() -> Array:
            if not uses_buckets(query.x.size, self.sweep.source.rows):
                rows = grads()
                return jnp.stack([rows.sum(axis=0), jnp.sum(rows**2, axis=0)])
            rows = self._bucket_grads(query.x, chunk)
            ones = jnp.ones_like(rows[:, 0])  # XLA's own sum of a few long rows can be far slower
            return jnp.stack([ones @ rows, ones @ rows**2])

        def slopes() -> Array:
            return grads() @ axes if axes.ndim == 2 else grads() * axes

        def scatter() -> Array:
            rows = slopes()
            return rows.T @ rows

        def count_kinks() -> Array:
            assert query.ends is not None
            return kinks.find(self.loss, chunk, query.ends).astype(query.x.dtype)

        def add(total: Any, wanted: Any, compute: Callable[[], Array]) -> Any:
            def update(total: Array, live: Array) -> Array:
                return total + lax.cond(live, compute, lambda: jnp.zeros_like(total))

            return None if total is None else update_if(live & wanted, update, total)

        hessian_stop = query.hessian_stop or query.start
        room = jnp.where(query.start < hessian_stop, chunk.room_before(hessian_stop), 0)
        return MomentSums(
            add(sums.powers, query.squares, powers),
            add(sums.scatter, query.scatter, scatter),
            add(sums.hessians, room > 0, lambda: self._half_hessians(query, chunk, room)),
            add(sums.products, query.products, lambda: self._products(query, chunk)),
            add(sums.kinks, query.feels, count_kinks),
            add(sums.deviations, query.deviations, lambda: jnp.abs(slopes()).sum(axis=0)),
        )

    def _bucket_grads(self, x: Array, chunk: Chunk) -> Array:
        """Sums with random signs, whose squares add up to the samples' own on average.

        A sample of a wide model often touches few parameters, and its gradient would hold them all.
        """
        size, key = chunk.weights.size, jax.random.key(chunk.number)
        count = min(_MOST_BUCKETS, max(1, size // _LEAST_BUCKET))
        signs = jax.random.rademacher(key, (size,), x.dtype) * chunk.weights
        buckets = jax.tree.map(
            lambda a: a.reshape(count, size // count, *a.shape[1:]), (chunk.samples, signs)
        )
        return jax.vmap(jax.grad(self.loss.total), (None, 0, 0))(x, *buckets)

    def _products(self, query: Query, chunk: Chunk) -> Array:
        """Two products of a matrix with a vector are faster than one with two columns."""
        x, samples, weights = query.x, chunk.samples, chunk.weights
        span: Any = query.span

        def by_secants() -> Array:
            product, widths = self._secants(x, samples, weights), jnp.stack([span, 0 * span])
            return lax.map(lambda vector: product(vector, widths, 2), query.directions)

        def by_hessians() -> Array:
            return lax.map(self.loss.curvature(x, samples, weights), query.directions)

        return either(span is not None and span > 0, by_secants, by_hessians)

    def _half_hessians(self, query: Query, chunk: Chunk, room: Array) -> Array:
        offsets = jnp.arange(chunk.weights.size, dtype=jnp.int32)
        weights = jnp.where(offsets < room, chunk.weights, 0)
        axes: Any = query.axes
        widths: Any = query.widths

        def by_secants(half: tuple) -> Array:
            count = jnp.where(widths[1].any(), 4, 2)
            product = functools.partial(self._secants(query.x, *half), count=count)
            return along_axes(product, axes, half[1].size, widths)

        def by_hessians(half: tuple) -> Array:
            return along_axes(self.loss.curvature(query.x, *half), axes, half[1].size)

        is_wide = widths is not None and (widths > 0).any()
        measure = functools.partial(either, is_wide, by_secants, by_hessians)
        return lax.map(measure, halves((chunk.samples, weights)))

    def _secants(self, x: Array, samples: Any, weights: Array) -> Callable:
        return kinks.secants(lambda x: jax.grad(self.loss.total)(x, samples, weights), x, self.box)


def _cleared(sums: MomentSums, query: Query, is_first: Array) -> MomentSums:
    """The matrices are cleared only for a query that will fill them."""
    fills = query._replace(squares=None, products=None, feels=None).wants_moments()
    matrices = sums.scatter, sums.hessians
    matrices = update_if(is_first & fills, lambda old, _: optax.tree.zeros_like(old), matrices)
    small = sums._replace(scatter=None, hessians=None)
    small = jax.tree.map(lambda old: jnp.where(is_first, 0, old), small)
    return small._replace(scatter=matrices[0], hessians=matrices[1])
