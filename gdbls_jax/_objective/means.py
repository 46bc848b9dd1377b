"""The mean of a vector function over a range of samples, with its noise; and differences of f.

A sum of squares about zero would cancel, so each device adds up deviations from the mean of its
first chunk. The sums are compensated, which keeps float32 accurate over billions of samples.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.summation import KahanSum
from gdbls_jax._objective.evaluator import Evaluator
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Means, Query, sum_of_products
from gdbls_jax._samples.reader import Chunk, Reader
from gdbls_jax._samples.sobol import SEQUENCES
from gdbls_jax._samples.sources import SobolPoints


def means_over(
    reader: Reader,
    function: Callable,
    scatter: tuple[int, ...],
    samples: tuple[Count, Count, Any],
    is_iid: bool = False,
) -> Means:
    """`function` maps a batch of samples to a matrix with one column for each.

    `scatter` is the shape of `Means.scatter`. `samples` holds the start, the stop, and whether
    those count rows in file order. With `is_iid`, even Sobol points get a scatter.
    """
    size, dtype, total = reader.tiling.chunk, reader.dtype, reader.tiling.total
    has_scatter, width = is_iid or not isinstance(reader.source, SobolPoints), scatter[0]
    function = jax.jit(function)  # Its shape is needed first, and this way it is traced only once.
    length = len(jax.eval_shape(function, reader.source.chunk_shapes(size)))

    def add(state: tuple[Array, KahanSum], chunk: Chunk) -> tuple[Array, KahanSum]:
        (shift, sums), columns = state, function(chunk.samples)
        shift = jnp.where(sums.total[0].any(), shift, columns @ chunk.weights / chunk.weights.sum())
        gaps = (columns - shift[:, None]) * chunk.weights
        groups = (chunk.number * size + jnp.arange(size, dtype=jnp.int32)) % SEQUENCES
        members = (groups == jnp.arange(SEQUENCES, dtype=jnp.int32)[:, None]).astype(dtype)
        products = sum_of_products(gaps[:width].T, len(scatter) == 2) if has_scatter else None
        return shift, sums.add(Means(members @ chunk.weights, members @ gaps.T, products))

    start = (
        jnp.zeros(length, dtype),
        KahanSum.zeros_like(_no_means(dtype, length, scatter if has_scatter else None)),
    )
    (shift, sums), _ = reader.fold(add, start, reader.span(*samples), reader.empty_cache())
    counts, gaps, products = sums.total
    own = gaps.sum(axis=0) / jnp.maximum(counts.sum(), 1)
    shares = counts / jnp.maximum(total(counts), 1)
    by_group = total(shares[:, None] * (shift + gaps / jnp.maximum(counts, 1)[:, None]))
    found = Means(total(counts), by_group, None)
    if not has_scatter:
        return found
    weight, is_matrix = counts.sum(), len(scatter) == 2
    products = products - weight * sum_of_products(own[None, :width], is_matrix)
    if reader.tiling.devices > 1:
        between = (shift + own - found.mean)[None, :width]
        products = total(products + weight * sum_of_products(between, is_matrix))
    return found._replace(scatter=products)


def _no_means(dtype: Any, length: int, scatter: tuple[int, ...] | None) -> Means:
    counts, by_group = jnp.zeros(SEQUENCES, dtype), jnp.zeros((SEQUENCES, length), dtype)
    return Means(counts, by_group, scatter and jnp.zeros(scatter, dtype))


def differences(loss: Loss, query: Query, samples: Any) -> Array:
    """What `Differences` describes, with one column for each sample."""
    assert query.differences is not None
    (points, weights, used), at_x = query.differences, loss.each(query.x, samples)

    def add_set(k: Array, sums: Array) -> Array:
        rises = jax.vmap(loss.each, (0, None))(points[k], samples) - at_x
        terms = weights[k][:, :, None] * rises
        # A point where f is not finite must spoil only the sums that use it.
        weighted = jnp.where(weights[k][:, :, None] == 0, 0, terms).sum(axis=1)
        return sums.at[k].set(jnp.vstack([weighted, jnp.abs(rises[-1] - rises[0])]))

    zeros = jnp.zeros((len(weights), weights.shape[1] + 1, at_x.size), at_x.dtype)
    sums = lax.fori_loop(jnp.int32(0), used, add_set, zeros)
    return jnp.vstack([sums[:, :-1].reshape(-1, at_x.size), sums[:, -1], at_x, jnp.abs(at_x)])


class DifferenceEvaluator(Evaluator):
    """For a method that takes no gradients. It seldom comes back to a sample, so none is cached.

    Its sums are the `Means` so far, and the number of samples in them.
    """

    def over(self, query: Query, samples: tuple[Count, Count, Any]) -> Means:
        scatter = (_num_sums(query),) * 2
        return means_over(self.reader, lambda z: differences(self.loss, query, z), scatter, samples)

    def zero_sums(self, query: Query) -> Any:
        size = _num_sums(query)
        scatter = None if isinstance(self.source, SobolPoints) else (size, size)
        means = _no_means(query.x.dtype, size + query.x.size + 2, scatter)
        return means, jax.tree.map(jnp.asarray, ZERO)

    def answer(self, query: Query, is_granted: Array, workspace: Any, most: Any) -> tuple:
        (means, done), cache = workspace
        start, in_file_order = query.start + done, query.reads_in_file_order(self.source.rows)
        stop = query.stop.where(is_granted, start)
        if most is not None:
            length = Count.floor(most / query.differences.weights[:, 0].size + self.tiling.chunk)  # type: ignore[union-attr]
            stop = stop.minimum((start + length).round_down(self.tiling.chunk))
        means = means.joined(self.over(query, (start, stop, jnp.asarray(in_file_order))))
        is_complete = (query.stop <= stop) | ~is_granted
        sums = jax.tree.map(
            lambda part: jnp.where(is_complete, 0, part), (means, stop - query.start)
        )
        return means, is_complete, (sums, cache)


def _num_sums(query: Any) -> int:
    return query.differences.weights[..., 0].size
