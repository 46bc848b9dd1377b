"""Find the step to the minimum of a loss with kinks, by the bundle method.

Among kinks the gradient need not be small at a minimum, and Newton's steps never settle. So H comes
from finite differences, and serves only for the standard errors and as the bundle method's metric.
A run that claims to be exact pays for the bundle method's steps, and keeps them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core.backend import by_phase, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.bundle import Bundle
from gdbls_jax._diagnosis.criteria import (
    FAR_IN_ERRORS,
    FAR_IN_TRAVEL,
    MOST_ROUNDING,
    Criteria,
    Estimate,
    Finding,
    largest,
)
from gdbls_jax._diagnosis.verdict import Sign, signs_of
from gdbls_jax._job import Job
from gdbls_jax._objective.query import Answer, Moments, Point, Query, query_of_phase
from gdbls_jax._objective.tolerances import CHANCE, MARGIN, NEAR, NEGLIGIBLE, ROUNDINGS
from gdbls_jax._preconditioners.finite_differences import DifferenceHessian

_MOST_PARAMETERS = 256  # Past this, a Hessian by differences costs too many passes.
# The distance travelled counts so many times, since it shows the scale better. With less, a sound
# fit under constraints is now and then flagged.
_BY_TRAVEL = 3
_LONGER = 16  # The neighbourhood then reaches halfway back to the start.
_RUNAWAY_LENGTH = 2.0**40  # Steps so many times as long as Newton's have no minimum to find.
# The descent takes at most so many steps for each parameter. It also ends once as many steps in a
# row as there are parameters have gained nothing. Both limits count the second number of further
# parameters, or a small problem would end before it had enough planes.
_MOST_STEPS, _MORE_PARAMETERS = 100, 10
_MOST_GAP = 1e-5  # With a larger share of the loss, a fit of a few rows would miss its vertex.
_EARLY_GAP = 0.01  # A descent that still gains ends only at this share of the allowed gap.
_DIFFERENCING, _DESCENDING = range(2)


def can_descend(job: Job) -> bool:
    """If not, a loss with kinks gets the check of a smooth one."""
    # Many passes are too much to add to a wide run on a sampler, unless it asks for errors.
    is_wanted = job.settings.is_small or job.settings.covariance or job.source.rows is not None
    return is_wanted and job.x0.size <= _MOST_PARAMETERS * job.box.parts


def neighbourhood(criteria: Criteria, x: Array, share: float = 1.0) -> Array:
    """How far from x a kink matters, per coordinate.

    Each gets at least a `share` of the mean length, in H's units. One that is still at zero has no
    length of its own, and gets all of that.
    """
    scales = xp.ones_like(x) if (known := criteria.scales) is None else known
    own = NEAR * (_BY_TRAVEL * xp.abs(x - criteria.x0) + xp.abs(x))
    common = xp.mean(own * scales)
    least = xp.where(own * scales < criteria.eps**0.5 * common, common, share * common)
    return xp.maximum(own, xp.where(common > 0, least, NEGLIGIBLE) / scales)


def ask_for_kink(criteria: Criteria, seems_flat: Array) -> Query:
    """Is there one on a short segment through the estimate?

    Between the kinks of a few samples the loss `seems_flat`, and then the segment is longer.
    """
    x, factor = criteria.x, xp.where(seems_flat, _LONGER, 1)
    # With equal shares the segment could point along x, and cross no kink of a homogeneous loss.
    shares = signs(0, x.shape, x.dtype) * np.linspace(1, 1 / 2, x.size, dtype=x.dtype)
    shift = shares * neighbourhood(criteria, x, NEAR) * factor
    segment = criteria.box.clip(x + xp.stack([-shift, shift]))
    return Query(x, ZERO, criteria.samples, moments=Moments(xp.True_, segment=segment))


class State(NamedTuple):
    phase: Array
    hessian: DifferenceHessian
    bundle: Bundle
    steps: Array
    idle_steps: Array  # So many steps have passed since the last that brought progress.
    least_gap: Array
    uses_all: Array  # True if the steps take all the samples.
    is_kept: Array  # True if the budget pays for the steps, which then move the estimate.
    point: Point  # This is the estimate.
    first_value: Array  # This is the loss where the descent began, and H was measured.
    is_proved: Array

    @property
    def has_used_all(self) -> Array:
        return self.uses_all & (self.phase == _DESCENDING)


class NonsmoothCheck:
    def __init__(self, criteria: Criteria) -> None:
        self.criteria, self.eps, cost = criteria, criteria.eps, criteria.job.settings.cost
        self.step_price = criteria.estimate.samples * (cost.value + cost.grad)

    def init(self) -> State:
        point, no, none = self.criteria.estimate.point, xp.False_, xp.int32(0)
        hessian, unknown = DifferenceHessian.begin(point.x), point.x.dtype.type(np.inf)
        bundle = Bundle.at(point, hessian.basis)
        phase = xp.int32(_DIFFERENCING)
        return State(phase, hessian, bundle, none, none, unknown, no, no, point, unknown, no)

    def outcome(self, state: State) -> Estimate:
        """The estimate, after any steps that the run has paid for."""
        estimate, evidence = self.criteria.estimate, self.criteria.evidence
        is_unproved = evidence.is_exact & ~state.is_kept
        return estimate._replace(
            status=xp.where(is_unproved, int(Status.BUDGET_SPENT), estimate.status),
            point=state.point,
            evidence=evidence._replace(residual=xp.where(state.is_kept, 0, evidence.residual)),
        )

    def ask(self, state: State) -> Query:
        criteria = self.criteria

        def differences() -> Query:
            query = Query(state.point.x, ZERO, criteria.samples, values=criteria.beyond())
            return state.hessian.ask(query, criteria.box.touched(query.x))

        def trial() -> Query:
            price = self.step_price.where(state.is_kept, ZERO)
            return Query(state.bundle.trial, ZERO, self._descent_samples(state), price)

        return query_of_phase(state.phase, {_DIFFERENCING: differences, _DESCENDING: trial})

    def tell(self, state: State, finding: Finding, answer: Answer) -> tuple[State, Finding]:
        updates = {
            _DIFFERENCING: lambda: self._after_differences(state, finding, answer),
            _DESCENDING: lambda: self._after_trial(state, finding, answer.point),
        }
        return by_phase(state.phase, updates, (state, finding))

    def _descent_samples(self, state: State) -> Count:
        return self.criteria.estimate.samples.where(state.uses_all, self.criteria.samples)

    def _errors(self, hessian: DifferenceHessian, samples: Array) -> Array:
        return xp.sqrt(hessian.basis.axes**2 @ hessian.noise / samples.astype(hessian.noise.dtype))

    def _is_far(self, step: Array, errors: Array) -> Array:
        """A long way travelled in one coordinate must not excuse an error in another."""
        criteria, evidence = self.criteria, self.criteria.evidence
        is_off = step > xp.maximum(FAR_IN_ERRORS * errors, FAR_IN_TRAVEL * xp.abs(criteria.travel))
        is_off = is_off.any() & criteria.job.plan.is_scale_free
        return criteria.is_far(step, errors, evidence.is_strict) | is_off

    def _after_differences(
        self, state: State, finding: Finding, answer: Answer
    ) -> tuple[State, Finding]:
        criteria, evidence, point = self.criteria, self.criteria.evidence, answer.point
        face = criteria.box.touched(point.x)
        lengths, is_rough = neighbourhood(criteria, point.x), criteria.job.loss.calls_back()
        hessian = state.hessian.after(answer, face, lengths, self.eps, is_rough)
        falls_further = answer.values[0] < point.value - point.rounding(self.eps)
        is_known = evidence.is_validated | state.is_proved
        is_flat, is_steep = hessian.is_singular & ~is_known, criteria.is_steep(answer)
        is_over = hessian.is_done & (is_known | is_flat)
        left = hessian.basis.solve(criteria.gradient_left, criteria.face)
        errors = self._errors(hessian, evidence.settled_samples)
        descending = state._replace(
            phase=xp.int32(_DESCENDING),
            bundle=state.bundle._replace(trial=point.x),
            first_value=point.x.dtype.type(np.inf),
            uses_all=criteria.had_stopped | criteria.is_far(left, errors, evidence.is_strict),
            is_kept=evidence.is_exact & (self.step_price <= criteria.spending.remaining),
        )
        state = xp.select(hessian.is_done & ~is_over, descending, state)
        # There is no Newton step to offer the method.
        finding = finding._replace(
            is_over=is_over,
            signs=signs_of({Sign.FLAT: is_flat, Sign.FALLS_ON: is_flat & falls_further & is_steep}),
            step=xp.nan * finding.step,
            blamed=hessian.collinear,
            is_loose=(xp.abs(left) > CHANCE * errors).any(),
        )
        return state._replace(hessian=hessian), finding

    def _after_trial(self, state: State, finding: Finding, found: Point) -> tuple[State, Finding]:
        criteria, hessian, size = self.criteria, state.hessian, found.x.size + _MORE_PARAMETERS
        state, gains = self._stepped(state, found)
        bundle, here, is_long = state.bundle, state.bundle.here, state.steps > _MOST_STEPS * size
        is_over = (state.idle_steps > size) | is_long

        # Kept steps must close the gap. Others need only show whether the minimum is near.
        n = xp.minimum(self._descent_samples(state).approx(), criteria.evidence.settled_samples)
        unit, rounding = hessian.noise.mean() / n.astype(here.value.dtype), self._rounding(state)
        moved, errors = xp.abs(here.x - state.point.x), self._errors(hessian, n)
        # The gap bounds the rest of the way.
        left = xp.sqrt(bundle.gap) * xp.norm(hessian.basis.axes, axis=1)
        is_near = ~self._is_far(moved + xp.where(is_over, 0, left), errors)
        is_far = self._is_far(xp.maximum(moved - left, 0), errors)
        runs_away = (bundle.step_length > _RUNAWAY_LENGTH) & gains
        is_exact = self._has_closed_gap(state, is_over, unit, rounding)
        is_sound = xp.where(state.is_kept, is_exact, is_near) & ~runs_away
        is_short = (is_over | is_far & ~state.is_kept) & ~is_sound & ~runs_away

        # H was measured where the descent began. After a long one it must be measured again, both
        # for the verdict and for the covariance.
        has_left = state.first_value - here.value > xp.maximum(unit, MARGIN * rounding)
        has_left = has_left & state.is_kept & ~is_long
        is_proved = is_sound & ~has_left
        repeats = has_left & (is_sound | is_short)
        repeats = repeats | is_proved & state.is_kept & criteria.job.settings.covariance
        state = state._replace(
            phase=xp.where(repeats, _DIFFERENCING, _DESCENDING),
            hessian=xp.select(repeats, DifferenceHessian.begin(found.x), hessian),
            is_proved=is_proved,
        )
        blamed = largest((here.x - criteria.x) / errors, 0.5)
        signs = signs_of({Sign.STEPS_PERSIST: runs_away, Sign.FAR: is_short & ~repeats})
        is_over = (runs_away | is_sound | is_short) & ~repeats
        return state, finding._replace(is_over=is_over, signs=signs, blamed=blamed)

    def _stepped(self, state: State, found: Point) -> tuple[State, Array]:
        """The state after one step of the bundle method, and whether that has lowered the loss."""
        criteria, before, basis = self.criteria, state.bundle, state.hessian.basis
        is_first = xp.isinf(state.first_value)
        along = basis._replace(axes=basis.conditioned(criteria.box.equalities(found.x)))
        bundle = xp.select(is_first, Bundle.at(found, along), before.after(found, along, self.eps))
        bundle = bundle.with_next_trial(along, basis.axes, criteria.box)
        halves_gap = is_first | (bundle.gap < state.least_gap / 2)
        gains = bundle.here.value < before.here.value - bundle.here.rounding(self.eps)
        after = state._replace(
            bundle=bundle,
            steps=state.steps + 1,
            first_value=xp.where(is_first, found.value, state.first_value),
            idle_steps=xp.where(halves_gap | gains, 0, state.idle_steps + 1),
            least_gap=xp.where(halves_gap, bundle.gap, state.least_gap),
            is_kept=state.is_kept & (self.step_price <= criteria.spending.remaining),
            point=xp.select(state.is_kept, bundle.here, state.point),
        )
        return after, gains

    def _rounding(self, state: State) -> Array:
        """The error of the loss, with that which the rounding of x causes."""
        here, hessian = state.bundle.here, state.hessian
        # Linear constraints are met only to several roundings of x.
        shifts = (ROUNDINGS if self.criteria.box.has_constraints else 2) * self.eps * xp.abs(here.x)
        return here.rounding(self.eps) + shifts @ xp.sqrt(hessian.basis.dual**2 @ hessian.noise)

    def _has_closed_gap(self, state: State, is_over: Array, unit: Array, rounding: Array) -> Array:
        """`unit` is twice the rise in the loss at one standard error from the minimum."""
        here, noise = state.bundle.here, state.hessian.noise
        allowed = xp.minimum(self.criteria.exact_in_errors**2 * unit, _MOST_GAP * here.magnitude)
        # Roundings add up over the planes, which is no fault while it is small beside the errors.
        summed = xp.minimum(here.x.size * rounding, (2 * MOST_ROUNDING) ** 2 * unit)
        is_closed = state.least_gap <= xp.maximum(allowed, xp.maximum(rounding, summed))
        # An axis with little noise, as among ties or on a small scale, needs a smaller gap.
        evenness = xp.clip(noise.min() / noise.mean(), self.eps, _EARLY_GAP)
        return is_over & is_closed | (state.bundle.gap <= allowed * evenness)
