"""What one chunk of samples adds to each sum. Every evaluation of f for a Query is made here.

There is one site for each kind of derivative, and each is a copy of f in the compiled program:

    `_values`           f alone
    `first_order`       the gradient of the chunk's total
    `_gradient_rows`    each sample's gradient
    `_products`         Hessian-vector products
    `_find_kink`        the gradient of a single sample

Whatever needs a derivative at several points loops over its site. Tiny chunks suggest a costly f,
which would be slow to compile, so for them the third site does the work of the first two as well.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import either, in_any_lane, update_if, xp
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.linalg import SMALL_MATRIX
from gdbls_jax._objective import kinks
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import MomentSums, Query, Values
from gdbls_jax._objective.tolerances import SEARCHED_SHARE, SUBSAMPLE
from gdbls_jax._samples import batch
from gdbls_jax._samples.reader import Chunk
from gdbls_jax._samples.tiling import Tiling

_TINY_CHUNK = 32  # Up to this size, compiling a copy of f takes longer than it could save.
# More buckets would take more memory, and smaller ones would not repay a whole gradient each.
_MOST_BUCKETS, _LEAST_BUCKET = 32, 8
_PRODUCT_WORKSPACE = 2**24  # A batch of Hessian-vector products holds at most so many numbers.
_SAMPLES_PER_PRODUCT = 128  # A batch has one product for so many samples, or it would waste many.


def shares_gradients(tiling: Tiling) -> bool:
    """Whether the first-order sums come from the per-sample gradients, to save a copy of f."""
    return tiling.chunk <= _TINY_CHUNK and not tiling.buckets


def zero_moments(query: Query) -> MomentSums:
    """With the parts that this query compiles in."""
    if query.moments is None:
        return MomentSums(None, None, None, None, None)
    d, has_matrix = query.x.size, query.moments.is_matrix is not None
    shapes = (3, d), (1,), (2,), (d, d), (d,)
    are_used = True, True, query.moments.segment is not None, has_matrix, has_matrix
    pairs = zip(shapes, are_used, strict=True)
    return MomentSums(*(jnp.zeros(shape, query.x.dtype) if used else None for shape, used in pairs))


def zero_products(query: Query) -> Array | None:
    if query.curvature is None:
        return None
    d = query.x.size
    halves, vectors = (1, 2) if query.curvature.is_matrix is None else (2, max(d, 2))
    return jnp.zeros((halves, vectors, d), query.x.dtype)


def _product_batches(query: Any, tiling: Tiling) -> tuple[int, int]:
    """How many vectors are multiplied at once, and the most vectors, padded to whole batches."""
    if query.curvature.is_matrix is None:
        return 1, 2  # Two products with a vector are faster than one with two columns.
    d = query.x.size
    most = tiling.max_evaluations or max(1, _PRODUCT_WORKSPACE // (tiling.chunk * d))
    if query.curvature.directions is None:
        size = -(-d // -(-d // most))
    else:  # Two directions pay for a whole batch, which only a long chunk makes cheap.
        size = max(2, min(d, most, tiling.chunk // _SAMPLES_PER_PRODUCT))
    return size, d + -d % size


class Terms:
    def __init__(
        self, loss: Loss, box: FeasibleSet, tiling: Tiling, query: Any, chunk: Chunk
    ) -> None:
        self.loss, self.box, self.tiling, self.query, self.chunk = loss, box, tiling, query, chunk
        self.x, self.samples, self.weights = query.x, chunk.samples, chunk.weights
        is_shared = query.moments is not None and shares_gradients(tiling)
        self.shared = self._rows_at_several_points(query.values) if is_shared else None

    def first_order(self) -> Array:
        """The sums of f, of |f|, of the gradient, and of f at the query's other points."""
        if self.shared is not None:
            return jnp.concatenate([self._sums_of_rows(*self.shared[0]), self.shared[1]])
        return jnp.concatenate([self._sums_at_x(), self._values(self.query.values)])

    def first_order_and_moments(
        self, sums: MomentSums, is_short: bool = False
    ) -> tuple[Array, MomentSums]:
        """Where the query wants moments, their gradients serve for the first-order sums too.

        That would cost an accelerator a second branch. `is_short` is as for `update_if`.
        """
        is_wanted, are_apart = self.query.wants_moments, self.tiling.buckets or xp.is_accelerator
        if self.query.moments is None or self.shared is not None or are_apart:
            sums = update_if(is_wanted, self.add_moments, sums, is_short=is_short)
            return self.first_order(), sums

        def by_rows(before: tuple) -> tuple:
            found = self._rows_at_several_points(None)
            return self._sums_of_rows(*found[0]), self.add_moments(before[1], found)

        at_x, sums = update_if(is_wanted, by_rows, (jnp.zeros(2 + self.x.size, self.x.dtype), sums))
        at_x = update_if(~is_wanted, lambda _: self._sums_at_x(), at_x)
        return jnp.concatenate([at_x, self._values(self.query.values)]), sums

    def _sums_at_x(self) -> Array:
        values, pull_back = jax.vjp(lambda x: self.loss.each(x, self.samples), self.x)
        sums = self._total(jnp.stack([values, jnp.abs(values)]))
        return jnp.concatenate([sums, pull_back(self.weights)[0]])

    def _sums_of_rows(self, values: Array, rows: Array) -> Array:
        sums = self._total(jnp.stack([values, jnp.abs(values)]))
        return jnp.concatenate([sums, self.weights @ rows])

    def _total(self, values: Array) -> Array:
        """The weighted sum over the last axis.

        A matrix product may add its terms in turn. Over an accelerator's millions of samples, that
        would lose the decrease that a line search tests. Over a CPU's short chunks it is quicker.
        """
        if not xp.is_accelerator:
            return values @ self.weights
        if values.ndim > 1:  # JAX 0.12 sums a vector more accurately than the rows of a matrix.
            return jnp.stack([self._total(row) for row in values])
        return jnp.sum(values * self.weights)

    def add_moments(self, sums: MomentSums, found: Any = None) -> MomentSums:
        moments, axes = self.query.moments, self.query.axes
        (values, rows), _, ends = found or self.shared or self._rows_at_several_points(None)
        if not self.tiling.buckets:
            rows = rows * self.weights[:, None]
        if moments.clipping is not None:
            rows = rows * lax.rsqrt(jnp.maximum(rows**2 @ moments.clipping, 1))[:, None]
        ones = jnp.ones_like(rows[:, 0])  # XLA's own sum of a few long rows can be far slower.
        is_centred = moments.centre is not None and not self.tiling.buckets
        gaps = rows - self.weights[:, None] * moments.centre if is_centred else rows
        powers = jnp.stack([ones @ rows, ones @ rows**2, ones @ jnp.abs(gaps)])
        squared = sums.squared_values + values**2 @ (ones if self.tiling.buckets else self.weights)
        sums = sums._replace(powers=sums.powers + powers, squared_values=squared)
        if moments.segment is not None:
            sums = sums._replace(kinks=sums.kinks + self._find_kink(ends).astype(rows.dtype))

        def add_matrix(sums: MomentSums) -> MomentSums:
            slopes = rows @ axes if axes.ndim == 2 else rows * axes
            sizes = sums.sizes + ones @ jnp.abs(slopes)
            return sums._replace(outer=sums.outer + slopes.T @ slopes, sizes=sizes)

        is_short = self.tiling.is_cheap and self.x.size <= SMALL_MATRIX
        return update_if(self.query.wants_moment_matrix, add_matrix, sums, is_short=is_short)

    def products(self, chunk: Chunk) -> Array:
        """Over `chunk`, which may weight fewer samples than the query has."""
        if self.query.curvature.is_matrix is None:
            return self._products(chunk.samples, chunk.weights)[None]
        return lax.map(lambda half: self._products(*half), chunk.halves())[:, : max(self.x.size, 2)]

    def _values(self, values: Values | None) -> Array:
        if values is None:
            return jnp.zeros(0, self.x.dtype)
        zeros = jnp.zeros_like(values.points[:, 0])

        def total_at(point: Array) -> Array:
            return self._total(self.loss.each(point, self.samples))

        def add(k: Any, totals: Array) -> Array:
            total = total_at(_row(values.points, k))
            return jnp.where(jnp.arange(len(totals), dtype=jnp.int32) == k, total, totals)

        if self.tiling.is_cheap:
            is_used = jnp.arange(len(zeros), dtype=jnp.int32) < values.used
            points = jnp.where(is_used[:, None], values.points, self.x)
            return jnp.where(is_used, jax.vmap(total_at)(points), 0)
        if len(zeros) == 1:  # XLA would move the work out of the loop, and always do it.
            is_used = in_any_lane(values.used > 0)
            return lax.cond(is_used, lambda: add(0, zeros), lambda: zeros)
        return lax.fori_loop(jnp.int32(0), values.used, add, zeros)

    def _gradient_rows(self, x: Array) -> tuple[Array, Array]:
        """Each sample's value and gradient; or, with buckets, those of sums with random signs.

        The squares of such sums add up to the samples' own on average. They serve a wide model,
        where a sample often touches few parameters but its gradient would hold them all.
        """
        if not self.tiling.buckets:
            return self.loss.each_with_grad(x, self.samples)
        size, count = self.weights.size, self._num_rows
        buckets = jax.tree.map(
            lambda a: a.reshape(count, size // count, *a.shape[1:]),
            (self.samples, self._row_weights),
        )
        return jax.vmap(jax.value_and_grad(self.loss.total), (None, 0, 0))(x, *buckets)

    @property
    def _row_weights(self) -> Array:
        if not self.tiling.buckets:
            return jnp.ones_like(self.weights)
        return signs(self.chunk.number, self.weights.shape, self.x.dtype) * self.weights

    @property
    def _num_rows(self) -> int:
        size = self.weights.size
        return min(_MOST_BUCKETS, max(1, size // _LEAST_BUCKET)) if self.tiling.buckets else size

    def _rows_at_several_points(self, values: Values | None) -> tuple[Any, Array, Any]:
        """Visit the ends of a segment that is searched for a kink, the points of `values`, and x.

        Returns the rows at x, the total of f at each point of `values`, and each row's slope and
        value at the ends of the segment.
        """
        x, segment, size = self.x, self.query.moments.segment, self._num_rows
        totals = jnp.zeros(0 if values is None else len(values.points), x.dtype)
        if values is None and segment is None:
            return self._gradient_rows(x), totals, None
        count = 0 if values is None else values.used

        def visit(k: Array, carry: tuple) -> tuple:
            (_, totals, ends), point = carry, x
            if values is not None:
                point = jnp.where(k < count, _row(values.points, jnp.maximum(k, 0)), point)
            if segment is not None:
                point = jnp.where(k < 0, _row(segment, k & 1), point)
            found = self._gradient_rows(point)
            is_here = jnp.arange(len(totals), dtype=jnp.int32) == k
            totals = jnp.where(is_here, found[0] @ self.weights, totals) if values else totals
            if segment is not None:
                is_here = jnp.arange(-2, 0, dtype=jnp.int32)[:, None, None] == k
                at_end = jnp.stack([found[1] @ (segment[1] - segment[0]), found[0]])
                ends = jnp.where(is_here, at_end, ends)
            return found, totals, ends

        first = jnp.int32(0) if segment is None else jnp.where(self._searches(), jnp.int32(-2), 0)
        blank = jnp.zeros(size, x.dtype), jnp.zeros((size, x.size), x.dtype)
        ends = None if segment is None else jnp.zeros((2, 2, size), x.dtype)
        return lax.fori_loop(first, jnp.int32(count + 1), visit, (blank, totals, ends))

    def _find_kink(self, ends: Array) -> Array:
        """In the row whose slope changes most between the ends of the segment."""
        (start, end), width = self.query.moments.segment, self.weights.size // self._num_rows
        row = jnp.argmax(jnp.nan_to_num(jnp.abs(ends[1, 0] - ends[0, 0]))).astype(jnp.int32)
        own = batch.part((self.samples, self._row_weights), row * width, width)

        def evaluate(place: Array) -> Array:
            point = self.box.clip(start + place * (end - start))
            value, grad = jax.value_and_grad(self.loss.total)(point, *own)
            return jnp.stack([grad @ (end - start), value])

        return kinks.find(evaluate, ends[..., row], jnp.nanmean(jnp.abs(ends[:, 0])))

    def _searches(self) -> Array:
        """Whether to look for a kink in this chunk. In a long range, only some are searched."""
        query, segment = self.query, self.query.moments.segment
        thinning = jnp.clip((query.stop - query.start).approx() / SUBSAMPLE, 1, 1 / SEARCHED_SHARE)
        is_chosen = lax.rem(self.chunk.number, thinning.astype(jnp.int32)) == 0
        return is_chosen & (segment[0] != segment[1]).any()

    def _products(self, samples: Any, weights: Array) -> Array:
        """H v, as rows, for the query's axes or its two directions."""
        curvature, axes, d = self.query.curvature, self.query.axes, self.x.size
        size, padded = _product_batches(self.query, self.tiling)
        is_mixed = curvature.is_matrix is not None and curvature.directions is not None
        if curvature.is_matrix is None:
            vectors = curvature.directions
        else:
            vectors = jnp.pad(
                axes.T if axes.ndim == 2 else jnp.diag(axes), ((0, padded - d), (0, 0))
            )
        batches: Any = padded // size
        if is_mixed and batches > 1:  # An accelerator waits for the host if the count is not fixed.
            batches = jnp.where(curvature.is_matrix, batches, 1)

        def multiply(product: Callable, *extras: Array) -> Array:
            def add_batch(k: Array, rows: Array) -> Array:
                block, *more = (_rows(array, k * size, size) for array in (vectors, *extras))
                if is_mixed:
                    directions = jnp.pad(curvature.directions, ((0, size - 2), (0, 0)))
                    block = jnp.where(curvature.is_matrix, block, directions)
                if size == 1:
                    found = product(*(array[0] for array in (block, *more)))[None]
                else:
                    found = jax.vmap(product)(block, *more)
                return lax.dynamic_update_slice_in_dim(rows, found, k * size, 0)

            return lax.fori_loop(0, batches, add_batch, jnp.zeros((padded, d), self.x.dtype))

        def by_differences() -> Array:
            def grad(x: Array) -> Array:
                return jax.grad(self.loss.total)(x, samples, weights)

            has_inner, is_cheap = curvature.widths[1].any(), self.tiling.is_cheap
            widths = jnp.pad(curvature.widths.T, ((0, max(padded - d, 0)), (0, 0)), mode="edge")
            product = kinks.central_difference(grad, self.x, self.box, has_inner, is_cheap)
            return multiply(product, widths)

        has_widths = curvature.widths is not None and (curvature.widths > 0).any()
        return either(
            has_widths,
            by_differences,
            lambda: multiply(self.loss.hessian(self.x, samples, weights)),
        )


def _rows(array: Array, first: Any, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def _row(array: Array, index: Any) -> Array:
    return _rows(array, index, 1)[0]
