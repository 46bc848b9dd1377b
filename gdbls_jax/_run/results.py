"""From the last state of a run to its `Result`."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.polyhedron import Polyhedron
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis import covariance
from gdbls_jax._diagnosis.check import Check
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.jumps import Jumps, JumpSearch
from gdbls_jax._objective.query import Point
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Details, History, Result
from gdbls_jax._run import precision
from gdbls_jax._run.driver import Driver, Log, Progress, Run, has_theta_in_history
from gdbls_jax._samples.sources import Rows

_WIDE_CHUNK = 64
_WITHOUT_ERRORS = Status.INTERRUPTED, Status.BAD_INDEX, Status.DISCONTINUOUS, Status.INFEASIBLE


def first_bad_index(job: Job, x: Array, used: Count) -> Array:
    """One more pass over the samples, inside a compiled program."""
    return job.with_slots(1).evaluator().first_bad_index(x, used)


def first_swallowed_nan(job: Job, x: Array) -> Array:
    """Likewise, over all the rows if they hold a NaN."""
    evaluator = job.with_slots(1).evaluator()
    stop = Count.of(job.source.rows).where(evaluator.has_nan(), ZERO)
    return evaluator.reader.first(lambda samples: job.loss.swallows_nan(x, samples), stop)


def _may_hide_nan(job: Job) -> bool:
    """The host can look at the data first, and so seldom has to compile that pass."""
    if not (isinstance(job.source, Rows) and job.loss.can_swallow_nan()):
        return False
    return not xp.is_host or job.settings.mesh is not None or bool(job.source.has_nan())


def find_jumps(
    job: Job, x: Array, sizes: Array, n: Array, allowed: Array, has_failed: Array
) -> Jumps:
    """More passes, likewise; see `JumpSearch.run`."""
    settings, tiling = job.settings, job.with_slots(1).settings.tiling
    if tiling.buckets:  # Here each sample has a whole gradient, which such a chunk has no room for.
        tiling = dataclasses.replace(tiling, chunk=min(tiling.chunk, _WIDE_CHUNK), pieces=1)
    reader = job.with_settings(tiling=tiling).reader()
    return JumpSearch(job.loss, job.box, reader, settings.eps, x).run(sizes, n, allowed, has_failed)


def first_nonfinite(job: Job, x: Array, stop: Count) -> Array:
    """Search the samples before `stop` for one whose loss at x is not finite."""
    reader = job.with_slots(1).reader()
    return reader.first(lambda samples: ~xp.isfinite(job.loss.each(x, samples)), stop)


class _Ending(NamedTuple):
    """How a run has ended, as far as is known."""

    status: Array
    row: Array  # This is the first row at fault, or -1.
    blamed: Array
    check_cost: Array
    scales: Any  # These are the roots of H's diagonal, if they are known.
    inference: Any
    clear_samples: Any = xp.float32(0)
    has_hidden_nan: Any = xp.False_


def finish(job: Job, run: Run, run_pass: Any, is_interrupted: bool = False) -> Result:
    """`run_pass(function, *args)` gives `function(job, *args)`, for the functions above.

    The result of a run that `is_interrupted` is unchecked, and needs none of them.
    """
    ending = _by_check if job.plan.takes_gradients else _by_method
    progress, report, end = ending(job, run, None if is_interrupted else run_pass)
    if not is_interrupted:
        end = _after_passes(job, report, end, run_pass)
    end, constraints = _with_constraints(job, report.point, end)
    end, shortfall = _with_inference(job, end)

    # A run that never had a finite value must not report the zeros that it started from.
    x, value, magnitude, grad = report.point
    has_value = (end.status != Status.NONFINITE) & (end.status != Status.INTERRUPTED)
    is_known = (magnitude > 0) | has_value
    value, norm = (xp.where(is_known, v, xp.nan) for v in (value, job.box.grad_norm(x, grad)))
    details = Details(
        status=xp.asarray(end.status, xp.int32),
        bad_row=xp.asarray(end.row, xp.int32),
        spent=progress.spent,
        samples=report.samples,
        grad_norm=norm,
        history=_history(job, progress.log),
        inference=end.inference,
        shortfall=shortfall,
        blamed=end.blamed,
        facts=_facts(job, progress.spent, run.check, end.has_hidden_nan),
        constraints=constraints,
        check_cost=Count.floor(end.check_cost),
        clear_samples=xp.asarray(end.clear_samples, xp.float32),
    )
    layout = job.settings.layout
    stages = xp.asarray(report.stage, xp.int32), progress.last_moving_stage
    return Result(layout.unflatten(x), value, *stages, details, layout, job.settings.heavy_tails)


def _by_check(job: Job, run: Run, run_pass: Any) -> tuple[Progress, Report, _Ending]:
    """What the check has found. There is no `run_pass` if the run was interrupted."""
    (progress, state), rows = run, job.source.rows
    report, check = job.plan.report(progress.state), Check.of(job, state)
    known = state.finding.blamed, progress.work.by_check, check.criteria.scales, state.inference
    end = _Ending(xp.int32(Status.INTERRUPTED), xp.int32(-1), *known)
    if run_pass is not None:
        estimate, last_x = check.outcome(state), report.point.x
        report = report._replace(point=estimate.point)
        if job.can_kink or state.comparison:  # The check may have moved the estimate.
            progress = Driver(job).logged(progress, report, last_x)
        row = state.bad_row.culprit(rows) if rows else end.row
        end = end._replace(status=estimate.status, row=row)
        end = _after_jumps(check, report, progress, end, run_pass) if job.can_jump else end
    if state.inference is not None:
        on_bound = ~check.error_bars(state).box.touched(report.point.x).free
        end = end._replace(inference=state.inference._replace(on_bound=on_bound))
    return progress, report, end


def _by_method(job: Job, run: Run, run_pass: Any) -> tuple[Progress, Report, _Ending]:
    """The verdict and the errors of a method that checks itself within the budget."""
    progress, rows, row, inference = run.progress, job.source.rows, xp.int32(-1), None
    report, found = job.plan.report(progress.state), job.plan.conclusion(progress.state)
    x, has_ended = report.point.x, report.status != RUNNING
    status = xp.where(has_ended, report.status, int(Status.NOT_CONVERGED))
    if run_pass is None:
        status = xp.int32(Status.INTERRUPTED)
    elif rows:  # A NaN in rows that the run never reached is not passed over in silence.
        has_nan = job.source.has_nan() if job.settings.mesh is None else True  # type: ignore[union-attr]
        looks = (status == Status.NONFINITE) | has_nan
        stop = Count.of(rows).where(looks, ZERO)
        row = run_pass(first_nonfinite, x, stop) if not xp.is_host or looks else row
        status = xp.where(row >= 0, int(Status.NONFINITE), status)
    if job.settings.covariance:
        free = job.box.touched(x).free
        inference = covariance.unknown(job, ZERO)._replace(
            covariance=xp.where(xp.outer(free, free), found.covariance, xp.nan),
            on_bound=~free,
            is_valid=xp.isfinite(found.covariance).all(),
        )
    end = _Ending(status, row, found.blamed, xp.float32(0), found.scales, inference)
    return progress, report, end


def _after_jumps(
    check: Check, report: Report, progress: Progress, end: _Ending, run_pass: Any
) -> _Ending:
    job, status, sizes = check.job, end.status, check.criteria.sizes
    price, left = float(job.settings.cost.grad), progress.work.left_for_jumps(job)
    is_due = (status != Status.NONFINITE) & (status != Status.AT_EDGE)
    n, allowed = xp.maximum(report.samples.approx(), 1), xp.where(is_due, left / price, 0)
    jumps = run_pass(find_jumps, report.point.x, sizes, n, allowed, status > Status.CONVERGED)
    return end._replace(
        status=xp.where(jumps.is_found, int(Status.DISCONTINUOUS), status),
        blamed=xp.where(jumps.is_found, jumps.blamed, end.blamed),
        check_cost=end.check_cost + jumps.evaluations * price,
        clear_samples=jumps.clear_samples,
    )


def _after_passes(job: Job, report: Report, end: _Ending, run_pass: Any) -> _Ending:
    """Look for a compared NaN and a bad index, if `f` could have them."""
    x, (status, row, *_) = report.point.x, end
    if _may_hide_nan(job):
        sample = run_pass(first_swallowed_nan, x)
        is_hidden = (sample >= 0) & (status != Status.NONFINITE)
        status, row = xp.select(is_hidden, (xp.int32(Status.NONFINITE), sample), (status, row))
        end = end._replace(has_hidden_nan=is_hidden)
    if job.is_indexed:
        sample = run_pass(first_bad_index, x, report.samples)
        status = xp.where(sample >= 0, int(Status.BAD_INDEX), status)
        row = xp.where(sample >= 0, sample, row) if job.source.rows else row
    if isinstance(job.source, Rows):
        row = xp.where(row < 0, row, job.source.read_for(row))
    return end._replace(status=status, row=row)


def _with_constraints(job: Job, point: Point, end: _Ending) -> tuple[_Ending, Any]:
    """Returns the ending, and each row's side, limit and multiplier."""
    if not isinstance(box := job.box, Polyhedron):
        return end, None
    x, scales = point.x, end.scales
    is_at_fault = box.violated_rows(x) | box.unresolved_rows(x, scales)
    status = xp.where(box.is_empty | is_at_fault.any(), int(Status.INFEASIBLE), end.status)
    sides, limits, multipliers = box.active_rows(x, point.grad, scales)
    return end._replace(status=status), (sides, limits, xp.where(is_at_fault, xp.nan, multipliers))


