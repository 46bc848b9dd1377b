"""A whole solve as one plan: the method, then the audit, then the covariance's moments.

Sharing the driver's loop means that the sampler and the loss are compiled once, not three times.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis import covariance
from gdbls_jax._diagnosis.audit import Check, Walk
from gdbls_jax._diagnosis.dense import DenseCheck
from gdbls_jax._diagnosis.wide import WideCheck
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Context, Reply, Report, Resumable
from gdbls_jax._objective.bad_row import find_bad_row
from gdbls_jax._objective.query import Answer, Query, zero_sums
from gdbls_jax._objective.sums import Workspace
from gdbls_jax._results.result import Details, Result
from gdbls_jax._run.driver import Driver, Progress

_SOLVING, _AUDITING, _MEASURING, _DONE = range(4)


class State(NamedTuple):
    phase: Array
    method: Any
    walk: Walk
    billed: Count  # for the checks whose step the method took
    sums: Array  # first-order, from the covariance's pass; its moments stay in the workspace


class Pipeline:
    def __init__(self, job: Job) -> None:
        self.job, self.method, self.max_stages = job, job.plan, job.plan.max_stages

    def init(self, x: Array, context: Context) -> State:
        method, sums = self.method.init(x, context), zero_sums(Query(x, ZERO, ZERO))
        return State(jnp.int32(_SOLVING), method, self.check(method).begin(), ZERO, sums)

    def check(self, method: Any, spent: Count = ZERO) -> Check:
        kind = DenseCheck if self.job.settings.dense_check else WideCheck
        return kind(self.job, self.method.report(method), spent)

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        check, (query, price) = self.check(state.method), self.method.ask(state.method, context)
        query = query.where(state.phase == _SOLVING, check.ask(state.walk))
        if self.job.settings.covariance:
            moments = covariance.moments_query(self.job, check.report, check.basis(state.walk))
            query = query.where(state.phase != _MEASURING, moments)
        return query, price.where(state.phase == _SOLVING, ZERO)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        is_due &= state.phase == _SOLVING
        return state._replace(method=self.method.digest(state.method, reply, is_due, context))

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        def solve() -> State:
            method = self.method.tell(state.method, reply, context)
            status = self.method.report(method).status
            phase = jnp.where(status > Status.CONVERGED, _DONE, _AUDITING)
            phase = jnp.where(status == RUNNING, _SOLVING, phase)
            return state._replace(phase=phase.astype(jnp.int32), method=method)

        def measure() -> State:
            sums = reply.answer.first_order[: state.sums.size]
            return state._replace(phase=jnp.int32(_DONE), sums=sums)

        steps = [solve, lambda: self._audit(state, reply.answer, context), measure]
        return lax.switch(state.phase, steps if self.job.settings.covariance else steps[:2])

    def _audit(self, state: State, answer: Answer, context: Context) -> State:
        check = self.check(state.method, self.job.budget - context.remaining)
        walk = check.tell(state.walk, answer)
        is_partial, resumes = check.stop(walk) < check.report.samples, jnp.asarray(False)
        if isinstance(self.method, Resumable):
            # A method that is wrong to think itself exact may go on from the check's step, and then
            # pays for it. Only once is a fault on a subsample reason enough.
            price = Count.floor(walk.products) * self.job.settings.cost.hvp
            is_short = (walk.verdict == Status.NOT_CONVERGED) & (
                ~is_partial | (state.billed <= ZERO)
            )
            is_short |= (walk.verdict == Status.RUNAWAY) & ~is_partial
            offers = is_short & check.report.is_exact & (price + price <= context.remaining)
            method = self.method.resume(state.method, walk.step, offers, context)
            resumes = self.method.report(method).status == RUNNING
            state = state._replace(method=method, billed=state.billed + price.where(resumes, ZERO))
        confirms = (walk.verdict > Status.CONVERGED) & is_partial & ~resumes
        walk = optax.tree.where(resumes | confirms, check.begin(walk.uses_all | confirms), walk)
        phase = jnp.where(covariance.is_meaningful(self.job, walk.verdict), _MEASURING, _DONE)
        phase = jnp.where(resumes, _SOLVING, jnp.where(walk.verdict == RUNNING, _AUDITING, phase))
        return state._replace(phase=phase.astype(jnp.int32), walk=walk)

    def report(self, state: State) -> Report:
        check = self.check(state.method)
        status = jnp.where(state.phase == _DONE, check.status(state.walk), RUNNING)
        return check.report._replace(status=status, billed=check.report.billed + state.billed)


def make_driver(job: Job) -> Driver:
    return Driver(job, Pipeline(job))


def finish(job: Job, progress: Progress, workspace: Workspace) -> Result:
    settings, report = job.settings, Pipeline(job).report(progress.state)
    status = jnp.where(report.status == RUNNING, int(Status.INTERRUPTED), report.status)
    bad_row = find_bad_row(
        job.loss, job.sweep(), report.point.x, report.samples, report.status == Status.NONFINITE
    )
    status = jnp.where(bad_row >= 0, int(Status.NONFINITE), status)
    inference = None
    if settings.covariance:
        basis = Pipeline(job).check(progress.state.method).basis(progress.state.walk)
        query = covariance.moments_query(job, report, basis)
        answer = Answer(query, progress.state.sums, workspace.moments, job.sweep().over_devices)
        inference, status = covariance.infer(job, report, status, answer, basis)
    x, value, magnitude, grad = report.point
    # A run that never had a finite value must not report the zeros that it started from.
    is_known = (magnitude > 0) | (status <= Status.CONVERGED)
    value, norm = (jnp.where(is_known, v, jnp.nan) for v in (value, job.box.grad_norm(x, grad)))
    return Result(
        settings.layout.unflatten(x),
        value,
        report.stage,
        progress.last_moving_stage,
        Details(status, bad_row, progress.spent, report.samples, norm, progress.history, inference),
        settings.layout,
        settings.heavy_tails,
    )
