"""All that a method or a check may ask about the loss, and what it is told.

With g_i the gradient of f at x for sample i, and means taken over a range of samples, a query gives

    F_n(x) and its gradient     always
    F_n at other points         `values`
    S = mean of g_i g_i'        `moments`: its diagonal, or the whole matrix along `axes`
    H v                         `curvature`: for two vectors v, or for each of `axes`

A method that takes no gradients asks for `differences` in the place of all these.

A compiled program holds the code for every part that is not None, and flags choose among those
parts at run time. So each kind of derivative of f is compiled once, whoever asks for it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp, zeros_like
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._objective.tolerances import MARGIN, ROUNDINGS
from gdbls_jax._samples.sobol import SEQUENCES

GROUPS = SEQUENCES  # `Means` has so many.


class Values(NamedTuple):
    """F_n at the first `used` rows of `points`, in the same pass over the samples."""

    points: Array
    used: Any


class Moments(NamedTuple):
    """What needs each sample's own gradient."""

    is_wanted: Any  # True to ask for the diagonal of S.
    is_matrix: Any = None  # True to ask for the whole of S too.
    # With these weights w, each gradient is first shortened until sum(w g^2) <= 1.
    clipping: Any = None
    segment: Any = None  # A kink is sought between these two points, unless they are equal.
    centre: Any = None  # What is subtracted for `absolute_grad` and `centred_squares`.


class Curvature(NamedTuple):
    """Hessian-vector products on the query's samples before position `stop`."""

    stop: Count
    is_matrix: Any = None  # True if the vectors are the query's axes, and not `directions`.
    directions: Any = None  # These are two rows.
    widths: Any = None  # If these are positive, differences replace the products; see `kinks`.


class Differences(NamedTuple):
    """Weighted sums of f(point) - f(x), sample by sample, for the first `used` sets of points.

    The answer is the `Means` of all those sums; then of |f(last) - f(first)| for the points of each
    set; and then of f(x) and |f(x)|.
    """

    points: Array  # Its axes are the sets, the points of a set, and the coordinates.
    weights: Array  # Its axes are the sets, the sums of a set, and the points.
    used: Any


class Query(NamedTuple):
    """What to compute at `x` on samples [start, stop), and how much of the budget that costs."""

    x: Array
    start: Count
    stop: Count
    price: Count = ZERO
    values: Values | None = None
    moments: Moments | None = None
    curvature: Curvature | None = None
    axes: Any = None  # These are the columns of a square matrix, or the diagonal of one.
    # True if the positions are row numbers, and not those of the shuffle.
    in_file_order: Any = None
    differences: Differences | None = None

    @property
    def wants_values(self) -> Any:
        return np.False_ if self.values is None else self.values.used > 0

    @property
    def wants_moments(self) -> Any:
        return np.False_ if self.moments is None else self.moments.is_wanted

    @property
    def wants_moment_matrix(self) -> Any:
        return _flag(self.moments and self.moments.is_matrix)

    @property
    def wants_curvature(self) -> Any:
        return np.False_ if self.curvature is None else self.start < self.curvature.stop

    @property
    def wants_hessian(self) -> Any:
        return self.wants_curvature & _flag(self.curvature and self.curvature.is_matrix)

    def reads_in_file_order(self, rows: int | None) -> Any:
        """Sums over all the rows need no shuffle, and run at the speed of memory without one."""
        if rows is None:
            return np.False_
        is_whole = (self.start <= ZERO) & (Count.of(rows) <= self.stop)
        if self.curvature is not None:
            is_whole = is_whole & (~self.wants_curvature | (self.stop <= self.curvature.stop))
        return is_whole | _flag(self.in_file_order)


def _flag(flag: Any) -> Any:
    return np.False_ if flag is None else flag


def query_of_phase(phase: Any, askers: dict[int, Callable[[], Query]]) -> Query:
    """That phase's query, or else the first one's.

    The host builds only that query. A compiled program builds them all and merges their parts.
    """
    first, *others = askers
    if xp.is_host:
        return askers.get(int(phase), askers[first])()
    query = askers[first]()
    for other in others:
        query = _merged(phase != other, query, askers[other]())
    return query


