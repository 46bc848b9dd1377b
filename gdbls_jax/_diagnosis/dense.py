"""The check for few parameters: a few Newton steps from the estimate, with whole Hessians.

Without an invertible Hessian at the estimate, the second and last visit is to theta0.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import REFINEMENTS, Basis, Spectrum, diagonalise
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis.audit import SOUND, Check, Walk, first_true, largest
from gdbls_jax._methods.moments import Moments, has_no_curvature
from gdbls_jax._objective.query import Answer, Query

_VISITS = 8


class _Findings(NamedTuple):
    """What the first visit, at the estimate itself, has found."""

    falls_further: Array  # by more than the curved directions can account for
    step: Array  # Newton's, on the check's samples
    basis: Basis
    is_far: Array
    is_singular: Array


class _Notes(NamedTuple):
    visit: Array
    refinements: Array  # of the basis, on this visit
    basis: Basis
    x: Array
    value: Array
    seen: _Findings


class DenseCheck(Check):
    def blank_notes(self) -> _Notes:
        x, none, no = self.x, xp.zeros((), xp.int32), xp.asarray(False)
        zero, basis = xp.zeros((), x.dtype), Basis.diagonal(xp.ones_like(x))
        known = self.report.basis
        known = basis if known is None or known.axes.ndim == 1 else known
        return _Notes(none, none, basis, x, zero, _Findings(no, x, known, no, no))

    def basis(self, walk: Walk) -> Basis:
        return walk.notes.seen.basis

    def ask(self, walk: Walk) -> Query:
        notes, stop, yes = walk.notes, self.stop(walk), xp.asarray(True)
        return Query(
            xp.where(notes.visit == 0, self.x, notes.x),
            ZERO,
            stop,
            probes=xp.concatenate([self.beyond(), self.x0[None]]),
            num_probes=xp.where(notes.visit == 0, xp.where(self._has_rested(), 2, 1), 0).astype(
                xp.int32
            ),
            squares=yes,
            scatter=yes,
            hessian_stop=stop,
            axes=notes.basis.restricted(self._free(notes)),
        )

    def tell(self, walk: Walk, answer: Answer) -> Walk:
        notes, free, moments = walk.notes, self._free(walk.notes), Moments.of(answer)
        walk = walk._replace(products=walk.products + self.stop(walk).approx() * float(free.size))
        is_level = free & has_no_curvature(answer)
        moments = moments.pinned(notes.basis, is_level | ~free, answer.squares)
        stand_in = xp.where(free, 0, xp.where(answer.squares > 0, answer.squares, 1))
        scatter = moments.scatter + notes.basis.express(stand_in)
        found = diagonalise(
            notes.basis, moments.hessian, scatter, answer.squares, notes.refinements == 0, self.eps
        )
        is_finite = xp.isfinite(moments.hessians).all()
        refines = ~found.is_resolved & (notes.refinements < REFINEMENTS) & is_finite
        refined = notes._replace(refinements=notes.refinements + 1, basis=found.basis)
        is_singular = found.is_singular | ~found.is_resolved | is_level.any()
        judged = self._judge(walk, answer, found._replace(is_singular=is_singular), ~is_finite)
        is_flat = (
            is_level | found._replace(is_singular=found.is_singular | ~found.is_resolved).collinear
        )
        blamed = xp.where((notes.visit == 0) & is_singular, is_flat, judged.blamed)
        judged = judged._replace(blamed=blamed)
        return xp.choose(refines, walk._replace(notes=refined), judged)

    def _free(self, notes: _Notes) -> Array:
        is_on_bound = self.box.touches(notes.x) & (notes.visit > 0) & ~notes.seen.is_singular
        return xp.where(is_on_bound, False, self.free)

    def _newton(self, x: Array, grad: Array, basis: Basis, free: Array) -> Array:
        step = -basis.solve(grad, free)
        if self.box.lower is None:
            return step
        inside = self.box.newton(x, xp.where(free, grad, 0), basis.dual @ basis.dual.T) - x
        return xp.where((self.box.project(x + step) == x + step).all(), step, inside)

    def _has_rested(self) -> Array:
        return xp.logical_or(self.report.is_exact, self.report.strict)

    def _limits(self, answer: Answer, found: Spectrum) -> tuple[Array, Array]:
        """Two ways in which rounding makes a false minimum, far out toward one at infinity.

        The loss has levelled off; or it has sharpened until its noise is theta's own rounding.
        Either way the curvature here is nothing like what would explain the fall from theta0.
        """
        point, (beyond, at_start) = answer.point, answer.probes[:2]
        fall, bend = at_start - point.value, xp.sum(found.basis.coordinates(self.travel) ** 2)
        rounding = point.rounding(self.eps)
        levels_off = bend + xp.abs(point.grad @ self.travel) < 1e-3 * fall
        levels_off = levels_off & (beyond <= point.value + rounding) & (fall > 1e3 * rounding)
        levels_off = levels_off & (self.beyond() == self.x + self.travel).all()
        is_rounding = self.blur(found.basis.scales()) ** 2 > 3e-3 * found.noise.mean()
        return levels_off, is_rounding & (fall > 0) & (fall < self.eps * bend)

    def _judge(self, walk: Walk, answer: Answer, found: Spectrum, is_broken: Array) -> Walk:
        notes, basis, report = walk.notes, found.basis, self.report
        point = answer.point._replace(grad=answer.careful_grad)
        is_first, free, n = notes.visit == 0, self._free(notes), self.stop(walk).approx()
        is_indefinite = found.is_indefinite | is_broken
        step, left = (self._newton(point.x, g, basis, free) for g in (point.grad, self.pending))
        squares = basis.restricted(free) ** 2
        # Where the curvature has all but vanished, rounding must not pass for a standard error.
        variances = squares @ (found.noise - 8 * self.eps * found.noise.max())
        spread = xp.sqrt(xp.maximum(variances - basis.solve(point.grad, free) ** 2, 0))

        def errors(samples: Array) -> Array:
            return spread / xp.sqrt(samples).astype(spread.dtype)

        blur = self.blur(basis.scales()) * xp.sqrt(squares.sum(axis=1))
        blur = xp.minimum(blur, self.eps**0.5 * xp.abs(self.x).max())
        blur = blur + max(8 * self.eps, 1e-11) * xp.abs(self.travel)
        is_off = (xp.abs(left) > self.exact_in_errors * errors(report.settled) + blur).any()
        is_far = self.is_far(left, errors(report.settled), report.strict)
        # A stream's gradient is a mean along its path, so it is only a reason to use all samples.
        is_far = is_far & (~report.is_streamed | (self.stop(walk) < report.samples))
        is_far = xp.where(report.is_exact, is_off, is_far)
        is_singular = found.is_singular & ~is_indefinite
        is_far = xp.where(is_singular, self.scores_high(answer), is_far)
        falls = answer.probes[0] < point.value + point.grad @ step - point.rounding(self.eps)
        first = _Findings(falls, step, basis, is_far, is_singular)
        seen = xp.choose(is_first, first, notes.seen)

        # Near a minimum Newton's steps collapse. Toward one at infinity they keep their length.
        negligible = 1e-4 * xp.abs(point.x) + xp.where(report.is_exact, blur, self.noise)
        small = xp.where(is_first, 0.01 * xp.abs(self.travel), xp.inf)
        small = xp.minimum(small, 0.03 * errors(n) + 0.05 * xp.abs(seen.step))
        has_arrived = ~found.is_singular & (xp.abs(step) <= negligible + small).all()
        has_risen = ~is_first & ~(point.value <= notes.value + 10 * point.rounding(self.eps))
        # A few wild gradients can inflate the errors at the estimate, but not at the minimum.
        errors_there = errors(xp.minimum(n, report.settled))
        is_far = seen.is_far | self.is_far(point.x + step - self.x, errors_there, strict=False)
        levels_off, sharpens = (
            is_first & self._has_rested() & end for end in self._limits(answer, found)
        )
        verdict = first_true(
            (levels_off | sharpens, Status.RUNAWAY),
            (
                is_indefinite | (has_risen & ~has_arrived) | (has_arrived & is_far),
                Status.NOT_CONVERGED,
            ),
            (has_arrived, SOUND),
            (found.is_singular | (notes.visit + 1 >= _VISITS), Status.RUNAWAY),
            otherwise=RUNNING,
        )
        looking_back = first_true(
            ((~found.is_singular & ~is_indefinite) | seen.falls_further, Status.RUNAWAY),
            otherwise=Status.NOT_IDENTIFIED,
        )
        verdict = xp.where(seen.is_singular, xp.where(is_first, RUNNING, looking_back), verdict)

        # From a saddle, the way on is downhill along the negative curvature.
        escape = found.escape * xp.where(found.escape @ report.residual > 0, -1, 1)
        onward = left + xp.where(free, escape, 0) * xp.sqrt(point.magnitude)
        target = xp.where(seen.is_singular, self.x0, self.box.project(point.x + step))
        notes = self.blank_notes()._replace(
            visit=notes.visit + 1, x=target, value=point.value, seen=seen
        )
        # What still moves after the first step is what runs away.
        onset = largest(step / (xp.abs(point.x) + xp.abs(self.travel) + errors(n)), 0.1)
        is_running = (verdict != Status.NOT_CONVERGED) & (is_first | ~found.is_singular)
        blamed = xp.where(is_running, onset, largest(seen.step / errors(n), 0.5))
        blamed = xp.where(levels_off, largest(self.travel * answer.squares**0.5, 0.1), blamed)
        blamed = xp.where(sharpens, largest(xp.minimum(spread, xp.abs(self.travel)), 0.1), blamed)
        keeps = ~is_first & (seen.is_singular | (found.is_singular & (verdict == Status.RUNAWAY)))
        return walk._replace(
            verdict=verdict,
            is_pressed=xp.where(is_first, self.scores_high(answer), walk.is_pressed),
            step=xp.where(is_first, onward, walk.step),
            blamed=xp.where(keeps, walk.blamed, blamed),
            notes=notes,
        )
