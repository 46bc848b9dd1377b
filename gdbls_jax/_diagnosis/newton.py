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
from gdbls_jax._core.box import Face
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.criteria import LOOSE_IN_ERRORS, Criteria, Finding, largest
from gdbls_jax._diagnosis.verdict import SOUND, Sign, signs_of
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query, Values
from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, Whitened, whiten
from gdbls_jax._preconditioners.finite_differences import better_widths, denoised
from gdbls_jax._preconditioners.shrinkage import SampleMatrices, has_no_curvature

_MOST_POINTS = 8
_MOST_ROUNDING = 0.05  # standard errors
# The probe goes so many steps, which passes even a very flat minimum, and at least this share of a
# standard error, which outweighs rounding.
_PROBED_STEPS, _LEAST_PROBE = 16, 0.25


class _AtEstimate(NamedTuple):
    """What was found at the first point, which is the estimate itself."""

    falls_further: Array  # by more than the curved directions can account for
    step: Array  # Newton's, on the check's samples
    basis: Basis
    is_far: Array
    is_singular: Array


class State(NamedTuple):
    points: Array  # visited so far
    refinements: Array  # of the basis, at this point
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
        return State(
            none,
            none,
            first,
            widths,
            is_narrow,
            x,
            xp.zeros_like(x),
            xp.zeros((), x.dtype),
            at_estimate,
        )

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
        at_point = whitened._replace(is_singular=is_singular)
        moved, judged = self._judge(
            state, finding, answer, face, at_point, whitened.is_indefinite | ~is_finite
        )
        blamed = xp.where(
            (state.points == 0) & is_singular, is_unused | whitened.collinear, judged.blamed
        )
        judged = judged._replace(blamed=blamed)
        return xp.cond(
            refines,
            lambda: (refined, finding),
            lambda: with_types_of((refined, finding), (moved, judged)),
        )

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

    def _judge(
        self,
        state: State,
        finding: Finding,
        answer: Answer,
        face: Face,
        found: Whitened,
        is_concave: Array,
    ) -> tuple[State, Finding]:
        """The signs at this point, and the next point."""
        criteria, evidence, basis = self.criteria, self.criteria.evidence, found.basis
        point, travel = answer.point._replace(grad=answer.accurate_grad), xp.abs(criteria.travel)
        is_first, axes, n = state.points == 0, basis.conditioned(face), criteria.samples.approx()
        # `step` is for the check's samples, and `left` for all that the run has used.
        step, left = (
            self._newton_step(point.x, g, basis, face) for g in (point.grad, criteria.gradient_left)
        )
        # Where the curvature has all but vanished, rounding must not pass for a standard error.
        variances = axes**2 @ (found.noise - 8 * self.eps * found.noise.max())
        spread = xp.sqrt(xp.maximum(variances - basis.solve(point.grad, face) ** 2, 0))
        counts = n, evidence.settled_samples, xp.minimum(n, evidence.settled_samples)
        errors, settled, wider = (spread / xp.sqrt(k).astype(spread.dtype) for k in counts)
        rounding = self._rounding(answer, basis, axes, face, settled)

        # The distance from the estimate to the minimum.
        is_inexact = (xp.abs(left) > criteria.exact_in_errors * settled + rounding).any()
        is_loose = (xp.abs(left) > LOOSE_IN_ERRORS * settled + rounding).any()
        is_far = criteria.is_far(left, settled, evidence.is_strict)
        # A stream's gradient is a mean along its path, so it is only a reason to use all samples.
        is_far = is_far & (~evidence.is_streamed | criteria.is_subsample)
        is_flat, is_steep = found.is_singular & ~is_concave, criteria.is_steep(answer)
        is_far = xp.where(evidence.is_exact, is_inexact, is_far)
        falls = answer.values[0] < point.value + point.grad @ step - point.rounding(self.eps)
        here = _AtEstimate(falls, step, basis, is_far, is_flat)
        first = xp.cond(is_first, lambda: here, lambda: state.first)

        # Whether Newton's method has converged at this point.
        small = 0.03 * errors + 0.05 * xp.abs(first.step)
        small = xp.minimum(small, xp.where(is_first, 0.01 * travel, xp.inf))
        # Across bends Newton's steps never vanish, but toward infinity they exceed a whole error.
        small = xp.where(criteria.takes_differences, errors / 2, small) + 1e-4 * xp.abs(point.x)
        small = small + xp.where(evidence.is_exact, rounding, criteria.resolution)
        has_arrived = ~found.is_singular & (xp.abs(step) <= small).all()
        has_risen = ~is_first & ~(point.value <= state.last_value + 10 * point.rounding(self.eps))
        # A few outlying gradients can inflate the errors at the estimate, but not at the minimum.
        is_far = first.is_far | criteria.is_far(point.x + step - criteria.x, wider, False)
        levels_off, sharpens = (
            is_first & criteria.had_stopped & s for s in self._false_minimum(answer, found)
        )
        if_curved = {
            Sign.ROUNDING: levels_off | sharpens,
            Sign.CONCAVE: is_concave,
            Sign.REFUTED: has_risen & ~has_arrived,
            Sign.STEPS_PERSIST: ~has_arrived & (found.is_singular | (state.points >= 2)),
            Sign.FAR: is_far,
        }
        if_flat = {
            Sign.FLAT: True,
            Sign.WAS_CURVED: ~found.is_singular & ~is_concave,
            Sign.FALLS_ON: first.falls_further,
        }
        signs = xp.where(first.is_singular, signs_of(if_flat), signs_of(if_curved))
        is_over = has_arrived | has_risen | is_concave | found.is_singular | levels_off | sharpens
        is_over = xp.where(
            first.is_singular, ~is_first, is_over | (state.points + 1 >= _MOST_POINTS)
        )
        verdict = finding._replace(is_over=is_over, signs=signs).verdict
        probe = xp.where(verdict == SOUND, self._probe(point.x, point.grad, axes, found, n), 0)

        # What still moves after the first step is what runs away.
        moving = largest(step / (xp.abs(point.x) + travel + errors), 0.1)
        is_moving = (verdict != Status.NOT_CONVERGED) & (is_first | ~found.is_singular)
        blamed = xp.where(is_moving, moving, largest(first.step / errors, 0.5))
        blamed = xp.where(levels_off, largest(travel * answer.squares**0.5, 0.1), blamed)
        blamed = xp.where(sharpens, largest(xp.minimum(spread, travel), 0.1), blamed)
        blamed = xp.where(probe.any(), largest(probe / errors, 0.5), blamed)
        keeps_blame = first.is_singular | (found.is_singular & (verdict == Status.RUNAWAY))
        # From a saddle, the way on is downhill along the negative curvature.
        downhill = (
            xp.where(found.negative_axis @ evidence.residual > 0, -1, 1) * found.negative_axis
        )
        onward = left + xp.where(face.free, downhill, 0) * xp.sqrt(point.magnitude)
        target = xp.where(probe.any(), point.x + probe, self.box.project(point.x + step))
        moved = self.init()._replace(
            points=state.points + 1,
            widths=state.widths,
            is_narrow=state.is_narrow,
            x=xp.where(first.is_singular, criteria.x0, target),
            probe=probe,
            last_value=point.value,
            first=first,
        )
        return moved, finding._replace(
            is_over=is_over & ~probe.any(),
            signs=signs,
            step=xp.where(is_first, onward, finding.step),
            blamed=xp.where(~is_first & keeps_blame, finding.blamed, blamed),
            is_steep=xp.where(is_first, is_steep, finding.is_steep),
            is_loose=xp.where(is_first, is_loose, finding.is_loose),
        )

    def _rounding(
        self, answer: Answer, basis: Basis, axes: Array, face: Face, errors: Array
    ) -> Array:
        """How far rounding alone may put each coordinate from the minimum."""
        criteria, grad, inverse = self.criteria, answer.accurate_grad, axes @ axes.T
        rounding = criteria.rounding_distance(basis.scales()) * xp.norm(axes, axis=1)
        rounding = xp.minimum(rounding, self.eps**0.5 * xp.abs(criteria.x).max())
        rounding = rounding + max(8 * self.eps, 1e-11) * xp.abs(criteria.travel)
        # Nearly collinear columns magnify the rounding of the gradient's sums. No method can do
        # better than that, so it is no fault while it is small beside the errors.
        by_sums = 8 * self.eps * xp.norm(inverse * xp.sqrt(answer.squares), axis=1)
        rounding = rounding + xp.fmin(by_sums, _MOST_ROUNDING * errors)
        if not self.box.has_constraints:
            return rounding
        # What the constraints balance cancels in the gradient, but its rounding stays.
        balanced = xp.where(face.is_tied, grad, 0) - face.reduced(grad, basis.scales())
        return rounding + 16 * self.eps * xp.abs(inverse) @ xp.abs(balanced)

    def _probe(self, x: Array, grad: Array, axes: Array, found: Whitened, n: Array) -> Array:
        """A step downhill along the axis whose slope is largest beside its noise.

        It is zero if the feasible set ends first. Along one axis, H is 1.
        """
        # An axis that lies across the active constraints has only rounding left along them.
        lengths = xp.norm(found.basis.coordinates(axes.T), axis=1)
        axes = xp.where(lengths**2 > 0.5 / x.size, axes / lengths, 0)
        slopes, noise = grad @ axes, xp.maximum(found.noise, self.eps * found.noise.max())
        k = xp.argmax(xp.nan_to_num(slopes**2 / noise))
        least = _LEAST_PROBE * xp.sqrt(noise[k] / n).astype(x.dtype)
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
        levels_off = by_curvature + xp.abs(point.grad @ travel) < 1e-3 * fall
        levels_off = levels_off & (beyond <= point.value + rounding) & (fall > 1e3 * rounding)
        levels_off = levels_off & (self.box.overshoot(criteria.x + travel) == 0).all()
        is_rounding = (
            criteria.rounding_distance(found.basis.scales()) ** 2 > 3e-3 * found.noise.mean()
        )
        return levels_off, is_rounding & (fall > 0) & (fall < self.eps * by_curvature)