def _with_inference(job: Job, end: _Ending) -> tuple[_Ending, Any]:
    """Returns the ending, and the errors' shortfall from any precision that was asked for."""
    if (inference := end.inference) is None:
        return end, None
    is_void = xp.isin(end.status, xp.array(_WITHOUT_ERRORS)) | end.has_hidden_nan
    unknown = covariance.unknown(job, inference.cost)._replace(on_bound=inference.on_bound)
    end = end._replace(inference=xp.select(is_void, unknown, inference))
    if job.precision is None:
        return end, None
    shortfall = precision.shortfall(job, end.inference)
    is_short = (end.status <= Status.CONVERGED) & ~(shortfall <= 1)
    return end._replace(status=xp.where(is_short, int(Status.IMPRECISE), end.status)), shortfall


def _history(job: Job, log: Log) -> History:
    counts, (tolerances, values, norms) = log.counts, log.reals.T
    samples, spent = Count(counts[:, :2]), Count(counts[:, 2:4])
    thetas = log.theta if has_theta_in_history(job) else None
    return History(samples, tolerances, counts[:, 4], spent, values, norms, thetas)


def _facts(job: Job, spent: Count, state: Any, has_hidden_nan: Array) -> Array:
    facts: dict[Fact, Any] = {
        Fact.SCALE_FREE: job.plan.is_scale_free,
        Fact.UNLIMITED: spent * 2 < job.budget,
        Fact.BOUNDS: job.box.lower is not None,
        Fact.FLOAT64: job.settings.eps < 1e-10,
        Fact.SAMPLER: job.source.rows is None,
        Fact.OPTAX: job.plan.batch_size is not None,
        Fact.PRECISION: job.precision is not None,
        Fact.HIDDEN_NAN: has_hidden_nan,
        Fact.GRADIENTS: job.plan.takes_gradients,
        Fact.DIFFERENCES: not job.plan.takes_gradients,
    }
    facts |= {} if state is None else _facts_of_check(job, state)
    return xp.asarray(
        sum(xp.where(holds, xp.int32(fact), 0) for fact, holds in facts.items()), xp.int32
    )


def _facts_of_check(job: Job, state: Any) -> dict[Fact, Any]:
    evidence, comparison = state.estimate.evidence, state.comparison
    facts = {
        Fact.KINKS: state.has_kinks | (evidence.is_validated & evidence.has_kinks),
        Fact.LOOSE: state.finding.is_loose,
        Fact.CAPPED: state.is_capped,
    }
    if job.is_judged_by_loss:
        facts[Fact.ABOVE_START] = comparison.test.has_risen
    elif comparison:
        facts[Fact.NOT_CONVEX] = comparison.search.is_nonconvex
        facts[Fact.EARLIER] = comparison.test.has_better
    return facts
