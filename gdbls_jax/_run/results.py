"""From the last state of a run to its `Result`."""

import dataclasses
from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.polyhedron import Polyhedron
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis import allowance, covariance
from gdbls_jax._diagnosis.check import Check
from gdbls_jax._job import Job
from gdbls_jax._objective.jumps import Jumps, JumpSearch
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Details, History, Result
from gdbls_jax._run import precision
from gdbls_jax._run.driver import Driver, Run, has_theta_in_history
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
    if tiling.buckets:  # here each sample has a whole gradient, which such a chunk has no room for
        tiling = dataclasses.replace(tiling, chunk=min(tiling.chunk, _WIDE_CHUNK), pieces=1)
    reader = job.with_settings(tiling=tiling).reader()
    return JumpSearch(job.loss, job.box, reader, settings.eps, x).run(sizes, n, allowed, has_failed)


def finish(job: Job, run: Run, run_pass: Any, is_interrupted: bool = False) -> Result:
    """`run_pass(function, *args)` gives `function(job, *args)`, for the functions above.

    The result of a run that `is_interrupted` is unchecked, and needs none of them.
    """
    (progress, state), source, settings = run, job.source, job.settings
    report, inference = job.plan.report(progress.state), state.inference
    status, row = xp.int32(Status.INTERRUPTED), xp.int32(-1)
    check, (check_cost, counted) = Check.of(job, state), progress.check_cost
    clear_samples, has_hidden_nan = xp.float32(0), xp.False_
    if not is_interrupted:
        estimate = check.outcome(state)
        status, row = estimate.status, state.bad_row.culprit(source.rows) if source.rows else row
        last_x, report = report.point.x, report._replace(point=estimate.point)
        if job.can_kink or state.comparison:  # the check may have moved the estimate
            progress = Driver(job).logged(progress, report, last_x)
    x, value, magnitude, grad = report.point
    blamed = state.finding.blamed
    if job.can_jump and not is_interrupted:
        is_due, price = (
            (status != Status.NONFINITE) & (status != Status.AT_EDGE),
            settings.cost.grad,
        )
        allowed = xp.where(is_due, (allowance.cap(job) - counted) / float(price), 0)
        n, has_failed = xp.maximum(report.samples.approx(), 1), status > Status.CONVERGED
        jumps = run_pass(find_jumps, x, check.criteria.sizes, n, allowed, has_failed)
        status = xp.where(jumps.is_found, int(Status.DISCONTINUOUS), status)
        blamed, clear_samples = xp.where(jumps.is_found, jumps.blamed, blamed), jumps.clear_samples
        check_cost = check_cost + jumps.evaluations * float(price)
    if not is_interrupted and _may_hide_nan(job):
        sample = run_pass(first_swallowed_nan, x)
        has_hidden_nan = (sample >= 0) & (status != Status.NONFINITE)
        status, row = xp.select(has_hidden_nan, (xp.int32(Status.NONFINITE), sample), (status, row))
    if job.is_indexed and not is_interrupted:
        sample = run_pass(first_bad_index, x, report.samples)
        status = xp.where(sample >= 0, int(Status.BAD_INDEX), status)
        row = xp.where(sample >= 0, sample, row) if source.rows else row
    if isinstance(source, Rows):
        row = xp.where(row < 0, row, source.read_for(row))

    constraints = None
    if isinstance(box := job.box, Polyhedron):
        scales = check.criteria.scales
        is_at_fault = box.violated_rows(x) | box.unresolved_rows(x, scales)
        status = xp.where(box.is_empty | is_at_fault.any(), int(Status.INFEASIBLE), status)
        sides, limits, multipliers = box.active_rows(x, grad, scales)
        constraints = sides, limits, xp.where(is_at_fault, xp.nan, multipliers)

    shortfall = None
    if inference is not None:
        is_void = xp.isin(status, xp.array(_WITHOUT_ERRORS)) | has_hidden_nan
        inference = xp.select(is_void, covariance.unknown(job, inference.cost), inference)
        inference = inference._replace(on_bound=~check.held_box(state, x).touched(x).free)
        if job.precision is not None:
            shortfall = precision.shortfall(job, inference)
            is_short = (status <= Status.CONVERGED) & ~(shortfall <= 1)
            status = xp.where(is_short, int(Status.IMPRECISE), status)
    # A run that never had a finite value must not report the zeros that it started from.
    is_known = (magnitude > 0) | ((status != Status.NONFINITE) & (status != Status.INTERRUPTED))
    value, norm = (xp.where(is_known, v, xp.nan) for v in (value, job.box.grad_norm(x, grad)))
    counts, reals, thetas = progress.log if has_theta_in_history(job) else (*progress.log[:2], None)
    samples, spent = Count(counts[:, :2]), Count(counts[:, 2:4])
    details = Details(
        status=xp.asarray(status, xp.int32),
        bad_row=xp.asarray(row, xp.int32),
        spent=progress.spent,
        samples=report.samples,
        grad_norm=norm,
        history=History(
            samples, reals[:, 0], counts[:, 4], spent, reals[:, 1], reals[:, 2], thetas
        ),
        inference=inference,
        shortfall=shortfall,
        blamed=blamed,
        facts=_facts(job, progress.spent, state, has_hidden_nan),
        constraints=constraints,
        check_cost=Count.floor(check_cost),
        clear_samples=xp.asarray(clear_samples, xp.float32),
    )
    theta, stages = settings.layout.unflatten(x), xp.asarray(report.stage, xp.int32)
    return Result(
        theta,
        value,
        stages,
        progress.last_moving_stage,
        details,
        settings.layout,
        settings.heavy_tails,
    )


def _facts(job: Job, spent: Count, state: Any, has_hidden_nan: Array) -> Array:
    evidence, comparison = state.estimate.evidence, state.comparison
    facts: dict[Fact, Any] = {
        Fact.SCALE_FREE: job.plan.is_scale_free,
        Fact.UNLIMITED: spent * 2 < job.budget,
        Fact.BOUNDS: job.box.lower is not None,
        Fact.FLOAT64: job.settings.eps < 1e-10,
        Fact.SAMPLER: job.source.rows is None,
        Fact.KINKS: state.has_kinks | (evidence.is_validated & evidence.has_kinks),
        Fact.LOOSE: state.finding.is_loose,
        Fact.OPTAX: job.plan.batch_size is not None,
        Fact.PRECISION: job.precision is not None,
        Fact.CAPPED: state.is_capped,
        Fact.HIDDEN_NAN: has_hidden_nan,
    }
    if job.is_judged_by_loss:
        facts[Fact.ABOVE_START] = comparison.test.has_risen
    elif comparison:
        facts[Fact.NOT_CONVEX] = comparison.search.is_nonconvex
        facts[Fact.EARLIER] = comparison.test.has_better
    return xp.asarray(
        sum(xp.where(holds, xp.int32(fact), 0) for fact, holds in facts.items()), xp.int32
    )
