"""Decide whether an estimate can be trusted, whatever method gave it: the rules of every check.

A check works on samples that the run has used. It is outside the budget and never changes the
estimate. `dense` and `wide` differ only in how they find Newton's step.
"""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import chex
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.query import Answer, Query

SOUND = Status.CONVERGED

_EXACT_IN_ERRORS = 0.01
_FIRST_SAMPLES = 4096  # a fault seen on these is confirmed on all: a rare category may mimic one
# How long the Newton step that is left may be, in standard errors and against the distance
# travelled. The paper's tolerances leave a few errors to go, and more where there is little noise.
_FAR_IN_ERRORS, FAR_IN_TRAVEL = 10.0, 0.02
_BEFORE_HALFWAY_IN_ERRORS = 5.0
_STRICT_IN_ERRORS, _STRICT_IN_TRAVEL = 0.25, 1e-4


class Walk(NamedTuple):
    verdict: Array  # RUNNING until the check ends
    uses_all: Array  # samples
    is_screened: Array  # a stream's short check has passed it, so only the covariance has needs
    is_pressed: Array  # the gradient is far outside its noise, however short Newton's step is
    products: Array  # of one sample's Hessian with a vector, so far
    step: Array  # from the estimate, toward a minimum
    blamed: Array  # the coordinates involved in a fault
    notes: Any  # the check's own


class Check(abc.ABC):
    def __init__(self, job: Job, report: Report, spent: Count, remaining: Count) -> None:
        self.job, self.spent, self.remaining = job, spent, remaining
        self.report, self.box, self.eps = report, job.box, job.settings.eps
        self.allowance = spent.approx() / job.settings.cost.hvp  # in products
        self.exact_in_errors = _EXACT_IN_ERRORS / job.repeats**0.5
        self.x, self.x0 = report.point.x, job.box.project(job.x0)
        self.travel = self.x - self.x0
        self.pending = xp.where(report.is_streamed, report.point.grad, report.residual)
        self.free = self.box.free(self.x, report.point.grad)
        self.noise = 100 * self.eps * xp.max(xp.abs(self.x) + xp.abs(self.x0))

    def begin(self, uses_all: Array | bool = False) -> Walk:
        running, none = xp.full((), RUNNING, xp.int32), xp.zeros((), xp.float32)
        flags = xp.asarray(uses_all), xp.asarray(False), xp.asarray(False)
        step, blamed = xp.zeros_like(self.x), xp.zeros(self.x.size, bool)
        return Walk(running, *flags, none, step, blamed, self.blank_notes())

    @abc.abstractmethod
    def blank_notes(self) -> Any: ...

    @abc.abstractmethod
    def ask(self, walk: Walk) -> Query: ...

    @abc.abstractmethod
    def tell(self, walk: Walk, answer: Answer) -> Walk: ...

    @abc.abstractmethod
    def basis(self, walk: Walk) -> Basis:
        """The best that is known at the estimate."""

    def is_kinked(self, walk: Walk) -> Array:
        return xp.asarray(False)

    def widths(self, walk: Walk, samples: Count) -> Array | None:
        """For secants along that basis, on so many samples."""
        return None

    def outcome(self, walk: Walk) -> Report:
        """The method's report, after any steps that the run has paid the check for."""
        return self.report

    def price(self, walk: Walk) -> Count:
        return ZERO

    def stop(self, walk: Walk) -> Count:
        first = self.report.samples.minimum(Count.of(max(_FIRST_SAMPLES, 20 * self.x.size)))
        return self.report.samples.where(walk.uses_all, first)

    def status(self, walk: Walk) -> Array:
        """The method's status, or the fault that it missed; RUNNING if that is not yet known."""
        claimed = self.outcome(walk).status
        is_stuck = (walk.verdict == Status.NOT_CONVERGED) & (
            self.outcome(walk).point.x == self.x0
        ).all()
        verdict = xp.where(is_stuck, int(Status.NO_PROGRESS), walk.verdict)
        return xp.where((claimed > SOUND) | (verdict == SOUND), claimed, verdict)

    def beyond(self) -> Array:
        """As far again. A loss that is lower there has not stopped falling."""
        return self.box.project(self.x + self.travel)[None]

    def is_far(self, step: Array, errors: Array, strict: Array | bool) -> Array:
        step, travel = xp.maximum(xp.abs(step) - self.noise, 0), xp.abs(self.travel)
        is_off = (step > _STRICT_IN_ERRORS * errors + _STRICT_IN_TRAVEL * travel).any()
        share = xp.norm(step) / xp.norm(travel)
        limit = xp.where(share > 1, _BEFORE_HALFWAY_IN_ERRORS, _FAR_IN_ERRORS)
        is_far = (share > FAR_IN_TRAVEL) & (step > limit * errors).any()
        return is_far | (strict & is_off)

    def blur(self, scales: Array) -> Array:
        """How far rounding alone can move the minimiser, as a length in the Hessian's metric."""
        return max(4 * self.eps, 1e-13) * xp.norm(scales * self.x)

    def scores_high(self, answer: Answer) -> Array:
        """Whether some coordinate of the gradient is far outside its own sampling noise."""
        squares = answer.squares
        variances = (squares - answer.point.grad**2) / self.report.settled.astype(squares.dtype)
        return (self.free & (self.report.residual**2 > _FAR_IN_ERRORS**2 * variances)).any()


def first_true(*cases: tuple[Array, Any], otherwise: Any) -> Array:
    verdict = xp.asarray(otherwise, xp.int32)
    for holds, status in reversed(cases):
        chex.assert_type(holds, bool)  # `~` of a Python bool is an integer, and always true
        verdict = xp.where(holds, xp.asarray(status, xp.int32), verdict)
    return verdict


def largest(sizes: Array, share: float) -> Array:
    sizes = xp.nan_to_num(xp.abs(sizes))
    return sizes > share * sizes.max()
