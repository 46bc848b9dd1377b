"""The sandwich covariance of an estimate."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from gdbls_jax._core.basis import Basis
from gdbls_jax._core.blocks import cholesky, has_full_rank
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import Status
from gdbls_jax._job.job import Job
from gdbls_jax._methods.moments import Moments
from gdbls_jax._methods.protocol import Report
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._results.result import Inference

COVARIANCE_LIMIT = 2000
_DRAWN_SAMPLES = 2**18  # H and S need no more than this from a sampler; a data set gives all
_MEANINGLESS = (Status.NONFINITE, Status.RUNAWAY, Status.NOT_IDENTIFIED, Status.INTERRUPTED)


def is_meaningful(job: Job, status: Array) -> Array:
    is_wanted = job.settings.covariance and not job.settings.heavy_tails
    return ~jnp.isin(status, jnp.array(_MEANINGLESS, jnp.int32)) & is_wanted


def moments_query(job: Job, report: Report, basis: Basis) -> Query:
    x, stop = report.point.x, report.samples
    if job.source.rows is None:
        stop = stop.minimum(Count.of(_DRAWN_SAMPLES))
    axes = basis.restricted(~job.box.touches(x))
    return Query(x, ZERO, stop, scatter=jnp.asarray(True), hessian_stop=stop, axes=axes)


def infer(
    job: Job, report: Report, status: Array, answer: Answer, basis: Basis
) -> tuple[Inference, Array]:
    """H^-1 S H^-1 / n + s s', with s the Newton step that the run has left; and the status.

    The check has left a basis in which H is well conditioned, so float32 is enough.
    """
    x, free = report.point.x, ~job.box.touches(report.point.x)
    moments, basis_free = Moments.of(answer), Basis(basis.restricted(free), basis.dual)
    if job.box.lower is not None:
        moments = moments.pinned(basis, ~free, basis.scales() ** 2)
    root, factors = cholesky(moments.hessian, jnp.ones_like(free))
    is_regular = (factors > 0).all() & has_full_rank(root, job.settings.eps)
    inverse = factors[:, None] * cho_solve((root, True), jnp.diag(factors))
    influence = basis_free.step(inverse)  # row k: how the slope along axis k moves theta
    slopes = basis_free.slopes(jnp.stack([answer.point.grad, report.residual]))
    step = slopes[1] @ influence
    sampling = influence.T @ (moments.scatter - jnp.outer(slopes[0], slopes[0])) @ influence
    covariance = sampling / report.effective.astype(x.dtype) + jnp.outer(step, step)

    was_measured = is_meaningful(job, status)
    is_valid = was_measured & is_regular
    covariance = jnp.where(is_valid & jnp.outer(free, free), covariance, jnp.nan)
    price = job.settings.cost.grad + x.size * job.settings.cost.hvp
    cost = (answer.query.stop * price).where(was_measured, ZERO)
    if not job.settings.dense_check:
        # Its products may have been too few to find a direction in which nothing changes.
        scatter = moments.scatter + basis.express(jnp.where(free, 0, basis.scales() ** 2))
        root, factors = cholesky(scatter, jnp.ones_like(free))
        varies = (factors > 0).all() & has_full_rank(root, job.settings.eps)
        is_flat = was_measured & ~is_regular & ~varies & (status <= Status.CONVERGED)
        status = jnp.where(is_flat, int(Status.NOT_IDENTIFIED), status)
    return Inference((covariance + covariance.T) / 2, ~free, is_valid, cost), status
