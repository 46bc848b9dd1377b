"""Find the coordinates that sit on a kink which every sample has, as that of a fee or a penalty.

New samples would seldom move such a coordinate, so the covariance holds it, as it does at a bound.
Over a step that is short beside its standard error, its slope then changes far more than H says, in
each of the first few samples. A last search tells whether the other coordinates have kinks too.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._diagnosis.criteria import Criteria
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query
from gdbls_jax._preconditioners.finite_differences import DifferenceHessian

_SAMPLES = 16  # With fewer, tied data would pass for a shared kink.
_STEP = 0.05  # This is in standard errors. It must exceed the distance that `fit` may leave.
_STEEPER = 4  # A smooth loss may have more curvature than H in some samples, but not in all.


class SharedKinks(NamedTuple):
    seen: Array  # This counts the samples, which are taken two at a time.
    is_held: Array
    has_others: Array  # The coordinates that are not held have kinks of their own.

    @staticmethod
    def begin(x: Array) -> SharedKinks:
        return SharedKinks(xp.int32(0), xp.zeros(x.size, bool), xp.True_)

    def ask(self, criteria: Criteria, x: Array, hessian: DifferenceHessian) -> Query:
        basis, n = hessian.basis, criteria.estimate.samples
        errors = xp.sqrt(basis.dual**2 @ hessian.noise / n.approx(x.dtype)) / basis.scales() ** 2
        steps = xp.fmax(_STEP * errors, 16 * criteria.eps * xp.abs(x))
        shift = xp.where(self.is_held, 0, signs(0, x.shape, x.dtype) * steps)
        searches = self._has_seen_all(criteria)
        segment = xp.where(searches, criteria.box.clip(x + xp.stack([-shift, shift])), 0)
        start = ZERO.where(searches, Count.of_int32(self.seen))
        stop = n.where(searches, start + Count.of(2)).minimum(n)
        curvature = Curvature(ZERO.where(searches, stop), xp.True_, widths=xp.stack([steps, 0 * x]))
        moments, axes = Moments(searches, segment=segment), xp.eye(x.size, dtype=x.dtype)
        return Query(x, start, stop, moments=moments, curvature=curvature, axes=axes)

    def tell(
        self, criteria: Criteria, answer: Answer, hessian: DifferenceHessian
    ) -> tuple[SharedKinks, Array]:
        """Also whether it is over."""
        curvatures = xp.diagonal(answer.hessian_times_axes, axis1=1, axis2=2).min(axis=0)
        is_steep = curvatures > _STEEPER * hessian.basis.scales() ** 2
        is_held = is_steep & (self.is_held | (self.seen == 0))
        return xp.select(
            self._has_seen_all(criteria),
            (self._replace(has_others=answer.has_kink), xp.True_),
            (self._replace(seen=self.seen + 2, is_held=is_held), ~is_held.any()),
        )

    def _has_seen_all(self, criteria: Criteria) -> Array:
        return self.seen + 2 > xp.minimum(criteria.estimate.samples.approx(), _SAMPLES)
