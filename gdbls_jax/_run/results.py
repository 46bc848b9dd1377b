"""From the last state of a run to its `Result`."""

import dataclasses
from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.polyhedron import Polyhedron
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis import covariance
from gdbls_jax._diagnosis.check import Check
from gdbls_jax._job import Job
from gdbls_jax._objective.jumps import JumpSearch
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Details, History, Result
from gdbls_jax._run import precision
from gdbls_jax._run.driver import Driver, Run, has_theta_in_history
from gdbls_jax._samples.sources import Rows

_WIDE_CHUNK = 64


def first_bad_index(job: Job, x: Array, used: Count) -> Array:
    """One more pass over the samples, inside a compiled program."""
    return job.with_slots(1).evaluator().first_bad_index(x, used)


def find_jumps(job: Job, x: Array, used: Count, spent: Count, status: Array) -> Array:
    """More passes, likewise; see `JumpSearch.run`."""
    settings, tiling = job.settings, job.with_slots(1).settings.tiling
    if tiling.buckets:  # here each sample has a whole gradient, which such a chunk has no room for
        tiling = dataclasses.replace(tiling, chunk=min(tiling.chunk, _WIDE_CHUNK), pieces=1)
    search = JumpSearch(
        job.loss, job.box, job.with_settings(tiling=tiling).reader(), settings.eps, x
    )
    is_due = (status != Status.NONFINITE) & (status != Status.AT_EDGE)
    return search.run(job.box.clip(job.x0), used, spent, is_due, status > Status.CONVERGED)


def finish(job: Job, run: Run, run_pass: Any, is_interrupted: bool = False) -> Result:
    """`run_pass(function, *args)` gives `function(job, *args)`, for the two functions above.

    The result of a run that `is_interrupted` is unchecked, and needs neither.
    """
    (progress, state), source, settings = run, job.source, job.settings
    report, inference = job.plan.report(progress.state), state.inference
    status, row = xp.int32(Status.INTERRUPTED), xp.int32(-1)
    if not is_interrupted:
        estimate = Check.of(job, state).outcome(state)
        status, row = estimate.status, state.bad_row.culprit(source.rows) if source.rows else row
        last_x, report = report.point.x, report._replace(point=estimate.point)
        if job.handles_kinks or state.comparison:  # the check may have moved the estimate
            progress = Driver(job).logged(progress, report, last_x)
    x, value, magnitude, grad = report.point
    blamed = state.finding.blamed
    if job.can_jump and not is_interrupted:
        jumps = run_pass(find_jumps, x, report.samples, progress.spent, status)
        status = xp.where(jumps[-1], int(Status.DISCONTINUOUS), status)
        blamed = xp.where(jumps[-1], jumps[:-1], blamed)
    if job.is_indexed and not is_interrupted:
        sample = run_pass(first_bad_index, x, report.samples)
        status = xp.where(sample >= 0, int(Status.BAD_INDEX), status)
        row = xp.where(sample >= 0, sample, row) if source.rows else row
    if isinstance(source, Rows):
        row = xp.where(row < 0, row, source.read_for(row))

    constraints = None
    if isinstance(box := job.box, Polyhedron):
        scales = Check.of(job, state).criteria.scales
        is_at_fault = box.violated_rows(x) | box.unresolved_rows(x, scales)
        status = xp.where(box.is_empty | is_at_fault.any(), int(Status.INFEASIBLE), status)
        sides, limits, multipliers = box.active_rows(x, grad, scales)
        constraints = sides, limits, xp.where(is_at_fault, xp.nan, multipliers)

    shortfall = None
    if inference is not None:
        is_void = (status == Status.INTERRUPTED) | (status == Status.BAD_INDEX)
        is_void = is_void | (status == Status.DISCONTINUOUS) | (status == Status.INFEASIBLE)
        inference = xp.select(is_void, covariance.unknown(job, inference.cost), inference)
        inference = inference._replace(on_bound=~job.box.touched(x).free)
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
        facts=_facts(job, progress.spent, state),
        constraints=constraints,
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


def _facts(job: Job, spent: Count, state: Any) -> Array:
    evidence, comparison = state.estimate.evidence, state.comparison
    facts: dict[Fact, Any] = {
        Fact.SCALE_FREE: job.settings.is_scale_free,
        Fact.UNLIMITED: spent * 2 < job.budget,
        Fact.BOUNDS: job.box.lower is not None,
        Fact.FLOAT64: job.settings.eps < 1e-10,
        Fact.SAMPLER: job.source.rows is None,
        Fact.KINKS: state.has_kinks | (evidence.is_validated & evidence.has_kinks),
        Fact.LOOSE: state.finding.is_loose,
        Fact.OPTAX: job.plan.batch_size is not None,
    }
    if job.is_judged_by_loss:
        facts[Fact.ABOVE_START] = comparison.test.has_risen
    elif comparison:
        facts[Fact.NOT_CONVEX] = comparison.search.is_nonconvex
        facts[Fact.EARLIER] = comparison.test.has_better
    return xp.asarray(
        sum(xp.where(holds, xp.int32(fact), 0) for fact, holds in facts.items()), xp.int32
    )