def _merged(keep: Array, mine: Any, theirs: Any, name: str = "") -> Any:
    """One of two queries, or of their parts, with every part that either has."""
    if mine is None or theirs is None:
        given = theirs if mine is None else mine
        if given is None or name in ("axes", "points", "directions"):  # Only a flag gets them read.
            return given
        blank = given._make([None] * len(given)) if hasattr(given, "_make") else zeros_like(given)
        mine, theirs = (blank if side is None else side for side in (mine, theirs))
    if hasattr(mine, "_make"):
        parts = zip(mine, theirs, mine._fields, strict=True)
        return mine._make(_merged(keep, *part) for part in parts)
    if name == "points" and len(mine) != len(theirs):
        count = max(len(mine), len(theirs))
        mine, theirs = (xp.pad(p, ((0, count - len(p)), (0, 0))) for p in (mine, theirs))
    return xp.select(keep, mine, theirs)


class Point(NamedTuple):
    """F_n and its gradient at x."""

    x: Array
    value: Array
    magnitude: Array  # This is the mean of |f|, which sets the rounding error of the value.
    grad: Array

    @staticmethod
    def unknown(x: Array) -> Point:
        zero = xp.zeros((), x.dtype)
        return Point(x, zero, zero, xp.zeros_like(x))

    def is_finite(self) -> Array:
        return xp.isfinite(self.value) & xp.isfinite(self.grad).all()

    def rounding(self, eps: float) -> Array:
        """Values closer than this cannot be told apart."""
        return ROUNDINGS * eps * self.magnitude

    def refutes_convexity(self, other: Point, rounding: Array) -> Array:
        """Whether the tangent plane at one of two points clearly passes above the other."""
        step, rise = other.x - self.x, other.value - self.value
        slack = MARGIN * rounding + xp.abs(rise) / MARGIN
        is_above = (self.grad @ step > rise + slack) | (other.grad @ step < rise - slack)
        return is_above & other.is_finite()

    def extended(self, fresh: Point, share: Array) -> Point:
        """The means once `fresh` samples, a share of the new total, have joined."""
        means = (old + share * (new - old) for old, new in zip(self[1:], fresh[1:], strict=True))
        return Point(self.x, *means)


class MomentSums(NamedTuple):
    """Sums over per-sample gradients. What is not compiled is None."""

    powers: Any  # The rows add up the gradients, their squares and their absolute values.
    squared_values: Any  # This adds up the squares of f. It has an axis, for a mesh to split.
    kinks: Any  # These are the two counts of `kinks.find`.
    outer: Any  # This adds up the outer products of the slopes along the axes.
    sizes: Any  # This adds up the absolute values of those slopes.


@dataclasses.dataclass(frozen=True)
class Answer:
    """Means over the samples of a Query. Each is worked out only where it is read."""

    query: Query
    first_order: Array  # These are the sums of f, of |f|, of the gradient and of the other values.
    moments: MomentSums  # This and the next are one device's.
    products: Any  # These are the sums of H v, by half of the samples and by vector.
    over_devices: Callable[[Array], Array]  # It adds up what each device holds.

    @property
    def point(self) -> Point:
        means = self.first_order / self._divisor
        return Point(self.query.x, means[0], means[1], means[2 : 2 + self.query.x.size])

    @property
    def values(self) -> Array:
        return self.first_order[2 + self.query.x.size :] / self._divisor

    @property
    def squares(self) -> Array:
        """The diagonal of S."""
        return self._mean(self.moments.powers[1])

    @property
    def value_variance(self) -> Array:
        """The variance of f between the samples, which comes with `squares`."""
        return self._mean(self.moments.squared_values)[0] - self.point.value**2

    @property
    def accurate_grad(self) -> Array:
        """The mean of the per-sample gradients, which come with `squares` if there are few.

        The gradient of the sum adds up each term of `f` apart, and a small total is lost in them.
        """
        return self._mean(self.moments.powers[0])

    @property
    def absolute_grad(self) -> Array:
        """The mean of |g - centre|, which comes with `squares`."""
        return self._mean(self.moments.powers[2])

    @property
    def centred_squares(self) -> Array:
        """The mean of (g - centre)^2. Its two terms may cancel, so rounding is given a floor."""
        centre, squares = self.query.moments.centre, self.squares  # type: ignore[union-attr]
        if centre is not None:
            squares = squares - centre * (2 * self.accurate_grad - centre)
        return xp.maximum(squares, self.absolute_grad**2)

    @property
    def second_moment(self) -> Array:
        """A'SA, for the axes A."""
        return self._mean(self.moments.outer)

    @property
    def absolute_slopes(self) -> Array:
        """The mean of |A'g|. It comes with `second_moment`."""
        return self._mean(self.moments.sizes)

    @property
    def has_kink(self) -> Array:
        return self.over_devices(self.moments.kinks)[0] > 0

    @property
    def is_mostly_kinks(self) -> Array:
        """Whether Hessians miss most of the curvature along the segment."""
        return self.over_devices(self.moments.kinks)[1] > 0

    @property
    def hessian_times_directions(self) -> Array:
        sums = self.over_devices(self.products[:, :2].sum(axis=0))
        return sums / xp.maximum(self.curvature_samples, 1)

    @property
    def hessian_times_axes(self) -> Array:
        """Over the even and over the odd samples, whose gap measures the noise. Row k is H A_k."""
        sums = self.over_devices(self.products[:, : self.query.x.size])
        return sums * (2 / xp.maximum(self.hessian_samples, 1))

    @property
    def samples(self) -> Array:
        return (self.query.stop - self.query.start).approx(self.query.x.dtype)

    @property
    def curvature_samples(self) -> Array:
        query = self.query
        assert query.curvature is not None
        return (query.curvature.stop - query.start).approx(query.x.dtype)

    @property
    def hessian_samples(self) -> Array:
        return xp.where(self.query.wants_hessian, self.curvature_samples, 0)

    @property
    def _divisor(self) -> Array:
        return xp.maximum(self.samples, 1)

    def _mean(self, sums: Array) -> Array:
        return self.over_devices(sums) / self._divisor


