"""The criteria of the convergence check: how far from a minimum an estimate may be.

The distance is Newton's step s = -H^-1 g. Each coordinate of it is compared with that coordinate's
standard error, and the whole with the distance that the run has travelled. The limits depend on
what the method claims:

    exact     0.01 standard errors
    strict    0.25 standard errors, for a stage that had the means to converge
    other     10 standard errors, since the paper's tolerances leave a few to go
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.status import RUNNING
from gdbls_jax._diagnosis import allowance
from gdbls_jax._diagnosis.verdict import Sign, signs_of, status
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import Evidence
from gdbls_jax._objective.query import Answer, Point, Query, Values
from gdbls_jax._objective.tolerances import (
    CLEAR,
    EXACT,
    PER_PARAMETER,
    RESOLUTION,
    ROUNDINGS,
    SLIGHT,
    subsample,
)

# A solver needs about so many Hessians, and so many among kinks. With less, the cap would cut it
# short.
_HESSIANS, _HESSIANS_AMONG_KINKS = 4, 24
# In the place of a Hessian, conjugate gradients take at least so many products. With fewer, their
# estimate of the least curvature means nothing.
LEAST_PRODUCTS = 8
_PASSES_PER_HESSIAN = 4  # The gradient, its moments and two more values go with each Hessian.
# Any other estimate in the table is flagged past so many standard errors. With fewer, sound runs
# of the paper's methods would be.
FAR_IN_ERRORS = 10.0
# An estimate may also be off by a share of the distance that the run has come. Otherwise a loss
# with no noise could never pass.
STRICT_IN_TRAVEL, FAR_IN_TRAVEL = 1e-4, 0.02
# Rounding may leave so many standard errors. With fewer, sound fits in float32 would be flagged.
MOST_ROUNDING = 0.05
_BLAMED_SHARE = 0.1  # With less, a message would name coordinates that only follow the culprit.


class Estimate(NamedTuple):
    """What a method has ended with."""

    status: Array
    point: Point
    samples: Count
    evidence: Evidence
    # Under constraints each of these takes a quadratic programme, so `located` finds them once.
    face: Face  # The gradient presses on this face.
    further: Array  # This feasible point is as far on again as the run has come.


class Finding(NamedTuple):
    is_over: Array  # Until then the signs are only what the solver suspects.
    signs: Array
    step: Array  # It leads from the estimate toward a minimum.
    blamed: Array  # These coordinates are involved in a fault.
    # True if the gradient is far outside its noise, however short Newton's step is.
    is_steep: Array
    products: Array  # So many Hessian-vector products have been taken, counted per sample.
    is_loose: Array  # The step that is left, and not the noise of the samples, makes up the error.

    @staticmethod
    def none(x: Array) -> Finding:
        no, blamed = xp.False_, xp.zeros(x.size, bool)
        return Finding(no, xp.int32(0), xp.zeros_like(x), blamed, no, xp.float32(0), no)

    @property
    def verdict(self) -> Array:
        return xp.where(self.is_over, status(self.signs), RUNNING)

    def with_signs(self, seen: dict[Sign, Any]) -> Finding:
        """These join those that it has."""
        return self._replace(signs=self.signs | signs_of(seen))


class Spending(NamedTuple):
    """In units of the budget."""

    spent: Count = ZERO
    remaining: Count = ZERO
    by_check: Any = 0.0  # This much has counted toward its cap.


class Criteria:
    """An estimate, the samples on which it is checked, and the tests that every check applies."""

    def __init__(
        self, job: Job, estimate: Estimate, uses_all: Array, has_kinks: Array, spending: Spending
    ) -> None:
        self.job, self.box, self.eps = job, job.box, job.settings.eps
        self.estimate, self.evidence, self.spending = estimate, estimate.evidence, spending
        self.x, self.x0 = estimate.point.x, job.box.clip(job.x0)
        self.travel, self.allowance = self.x - self.x0, allowance.before_jumps(job)
        if (is_frozen := self.evidence.is_frozen) is not None:
            self.box = self.box.holding(self.x, is_frozen)
        self.samples = estimate.samples.where(uses_all, self._subsample(has_kinks))
        # Sample Hessians may rest on the few samples that lie in a narrow bend. So a fault that
        # they show is confirmed by differences of the gradient, if the method has their widths.
        widths = self.evidence.widths
        self.has_widths = xp.False_ if widths is None else (widths > 0).all()
        self.takes_differences = xp.False_ if widths is None else self.has_widths & uses_all

    def _subsample(self, has_kinks: Array) -> Count:
        """A fault that these show is confirmed on all, since a rare category may mimic one."""
        settings, d = self.job.settings, self.x.size
        hessian = (d if settings.is_small else LEAST_PRODUCTS) * float(settings.cost.hvp)
        counted = allowance.counted_hessian(self.job) if settings.is_small else hessian
        each = xp.where(has_kinks, _HESSIANS_AMONG_KINKS * hessian, _HESSIANS * counted)
        each = xp.asarray(each + _PASSES_PER_HESSIAN * _HESSIANS * settings.cost.grad, xp.float32)
        affordable = allowance.SOLVERS_SHARE * self.allowance / each
        count = xp.clip(affordable, PER_PARAMETER * (d + 1), subsample(d))
        return self.estimate.samples.minimum(Count.floor(count + 1).round_down(2))

    @property
    def left(self) -> Array:
        """What the check may still spend."""
        return xp.maximum(self.allowance - self.spending.by_check, 0)

    @property
    def sizes(self) -> Array:
        """A length for each coordinate, from where it is and how far it has come."""
        sizes = xp.abs(self.x) + xp.abs(self.travel)
        return xp.where(sizes > 0, sizes, xp.where(sizes.any(), sizes.mean(), 1))

    def narrow_widths(self, axes: Array) -> Array:
        """For differences that stand in for derivatives, where rounding and bias are alike."""
        reach = xp.max(xp.abs(axes) / self.sizes[:, None], axis=0)
        return math.cbrt(self.eps) / xp.where(reach > 0, reach, 1)

    @property
    def scales(self) -> Array | None:
        """The roots of H's diagonal, if the method knows them."""
        return self.evidence.basis and self.evidence.basis.scales()

    def located(self) -> Estimate:
        """The estimate, with its face and the point further on."""
        face = self.box.pressed(self.x, self.estimate.point.grad, self.scales)
        return self.estimate._replace(face=face, further=self.box.project(self.x + self.travel))

    @property
    def face(self) -> Face:
        return self.estimate.face

    @staticmethod
    def with_differences(query: Query, widths: Array | None, is_wanted: Array) -> Query:
        """If they are wanted, differences along the method's basis replace the query's Hessians."""
        if widths is None or (curvature := query.curvature) is None:
            return query
        others = 0 if curvature.widths is None else curvature.widths
        widths = xp.where(is_wanted, xp.stack([widths, 0 * widths]), others)
        return query._replace(curvature=curvature._replace(widths=widths))

    @property
    def is_subsample(self) -> Array:
        return self.samples < self.estimate.samples

    @property
    def exact_in_errors(self) -> Any:
        return EXACT / self.job.repeats**0.5

    @property
    def had_stopped(self) -> Array:
        """Whether the method came to rest by itself, and was not cut short by the budget."""
        return self.evidence.is_exact | self.evidence.is_strict

    @property
    def gradient_left(self) -> Array:
        """On all the samples used."""
        return xp.where(self.evidence.is_streamed, self.estimate.point.grad, self.evidence.residual)

    @property
    def resolution(self) -> Array:
        """A step no longer than this is lost in the rounding of theta."""
        return RESOLUTION * self.eps * xp.max(xp.abs(self.x) + xp.abs(self.x0))

    def rounding_distance(self, scales: Array) -> Array:
        """How far rounding alone can move the minimiser, in the norm of H."""
        return ROUNDINGS / 2 * self.eps * xp.norm(scales * self.x)

    def beyond(self) -> Values:
        """The loss as far on again. If it is lower there, it has not stopped falling."""
        return Values(self.estimate.further[None], xp.int32(1))

    def is_far(self, step: Array, errors: Array, is_strict: Array | bool) -> Array:
        """For an estimate that does not claim to be exact."""
        step, travel = xp.maximum(xp.abs(step) - self.resolution, 0), xp.abs(self.travel)
        is_off = (step > SLIGHT * errors + STRICT_IN_TRAVEL * travel).any()
        share = xp.norm(step) / xp.norm(travel)
        # A run that is not yet halfway there gets no benefit of the doubt.
        limit = xp.where(share > 1, CLEAR, FAR_IN_ERRORS)
        return ((share > FAR_IN_TRAVEL) & (step > limit * errors).any()) | (is_strict & is_off)

    def is_steep(self, answer: Answer) -> Array:
        """Whether some coordinate of the gradient is far outside its own sampling noise."""
        squares, evidence = answer.squares, self.evidence
        n = evidence.settled_samples.astype(squares.dtype)
        variances = (squares - answer.point.grad**2) / n
        residual = self.face.reduced(evidence.residual, xp.sqrt(squares))
        return (self.face.free & (residual**2 > FAR_IN_ERRORS**2 * variances)).any()


def largest(sizes: Array, share: float = _BLAMED_SHARE) -> Array:
    """The coordinates that are over a share of the largest."""
    sizes = xp.nan_to_num(xp.abs(sizes))
    return sizes > share * sizes.max()
