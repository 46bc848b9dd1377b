"""The scatter of the gradients, where the independent units are not the rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.basis import Basis
from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Query
from gdbls_jax._objective.sweep import Sweep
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

    def scatter(self, loss: Loss, sweep: Sweep, query: Query) -> Array:
        """S along the query's axes. Over its number of rows, it is the mean gradient's variance."""
        assert query.axes is not None
        point, basis, used = query.x, Basis(query.axes, query.axes), query.stop
        source, size, n = sweep.source, min(sweep.tiling.chunk, 2048), used.approx(point.dtype)
        assert isinstance(source, Rows)
        is_used, offsets = _used_rows(source, sweep, used), jnp.arange(size, dtype=jnp.int32)

        def add(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, unfinished = state
            is_inside = chunk * size + offsets < source.rows
            places = jnp.minimum(chunk * size + offsets, source.rows - 1)
            rows = places if self.clusters is None else self.clusters.order[places]
            grads = loss.each_with_grad(point, source.take(rows))[1]
            sums = basis.slopes(jnp.where((is_inside & is_used[rows])[:, None], grads, 0))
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
        """Of the covariance, for few clusters; NaN if there are too few to give one."""
        if self.clusters is None:
            return 1.0
        count, n = self.clusters.number, self.observations
        factor = count / (count - 1) * (n - 1) / (n - parameters.astype(n.dtype))
        return jnp.where((count > 1) & (factor > 0) & jnp.isfinite(factor), factor, jnp.nan)


def _used_rows(source: Rows, sweep: Sweep, used: Count) -> Array:
    def some() -> Array:
        positions = jnp.arange(source.rows, dtype=jnp.int32)
        is_used = positions < used.split(1)[0]
        if not source.shuffle:
            return is_used
        return is_used.at[source.shuffled(sweep.seed, positions)].set(is_used)

    return lax.cond(source.is_covered(used), lambda: jnp.ones(source.rows, bool), some)
