"""The sandwich covariance of an estimate."""

import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.spectrum import invert
from gdbls_jax._core.status import Status
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._results.result import Inference

COVARIANCE_LIMIT = 2000
_DRAWN_SAMPLES = 2**18  # H and S need no more than this from a sampler; a data set gives all
_MEANINGLESS = (Status.NONFINITE, Status.RUNAWAY, Status.NOT_IDENTIFIED, Status.INTERRUPTED)


def is_meaningful(job: Job, status: Array) -> Array:
    is_wanted = job.settings.covariance and not job.settings.heavy_tails
    return ~jnp.isin(status, jnp.array(_MEANINGLESS, jnp.int32)) & is_wanted


def moments_query(job: Job, report: Report) -> Query:
    stop = report.samples
    if job.source.rows is None:
        stop = stop.minimum(Count.of(_DRAWN_SAMPLES))
    return Query(report.point.x, ZERO, stop, scatter=jnp.asarray(True), hessian_stop=stop)


def infer(job: Job, report: Report, status: Array, answer: Answer) -> tuple[Inference, Array]:
    """H^-1 S H^-1 / n + s s', with s the Newton step that the run has left; and the status."""
    x, free = report.point.x, ~job.box.touches(report.point.x)
    inverse, has_noise = invert(
        answer.hessians.mean(axis=0), answer.scatter, free, job.settings.eps
    )
    step = inverse.matrix @ report.residual
    sampling = inverse.sandwich(answer.scatter, answer.point.grad)
    covariance = sampling / report.effective.astype(x.dtype) + jnp.outer(step, step)

    was_measured = is_meaningful(job, status)
    is_valid = was_measured & ~inverse.is_singular & ~inverse.is_indefinite
    covariance = jnp.where(is_valid & jnp.outer(free, free), covariance, jnp.nan)
    cost = (answer.query.stop * job.settings.moment_price).where(was_measured, ZERO)
    # The audit may have seen no Hessian, or one on fewer samples.
    is_flat = was_measured & inverse.is_singular & ~has_noise & (status <= Status.CONVERGED)
    status = jnp.where(is_flat, int(Status.NOT_IDENTIFIED), status)
    return Inference((covariance + covariance.T) / 2, ~free, is_valid, cost), status
