"""A whole solve as one plan: the method, then the audit, then the covariance's moments.

Sharing the driver's loop means that the sampler and the loss are compiled once, not three times.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis import covariance, inquest, screen
from gdbls_jax._diagnosis.audit import SOUND, Check, Walk
from gdbls_jax._diagnosis.dense import DenseCheck
from gdbls_jax._diagnosis.kinked import KinkCheck
from gdbls_jax._diagnosis.wide import WideCheck
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Context, Reply, Report, Resumable
from gdbls_jax._objective.query import Answer, Query, in_phase, zero_sums
from gdbls_jax._run import precision

_SOLVING, _AUDITING, _MEASURING, _INQUIRING, _SCREENING, _DONE = range(6)
_REPRIEVES = 2  # near a true minimum, so many Newton steps leave nothing to doubt


class State(NamedTuple):
    phase: Array
    method: Any
    walk: Walk
    inquest: inquest.Inquest
    billed: Count  # for the checks whose step the method took
    reprieves: Array  # how often it has gone on after seeming to run away
    sums: Array  # first-order, from the covariance's pass; its moments stay in the workspace
    rounds: Any  # None without a precision

    @property
    def is_solving(self) -> Array:
        return self.phase == _SOLVING

    @property
    def is_done(self) -> Array:
        return self.phase == _DONE


class Pipeline:
    def __init__(self, job: Job) -> None:
        self.job, self.method, self.max_stages = job, job.plan, job.plan.max_stages
        self.screens = getattr(job.plan, "may_stream", False)

    def init(self, x: Array, context: Context) -> State:
        method, sums = self.method.init(x, context), zero_sums(Query(x, ZERO, ZERO))
        rounds = None if self.job.precision is None else precision.begin(self.job)
        walk = self.check(method).begin()
        return State(
            xp.int32(_SOLVING),
            method,
            walk,
            inquest.Inquest.begin(self.check(method)),
            ZERO,
            xp.int32(0),
            sums,
            rounds,
        )

    def check(self, method: Any, spent: Count = ZERO, remaining: Count = ZERO) -> Check:
        kind = DenseCheck if self.job.settings.dense_check else WideCheck
        check = kind(self.job, self.method.report(method), spent, remaining)
        return KinkCheck(check) if self.job.can_kink else check

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        def checking() -> tuple[Query, Count]:
            check = self.check(state.method)
            askers = {
                _AUDITING: lambda: check.ask(state.walk),
                _INQUIRING: lambda: state.inquest.ask(check),
            }
            if self.screens:
                askers[_SCREENING] = lambda: screen.ask(check)
            if self.job.settings.covariance:
                askers[_MEASURING] = lambda: covariance.moments_query(check, state.walk)
            price = check.price(state.walk).where(state.phase == _AUDITING, ZERO)
            return in_phase(state.phase, askers), price

        if xp.is_host:
            return self.method.ask(state.method, context) if state.is_solving else checking()
        (query, price), (other, fee) = self.method.ask(state.method, context), checking()
        return query.where(state.is_solving, other), price.where(state.is_solving, fee)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        is_due = is_due & (state.phase == _SOLVING)
        return state._replace(method=self.method.digest(state.method, reply, is_due, context))

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        job, answer = self.job, reply.answer

        def solve() -> State:
            method = self.method.tell(state.method, reply, context)
            if state.rounds is None:
                return self.after_method(state, method)
            before, after = (self.method.report(each) for each in (state.method, method))
            rounds = precision.shortened(state.rounds, before, after, context.spent)
            return self.after_method(state._replace(rounds=rounds), method)

        def measure() -> State:
            rounds = state.rounds
            if rounds is not None:
                check = self.check(state.method)
                inference = covariance.infer(check, state.walk, check.status(state.walk), answer)[0]
                rounds = precision.measured(job, rounds, inference)
            sums = answer.first_order[: state.sums.size]
            return state._replace(phase=xp.int32(_DONE), sums=sums, rounds=rounds)

        def screened() -> State:
            passes = screen.passes(self.check(state.method), answer)
            is_over = passes & (not (job.can_kink and job.settings.covariance))
            verdict = xp.where(is_over, SOUND, RUNNING).astype(xp.int32)
            return self._with_verdict(
                state, state.walk._replace(verdict=verdict, is_screened=passes)
            )

        def inquire() -> State:
            after, walk = state.inquest.tell(self.check(state.method), state.walk, answer)
            phase = xp.where(after.is_over, self._after_check(walk), _INQUIRING).astype(xp.int32)
            return state._replace(phase=phase, walk=walk, inquest=after)

        steps = [
            solve,
            lambda: self._audit(state, answer, context),
            measure if job.settings.covariance else lambda: state,
            inquire,
        ]
        after = xp.switch(state.phase, [*steps, screened] if self.screens else steps)
        if state.rounds is None:
            return after
        again = functools.partial(self._next_round, spent=context.spent)
        return xp.cond(after.phase == _DONE, again, lambda state: state, after)

    def after_method(self, state: State, method: Any) -> State:
        report = self.method.report(method)
        phase = xp.where(report.is_streamed, _SCREENING, _AUDITING)
        phase = xp.where(report.status > Status.CONVERGED, _DONE, phase)
        phase = xp.where(report.status == RUNNING, _SOLVING, phase).astype(xp.int32)
        # The check's blank notes hold the method's basis, which a screened run keeps.
        walk = self.check(method).begin(state.walk.uses_all) if self.screens else state.walk
        if self.job.can_kink and self.job.settings.hopes_smooth:
            phase = xp.where(report.has_met_kink, _DONE, phase)
        return state._replace(phase=phase, method=method, walk=walk)

    def _audit(self, state: State, answer: Answer, context: Context) -> State:
        check = self.check(state.method, context.spent, context.remaining)
        walk = check.tell(state.walk, answer)
        is_partial, resumes = check.stop(walk) < check.report.samples, xp.asarray(False)
        if isinstance(self.method, Resumable):
            # A method that is wrong to think itself exact may go on from the check's step, and then
            # pays for it. Only once is a fault on a subsample reason enough.
            price = Count.floor(walk.products) * self.job.settings.cost.hvp
            is_short = (walk.verdict == Status.NOT_CONVERGED) & (
                ~is_partial | (state.billed <= ZERO)
            )
            is_reprieved = (walk.verdict == Status.RUNAWAY) & ~is_partial
            is_short = is_short | is_reprieved & (state.reprieves < _REPRIEVES)
            offers = is_short & check.report.is_exact & (price + price <= context.remaining)
            method = self.method.resume(state.method, walk.step, offers, context)
            resumes = self.method.report(method).status == RUNNING
            state = state._replace(
                method=method,
                billed=state.billed + price.where(resumes, ZERO),
                reprieves=state.reprieves + is_reprieved.astype(xp.int32),
            )
        confirms = (walk.verdict > Status.CONVERGED) & is_partial & ~resumes
        confirms = confirms & (walk.verdict != Status.INTERRUPTED)
        walk = xp.choose(resumes | confirms, check.begin(walk.uses_all | confirms), walk)
        state = self._with_verdict(state, walk)
        return state._replace(phase=xp.where(resumes, _SOLVING, state.phase))

    def _with_verdict(self, state: State, walk: Walk) -> State:
        phase = xp.where(
            inquest.is_due(self.check(state.method), walk), _INQUIRING, self._after_check(walk)
        )
        phase = xp.where(walk.verdict == RUNNING, _AUDITING, phase)
        return state._replace(
            phase=phase.astype(xp.int32),
            walk=walk,
            inquest=inquest.Inquest.begin(self.check(state.method)),
        )

    def _after_check(self, walk: Walk) -> Array:
        return xp.where(covariance.is_meaningful(self.job, walk.verdict), _MEASURING, _DONE)

    def _next_round(self, state: State, spent: Count) -> State:
        status = self.report(state).status
        rounds, method = precision.extended(self.job, state.rounds, state.method, status, spent)
        walk = self.check(method).begin()
        again = state._replace(phase=xp.int32(_SOLVING), method=method, walk=walk, rounds=rounds)
        return xp.choose(self.method.report(method).status == RUNNING, again, state)

    def report(self, state: State) -> Report:
        check = self.check(state.method)
        status = check.status(state.walk)
        if self.job.can_kink and self.job.settings.hopes_smooth:
            status = xp.where(check.report.has_met_kink, int(Status.INTERRUPTED), status)
        status = xp.where(state.phase == _DONE, status, RUNNING)
        allowance, billed = state.rounds and state.rounds.allowance, check.report.billed
        return check.outcome(state.walk)._replace(
            status=status, allowance=allowance, billed=billed + state.billed
        )
