"""Values, gradients and curvature of the loss, summed over samples. It never decides a step."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._batch import halves
from gdbls_jax._count import Count
from gdbls_jax._loss import Loss
from gdbls_jax._sources import Cache
from gdbls_jax._sweep import Chunk, Sweep, Tally

DENSE_LIMIT = 512  # past this many parameters, no method or check holds a d-by-d matrix
_TINY_CHUNK = 32


class Query(NamedTuple):
    """What to compute on samples [start, stop). The value and gradient at `x` always come.

    A field left at None is not compiled in.
    """

    x: Array
    start: Count
    stop: Count
    probes: Array | None = None  # more points, for values only, while each chunk is in cache
    num_probes: Array | int = 0
    squares: Array | None = None  # whether to sum the squares of the gradients
    scatter: Array | None = None  # whether to sum their outer products
    hessian_stop: Count | None = None  # sum Hessians over [start, hessian_stop)
    damping: Array | None = None  # in those two, shrink each gradient g until g^2 . damping <= 1

    def where(self, keep: Array, other: Query) -> Query:
        """This query or the other, with the fields that either compiles in."""

        def select(mine: Any, theirs: Any) -> Any:
            if mine is None or theirs is None:
                blank = optax.tree.zeros_like(theirs if mine is None else mine)
                mine, theirs = (blank if side is None else side for side in (mine, theirs))
            return optax.tree.where(keep, mine, theirs)

        return Query(*map(select, self, other))

    def wants_moments(self) -> Array:
        flags = [flag for flag in (self.squares, self.scatter) if flag is not None]
        if self.hessian_stop is not None:
            flags.append(self.start < self.hessian_stop)
        return functools.reduce(jnp.logical_or, flags, jnp.asarray(False))


class Point(NamedTuple):
    """F_n and its gradient at x."""

    x: Array
    value: Array
    magnitude: Array  # the mean of |f|, which sets the rounding of the value
    grad: Array

    @staticmethod
    def unknown(x: Array) -> Point:
        zero = jnp.zeros((), x.dtype)
        return Point(x, zero, zero, jnp.zeros_like(x))

    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad).all()

    def rounding(self, eps: float) -> Array:
        """Values closer than this cannot be told apart."""
        return 8 * eps * self.magnitude

    def extended(self, fresh: Point, share: Array) -> Point:
        """The means once `fresh` samples, a share of the new total, have joined."""
        means = (old + share * (new - old) for old, new in zip(self[1:], fresh[1:], strict=True))
        return Point(self.x, *means)


class MomentSums(NamedTuple):
    """One device's second-order sums. They may be large, so they are only changed in place."""

    squares: Any
    scatter: Any
    hessians: Any  # over the even and the odd samples: their gap measures the noise


class Workspace(NamedTuple):
    """What each device keeps to itself."""

    cache: Cache
    moments: MomentSums


@dataclasses.dataclass(frozen=True)
class Answer:
    """Means over the samples of a Query, each worked out only where it is read."""

    query: Query
    first_order: Array  # sums of the value, magnitude, gradient and probes, in one vector
    moments: MomentSums
    sweep: Sweep

    @property
    def point(self) -> Point:
        means = self.first_order / self._count(self.query.stop)
        return Point(self.query.x, means[0], means[1], means[2 : 2 + self.query.x.size])

    @property
    def probes(self) -> Array:
        return self.first_order[2 + self.query.x.size :] / self._count(self.query.stop)

    @property
    def squares(self) -> Array:
        return self.sweep.over_devices(self.moments.squares) / self._count(self.query.stop)

    @property
    def scatter(self) -> Array:
        return self.sweep.over_devices(self.moments.scatter) / self._count(self.query.stop)

    @property
    def hessians(self) -> Array:
        """Over two halves of the samples."""
        assert self.query.hessian_stop is not None
        sums = self.sweep.over_devices(self.moments.hessians)
        return sums * (2 / self._count(self.query.hessian_stop))

    def _count(self, stop: Count) -> Array:
        return jnp.maximum((stop - self.query.start).approx(self.query.x.dtype), 1)


class Objective:
    def __init__(self, loss: Loss, sweep: Sweep) -> None:
        self.loss, self.sweep = loss, sweep

    def empty_workspace(self, query: Query, room: Any = None) -> Workspace:
        d = query.x.size
        asked = (query.squares, query.scatter, query.hessian_stop)
        sums = (
            None if flag is None else jnp.zeros(shape, query.x.dtype)
            for flag, shape in zip(asked, ((d,), (d, d), (2, d, d)), strict=True)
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
        is_first = wants_moments & (span[0] <= query.start)
        moments = _update_if(
            is_first, lambda sums, _: optax.tree.zeros_like(sums), workspace.moments
        )

        def update(sums: tuple[Tally, MomentSums], chunk: Chunk) -> tuple[Tally, MomentSums]:
            totals, each_grad = self._first_order(query, chunk)
            add = functools.partial(self._add_moments, query, chunk, each_grad)
            return sums[0].add(totals), _update_if(wants_moments, add, sums[1])

        start = Tally.zeros_like(zero_sums(query)), moments
        (tally, moments), cache = self.sweep.fold(update, start, span, workspace.cache, in_order)
        return self.sweep.over_devices(tally.total), Workspace(cache, moments)

    def _first_order(self, query: Query, chunk: Chunk) -> tuple[Array, Callable[[], Array]]:
        """The chunk's sums, and a way to get each sample's gradient."""
        samples, weights = chunk.samples, chunk.weights
        separately = functools.partial(self.loss.each_with_grad, query.x, samples)
        if weights.size <= _TINY_CHUNK and query.scatter is not None:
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
        def grads() -> Array:
            rows = each_grad() * chunk.weights[:, None]
            if query.damping is None:
                return rows
            return rows * lax.rsqrt(jnp.maximum(rows**2 @ query.damping, 1))[:, None]

        def scatter() -> Array:
            rows = grads()
            return rows.T @ rows

        def add(total: Any, wanted: Any, compute: Callable[[], Array]) -> Any:
            def update(total: Array, live: Array) -> Array:
                return total + lax.cond(live, compute, lambda: jnp.zeros_like(total))

            return None if total is None else _update_if(live & wanted, update, total)

        hessian_stop = query.hessian_stop or query.start
        room = jnp.where(query.start < hessian_stop, chunk.room_before(hessian_stop), 0)
        return MomentSums(
            add(sums.squares, query.squares, lambda: jnp.sum(grads() ** 2, axis=0)),
            add(sums.scatter, query.scatter, scatter),
            add(sums.hessians, room > 0, lambda: self._half_hessians(query.x, chunk, room)),
        )

    def _half_hessians(self, x: Array, chunk: Chunk, room: Array) -> Array:
        offsets = jnp.arange(chunk.weights.size, dtype=jnp.int32)
        weights = jnp.where(offsets < room, chunk.weights, 0)
        return lax.map(lambda half: self.loss.hessian(x, *half), halves((chunk.samples, weights)))


def _update_if(wanted: Array, update: Callable[[Any, Array], Any], sums: Any) -> Any:
    """A loop of at most one trip, since a cond may copy what it passes through.

    `update` also gets the loop's flag. Work that does not depend on it is hoisted by XLA, and
    then done whether it is wanted or not.
    """
    if not jax.tree.leaves(sums):
        return sums
    return lax.while_loop(lambda s: s[1], lambda s: (update(*s), ~s[1]), (sums, wanted))[0]


def zero_sums(query: Query) -> Array:
    num_probes = 0 if query.probes is None else query.probes.shape[0]
    return jnp.zeros(2 + query.x.size + num_probes, query.x.dtype)
