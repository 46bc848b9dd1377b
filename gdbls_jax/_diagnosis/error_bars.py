"""Prepare the pass that gives the `covariance`, from what the method and the check have learned.

That pass needs three things: the coordinates that are held, a basis in which H is well conditioned,
and the widths of differences wherever sample Hessians would mislead. It often has far more samples
than the check had, so it is also a last test of the estimate.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.feasible.bounds import FeasibleSet, usable
from gdbls_jax._diagnosis import covariance
from gdbls_jax._diagnosis.criteria import FAR_IN_ERRORS, Criteria, Estimate
from gdbls_jax._diagnosis.shared_kinks import SharedKinks
from gdbls_jax._diagnosis.verdict import Sign, signs_of
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._objective.tolerances import CLEAR
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.finite_differences import DifferenceHessian
from gdbls_jax._results.result import Inference


@dataclasses.dataclass(frozen=True)
class ErrorBars:
    criteria: Criteria
    estimate: Estimate
    smooth_basis: Basis  # The solver for smooth losses has left this.
    is_narrow: Any  # That solver took narrow differences. It is None if it has no Hessians.
    has_kinks: Array
    among_kinks: DifferenceHessian | None
    shared: SharedKinks | None

    @property
    def box(self) -> FeasibleSet:
        """The feasible set, with the coordinates held that new samples would not move."""
        box = self.criteria.box
        return box.holding(self.estimate.point.x, self.shared.is_held) if self.shared else box

    @property
    def has_own_kinks(self) -> Array:
        """Whether the coordinates that have errors are among kinks."""
        return self.has_kinks & (self.shared is None or self.shared.has_others)

    @property
    def basis(self) -> Basis:
        basis = self.smooth_basis
        if hessian := self.among_kinks:
            # Shared kinks have distorted the axes of H, but not those of S.
            roots = usable(hessian.noise**0.5, hessian.noise)
            by_noise = Basis(hessian.basis.axes / roots, hessian.basis.dual * roots)
            frame = xp.select(self.has_own_kinks, hessian.frame, by_noise)
            basis = xp.select(self.has_kinks, frame, basis.as_matrices())
        if (evidence := self.criteria.evidence).widths is None:
            return basis
        return xp.select(self.criteria.has_widths, evidence.basis, basis.as_matrices())

    def ask(self) -> Query:
        criteria = self.criteria
        query: Any = covariance.ask(criteria.job, self.box, self.estimate, self.basis)
        if self.among_kinks:
            ratio = query.stop.approx(query.x.dtype) / criteria.samples.approx(query.x.dtype)
            widths = xp.where(self.has_own_kinks, self.among_kinks.widths_for(ratio), 0)
            query = query._replace(curvature=query.curvature._replace(widths=widths))
        if self.is_narrow is not None:
            narrow = criteria.narrow_widths(query.axes)
            query = criteria.with_differences(query, narrow, self.is_narrow & ~self.has_own_kinks)
        return criteria.with_differences(query, criteria.evidence.widths, criteria.has_widths)

    def tell(self, answer: Answer, evaluator: Any, is_due: Array) -> tuple[Inference, Array]:
        """The errors, and any signs. Runs in lockstep come here even if it is not `is_due`."""
        job, estimate, curvature = self.criteria.job, self.estimate, answer.query.curvature
        by_units = job.units and evaluator.unit_second_moments(answer.query)
        if job.sequences:
            stop = estimate.samples.where(is_due, ZERO)
            by_units = evaluator.sequence_gradients(estimate.point.x, stop)
        widths = curvature and curvature.widths
        differences = self.has_own_kinks, widths is not None and (widths > 0).any()
        known = job, self.box, estimate, self.basis
        found = covariance.sandwich(*known, answer, by_units, *differences)
        return found.inference, self._signs(answer, found)

    def _signs(self, answer: Answer, found: covariance.Sandwich) -> Array:
        criteria, evidence = self.criteria, self.criteria.evidence
        is_alike, (x, _, _, grad) = found.inference.is_alike, answer.point
        # A stream has met its estimate on few samples, which may have held too few rare events.
        n = xp.minimum(answer.samples, evidence.settled_samples.astype(grad.dtype))
        scales = xp.sqrt(answer.squares)
        reduced = self.box.pressed(x, grad, scales).reduced(grad, scales)
        is_steep = (n * reduced**2 > FAR_IN_ERRORS**2 * answer.squares).any()
        # Under correlation, the score statistic can be large though no coordinate is steep.
        is_steep = is_steep | (n * found.score > FAR_IN_ERRORS**2 + CLEAR**2 * x.size)
        # A constraint within a few errors downhill may balance any gradient, even if it is slack.
        errors = xp.sqrt(xp.diag(found.inference.covariance))
        is_steep = is_steep & self.box.contains(x - FAR_IN_ERRORS * errors * xp.sign(grad))
        is_steep = is_steep & evidence.is_streamed & ~self.has_kinks & ~evidence.has_kinks
        # Samples that all pull one way leave no noise to excuse a step.
        is_far = xp.where(is_alike, criteria.is_far(found.step, 0 * found.step, False), is_steep)
        seen = {Sign.CONCAVE: found.lacks_curvature, Sign.FAR: is_far}
        unproved = xp.where(evidence.is_exact, 0, signs_of(seen))
        return unproved | signs_of({Sign.FLAT: found.is_flat})
