"""Solve H s = -g with whole Hessians, for few parameters, and follow Newton's method a few steps.

Near a minimum Newton's steps shrink quadratically. Toward a minimum at infinity, as with separable
classes, they keep their length. If H is singular at the estimate, the second and last point visited
is theta0: curvature that was there and has since vanished also means that the estimate has run
away.

Toward an inflection they halve, until they are lost in rounding. So a last probe goes well past the
end of the last step, where the slope must have turned uphill, as the Hessian says.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, with_types_of, xp
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.criteria import (
    FAR_IN_TRAVEL,
    MOST_ROUNDING,
    STRICT_IN_TRAVEL,
    Criteria,
    Finding,
    largest,
)
from gdbls_jax._diagnosis.verdict import SOUND, Sign, signs_of
from gdbls_jax._objective.query import Answer, Curvature, Moments, Point, Query, Values
from gdbls_jax._objective.tolerances import (
    CHANCE,
    MARGIN,
    NEGLIGIBLE,
    NEWTON_STEPS,
    ROUNDINGS,
    SLIGHT,
)
from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, Whitened, least_curvature, whiten
from gdbls_jax._preconditioners.finite_differences import better_widths, denoised
from gdbls_jax._preconditioners.shrinkage import SampleMatrices, has_no_curvature

# Newton's method has arrived once a step is under this share of a standard error and of its first
# step. With less, a slow approach to a flat minimum would pass for a runaway.
_ARRIVED = MOST_ROUNDING
_PROBED_STEPS = 16  # The probe goes so many steps, which passes even a very flat minimum.


class _AtEstimate(NamedTuple):
    """What was found at the first point, which is the estimate itself."""

    # True if the loss falls further on than the curved directions can account for.
    falls_further: Array
    step: Array  # This is Newton's step on the check's samples.
    basis: Basis
    is_far: Array
    is_singular: Array


class _Solution(NamedTuple):
    """H s = -g at one point, with the standard errors by which s is judged."""

    point: Point
    found: Whitened
    axes: Array  # They lie along the face, and H is the identity on them.
    step: Array  # This is for the check's samples.
    left: Array  # This is for all the samples that the run has used.
    spread: Array  # These are the standard errors that a single sample would have.
    rounding: Array  # Rounding alone may put each coordinate this far from the minimum.

    def errors(self, samples: Array) -> Array:
        return self.spread / xp.sqrt(samples).astype(self.spread.dtype)


class State(NamedTuple):
    points: Array  # So many points have been visited.
    refinements: Array  # The basis has been refined so often at this point.
    basis: Basis
    widths: Any  # The widths of differences start as the method's, and are corrected here.
    # Narrow differences replace second derivatives that a callback lacks, or that are not finite.
    is_narrow: Array
    x: Array
    probe: Array  # The way from the last point to x, if x is the probe. Until then it is zero.
    last_value: Array
    first: _AtEstimate


class NewtonCheck:
    def __init__(self, criteria: Criteria) -> None:
        self.criteria, self.box, self.eps = criteria, criteria.box, criteria.eps

    def init(self) -> State:
        x, none, no = self.criteria.x, xp.int32(0), xp.False_
        identity, known = Basis.diagonal(xp.ones_like(x)), self.criteria.evidence.basis
        known = known if known is not None and known.is_matrix else identity
        first = xp.select(self.criteria.takes_differences, known, identity)
        is_narrow = xp.True_ if self.criteria.job.loss.calls_back() else no
        widths, at_estimate = self.criteria.evidence.widths, _AtEstimate(no, x, known, no, no)
        zeros, zero = xp.zeros_like(x), xp.zeros((), x.dtype)
        return State(none, none, first, widths, is_narrow, x, zeros, zero, at_estimate)

    def basis(self, state: State) -> Basis:
        """The best that is known at the estimate."""
        return state.first.basis

    def ask(self, state: State) -> Query:
        criteria, measures = self.criteria, ~state.probe.any()
        points = xp.concatenate([criteria.beyond().points, criteria.x0[None]])
        used = xp.where(state.points == 0, xp.where(criteria.had_stopped, 2, 1), 0).astype(xp.int32)
        query = Query(
            state.x,
            ZERO,
            criteria.samples,
            values=Values(points, used),
            moments=Moments(measures, is_matrix=measures),
            curvature=Curvature(criteria.samples.where(measures, ZERO), is_matrix=measures),
            axes=state.basis.restricted(self._face(state)),
        )
        query = criteria.with_differences(
            query, criteria.narrow_widths(query.axes), state.is_narrow
        )
        return criteria.with_differences(query, state.widths, self._differs(state))

    def tell(self, state: State, finding: Finding, answer: Answer) -> tuple[State, Finding]:
        def after_probe() -> tuple[State, Finding]:
            falls = answer.point.grad @ state.probe < 0
            step = xp.where(falls, state.x - self.criteria.x, finding.step)
            probed = finding._replace(is_over=xp.True_, step=step)
            return state, probed.with_signs({Sign.REFUTED: falls})

        measured = lambda: self._after_hessian(state, finding, answer)  # noqa: E731
        return xp.cond(state.probe.any(), after_probe, measured)

    def _after_hessian(self, state: State, finding: Finding, answer: Answer) -> tuple:
        face, squares = self._face(state), answer.squares
        products = finding.products + self.criteria.samples.approx() * float(squares.size)
        finding = finding._replace(products=products)
        is_unused = has_no_curvature(answer) & face.free & ~face.is_tied
        curved = face._replace(free=face.free & ~is_unused)
        found = SampleMatrices.of(answer).with_curvature_across(state.basis, curved, squares)
        moment = found.moment
        if self.box.lower is not None:
            moment = moment + state.basis.across(face, xp.where(squares > 0, squares, 1))
        differs = self._differs(state)
        hessian = either(differs, lambda: denoised(found.hessians), lambda: found.hessian)
        whitened = whiten(state.basis, hessian, moment, squares, state.refinements == 0, self.eps)
        is_finite = xp.isfinite(found.hessians).all()
        refines = ~whitened.is_resolved & (state.refinements < REFINEMENTS) & is_finite & ~differs
        refined = state._replace(refinements=state.refinements + 1, basis=whitened.basis)
        if state.widths is not None:
            widths = better_widths(answer, state.widths, self.eps)
            resizes = differs & (widths != state.widths).any() & (state.refinements < REFINEMENTS)
            resized = state._replace(refinements=state.refinements + 1, widths=widths)
            refines, refined = refines | resizes, xp.select(resizes, resized, refined)
        # An infinite cutpoint, or a power of zero, leaves only the second derivatives undefined.
        retries = ~is_finite & ~state.is_narrow & ~differs
        refines = refines | retries
        refined = xp.select(retries, state._replace(is_narrow=xp.True_), refined)

        is_singular = whitened.is_singular | ~whitened.is_resolved | is_unused.any()
        solution = self._solve(answer, face, whitened._replace(is_singular=is_singular))
        is_concave = whitened.is_indefinite | ~is_finite
        moved, judged = self._judge(state, finding, answer, solution, is_concave)
        is_flat = (state.points == 0) & is_singular
        blamed = xp.where(is_flat, is_unused | whitened.collinear, judged.blamed)
        judged = with_types_of((refined, finding), (moved, judged._replace(blamed=blamed)))
        return xp.cond(refines, lambda: (refined, finding), lambda: judged)

    def _differs(self, state: State) -> Array:
        """Whether H comes from differences. Their widths mean nothing back at theta0."""
        return self.criteria.takes_differences & ~state.first.is_singular

    def _face(self, state: State) -> Face:
        """The estimate's, and the constraints that Newton's steps have reached since."""
        face, has_stepped = self.criteria.face, (state.points > 0) & ~state.first.is_singular
        return xp.select(has_stepped, face.within(self.box.touched(state.x)), face)

    def _newton_step(self, x: Array, grad: Array, basis: Basis, face: Face) -> Array:
        step = -basis.solve(grad, face)
        if self.box.lower is None:
            return step
        inside = self.box.newton_point(x, grad, basis.dual @ basis.dual.T, face) - x
        return xp.where(self.box.contains(x + step), step, inside)

    def _solve(self, answer: Answer, face: Face, found: Whitened) -> _Solution:
        criteria, basis = self.criteria, found.basis
        point, axes = answer.point._replace(grad=answer.accurate_grad), basis.conditioned(face)
        step, left = (
            self._newton_step(point.x, g, basis, face) for g in (point.grad, criteria.gradient_left)
        )
        # Where the curvature has all but vanished, rounding must not pass for a standard error.
        variances = axes**2 @ (found.noise - ROUNDINGS * self.eps * found.noise.max())
        spread = xp.sqrt(xp.maximum(variances - basis.solve(point.grad, face) ** 2, 0))
        settled = spread / xp.sqrt(criteria.evidence.settled_samples).astype(spread.dtype)
        rounding = self._rounding(answer, basis, axes, face, settled)
        return _Solution(point, found, axes, step, left, spread, rounding)

    def _at_estimate(self, answer: Answer, solution: _Solution, is_concave: Array) -> _AtEstimate:
        criteria, evidence, point = self.criteria, self.criteria.evidence, solution.point
        left, errors = solution.left, solution.errors(evidence.settled_samples)
        is_inexact = (xp.abs(left) > criteria.exact_in_errors * errors + solution.rounding).any()
        # A stream's gradient is a mean along its path, so it is only a reason to use all samples.
        is_far = criteria.is_far(left, errors, evidence.is_strict)
        is_far = is_far & (~evidence.is_streamed | criteria.is_subsample)
        least = point.value + point.grad @ solution.step - point.rounding(self.eps)
        return _AtEstimate(
            falls_further=answer.values[0] < least,
            step=solution.step,
            basis=solution.found.basis,
            is_far=xp.where(evidence.is_exact, is_inexact, is_far),
            is_singular=solution.found.is_singular & ~is_concave,
        )

    def _has_arrived(self, state: State, solution: _Solution) -> Array:
        """Whether Newton's method has converged at this point."""
        criteria, errors = self.criteria, solution.errors(self.criteria.samples.approx())
        small = _ARRIVED * (errors + xp.abs(state.first.step))
        by_travel = xp.where(state.points == 0, FAR_IN_TRAVEL / 2 * xp.abs(criteria.travel), xp.inf)
        # Across bends Newton's steps never vanish, but toward infinity they exceed a whole error.
        small = xp.where(criteria.takes_differences, errors / 2, xp.minimum(small, by_travel))
        small = small + STRICT_IN_TRAVEL * xp.abs(solution.point.x)
        small = small + xp.where(criteria.evidence.is_exact, solution.rounding, criteria.resolution)
        return ~solution.found.is_singular & (xp.abs(solution.step) <= small).all()

    def _signs(
        self, state: State, solution: _Solution, is_concave: Array, is_rounding: Array
    ) -> tuple[Array, Array]:
        """The signs at this point, and whether they are final."""
        criteria, first, point = self.criteria, state.first, solution.point
        has_stepped, has_arrived = state.points > 0, self._has_arrived(state, solution)
        is_singular, slack = solution.found.is_singular, MARGIN * point.rounding(self.eps)
        has_risen = has_stepped & ~(point.value <= state.last_value + slack)
        # A few outlying gradients can inflate the errors at the estimate, but not at the minimum.
        samples = xp.minimum(criteria.samples.approx(), criteria.evidence.settled_samples)
        distance = point.x + solution.step - criteria.x
        if_curved = {
            Sign.ROUNDING: is_rounding,
            Sign.CONCAVE: is_concave,
            Sign.REFUTED: has_risen & ~has_arrived,
            Sign.STEPS_PERSIST: ~has_arrived & (is_singular | (state.points >= 2)),
            Sign.FAR: first.is_far | criteria.is_far(distance, solution.errors(samples), False),
        }
        if_flat = {
            Sign.FLAT: True,
            Sign.WAS_CURVED: ~is_singular & ~is_concave,
            Sign.FALLS_ON: first.falls_further,
        }
        is_over = has_arrived | has_risen | is_concave | is_singular | is_rounding
        is_over = is_over | (state.points + 1 >= NEWTON_STEPS)
        return xp.select(
            first.is_singular, (signs_of(if_flat), has_stepped), (signs_of(if_curved), is_over)
        )

    def _judge(
        self, state: State, finding: Finding, answer: Answer, solution: _Solution, is_concave: Array
    ) -> tuple[State, Finding]:
        """What this point shows, and the next point."""
        criteria, point, found = self.criteria, solution.point, solution.found
        is_first, n, travel = state.points == 0, criteria.samples.approx(), xp.abs(criteria.travel)
        here = self._at_estimate(answer, solution, is_concave)
        first = xp.cond(is_first, lambda: here, lambda: state.first)
        levels_off, sharpens = (
            is_first & criteria.had_stopped & holds for holds in self._false_minimum(answer, found)
        )
        known = state._replace(first=first)
        signs, is_over = self._signs(known, solution, is_concave, levels_off | sharpens)
        verdict = finding._replace(is_over=is_over, signs=signs).verdict
        probe = xp.where(verdict == SOUND, self._probe(solution, n), 0)

        # Each row has a case and the coordinates that it blames. The first that holds is taken.
        errors, has_vanished = solution.errors(n), found.is_singular & ~is_first
        blamed = largest(solution.step / (xp.abs(point.x) + travel + errors))
        farthest = largest(first.step / errors, 0.5)
        cases = [
            (~is_first & first.is_singular, finding.blamed),
            (has_vanished & (verdict == Status.RUNAWAY), finding.blamed),
            (probe.any(), largest(probe / errors, 0.5)),
            (sharpens, largest(xp.minimum(solution.spread, travel))),
            (levels_off, largest(travel * answer.squares**0.5)),
            (has_vanished | (verdict == Status.NOT_CONVERGED), farthest),
        ]
        for holds, culprits in reversed(cases):
            blamed = xp.where(holds, culprits, blamed)
        finding = xp.select(is_first, self._opened(state, finding, answer, solution), finding)
        finding = finding._replace(is_over=is_over & ~probe.any(), signs=signs, blamed=blamed)

        target = xp.where(probe.any(), point.x + probe, self.box.project(point.x + solution.step))
        moved = known._replace(
            points=state.points + 1,
            refinements=xp.int32(0),
            basis=self.init().basis,
            x=xp.where(first.is_singular, criteria.x0, target),
            probe=probe,
            last_value=point.value,
        )
        return moved, finding

    def _opened(
        self, state: State, finding: Finding, answer: Answer, solution: _Solution
    ) -> Finding:
        """With what only the estimate itself can show."""
        evidence, axis = self.criteria.evidence, solution.found.negative_axis
        # From a saddle, the way on is downhill along the negative curvature.
        downhill = xp.where(axis @ evidence.residual > 0, -axis, axis)
        downhill = xp.where(self._face(state).free, downhill, 0) * xp.sqrt(solution.point.magnitude)
        noise = CHANCE * solution.errors(evidence.settled_samples) + solution.rounding
        return finding._replace(
            step=solution.left + downhill,
            is_steep=self.criteria.is_steep(answer),
            is_loose=(xp.abs(solution.left) > noise).any(),
        )

    def _rounding(
        self, answer: Answer, basis: Basis, axes: Array, face: Face, errors: Array
    ) -> Array:
        """How far rounding alone may put each coordinate from the minimum."""
        criteria, grad, inverse = self.criteria, answer.accurate_grad, axes @ axes.T
        rounding = criteria.rounding_distance(basis.scales()) * xp.norm(axes, axis=1)
        rounding = xp.minimum(rounding, self.eps**0.5 * xp.abs(criteria.x).max())
        rounding = rounding + least_curvature(self.eps) ** 0.5 * xp.abs(criteria.travel)
        # Nearly collinear columns magnify the rounding of the gradient's sums. No method can do
        # better than that, so it is no fault while it is small beside the errors.
        by_sums = ROUNDINGS * self.eps * xp.norm(inverse * xp.sqrt(answer.squares), axis=1)
        rounding = rounding + xp.fmin(by_sums, MOST_ROUNDING * errors)
        if not self.box.has_constraints:
            return rounding
        # What the constraints balance cancels in the gradient, but its rounding stays.
        balanced = xp.where(face.is_tied, grad, 0) - face.reduced(grad, basis.scales())
        return rounding + 2 * ROUNDINGS * self.eps * xp.abs(inverse) @ xp.abs(balanced)

    def _probe(self, solution: _Solution, n: Array) -> Array:
        """A step downhill along the axis whose slope is largest beside its noise.

        It is zero if the feasible set ends first. Along one axis, H is 1.
        """
        (x, _, _, grad), found, axes = solution.point, solution.found, solution.axes
        # An axis that lies across the active constraints has only rounding left along them.
        lengths = xp.norm(found.basis.coordinates(axes.T), axis=1)
        axes = xp.where(lengths**2 > 0.5 / x.size, axes / lengths, 0)
        slopes, noise = grad @ axes, xp.maximum(found.noise, self.eps * found.noise.max())
        k = xp.argmax(xp.nan_to_num(slopes**2 / noise))
        # It goes at least part of a standard error, so that the change outweighs rounding.
        least = SLIGHT * xp.sqrt(noise[k] / n).astype(x.dtype)
        least = xp.maximum(least, self.criteria.rounding_distance(found.basis.scales()))
        step = -xp.sign(slopes[k]) * (_PROBED_STEPS * xp.abs(slopes[k]) + least) * axes[:, k]
        return xp.where(self.box.contains(x + step) & xp.isfinite(step).all(), step, 0)

    def _false_minimum(self, answer: Answer, found: Whitened) -> tuple[Array, Array]:
        """Two ways in which rounding makes a minimum, far out toward one at infinity.

        The loss has levelled off; or it has sharpened until its noise is theta's own rounding.
        Either way the curvature here is nothing like what would explain the fall from theta0.
        """
        criteria, point, (beyond, at_start) = self.criteria, answer.point, answer.values[:2]
        travel, rounding = criteria.travel, point.rounding(self.eps)
        fall, by_curvature = at_start - point.value, xp.sum(found.basis.coordinates(travel) ** 2)
        levels_off = by_curvature + xp.abs(point.grad @ travel) < NEGLIGIBLE * fall
        levels_off = (
            levels_off & (beyond <= point.value + rounding) & (NEGLIGIBLE * fall > rounding)
        )
        further = answer.query.values.points[0]  # type: ignore[union-attr]
        levels_off = levels_off & (self.box.overshoot(criteria.x + travel, further) == 0).all()
        blur = criteria.rounding_distance(found.basis.scales())
        is_rounding = blur > MOST_ROUNDING * xp.sqrt(found.noise.mean())
        return levels_off, is_rounding & (fall > 0) & (fall < self.eps * by_curvature)
