"""Find the coordinates that sit on a kink which every sample has, as that of a fee or a penalty.

New samples would seldom move such a coordinate, so the covariance holds it, as it does at a bound.
Over a step that is short beside its standard error, its slope then changes far more than it does
just beside that step, in each of the first few samples.

A last search tells whether the other coordinates have kinks too.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._diagnosis.criteria import MOST_ROUNDING, Criteria
from gdbls_jax._objective.query import Answer, Curvature, Moments, Point, Query
from gdbls_jax._objective.tolerances import ROUNDINGS, STEEPER
from gdbls_jax._preconditioners.finite_differences import DifferenceHessian

_SAMPLES = 16  # With fewer, tied data would pass for a shared kink.
_STEP = MOST_ROUNDING  # In standard errors, a step must span the distance that `fit` may leave.


class SharedKinks(NamedTuple):
    queries: Array  # Two samples at a time get a difference beside the step, and then one over it.
    beside: Array
    is_held: Array
    has_others: Array  # The coordinates that are not held have kinks of their own.

    @staticmethod
    def begin(x: Array) -> SharedKinks:
        beside = xp.zeros((2, x.size), x.dtype)
        return SharedKinks(xp.int32(0), beside, xp.zeros(x.size, bool), xp.True_)

    def ask(self, criteria: Criteria, point: Point, hessian: DifferenceHessian) -> Query:
        x, n, steps = point.x, criteria.estimate.samples, _steps(criteria, point, hessian)[0]
        shift = xp.where(self.is_held, 0, signs(0, x.shape, x.dtype) * STEEPER * steps)
        searches = self._has_seen_all(criteria)
        segment = xp.where(searches, criteria.box.clip(x + xp.stack([-shift, shift])), 0)
        start = ZERO.where(searches, Count.of_int32(self.queries & ~1))
        stop = n.where(searches, start + Count.of(2))
        widths = xp.stack([steps, 0 * x]) + xp.where(self.queries & 1 == 0, steps, 0)
        curvature = Curvature(ZERO.where(searches, stop), xp.True_, widths=widths)
        moments, axes = Moments(searches, segment=segment), xp.eye(x.size, dtype=x.dtype)
        return Query(x, start, stop, moments=moments, curvature=curvature, axes=axes)

    def tell(
        self, criteria: Criteria, point: Point, hessian: DifferenceHessian, answer: Answer
    ) -> tuple[SharedKinks, Array]:
        """Returns the next state, and whether the search is over."""
        steps, errors = _steps(criteria, point, hessian)
        found = xp.diagonal(answer.hessian_times_axes, axis1=1, axis2=2)
        # A kink that is slight beside the noise of the mean gradient would hold nothing.
        is_steep = (found > STEEPER * xp.abs(self.beside)) & (found * steps > _STEP * errors)
        is_over_step = self.queries & 1 == 1
        is_held = is_steep.all(axis=0) & (self.is_held | (self.queries == 1))
        is_held = xp.where(is_over_step, is_held, self.is_held)
        return xp.select(
            self._has_seen_all(criteria),
            (self._replace(has_others=answer.has_kink | ~self.is_held.any()), xp.True_),
            (
                SharedKinks(self.queries + 1, found, is_held, xp.True_),
                is_over_step & ~is_held.any(),
            ),
        )

    def _has_seen_all(self, criteria: Criteria) -> Array:
        return (self.queries | 1) >= xp.minimum(criteria.estimate.samples.approx(), _SAMPLES)


def _steps(criteria: Criteria, point: Point, hessian: DifferenceHessian) -> tuple[Array, Array]:
    """The half-lengths of the steps, and the standard errors of the mean gradient.

    Over a standard error in theta, one in the gradient changes the loss by tr(S / H) / dn. That
    gives a length for each coordinate, which its own kink cannot distort.
    """
    n = criteria.estimate.samples.approx(point.x.dtype)
    errors = xp.sqrt(hessian.basis.dual**2 @ hessian.noise / n)
    change = _STEP * hessian.noise.mean() / n + point.rounding(criteria.eps)
    return xp.fmax(change / errors, 2 * ROUNDINGS * criteria.eps * xp.abs(point.x)), errors
