"""The loop between a method and the objective, and the only place that charges the budget."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.in_place import either
from gdbls_jax._core.status import RUNNING
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Context, Plan, Reply, Report
from gdbls_jax._objective.query import Query
from gdbls_jax._objective.sums import Objective, Workspace
from gdbls_jax._results.result import History

_HISTORY_THETA_LIMIT = 1000
_SUPPORT_SHARPNESS = 1e4  # which coordinates are zero turns on far less than a standard error


class Progress(NamedTuple):
    """A run between two trips, alike on every device."""

    state: Any  # the method's
    spent: Count
    last_moving_stage: Array
    history: History


class Driver:
    """`objective` answers the queries. By default it is the one for a compiled loop."""

    def __init__(self, job: Job, plan: Plan, objective: Any = None) -> None:
        self.job, self.plan = job, plan
        self.objective = objective or Objective(job.loss, job.sweep(), job.box)

    def begin(self) -> Progress:
        state = self.plan.init(self.job.box.project(self.job.x0), self._context(ZERO))
        history = jax.tree.map(
            lambda entry: xp.zeros((self.plan.max_stages, *entry.shape), entry.dtype),
            self._history_row(self.plan.report(state), ZERO),
        )
        return Progress(state, ZERO, xp.zeros((), xp.int32), history)

    def empty_workspace(self, progress: Progress, room: Any = None) -> Workspace:
        query, _ = self.plan.ask(progress.state, self._context(ZERO))
        return self.objective.empty_workspace(query, room)

    def run(self, progress: Progress, workspace: Workspace, trips: Array | None = None) -> tuple:
        """To the end, or for about `trips` trips. One with moments counts as 1 + d."""

        def goes_on(carry: tuple) -> Array:
            is_running = self.plan.report(carry[0].state).status == RUNNING
            return is_running if trips is None else is_running & (carry[2] < trips)

        def trip(carry: tuple) -> tuple:
            progress, workspace, query = self.trip(*carry[:2])
            weight = xp.where(query.wants_moments(), 1 + query.x.size, 1).astype(xp.int32)
            return progress, workspace, None if trips is None else carry[2] + weight

        count = None if trips is None else xp.zeros_like(trips)
        return lax.while_loop(goes_on, trip, (progress, workspace, count))[:2]

    def trip(self, progress: Progress, workspace: Workspace) -> tuple[Progress, Workspace, Query]:
        before = self.plan.report(progress.state)
        context = self._context(progress.spent, before.allowance)
        query, price = self.plan.ask(progress.state, context)
        granted = price <= context.remaining
        answer, is_partial, workspace = self.objective.answer(query, granted, workspace)
        is_due = granted & xp.logical_not(is_partial)
        reply = Reply(granted, price.where(is_due, ZERO), answer)
        context = self._context(progress.spent + reply.paid, before.allowance)
        known = self.plan.digest(progress.state, reply, is_due, context)
        state = either(is_partial, lambda: known, lambda: self.plan.tell(known, reply, context))
        after = self.plan.report(state)
        spent = context.spent + (after.billed - before.billed)
        row = xp.maximum(after.stage - 1, 0)
        history = jax.tree.map(
            lambda rows, entry: xp.set_at(rows, row, entry),
            progress.history,
            self._history_row(after, spent),
        )
        has_moved = (after.point.x != before.point.x).any()
        last_moving_stage = xp.where(has_moved, after.stage, progress.last_moving_stage)
        return Progress(state, spent, last_moving_stage, history), workspace, query

    def _history_row(self, report: Report, spent: Count) -> History:
        x, value, _, grad = report.point
        return History(
            samples=report.samples,
            tolerance=report.tolerance,
            iterations=report.iterations,
            spent=spent,
            value=value,
            grad_norm=self.job.box.grad_norm(x, grad),
            theta=x if x.size <= _HISTORY_THETA_LIMIT * self.job.box.parts else None,
        )

    def _context(self, spent: Count, allowance: Count | None = None) -> Context:
        job = self.job
        remaining = (allowance or job.budget) - spent
        sharpness = job.repeats * (_SUPPORT_SHARPNESS if job.box.parts > 1 else 1)
        kinks = job.can_kink, job.handles_kinks
        return Context(job.box, spent, remaining, job.settings.eps, *kinks, sharpness)
