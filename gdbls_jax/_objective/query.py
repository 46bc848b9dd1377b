"""The seam between control and the model: all that a method or a check may ask, and is told."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp, zeros_like
from gdbls_jax._core.count import ZERO, Count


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
    scatter: Array | None = None  # whether to sum the outer products of their slopes along `axes`
    damping: Array | None = None  # in those two, shrink each gradient g until g^2 . damping <= 1
    hessian_stop: Count | None = None  # sum Hessians times `axes` over [start, hessian_stop)
    axes: Array | None = None  # the columns of a square matrix, or the diagonal of one
    directions: Array | None = None  # two rows
    products: Array | None = None  # whether to sum Hessians times those
    # For a loss that can have kinks:
    ends: Array | None = None  # two points
    feels: Array | None = None  # whether to look for a kink between them
    widths: Array | None = None  # outer and inner, per axis; if positive, secants replace Hessians
    span: Array | None = None  # the outer one, for `directions`
    deviations: Array | None = None  # whether to sum the sizes of the slopes along `axes`

    def where(self, keep: Array, other: Query) -> Query:
        """This query or the other, with the fields that either compiles in."""
        if xp.is_host:
            return self if keep else other

        def select(mine: Any, theirs: Any) -> Any:
            if mine is None or theirs is None:
                blank = zeros_like(theirs if mine is None else mine)
                mine, theirs = (blank if side is None else side for side in (mine, theirs))
            return xp.choose(keep, mine, theirs)

        if self.probes is not None and other.probes is not None:
            count = max(len(self.probes), len(other.probes))
            self, other = (
                side._replace(probes=xp.pad(probes, ((0, count - len(probes)), (0, 0))))
                for side, probes in ((self, self.probes), (other, other.probes))
            )
        # Axes may be large, and are read only by a query that has them.
        if self.axes is None or other.axes is None:
            axes = other.axes if self.axes is None else self.axes
            return Query(
                *map(select, self._replace(axes=None), other._replace(axes=None))
            )._replace(axes=axes)
        return Query(*map(select, self, other))

    def is_whole(self, rows: int | None) -> Array:
        """Sums over every row need no shuffle, and run at the speed of memory without one."""
        if rows is None:
            return xp.asarray(False)
        is_whole = (self.start <= ZERO) & (Count.of(rows) <= self.stop)
        if self.hessian_stop is None:
            return is_whole
        return is_whole & ((self.hessian_stop <= self.start) | (self.stop <= self.hessian_stop))

    def wanted(self) -> MomentSums:
        """A flag for each of the second-order sums, or None."""
        hessians = None if self.hessian_stop is None else self.start < self.hessian_stop
        flags = self.squares, self.scatter, hessians, self.products, self.feels, self.deviations
        return MomentSums(*flags)

    def wants_moments(self) -> Array:
        flags = (flag for flag in self.wanted() if flag is not None)
        return functools.reduce(xp.logical_or, flags, xp.asarray(False))


def in_phase(phase: Array, askers: dict[int, Callable[[], Query]]) -> Query:
    """That phase's query, or else the first. The host builds no other."""
    first, *others = askers
    if xp.is_host:
        return askers.get(int(phase), askers[first])()
    query = askers[first]()
    for other in others:
        query = query.where(phase != other, askers[other]())
    return query


class Point(NamedTuple):
    """F_n and its gradient at x."""

    x: Array
    value: Array
    magnitude: Array  # the mean of |f|, which sets the rounding of the value
    grad: Array

    @staticmethod
    def unknown(x: Array) -> Point:
        zero = xp.zeros((), x.dtype)
        return Point(x, zero, zero, xp.zeros_like(x))

    def is_finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad).all()

    def rounding(self, eps: float) -> Array:
        """Values closer than this cannot be told apart."""
        return 8 * eps * self.magnitude

    def extended(self, fresh: Point, share: Array) -> Point:
        """The means once `fresh` samples, a share of the new total, have joined."""
        means = (old + share * (new - old) for old, new in zip(self[1:], fresh[1:], strict=True))
        return Point(self.x, *means)


class MomentSums(NamedTuple):
    """One device's second-order sums. They may be large, so they are only changed in place."""

    powers: Any  # of the gradients, and of their squares
    scatter: Any
    hessians: Any  # over the even and the odd samples: their gap measures the noise
    products: Any
    kinks: Any
    deviations: Any

    @staticmethod
    def shapes(d: int) -> MomentSums:
        return MomentSums((2, d), (d, d), (2, d, d), (2, d), (2,), (d,))


@dataclasses.dataclass(frozen=True)
class Answer:
    """Means over the samples of a Query, each worked out only where it is read."""

    query: Query
    first_order: Array  # sums of the value, magnitude, gradient and probes, in one vector
    moments: MomentSums
    over_devices: Callable[[Array], Array]  # adds up what each holds

    @property
    def point(self) -> Point:
        means = self.first_order / self._count(self.query.stop)
        return Point(self.query.x, means[0], means[1], means[2 : 2 + self.query.x.size])

    @property
    def probes(self) -> Array:
        return self.first_order[2 + self.query.x.size :] / self._count(self.query.stop)

    @property
    def squares(self) -> Array:
        return self.over_devices(self.moments.powers[1]) / self._count(self.query.stop)

    @property
    def careful_grad(self) -> Array:
        """With the squares of a narrow model: the mean of each sample's own gradient.

        The gradient of the sum adds up each term of `f` apart, and a small total is lost in them.
        """
        return self.over_devices(self.moments.powers[0]) / self._count(self.query.stop)

    @property
    def scatter(self) -> Array:
        return self.over_devices(self.moments.scatter) / self._count(self.query.stop)

    @property
    def hessians(self) -> Array:
        """Over two halves of the samples. Row k is the Hessian times axis k."""
        assert self.query.hessian_stop is not None
        sums = self.over_devices(self.moments.hessians)
        return sums * (2 / self._count(self.query.hessian_stop))

    @property
    def products(self) -> Array:
        return self.over_devices(self.moments.products) / self._count(self.query.stop)

    @property
    def has_kink(self) -> Array:
        return self.over_devices(self.moments.kinks)[0] > 0

    @property
    def is_mostly_kinks(self) -> Array:
        return self.over_devices(self.moments.kinks)[1] > 0

    @property
    def deviations(self) -> Array:
        return self.over_devices(self.moments.deviations) / self._count(self.query.stop)

    def _count(self, stop: Count) -> Array:
        return xp.maximum((stop - self.query.start).approx(self.query.x.dtype), 1)


def zero_sums(query: Query) -> Array:
    num_probes = 0 if query.probes is None else query.probes.shape[0]
    return xp.zeros(2 + query.x.size + num_probes, query.x.dtype)
