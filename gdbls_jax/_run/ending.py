"""From the loop's last state to a Result."""

from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis import covariance
from gdbls_jax._job.job import Job
from gdbls_jax._objective.bad_row import find_bad_index, find_bad_row, has_unseen_nan
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._objective.sums import Workspace
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Details, Result
from gdbls_jax._run.driver import Progress
from gdbls_jax._run.pipeline import Pipeline
from gdbls_jax._samples.sources import Rows


def _bad_row(job: Job, x: Array) -> Array:
    return find_bad_row(job.loss, job.sweep(), x)


def _bad_index(job: Job, x: Array, used: Count) -> Array:
    return find_bad_index(job.loss, job.sweep(), x, used)


def _by_units(job: Job, query: Query) -> Array:
    assert job.units is not None
    return job.units.scatter(job.loss, job.sweep(), query)


def finish(job: Job, progress: Progress, workspace: Workspace, read: Any = None) -> Result:
    """The host has `read(function, *args)` run each further pass that it needs over the samples."""
    read = read or (lambda function, *args: function(job, *args))
    settings, report, none = job.settings, Pipeline(job).report(progress.state), xp.int32(-1)
    status = xp.where(report.status == RUNNING, int(Status.INTERRUPTED), report.status)
    bad_row = bad_index = none
    if isinstance(job.source, Rows):
        has_nan = has_unseen_nan(job.source, report.samples, settings.tiling.total)
        is_suspect = has_nan | (status == Status.NONFINITE)
        bad_row = xp.cond(is_suspect, lambda: read(_bad_row, report.point.x), lambda: none)
    if job.loss.find_bad_indexes(job.source.sample_shapes()) is not None:
        bad_index = read(_bad_index, report.point.x, report.samples)
    status = xp.where(bad_row >= 0, int(Status.NONFINITE), status)
    status = xp.where(bad_index >= 0, int(Status.BAD_INDEX), status)
    bad_row = xp.where((bad_index >= 0) & (job.source.rows is not None), bad_index, bad_row)
    check, walk, inference = Pipeline(job).check(progress.state.method), progress.state.walk, None
    if settings.covariance:
        query = covariance.moments_query(check, walk)
        answer = Answer(query, progress.state.sums, workspace.moments, job.settings.tiling.total)
        by_units = job.units and read(_by_units, query)
        inference, status = covariance.infer(check, walk, status, answer, by_units)
    shortfall = None
    if (rounds := progress.state.rounds) is not None and inference is not None:
        is_short = (status <= Status.CONVERGED) & ~(rounds.shortfall <= 1)
        status = xp.where(is_short, int(Status.IMPRECISE), status)
        shortfall, inference = rounds.shortfall, inference._replace(cost=rounds.measuring)
    x, value, magnitude, grad = report.point
    # A run that never had a finite value must not report the zeros that it started from.
    is_known = (magnitude > 0) | ((status != Status.NONFINITE) & (status != Status.INTERRUPTED))
    value, norm = (xp.where(is_known, v, xp.nan) for v in (value, job.box.grad_norm(x, grad)))
    return Result(
        settings.layout.unflatten(x),
        value,
        report.stage,
        progress.last_moving_stage,
        Details(
            status,
            bad_row,
            progress.spent,
            report.samples,
            norm,
            progress.history,
            inference,
            shortfall,
            walk.blamed,
            _facts(
                job,
                progress.spent,
                check.is_kinked(walk) | (walk.is_screened & report.has_met_kink),
            ),
        ),
        settings.layout,
        settings.heavy_tails,
    )


def _facts(job: Job, spent: Count, is_kinked: Array) -> Array:
    facts: dict[Fact, Array | bool] = {
        Fact.SCALE_FREE: job.settings.is_scale_free,
        Fact.UNLIMITED: spent * 2 < job.budget,
        Fact.BOUNDS: job.box.lower is not None,
        Fact.FLOAT64: job.settings.eps < 1e-10,
        Fact.SAMPLER: job.source.rows is None,
        Fact.KINKS: is_kinked,
    }
    return xp.stack([xp.where(holds, xp.int32(fact), 0) for fact, holds in facts.items()]).sum(
        dtype=xp.int32
    )
