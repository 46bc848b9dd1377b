"""The loop between a method and the objective, and the only place that charges the budget."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Context, Plan, Reply
from gdbls_jax._objective.query import Answer, Query, zero_sums
from gdbls_jax._objective.sums import Objective, Workspace
from gdbls_jax._objective.sweep import Tally
from gdbls_jax._results.result import History

# A long evaluation takes several trips, so that a host loop can stop between any two.
_CHUNKS_PER_TRIP, _LEAST_SAMPLES_PER_TRIP = 64, 2**16
_HISTORY_THETA_LIMIT = 1000
_SUPPORT_SHARPNESS = 1e4  # which coordinates are zero turns on far less than a standard error


class Progress(NamedTuple):
    """A run between two trips, alike on every device."""

    state: Any  # the method's
    spent: Count
    evaluated: Count  # samples of the current query that earlier trips have summed
    tally: Tally
    last_moving_stage: Array
    history: History


class Driver:
    def __init__(self, job: Job, plan: Plan) -> None:
        self.job, self.plan, self.objective = job, plan, Objective(job.loss, job.sweep(), job.box)

    def start(self, room: Any = None) -> tuple[Progress, Workspace]:
        """`room` is memory for the cache, with any contents."""
        state = self.plan.init(self.job.box.project(self.job.x0), self._context(ZERO))
        query, _ = self.plan.ask(state, self._context(ZERO))
        history = jax.tree.map(
            lambda entry: jnp.zeros((self.plan.max_stages, *entry.shape), entry.dtype),
            self._history_row(state, ZERO),
        )
        tally, stage = Tally.zeros_like(zero_sums(query)), jnp.zeros((), jnp.int32)
        progress = Progress(state, ZERO, ZERO, tally, stage, history)
        return progress, self.objective.empty_workspace(query, room)

    def run(self, progress: Progress, workspace: Workspace, trips: Array | None = None) -> tuple:
        """To the end, or for about `trips` trips. One with moments counts as 1 + d."""

        def goes_on(carry: tuple) -> Array:
            is_running = self.plan.report(carry[0].state).status == RUNNING
            return is_running if trips is None else is_running & (carry[2] < trips)

        def trip(carry: tuple) -> tuple:
            progress, workspace, query = self._trip(*carry[:2])
            weight = jnp.where(query.wants_moments(), 1 + query.x.size, 1).astype(jnp.int32)
            return progress, workspace, None if trips is None else carry[2] + weight

        count = None if trips is None else jnp.zeros_like(trips)
        return lax.while_loop(goes_on, trip, (progress, workspace, count))[:2]

    def _trip(self, progress: Progress, workspace: Workspace) -> tuple[Progress, Workspace, Query]:
        tiling, context = self.job.settings.tiling, self._context(progress.spent, progress.state)
        query, price = self.plan.ask(progress.state, context)
        granted = price <= context.remaining
        start = query.start + progress.evaluated
        stride = Count.of(
            max(_CHUNKS_PER_TRIP * tiling.chunk, _LEAST_SAMPLES_PER_TRIP) * tiling.devices
        )
        stop = query.stop.minimum(start.round_down(tiling.chunk) + stride).where(granted, start)
        sums, workspace = self.objective.sum(query, (start, stop), workspace)
        tally = progress.tally.add(sums)
        is_partial = granted & (stop < query.stop)
        paid = price.where(granted & ~is_partial, ZERO)
        spent = progress.spent + paid
        answer = Answer(query, tally.total, workspace.moments, self.objective.sweep.over_devices)
        reply = Reply(granted, paid, answer)
        context = self._context(spent, progress.state)
        known = self.plan.digest(progress.state, reply, granted & ~is_partial, context)
        state = lax.cond(is_partial, lambda: known, lambda: self.plan.tell(known, reply, context))
        spent += self.plan.report(state).billed - self.plan.report(progress.state).billed
        evaluated = (stop - query.start).where(is_partial, ZERO)
        tally = jax.tree.map(lambda sums: jnp.where(is_partial, sums, 0), tally)
        log = self._log(progress, state, spent)
        return Progress(state, spent, evaluated, tally, *log), workspace, query

    def _log(self, before: Progress, state: Any, spent: Count) -> tuple[Array, History]:
        report = self.plan.report(state)
        row = jnp.maximum(report.stage - 1, 0)
        history = jax.tree.map(
            lambda rows, entry: lax.dynamic_update_index_in_dim(rows, entry, row, 0),
            before.history,
            self._history_row(state, spent),
        )
        has_moved = (report.point.x != self.plan.report(before.state).point.x).any()
        return jnp.where(has_moved, report.stage, before.last_moving_stage), history

    def _history_row(self, state: Any, spent: Count) -> History:
        report = self.plan.report(state)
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

    def _context(self, spent: Count, state: Any = None) -> Context:
        allowance = None if state is None else self.plan.report(state).allowance
        job = self.job
        remaining = (allowance or job.budget) - spent
        sharpness = job.repeats * (_SUPPORT_SHARPNESS if job.box.parts > 1 else 1)
        kinks = job.can_kink, job.handles_kinks
        return Context(job.box, spent, remaining, job.settings.eps, *kinks, sharpness)
