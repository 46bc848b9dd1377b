"""The one loop: ask the method or the check for a query, charge its price, evaluate it, and answer.

    run = driver.start()
    run, workspace, _ = driver.advance(run, workspace)
    result = finish(job, run, ...)

`advance` is one `lax.while_loop` over `step`. The same `step` runs in NumPy when the host takes it.
This is the only place where the budget is charged.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from gdbls_jax._core.backend import (
    in_any_lane,
    update_by_phase,
    update_if,
    with_types_of,
    xp,
    zeros_like,
)
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis import check
from gdbls_jax._diagnosis.allowance import Work, price
from gdbls_jax._diagnosis.check import Check
from gdbls_jax._diagnosis.comparison import Earlier
from gdbls_jax._diagnosis.criteria import Estimate, Spending
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import Context, Report
from gdbls_jax._objective.query import Answer, Query, query_of_phase
from gdbls_jax._run import precision

_METHOD, _CHECK, _NOBODY = range(3)  # One of these asks a query, and is told its answer.
_HISTORY_THETA_LIMIT = 1000  # With more parameters, a history of theta would take too much memory.
_LATEST_ESTIMATES = 16  # Past that limit, so many are still kept for a flagged run to fall back on.
_SUPPORT_SHARPNESS = 1e4  # A tolerance so much tighter gets `l1`'s zeros and the active set right.
_RUNAWAY_RESTARTS = 2  # Near a true minimum, so many Newton steps leave nothing to doubt.


class Log(NamedTuple):
    """The history, one row per stage. Its columns are packed, since each array costs a kernel."""

    # A row has two words for the samples, two for the budget spent, and the iterations.
    counts: Array
    reals: Array  # A row has the tolerance, the value and the gradient's norm.
    theta: Array  # If theta is large, this is a ring buffer.


def has_theta_in_history(job: Job) -> bool:
    return job.x0.size <= _HISTORY_THETA_LIMIT * job.box.parts


class Progress(NamedTuple):
    """The method's side of a run."""

    state: Any  # This is the method's own state.
    status: Array
    spent: Count
    # This is the budget or, with `precision=`, the part of it that is granted so far.
    allowance: Count
    work: Work
    last_moving_stage: Array
    log: Log
    restarts: Array  # The method has gone on so often from the check's Newton step.
    runaways: Array  # The check has found a runaway so often.


class Run(NamedTuple):
    """All that there is between two steps. It is alike on every device."""

    progress: Progress
    check: Any  # This is None if the check is left to the host, or to a method without gradients.


class Burst(NamedTuple):
    """How far an eager call's loop runs before it returns to Python, which may interrupt it."""

    work: Any  # This counts samples. One that gives a matrix counts for each of its columns.
    ends_with_stage: Any


