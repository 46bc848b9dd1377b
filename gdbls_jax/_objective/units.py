"""The second moment of the gradients when the independent units are not the rows.

With clusters, S = sum_c G_c G_c' / n, where G_c adds up the gradients of cluster c: the
cluster-robust estimator of Liang and Zeger (1986). With frequencies, a row counts as that many
separate observations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Query
from gdbls_jax._objective.tolerances import SUBSAMPLE
from gdbls_jax._samples.reader import Reader
from gdbls_jax._samples.sources import Rows

_PLASTIC = 1.324717957244746  # This is to two dimensions what the golden ratio is to one.


class Clusters(NamedTuple):
    order: Array  # These are the rows, cluster by cluster.
    is_last: Array  # In that order, this is True for each row that ends its cluster.
    number: Any  # So many have a positive frequency. It is NaN if a label is missing.


class Units(NamedTuple):
    """Clusters of rows; or else the observations that each row stands for."""

    frequencies: Array | None
    clusters: Clusters | None
    observations: Any
    repeats: Any  # The units make variances about so many times smaller. It is at least 1.

    def second_moments(self, loss: Loss, reader: Reader, query: Query) -> Array:
        """A stack of matrices along the query's axes. The first is S.

        With clusters, the second is the rows' own S, and three more weight each row by a coordinate
        of a random unit vector that belongs to its cluster; see `covariance`.
        """
        point, axes, used = query.x, query.axes, query.stop
        source, n = reader.source, used.approx(point.dtype)
        size = min(reader.tiling.chunk, SUBSAMPLE)
        assert isinstance(source, Rows)
        is_used, offsets = _used_rows(source, reader, used), jnp.arange(size, dtype=jnp.int32)

        def add(chunk: Array, state: tuple) -> tuple:
            total, unfinished, num_ended = state
            is_inside = chunk * size + offsets < source.rows
            places = jnp.minimum(chunk * size + offsets, source.rows - 1)
            rows = places if self.clusters is None else self.clusters.order[places]
            grads = loss.each_with_grad(point, source.take(rows))[1]
            grads = jnp.where((is_inside & is_used[rows])[:, None], grads, 0)
            slopes = grads @ axes if axes.ndim == 2 else grads * axes
            if self.clusters is None:
                # A run that leaves rows out has the noise of that choice too, whole rows at a time.
                counts, share = self.frequencies[rows], n / source.rows  # type: ignore[index]
                slopes *= jnp.sqrt(jnp.where(counts > 0, share / counts, 0) + (1 - share))[:, None]
                return total + slopes.T @ slopes, unfinished, num_ended
            ends = (self.clusters.is_last[places] & is_inside).astype(jnp.int32)
            clusters = jnp.cumsum(ends, dtype=jnp.int32) - ends
            sums = jax.ops.segment_sum(slopes, clusters, size).at[0].add(unfinished)
            is_whole = (offsets < ends.sum())[:, None]
            sums, unfinished = jnp.where(is_whole, sums, 0), jnp.where(is_whole, 0, sums).sum(0)
            weights = _on_sphere(num_ended + clusters, point.dtype)
            by_rows = [slopes.T * weight @ slopes for weight in (1, *weights)]
            total = total + jnp.stack([sums.T @ sums, *by_rows])
            return total, unfinished, num_ended + ends.sum(dtype=jnp.int32)

        zeros = jnp.zeros((1 if self.clusters is None else 5, point.size, point.size), point.dtype)
        start = zeros, jnp.zeros_like(point), jnp.int32(0)
        return lax.fori_loop(jnp.int32(0), -(-source.rows // size), add, start)[0] / n

    def correction(self, parameters: Array) -> Any:
        """The small-sample factor G / (G - 1) (n - 1) / (n - k); NaN if there is none."""
        if self.clusters is None:
            return 1.0
        count, n = self.clusters.number, self.observations
        factor = count / (count - 1) * (n - 1) / (n - parameters.astype(n.dtype))
        return jnp.where((count > 1) & (factor > 0) & jnp.isfinite(factor), factor, jnp.nan)


def _on_sphere(numbers: Array, dtype: Any) -> tuple[Array, Array, Array]:
    """A point for each, uniform in height and angle. Multiples of irrationals keep them apart."""
    words = float(np.iinfo(np.uint32).max) + 1
    height, turn = (
        (numbers.astype(jnp.uint32) * np.uint32(words / _PLASTIC**power)).astype(dtype) / words
        for power in (1, 2)
    )
    radius, angle = 2 * jnp.sqrt(height * (1 - height)), 2 * np.pi * turn
    return 2 * height - 1, radius * jnp.cos(angle), radius * jnp.sin(angle)


def _used_rows(source: Rows, reader: Reader, used: Count) -> Array:
    def some() -> Array:
        positions = jnp.arange(source.rows, dtype=jnp.int32)
        is_used = positions < used.split(1)[0]
        if not source.shuffle:
            return is_used
        return is_used.at[source.shuffled(reader.seed, positions)].set(is_used)

    return lax.cond(source.is_covered(used), lambda: jnp.ones(source.rows, bool), some)