class Means(NamedTuple):
    """The mean of a vector over some samples, and its noise.

    The samples are dealt in turn into groups, which for Sobol points are the scrambles.
    """

    counts: Array  # Each group has so many samples.
    by_group: Array  # Each row is the mean of one group.
    # This adds up the products of the first entries' deviations from their mean: as a matrix, or as
    # its diagonal. It is None for Sobol points, which are not independent.
    scatter: Any

    @property
    def samples(self) -> Array:
        return self.counts.sum()

    @property
    def mean(self) -> Array:
        first = self.by_group[xp.argmax(self.counts)]  # Equal means must average to themselves.
        return first + self.counts @ (self.by_group - first) / xp.maximum(self.samples, 1)

    @property
    def deviations(self) -> Array:
        """One row for each group. Their outer products add up to the covariance of the mean."""
        groups = (self.counts > 0).sum().astype(self.counts.dtype)
        weights = xp.sqrt(self.counts / xp.maximum(self.samples * (groups - 1), 1))
        return weights[:, None] * (self.by_group - self.mean)

    def covariance(self, size: int, is_matrix: bool = True) -> Array:
        """Of the first entries of the mean. It must have the form of any `scatter`."""
        if self.scatter is not None:
            return self.scatter / self.samples / xp.maximum(self.samples - 1, 1)
        return sum_of_products(self.deviations[:, :size], is_matrix)

    def joined(self, other: Means) -> Means:
        """Over the samples of both (Chan, Golub and LeVeque, 1983)."""
        counts = self.counts + other.counts
        shares = (other.counts / xp.maximum(counts, 1))[:, None]
        by_group = self.by_group + shares * (other.by_group - self.by_group)
        if self.scatter is None:
            return Means(counts, by_group, None)
        gap = (other.mean - self.mean)[None, : len(self.scatter)]
        weight = self.samples * (other.samples / xp.maximum(counts.sum(), 1))
        between = weight * sum_of_products(gap, self.scatter.ndim == 2)
        return Means(counts, by_group, self.scatter + other.scatter + between)


def sum_of_products(rows: Array, is_matrix: bool) -> Array:
    """The sum of each row's outer product with itself, or the diagonal of that."""
    return rows.T @ rows if is_matrix else xp.sum(rows**2, axis=0)


class Minibatches(Protocol):
    """For steps so many and so cheap that a query for each would take most of the time."""

    def fold(self, update: Callable, state: Any, first: Count, count: Array) -> Any:
        """Apply `update(state, evaluate)` for `count` batches, from number `first` on.

        `evaluate(x)` gives that batch's `Point`. It works only in a compiled loop.
        """


def zero_first_order(query: Query) -> Array:
    num_points = 0 if query.values is None else len(query.values.points)
    return xp.zeros(2 + query.x.size + num_points, query.x.dtype)