class Driver:
    def __init__(self, job: Job, evaluator: Any = None) -> None:
        self.job, self.plan, self.evaluator = job, job.plan, evaluator
        # A compiled loop needs the form of the query beforehand. This way it is traced only once.
        self._jitted_ask = None if xp.is_host else jax.jit(self.ask)

    def start(self) -> Run:
        job, none = self.job, xp.int32(0)
        allowance = job.budget if job.precision is None else precision.first_allowance(job)
        state = self.plan.init(job.box.clip(job.x0), self._context(ZERO, allowance))
        row = self._log_row(self.plan.report(state), ZERO)
        stages = self.plan.max_stages
        lengths = stages, stages, stages if has_theta_in_history(job) else _LATEST_ESTIMATES
        log = Log(*(xp.zeros((n, *a.shape), a.dtype) for n, a in zip(lengths, row, strict=True)))
        progress = Progress(
            state,
            xp.int32(RUNNING),
            ZERO,
            allowance,
            Work(*xp.zeros(len(Work._fields), xp.float32)),
            none,
            log,
            none,
            none,
        )
        if not self.plan.takes_gradients:
            return jax.tree.map(_with_jax_type, Run(progress, None))
        # The check fills in its own state when it begins.
        blank = zeros_like(
            Check(job, self._estimate(progress), xp.False_, xp.False_, Spending()).init()
        )
        return jax.tree.map(_with_jax_type, Run(progress, blank))

    def is_running(self, run: Run) -> Array:
        is_running = run.progress.status == RUNNING
        return is_running if run.check is None else is_running | (run.check.phase != check.DONE)

    def zero_sums(self, run: Run) -> Any:
        """The evaluator's part of the workspace."""
        return self.evaluator.zero_sums(self._query(run))

    def advance(self, run: Run, workspace: Any, burst: Burst | None = None) -> tuple[Run, Any, Any]:
        """To the end of the run, or of a burst. The last item is the work that the burst did."""
        first_stage = self.plan.report(run.progress.state).stage

        def goes_on(carry: tuple) -> Array:
            # The second test always holds. With one variable in the test, XLA would take it for a
            # counter, and copy the whole body again and again in search of the number of steps.
            run, _, work = carry
            is_running = self.is_running(run) & (run.progress.last_moving_stage >= 0)
            if burst is not None:
                is_new = self.plan.report(run.progress.state).stage != first_stage
                is_running = is_running & (work < burst.work) & ~(is_new & burst.ends_with_stage)
            return in_any_lane(is_running)

        def body(carry: tuple) -> tuple:
            run, workspace, work = carry
            query = self._query(run)
            if burst is None:
                return *self.step(run, workspace, query), None
            has_matrix = query.wants_hessian | query.wants_moment_matrix
            weight = xp.where(has_matrix, xp.float32(1 + query.x.size), 1)
            length = query.price if self.plan.batch_size else ZERO
            most = self.evaluator.step_length(burst.work / weight)
            length = length.approx() + xp.minimum((query.stop - query.start).approx(), most)
            work = work + weight * length + self.job.settings.tiling.chunk
            return *self.step(run, workspace, query, most), work

        return lax.while_loop(goes_on, body, (run, workspace, burst and xp.float32(0)))

    def ask(self, run: Run) -> Query:
        progress = run.progress
        askers = {
            _METHOD: lambda: self.plan.ask(
                progress.state, self._context(progress.spent, progress.allowance)
            )
        }
        if run.check is not None:
            askers[_CHECK] = lambda: self._check(run).ask(run.check)
        return query_of_phase(xp.where(progress.status == RUNNING, _METHOD, _CHECK), askers)

    def step(self, before: Run, workspace: Any, query: Query, most: Any = None) -> tuple[Run, Any]:
        """Answer the run's query; or, if that has over `most` samples, evaluate only so many."""
        progress = before.progress
        is_solving = progress.status == RUNNING
        is_granted = query.price <= progress.allowance - progress.spent
        work = self._work(before, query)
        # The host knows when a step is the method's, and then need not build the check.
        may_check = before.check is not None and not (xp.is_host and is_solving)
        if may_check:
            checker = self._check(before)
            is_refused = ~is_solving & ~checker.affords(before.check, work.counted)
            is_granted = is_granted & ~is_refused
        if xp.lanes:  # A run that has ended waits for the others.
            is_granted = is_granted & self.is_running(before)
        answer: Any = None
        is_complete: Any = True
        if before.check is not None or self.plan.batch_size is None:
            answer, is_complete, workspace = self.evaluator.answer(
                query, is_granted, workspace, most
            )
        is_answered = is_granted & is_complete
        total = Work(*map(operator.add, progress.work, work))
        progress = progress._replace(
            status=xp.where(is_solving & ~is_granted, int(Status.BUDGET_SPENT), progress.status),
            spent=progress.spent + query.price.where(is_answered, ZERO),
            work=xp.select(is_answered, total, progress.work),
        )
        updates = {_METHOD: lambda run: run._replace(progress=self._tell(run.progress, answer))}
        if before.check is not None:
            updates[_CHECK] = lambda run: self._tell_check(run, answer)
        told = xp.where(is_answered, xp.where(is_solving, _METHOD, _CHECK), _NOBODY)
        run = update_by_phase(told, updates, Run(progress, before.check), usual=_METHOD)
        if may_check:
            refused, state = checker.refused(before.check), run.check
            changes = refused.phase, refused.is_capped
            phase, is_capped = xp.select(is_refused, changes, (state.phase, state.is_capped))
            run = run._replace(check=state._replace(phase=phase, is_capped=is_capped))
        return with_types_of(before, run), workspace

    def _work(self, run: Run, query: Query) -> Work:
        """The check's work leaves out what the budget pays for, and the covariance."""
        is_solving, cost = run.progress.status == RUNNING, price(self.job, query)
        is_check = is_solving & self.plan.is_checking(run.progress.state)
        if run.check is not None:
            is_check = is_check | ~is_solving & (run.check.phase != check.COVARIANCE)
        by_check = xp.where(is_check & (query.price <= ZERO), cost, 0)
        return Work(by_check[0], by_check[1], xp.where(is_solving & ~is_check, cost[1], 0))

    def logged(self, progress: Progress, report: Report, last_x: Array) -> Progress:
        """With a report written into the history."""
        row = xp.maximum(report.stage - 1, 0)
        log = jax.tree.map(
            lambda rows, entry: xp.set_at(rows, row % len(rows), entry),
            progress.log,
            self._log_row(report, progress.spent),
        )
        has_moved = (report.point.x != last_x).any()
        return progress._replace(
            log=log, last_moving_stage=xp.where(has_moved, report.stage, progress.last_moving_stage)
        )

    def _query(self, run: Run) -> Query:
        return (self._jitted_ask or self.ask)(run)

    def _tell(self, progress: Progress, answer: Answer) -> Progress:
        context = self._context(progress.spent, progress.allowance)
        state, cost = self.plan.tell(progress.state, answer, context)
        report, last_x = self.plan.report(state), self.plan.report(progress.state).point.x
        spent = progress.spent if cost is ZERO else progress.spent + cost
        after = progress._replace(state=state, status=report.status, spent=spent)
        return self.logged(after, report, last_x)

    def _tell_check(self, run: Run, answer: Answer) -> Run:
        estimate = functools.partial(self._estimate, run.progress)
        points, stages = run.progress.log.theta, self.plan.report(run.progress.state).stage
        earlier = Earlier(points, xp.minimum(stages, len(points)))
        reply = check.Reply(answer, estimate, earlier, self.evaluator)
        after = with_types_of(run, run._replace(check=self._check(run).tell(run.check, reply)))
        if self.plan.can_resume:
            after = update_if(after.check.phase == check.VERDICT, self._resumed, after)
        if self.job.precision is not None:
            after = update_if(after.check.phase == check.DONE, self._next_round, after)
        return after

    def _resumed(self, run: Run) -> Run:
        """A method that was wrong to think itself exact may pay for the check's step, and go on."""
        (progress, state), finding = run, run.check.finding
        context, is_subsample = (
            self._context(progress.spent, progress.allowance),
            self._check(run).is_subsample(state),
        )
        # A fault on a subsample is reason enough only once.
        is_short = (finding.verdict == Status.NOT_CONVERGED) & (
            ~is_subsample | (progress.restarts == 0)
        )
        is_runaway = (finding.verdict == Status.RUNAWAY) & ~is_subsample
        fee = Count.floor(finding.products) * self.job.settings.cost.hvp
        method, helps = self.plan.resume(progress.state, finding.step, context)
        resumes = helps & (is_short | is_runaway & (progress.runaways < _RUNAWAY_RESTARTS))
        resumes = resumes & state.estimate.evidence.is_exact & (fee + fee <= context.remaining)
        progress = progress._replace(runaways=progress.runaways + is_runaway.astype(xp.int32))
        by_check, counted = (xp.maximum(part - fee.approx(), 0) for part in progress.work[:2])
        resumed = progress._replace(
            state=method,
            status=xp.int32(RUNNING),
            spent=progress.spent + fee,
            work=progress.work._replace(by_check=by_check, counted=counted),
            restarts=progress.restarts + 1,
        )
        again = Run(resumed, state._replace(phase=xp.int32(check.BEGIN)))
        return xp.select(resumes, again, Run(progress, state))

    def _next_round(self, run: Run) -> Run:
        """With `precision=`: raise the allowance if the errors are too large."""
        (progress, state), job = run, self.job
        status, shortfall = (
            self._check(run).outcome(state).status,
            precision.shortfall(job, state.inference),
        )
        method, units = self.plan.extend(progress.state, precision.growth(job, status, shortfall))
        goes_on, allowance = precision.next_allowance(
            job, progress.allowance, progress.spent.approx() + units, status, shortfall
        )
        extended = progress._replace(state=method, status=xp.int32(RUNNING), allowance=allowance)
        again = Run(extended, state._replace(phase=xp.int32(check.BEGIN), uses_all=xp.False_))
        return xp.select(goes_on, again, run)

    def _check(self, run: Run) -> Check:
        progress = run.progress
        spent, used = progress.spent, progress.work.counted
        spending = Spending(spent, progress.allowance - spent, used)
        return Check.of(self.job, run.check, spending)

    def _estimate(self, progress: Progress) -> Estimate:
        report = self.plan.report(progress.state)
        x, evidence = report.point.x, self.plan.evidence(progress.state)
        face = self.job.box.equalities(x)  # The check puts the true face in its place.
        return Estimate(progress.status, report.point, report.samples, evidence, face, x)

    def _log_row(self, report: Report, spent: Count) -> Log:
        (x, value, _, grad), box = report.point, self.job.box
        iterations = xp.asarray(report.iterations, xp.int32)[None]
        return Log(
            xp.concatenate([report.samples.words, spent.words, iterations]),
            xp.stack([xp.asarray(report.tolerance, x.dtype), value, box.grad_norm(x, grad)]).astype(
                x.dtype
            ),
            x,
        )

    def _context(self, spent: Count, allowance: Count) -> Context:
        job = self.job
        sharpness = job.repeats * (
            _SUPPORT_SHARPNESS if job.box.parts > 1 or job.box.has_constraints else 1
        )
        parts = job.can_kink, sharpness, job.minibatches()
        return Context(job.box, spent, allowance - spent, job.settings.eps, *parts)


def _with_jax_type(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", None) or np.result_type(leaf)
    return xp.asarray(leaf, jax.dtypes.canonicalize_dtype(dtype))
