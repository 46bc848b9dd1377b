"""The second moment of the gradients when the independent units are not the rows.

With clusters, S = sum_c G_c G_c' / n, where G_c adds up the gradients of cluster c: the
cluster-robust estimator of Liang and Zeger (1986). With frequencies, a row counts as that many
separate observations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Query
from gdbls_jax._samples.reader import Reader
from gdbls_jax._samples.sources import Rows


class Clusters(NamedTuple):
    order: Array  # the rows, cluster by cluster
    is_last: Array  # in that order: the row ends its cluster
    number: Any  # of those with a positive frequency; NaN if a label is missing


class Units(NamedTuple):
    """Clusters of rows; or else the observations that each row stands for."""

    frequencies: Array | None
    clusters: Clusters | None
    observations: Any
    repeats: Any  # about how many times smaller this makes variances, at least 1

    def second_moment(self, loss: Loss, reader: Reader, query: Query) -> Array:
        """S along the query's axes. Over its number of rows, it is the mean gradient's variance."""
        point, axes, used = query.x, query.axes, query.stop
        source, size, n = reader.source, min(reader.tiling.chunk, 2048), used.approx(point.dtype)
        assert isinstance(source, Rows)
        is_used, offsets = _used_rows(source, reader, used), jnp.arange(size, dtype=jnp.int32)

        def add(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, unfinished = state
            is_inside = chunk * size + offsets < source.rows
            places = jnp.minimum(chunk * size + offsets, source.rows - 1)
            rows = places if self.clusters is None else self.clusters.order[places]
            grads = loss.each_with_grad(point, source.take(rows))[1]
            grads = jnp.where((is_inside & is_used[rows])[:, None], grads, 0)
            sums = grads @ axes if axes.ndim == 2 else grads * axes
            if self.clusters is not None:
                ends = (self.clusters.is_last[places] & is_inside).astype(jnp.int32)
                sums = jax.ops.segment_sum(sums, jnp.cumsum(ends) - ends, size)
                sums, is_whole = sums.at[0].add(unfinished), (offsets < ends.sum())[:, None]
                sums, unfinished = jnp.where(is_whole, sums, 0), jnp.where(is_whole, 0, sums).sum(0)
            elif self.frequencies is not None:
                # A run that leaves rows out has the noise of that choice too, whole rows at a time.
                counts, share = self.frequencies[rows], n / source.rows
                sums *= jnp.sqrt(jnp.where(counts > 0, share / counts, 0) + (1 - share))[:, None]
            return total + sums.T @ sums, unfinished

        start = jnp.zeros((point.size, point.size), point.dtype), jnp.zeros_like(point)
        return lax.fori_loop(jnp.int32(0), -(-source.rows // size), add, start)[0] / n

    def correction(self, parameters: Array) -> Any:
        """The small-sample factor G / (G - 1) (n - 1) / (n - k); NaN if there is none."""
        if self.clusters is None:
            return 1.0
        count, n = self.clusters.number, self.observations
        factor = count / (count - 1) * (n - 1) / (n - parameters.astype(n.dtype))
        return jnp.where((count > 1) & (factor > 0) & jnp.isfinite(factor), factor, jnp.nan)


def _used_rows(source: Rows, reader: Reader, used: Count) -> Array:
    def some() -> Array:
        positions = jnp.arange(source.rows, dtype=jnp.int32)
        is_used = positions < used.split(1)[0]
        if not source.shuffle:
            return is_used
        return is_used.at[source.shuffled(reader.seed, positions)].set(is_used)

    return lax.cond(source.is_covered(used), lambda: jnp.ones(source.rows, bool), some)
