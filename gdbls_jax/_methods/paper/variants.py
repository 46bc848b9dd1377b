"""The two descents that the paper suggests in its conclusion, as changes to Algorithm 3.

Each goes to PROPOSAL to have the point `propose(run)` evaluated, and resumes in `judge`.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._methods.paper.algorithms import Algorithm3
from gdbls_jax._methods.paper.descent import LINE_10, PROPOSAL, Descent, Trials
from gdbls_jax._objective.query import Point


class Momentum(NamedTuple):
    landed: Array  # The line search before this one ended here.
    streak: Array  # There have been so many line searches since the last restart.
    first_trial: Array


class Nesterov(Algorithm3):
    """After search k lands at x_k, move on to x_k + k / (k + 3) (x_k - x_(k-1)).

    If F_n is higher there, stay at x_k and restart at k = 1. A search starts one notch above
    the step that passed last, since momentum needs steps that change slowly.
    """

    proposes = True

    def blank_memory(self, here: Point) -> Momentum:
        return Momentum(here.x, xp.zeros((), here.x.dtype), xp.zeros((), xp.int32))

    def first_trial(self, run: Descent) -> Array:
        return run.memory.first_trial

    def after_step(self, run: Descent, origin: Point, trials: Trials) -> Descent:
        landed = xp.where(run.memory.streak == 0, origin.x, run.memory.landed)
        memory = Momentum(landed, run.memory.streak + 1, xp.maximum(trials.number - 1, 0))
        return run._replace(memory=memory).require(self.stage.value_price).go_to(PROPOSAL)

    def propose(self, run: Descent) -> Array:
        x, memory = run.here.x, run.memory
        return x + memory.streak / (memory.streak + 3) * (x - memory.landed)

    def judge(self, run: Descent, proposal: Point) -> Descent:
        is_kept = proposal.is_finite() & (proposal.value <= run.here.value)
        streak = xp.where(is_kept, run.memory.streak, 0)
        run = run._replace(memory=run.memory._replace(landed=run.here.x, streak=streak))
        run = run.pay(self.stage.value_price).place(xp.select(is_kept, proposal, run.here))
        return run.pay(self.stage.grad_price).go_to(LINE_10)


class LastStep(NamedTuple):
    x: Array
    grad: Array
    step_size: Array
    growth: Array  # This is v_(k-1) / v_(k-2), or infinite after a line search.
    is_known: Array


class Adaptive(Algorithm3):
    """Malitsky and Mishchenko's step (arXiv:1910.09529), which needs no values.

    v_k = min(sqrt(1 + v_(k-1) / v_(k-2)) v_(k-1), |x_k - x_(k-1)| / (2 |G_k - G_(k-1)|)).
    Backtracking picks a stage's first step, and takes over after a non-finite one.
    """

    proposes = True

    def blank_memory(self, here: Point) -> LastStep:
        one = xp.ones((), here.x.dtype)
        return LastStep(here.x, here.grad, one, xp.inf * one, xp.asarray(False))

    def after_step(self, run: Descent, origin: Point, trials: Trials) -> Descent:
        memory = self.blank_memory(origin)
        memory = memory._replace(step_size=trials.step_size, is_known=xp.asarray(True))
        return super().after_step(run._replace(memory=memory), origin, trials)

    def next_step(self, run: Descent) -> Descent:
        proposes = run.require(self.stage.grad_price).go_to(PROPOSAL)
        return xp.select(run.memory.is_known, proposes, super().next_step(run))

    def propose(self, run: Descent) -> Array:
        return run.here.x - self._step_size(run) * run.here.grad

    def judge(self, run: Descent, proposal: Point) -> Descent:
        here, step_size = run.here, self._step_size(run)
        is_kept = proposal.is_finite() & (proposal.x != here.x).any()
        memory = LastStep(here.x, here.grad, step_size, step_size / run.memory.step_size, is_kept)
        run = run._replace(memory=memory).pay(self.stage.grad_price)
        kept, dropped = run.step_to(proposal, self.context.eps), run.pay(self.stage.value_price)
        return xp.select(is_kept, kept, dropped).go_to(LINE_10)

    def _step_size(self, run: Descent) -> Array:
        here, last = run.here, run.memory
        local = xp.norm(here.x - last.x) / (2 * xp.norm(here.grad - last.grad))
        step_size = xp.minimum(xp.sqrt(1 + last.growth) * last.step_size, local)
        return xp.where(xp.isfinite(step_size), step_size, last.step_size)


DESCENTS = {"backtracking": Algorithm3, "nesterov": Nesterov, "adaptive": Adaptive}
