"""The check of a loss that can have kinks: look for one, and if there is none, check as usual.

Among kinks the gradient need not be small at a minimum, and Newton's steps never settle. So the
curvature is gauged from differences, and the bundle method finds how far the minimum is. A run
that claims to be exact pays for those steps, and keeps them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis.audit import SOUND, Check, Walk, first_true, largest
from gdbls_jax._diagnosis.gauge import Gauge
from gdbls_jax._methods.bundle import Bundle
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.query import Answer, Point, Query, in_phase

KINK_LIMIT = 256  # parameters; past it, kinks are noticed but their curvature is not measured
_FEELING, _SMOOTH, _GAUGING, _DESCENDING = range(4)
_RUNAWAY_BOLDNESS = 2.0**40


class _Descent(NamedTuple):
    gauge: Gauge
    bundle: Bundle
    steps: Array
    idle: Array  # since the last that brought progress
    least_gap: Array
    uses_all: Array
    is_kept: Array  # its steps are paid for, and move the estimate
    estimate: Point
    gauged_at: Array  # the value where the descent began
    is_proved: Array


class _Notes(NamedTuple):
    phase: Array
    is_kinked: Array
    smooth: Any  # the ordinary check's
    descent: Any  # None if theta is too wide


class KinkCheck(Check):
    def __init__(self, ordinary: Check) -> None:
        super().__init__(ordinary.job, ordinary.report, ordinary.spent, ordinary.remaining)
        self.ordinary, settings = ordinary, self.job.settings
        has_use = settings.dense_check or settings.covariance or self.job.source.rows is not None
        can_descend = has_use and self.x.size <= KINK_LIMIT * self.box.parts
        self.descends = can_descend and self.job.handles_kinks
        self.needs_rerun = can_descend and not self.descends  # if there turns out to be a kink
        self.pass_price = self.report.samples * (settings.cost.value + settings.cost.grad)

    def blank_notes(self) -> _Notes:
        no, none, point, descent = xp.asarray(False), xp.int32(0), self.report.point, None
        if self.descends:
            gauge = Gauge.begin(self.x)
            bundle, unknown = Bundle.at(point, gauge.basis), xp.full_like(point.value, xp.inf)
            descent = _Descent(gauge, bundle, none, none, unknown, no, no, point, unknown, no)
        return _Notes(none + _FEELING, no, self.ordinary.blank_notes(), descent)

    def is_kinked(self, walk: Walk) -> Array:
        return walk.notes.is_kinked

    def basis(self, walk: Walk) -> Basis:
        basis = self.ordinary.basis(self._inner(walk))
        if not self.descends:
            return basis
        basis = basis if basis.axes.ndim == 2 else Basis(*map(xp.diag, basis))
        return xp.choose(walk.notes.is_kinked, walk.notes.descent.gauge.frame, basis)

    def widths(self, walk: Walk, samples: Count) -> Array | None:
        if not self.descends:
            return None
        ratio = samples.approx(self.x.dtype) / super().stop(walk).approx(self.x.dtype)
        return xp.where(walk.notes.is_kinked, walk.notes.descent.gauge.for_more(ratio), 0)

    def outcome(self, walk: Walk) -> Report:
        if not self.descends:
            return self.report
        descent, report = walk.notes.descent, self.report
        point = xp.choose(walk.notes.is_kinked, descent.estimate, report.point)
        is_short = walk.notes.is_kinked & report.is_exact & ~descent.is_kept
        return report._replace(
            status=xp.where(is_short, int(Status.BUDGET_SPENT), report.status),
            point=point,
            residual=xp.where(descent.is_kept, 0, report.residual),
        )

    def price(self, walk: Walk) -> Count:
        if not self.descends:
            return ZERO
        is_paid = (walk.notes.phase == _DESCENDING) & walk.notes.descent.is_kept
        return self.pass_price.where(is_paid, ZERO)

    def ask(self, walk: Walk) -> Query:
        descent = walk.notes.descent

        def feel() -> Query:
            shift = signs(0, self.x.shape, self.x.dtype) * self._segment(self.x)
            ends = self.box.project(self.x + xp.stack([-shift, shift]))
            return Query(self.x, ZERO, self.stop(walk), ends=ends, feels=xp.asarray(True))

        def gauge() -> Query:
            query = Query(descent.estimate.x, ZERO, self.stop(walk), self.beyond(), xp.int32(1))
            return descent.gauge.ask(query, ~self.box.touches(query.x))

        askers = {_FEELING: feel, _SMOOTH: lambda: self.ordinary.ask(self._inner(walk))}
        if self.descends:
            askers[_GAUGING] = gauge
            askers[_DESCENDING] = lambda: Query(descent.bundle.trial, ZERO, self._stepped_on(walk))
        return in_phase(walk.notes.phase, askers)

    def tell(self, walk: Walk, answer: Answer) -> Walk:
        def feel() -> Walk:
            phase = xp.where(answer.has_kink & self.descends, _GAUGING, _SMOOTH).astype(xp.int32)
            notes = self.blank_notes()._replace(phase=phase, is_kinked=answer.has_kink)
            verdict = first_true(
                (answer.has_kink & self.needs_rerun, Status.INTERRUPTED),
                (walk.is_screened & (phase == _SMOOTH), SOUND),
                otherwise=RUNNING,
            )
            return walk._replace(verdict=verdict, notes=notes)

        def smooth() -> Walk:
            told = self.ordinary.tell(self._inner(walk), answer)
            return told._replace(notes=walk.notes._replace(smooth=told.notes))

        steps = [feel, smooth]
        if self.descends:
            steps = [
                *steps,
                lambda: self._gauge(walk, answer),
                lambda: self._descend(walk, answer.point),
            ]
        return xp.switch(walk.notes.phase, steps)

    def _inner(self, walk: Walk) -> Walk:
        return walk._replace(notes=walk.notes.smooth)

    def _stepped_on(self, walk: Walk) -> Count:
        return self.report.samples.where(walk.notes.descent.uses_all, self.stop(walk))

    def _segment(self, x: Array) -> Array:
        """How far around the estimate a kink matters, per coordinate."""
        basis = self.report.basis
        scales = xp.ones_like(self.x) if basis is None else basis.scales()
        own = 0.03 * xp.abs(x - self.x0) + 0.01 * xp.abs(x)
        common = xp.mean(own * scales)
        return xp.maximum(own, xp.where(common > 0, common, 1e-3) / scales)

    def _errors(self, gauge: Gauge, samples: Array) -> Array:
        return xp.sqrt(gauge.basis.axes**2 @ gauge.noise / samples.astype(self.x.dtype))

    def _gauge(self, walk: Walk, answer: Answer) -> Walk:
        descent, report, point = walk.notes.descent, self.report, answer.point
        gauge = descent.gauge.after(
            answer, ~self.box.touches(point.x), self._segment(point.x), self.eps
        )
        falls_further = answer.probes[0] < point.value - point.rounding(self.eps)
        verdict = first_true(
            (~gauge.is_done, RUNNING),
            (walk.is_screened | descent.is_proved, SOUND),
            (gauge.is_singular & falls_further & self.scores_high(answer), Status.RUNAWAY),
            (gauge.is_singular, Status.NOT_IDENTIFIED),
            otherwise=RUNNING,
        )
        left = gauge.basis.solve(self.pending, self.free)
        is_doubted = self.is_far(left, self._errors(gauge, report.settled), report.strict)
        starts = gauge.is_done & (verdict == RUNNING)
        started = descent._replace(
            bundle=descent.bundle._replace(trial=point.x),
            gauged_at=xp.full_like(point.value, xp.inf),
            uses_all=report.is_exact | report.strict | is_doubted,
            is_kept=report.is_exact & (self.pass_price <= self.remaining),
        )
        descent = xp.choose(starts, started, descent)._replace(gauge=gauge)
        phase = xp.where(starts, _DESCENDING, _GAUGING).astype(xp.int32)
        notes = walk.notes._replace(phase=phase, descent=descent)
        return walk._replace(
            verdict=verdict, step=xp.nan * walk.step, blamed=gauge.collinear, notes=notes
        )

    def _descend(self, walk: Walk, found: Point) -> Walk:
        descent, d, report = walk.notes.descent, self.x.size, self.report
        gauge, before, is_first = descent.gauge, descent.bundle, xp.isinf(descent.gauged_at)
        basis, n = gauge.basis, xp.minimum(self._stepped_on(walk).approx(), report.settled)
        bundle = xp.choose(
            is_first, Bundle.at(found, basis), before.after(found, basis, self.eps)
        ).aimed(basis, self.box)
        here, rounding = bundle.here, bundle.here.rounding(self.eps)
        halves = is_first | (bundle.gap < descent.least_gap / 2)
        gains = here.value < before.here.value - rounding
        descent = descent._replace(
            bundle=bundle,
            steps=descent.steps + 1,
            gauged_at=xp.where(is_first, found.value, descent.gauged_at),
            idle=xp.where(halves | gains, 0, descent.idle + 1),
            least_gap=xp.where(halves, bundle.gap, descent.least_gap),
            is_kept=descent.is_kept & (self.pass_price <= self.remaining),
            estimate=xp.choose(descent.is_kept, here, descent.estimate),
        )
        is_over = (descent.idle > 30 + 3 * d) | (descent.steps > 1000 + 100 * d)

        unit = gauge.noise.mean() / n.astype(rounding.dtype)
        allowed = xp.minimum(self.exact_in_errors**2 * unit, 1e-5 * here.magnitude)
        blur = rounding + 2 * self.eps * xp.abs(here.x) @ xp.sqrt(basis.dual**2 @ gauge.noise)
        is_exact = is_over & (descent.least_gap <= xp.maximum(allowed, blur))
        is_exact = is_exact | (bundle.gap <= allowed / 100)
        moved, errors = xp.abs(here.x - descent.estimate.x), self._errors(gauge, n)
        doubt = xp.sqrt(bundle.gap) * xp.norm(basis.axes, axis=1)
        is_near = ~self.is_far(moved + xp.where(is_over, 0, doubt), errors, report.strict)
        is_far = self.is_far(xp.maximum(moved - doubt, 0), errors, report.strict)
        verdict = first_true(
            ((bundle.boldness > _RUNAWAY_BOLDNESS) & gains, Status.RUNAWAY),
            (xp.where(descent.is_kept, is_exact, is_near), SOUND),
            (is_over | (is_far & ~descent.is_kept), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        # A proof is only as good as its curvature, which was gauged where the descent began.
        has_left = descent.gauged_at - here.value > xp.maximum(unit, 10 * blur)
        has_left = has_left & descent.is_kept & (descent.steps <= 1000 + 100 * d)
        is_proved = (verdict == SOUND) & ~has_left
        regauges = has_left & ((verdict == SOUND) | (verdict == Status.NOT_CONVERGED))
        regauges = regauges | is_proved & descent.is_kept & self.job.settings.covariance
        gauge = xp.choose(regauges, Gauge.begin(self.x), gauge)
        return walk._replace(
            verdict=xp.where(regauges, RUNNING, verdict),
            blamed=largest((here.x - self.x) / errors, 0.5),
            uses_all=walk.uses_all | (descent.uses_all & (verdict > SOUND)),
            notes=walk.notes._replace(
                phase=xp.where(regauges, _GAUGING, _DESCENDING).astype(xp.int32),
                descent=descent._replace(gauge=gauge, is_proved=is_proved),
            ),
        )
