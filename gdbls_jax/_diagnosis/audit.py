"""Decide whether an estimate can be trusted, whatever method gave it.

The check takes a few Newton steps from the estimate, on samples that the run has used. It is
outside the budget and never changes the estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.spectrum import Inverse, invert
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.query import Answer, Query

_FIRST_SAMPLES = 4096  # a fault seen on these is confirmed on all: a rare category may mimic one
_VISITS = 8
# How long the Newton step that is left may be, in standard errors and against the distance
# travelled. The paper's tolerances leave a few errors to go, and more where there is little noise.
_FAR_IN_ERRORS, _FAR_IN_TRAVEL = 10.0, 0.02
_BEFORE_HALFWAY_IN_ERRORS = 5.0
_STRICT_IN_ERRORS, _STRICT_IN_TRAVEL = 0.25, 1e-4
_SOUND = Status.CONVERGED


class _Findings(NamedTuple):
    """What the first visit, at the estimate itself, has found."""

    value: Array
    step: Array  # Newton's
    is_far: Array
    is_singular: Array
    is_kinked: Array  # no curvature, yet the gradients pin theta down, as for a median


class Walk(NamedTuple):
    verdict: Array  # RUNNING until the audit ends
    visit: Array
    uses_all: Array  # samples
    x: Array
    value: Array
    findings: _Findings

    @staticmethod
    def init(x: Array) -> Walk:
        zero, no, first = jnp.zeros((), x.dtype), jnp.asarray(False), jnp.zeros((), jnp.int32)
        return Walk(first + RUNNING, first, no, x, zero, _Findings(zero, x, no, no, no))


class Auditor:
    """Visits the estimate, then Newton's iterates from it.

    Without an invertible Hessian at the estimate, the second and last visit is to theta0.
    """

    def __init__(self, job: Job, report: Report) -> None:
        self.report, self.box = report, job.box
        self.eps, self.is_dense = job.settings.eps, job.settings.dense_audit
        self.x, self.x0 = report.point.x, job.box.project(job.x0)
        self.travel = self.x - self.x0
        self.free = self.box.free(self.x, report.point.grad)
        self.noise = 100 * self.eps * jnp.max(jnp.abs(self.x) + jnp.abs(self.x0))

    def ask(self, walk: Walk) -> Query:
        is_first, stop = walk.visit == 0, self._stop(walk)
        query = Query(
            jnp.where(is_first, self.x, walk.x),
            ZERO,
            stop,
            probes=self.box.project(self.x + self.travel)[None],
            num_probes=(~is_first & walk.findings.is_singular).astype(jnp.int32),
        )
        if self.is_dense:
            return query._replace(scatter=jnp.asarray(True), hessian_stop=stop)
        return query._replace(squares=is_first)

    def tell(self, walk: Walk, answer: Answer) -> Walk:
        judge = self._follow_newton if self.is_dense else self._skip_newton
        seen, target, verdict, is_regular = judge(walk, answer)
        falls_further = answer.probes[0] < seen.value - answer.point.rounding(self.eps)
        # Without curvature, distance is judged by how much of the first gradient is left.
        left, first = (
            self.box.grad_norm(self.x, g) for g in (self.report.residual, answer.point.grad)
        )
        looking_back = _first_true(
            (walk.visit == 0, RUNNING),
            (is_regular | falls_further, Status.RUNAWAY),
            (~seen.is_kinked, Status.NOT_IDENTIFIED),
            (seen.is_far & (left > _FAR_IN_TRAVEL * first), Status.NOT_CONVERGED),
            otherwise=_SOUND,
        )
        verdict = jnp.where(seen.is_singular, looking_back, verdict)
        again = (verdict > _SOUND) & (self._stop(walk) < self.report.samples)
        return Walk(
            verdict=jnp.where(again, RUNNING, verdict),
            visit=jnp.where(again, 0, walk.visit + 1),
            uses_all=walk.uses_all | again,
            x=jnp.where(seen.is_singular, self.x0, target),
            value=answer.point.value,
            findings=seen,
        )

    def status(self, walk: Walk) -> Array:
        """The method's status, or the fault that it missed; RUNNING if that is not yet known."""
        claimed = self.report.status
        is_stuck = (walk.verdict == Status.NOT_CONVERGED) & (self.x == self.x0).all()
        verdict = jnp.where(is_stuck, int(Status.NO_PROGRESS), walk.verdict)
        return jnp.where((claimed > _SOUND) | (verdict == _SOUND), claimed, verdict)

    def _stop(self, walk: Walk) -> Count:
        first = self.report.samples.minimum(Count.of(max(_FIRST_SAMPLES, 20 * self.x.size)))
        return self.report.samples.where(walk.uses_all, first)

    def _follow_newton(self, walk: Walk, answer: Answer) -> tuple:
        point, hessian, is_first = answer.point, answer.hessians.mean(axis=0), walk.visit == 0
        inverse, has_noise = invert(hessian, answer.scatter, self.free, self.eps)

        def solve(vector: Array, free: Array) -> Array:
            is_bounded = self.box.lower is not None
            return (Inverse.of(hessian, free, self.eps) if is_bounded else inverse).matrix @ vector

        target = self.box.newton(point.x, point.grad, hessian, solve)
        step, n = target - point.x, self._stop(walk).approx()
        spread = jnp.sqrt(jnp.maximum(jnp.diag(inverse.sandwich(answer.scatter, point.grad)), 0))

        def errors(samples: Array) -> Array:
            return spread / jnp.sqrt(samples).astype(spread.dtype)

        def find() -> _Findings:
            left = self.box.newton(point.x, self.report.residual, hessian, solve) - point.x
            is_far = self._is_far(left, errors(self.report.settled), self.report.strict)
            is_singular = inverse.is_singular & ~inverse.is_indefinite
            is_far = jnp.where(is_singular, self._scores_high(answer), is_far)
            return _Findings(point.value, step, is_far, is_singular, has_noise)

        seen = lax.cond(is_first, find, lambda: walk.findings)
        # Near a minimum Newton's steps collapse. Toward one at infinity they keep their length.
        negligible = 1e-4 * jnp.abs(point.x) + self.noise
        small = jnp.where(is_first, 0.01 * jnp.abs(self.travel), jnp.inf)
        small = jnp.minimum(small, 0.03 * errors(n) + 0.05 * jnp.abs(seen.step))
        has_arrived = ~inverse.is_singular & (jnp.abs(step) <= negligible + small).all()
        has_risen = ~is_first & ~(point.value <= walk.value + 10 * point.rounding(self.eps))
        # A few wild gradients can inflate the errors at the estimate, but not at the minimum.
        errors_there = errors(jnp.minimum(n, self.report.settled))
        is_far = seen.is_far | self._is_far(target - self.x, errors_there, strict=False)
        verdict = _first_true(
            (inverse.is_indefinite | (has_risen & ~has_arrived), Status.NOT_CONVERGED),
            (has_arrived & is_far, Status.NOT_CONVERGED),
            (has_arrived, _SOUND),
            (inverse.is_singular | (walk.visit + 1 >= _VISITS), Status.RUNAWAY),
            otherwise=RUNNING,
        )
        return seen, target, verdict, ~inverse.is_singular & ~inverse.is_indefinite

    def _skip_newton(self, walk: Walk, answer: Answer) -> tuple:
        yes = jnp.asarray(True)
        found = _Findings(answer.point.value, self.x, self._scores_high(answer), yes, yes)
        seen = lax.cond(walk.visit == 0, lambda: found, lambda: walk.findings)
        return seen, self.x0, walk.verdict, ~yes

    def _is_far(self, step: Array, errors: Array, strict: Array | bool) -> Array:
        step, travel = jnp.maximum(jnp.abs(step) - self.noise, 0), jnp.abs(self.travel)
        is_off = (step > _STRICT_IN_ERRORS * errors + _STRICT_IN_TRAVEL * travel).any()
        share = jnp.linalg.norm(step) / jnp.linalg.norm(travel)
        limit = jnp.where(share > 1, _BEFORE_HALFWAY_IN_ERRORS, _FAR_IN_ERRORS)
        is_far = (share > _FAR_IN_TRAVEL) & (step > limit * errors).any()
        return is_far | (strict & is_off)

    def _scores_high(self, answer: Answer) -> Array:
        """Whether some coordinate of the gradient is far outside its own sampling noise."""
        squares = jnp.diag(answer.scatter) if self.is_dense else answer.squares
        variances = (squares - answer.point.grad**2) / self.report.settled.astype(squares.dtype)
        return (self.free & (self.report.residual**2 > _FAR_IN_ERRORS**2 * variances)).any()


def _first_true(*cases: tuple[Array, int], otherwise: int) -> Array:
    verdict = jnp.asarray(int(otherwise), jnp.int32)
    for holds, status in reversed(cases):
        verdict = jnp.where(holds, int(status), verdict)
    return verdict
