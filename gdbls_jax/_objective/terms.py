"""What one chunk adds to each of the sums that a Query may ask for."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.basis import MATRIX_LIMIT, Basis
from gdbls_jax._core.box import Box
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.in_place import either
from gdbls_jax._objective import kinks
from gdbls_jax._objective.loss import Loss, along_axes
from gdbls_jax._objective.query import Query
from gdbls_jax._objective.sweep import Chunk
from gdbls_jax._samples.batch import halves

TINY_CHUNK = 32
_MANY_ROWS = 4096  # enough to average out the noise of bucketed gradients
_MOST_BUCKETS, _LEAST_BUCKET = 32, 8

# The fields of a Query that each term reads, beside `x`.
READS = {
    "first_order": (),
    "powers": ("damping",),
    "scatter": ("damping", "axes"),
    "hessians": ("axes", "widths"),
    "products": ("directions", "span"),
    "kinks": ("ends",),
    "deviations": ("damping", "axes"),
}


def uses_buckets(d: int, rows: int | None) -> bool:
    """If so, squares are summed without holding a gradient per sample."""
    return d > MATRIX_LIMIT and (rows or 0) >= _MANY_ROWS


class Terms:
    """Beside `first_order`, there is a method for each field of `MomentSums`."""

    def __init__(self, loss: Loss, box: Box, query: Query, chunk: Chunk, buckets: bool) -> None:
        self.loss, self.box, self.chunk, self.buckets = loss, box, chunk, buckets
        self.query: Any = query
        self.x, self.samples, self.weights = query.x, chunk.samples, chunk.weights
        # So small a budget suggests a costly f, which the scatter should not evaluate again.
        is_shared = self.weights.size <= TINY_CHUNK and query.squares is not None
        self.shared = loss.each_with_grad(self.x, self.samples) if is_shared else None

    def first_order(self) -> Array:
        if self.shared is None:
            values, pull_back = jax.vjp(lambda x: self.loss.each(x, self.samples), self.x)
            grad = pull_back(self.weights)[0]
        else:
            values, grad = self.shared[0], self.weights @ self.shared[1]
        parts = [jnp.stack([values, jnp.abs(values)]) @ self.weights, grad]
        return jnp.concatenate(parts if self.query.probes is None else [*parts, self._probes()])

    def powers(self) -> Array:
        if not self.buckets:
            rows = self._grads()
            return jnp.stack([rows.sum(axis=0), jnp.sum(rows**2, axis=0)])
        rows = self._bucket_grads()
        ones = jnp.ones_like(rows[:, 0])  # XLA's own sum of a few long rows can be far slower
        return jnp.stack([ones @ rows, ones @ rows**2])

    def scatter(self) -> Array:
        rows = self._slopes()
        return rows.T @ rows

    def hessians(self, room: Array | None = None) -> Array:
        """Of the chunk's first `room` places, or of all."""
        axes, widths, weights = self.query.axes, self.query.widths, self.weights
        if room is not None:
            weights = jnp.where(jnp.arange(weights.size, dtype=jnp.int32) < room, weights, 0)

        def by_secants(half: tuple) -> Array:
            count = jnp.where(widths[1].any(), 4, 2)
            product = functools.partial(self._secants(*half), count=count)
            return along_axes(product, axes, half[1].size, widths)

        def by_hessians(half: tuple) -> Array:
            return along_axes(self.loss.curvature(self.x, *half), axes, half[1].size)

        is_wide = widths is not None and (widths > 0).any()
        measure = functools.partial(either, is_wide, by_secants, by_hessians)
        if self.chunk.is_odd is None:
            return lax.map(measure, halves((self.samples, weights)))
        parts = halves((self.samples, weights, self.chunk.is_odd))

        def add(k: Array, totals: Array) -> Array:
            """Either half of a shard's chunk may hold even and odd samples."""
            samples, weights, is_odd = jax.tree.map(lambda leaf: leaf[k >> 1], parts)
            half = samples, jnp.where(is_odd == k & 1, weights, 0)
            more = lax.cond(half[1].any(), measure, lambda _: jnp.zeros_like(totals[0]), half)
            return totals.at[k & 1].add(more)

        return lax.fori_loop(0, 4, add, jnp.zeros((2, self.x.size, self.x.size), self.x.dtype))

    def products(self) -> Array:
        """Two products of a matrix with a vector are faster than one with two columns."""
        directions, span = self.query.directions, self.query.span

        def by_secants() -> Array:
            product, widths = self._secants(self.samples, self.weights), jnp.stack([span, 0 * span])
            return lax.map(lambda vector: product(vector, widths, 2), directions)

        def by_hessians() -> Array:
            return lax.map(self.loss.curvature(self.x, self.samples, self.weights), directions)

        return either(span is not None and span > 0, by_secants, by_hessians)

    def kinks(self) -> Array:
        return kinks.find(self.loss, self.chunk, self.query.ends).astype(self.x.dtype)

    def deviations(self) -> Array:
        return jnp.abs(self._slopes()).sum(axis=0)

    def _probes(self) -> Array:
        points, count = self.query.probes, self.query.num_probes
        zeros, options = jnp.zeros_like(points[:, 0]), {"allow_negative_indices": False}

        def probe(k: Array | int, totals: Array) -> Array:
            point = lax.dynamic_index_in_dim(points, k, 0, False, **options)
            total = self.loss.total(point, self.samples, self.weights)
            return lax.dynamic_update_index_in_dim(totals, total, k, 0, **options)

        if len(points) == 1:  # XLA would hoist the work out of the loop, and always do it
            return lax.cond(count > 0, lambda: probe(0, zeros), lambda: zeros)
        return lax.fori_loop(0, count, probe, zeros)

    def _grads(self) -> Array:
        grads = (self.shared or self.loss.each_with_grad(self.x, self.samples))[1]
        rows, damping = grads * self.weights[:, None], self.query.damping
        if damping is None:
            return rows
        return rows * lax.rsqrt(jnp.maximum(rows**2 @ damping, 1))[:, None]

    def _slopes(self) -> Array:
        return Basis(self.query.axes, self.query.axes).slopes(self._grads())

    def _bucket_grads(self) -> Array:
        """Sums with random signs, whose squares add up to the samples' own on average.

        A sample of a wide model often touches few parameters, and its gradient would hold them all.
        """
        size = self.weights.size
        count = min(_MOST_BUCKETS, max(1, size // _LEAST_BUCKET))
        weights = signs(self.chunk.number, (size,), self.x.dtype) * self.weights
        buckets = jax.tree.map(
            lambda a: a.reshape(count, size // count, *a.shape[1:]), (self.samples, weights)
        )
        return jax.vmap(jax.grad(self.loss.total), (None, 0, 0))(self.x, *buckets)

    def _secants(self, samples: Any, weights: Array) -> Callable:
        grad = jax.grad(self.loss.total)
        return kinks.secants(lambda x: grad(x, samples, weights), self.x, self.box)
