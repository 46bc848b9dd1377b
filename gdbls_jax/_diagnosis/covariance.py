"""The sandwich covariance of an estimate."""

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.blocks import cholesky, has_full_rank
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.audit import Check, Walk
from gdbls_jax._diagnosis.gauge import denoised
from gdbls_jax._job.job import Job
from gdbls_jax._methods.moments import Moments
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._results.result import Inference

COVARIANCE_LIMIT = 2000
_DRAWN_SAMPLES = 2**18  # H and S need no more than this from a sampler; a data set gives all
_MEANINGFUL = (Status.BUDGET_SPENT, Status.CONVERGED, Status.NO_PROGRESS, Status.NOT_CONVERGED)
_FAINT = 1e-4  # noise, against that of the other directions


def is_meaningful(job: Job, status: Array) -> Array:
    is_wanted = job.settings.covariance and not job.settings.heavy_tails
    return xp.isin(status, xp.array(_MEANINGFUL, xp.int32)) & is_wanted


def moments_query(check: Check, walk: Walk) -> Query:
    x, stop = check.outcome(walk).point.x, check.report.samples
    if check.job.source.rows is None:
        stop = stop.minimum(Count.of(_DRAWN_SAMPLES))
    axes, widths = check.basis(walk).restricted(~check.box.touches(x)), check.widths(walk, stop)
    yes = xp.asarray(True)
    return Query(x, ZERO, stop, scatter=yes, hessian_stop=stop, axes=axes, widths=widths)


def infer(
    check: Check, walk: Walk, status: Array, answer: Answer, by_units: Array | None = None
) -> tuple[Inference, Array]:
    """H^-1 S H^-1 / n + s s', with s the Newton step that the run has left; and the status.

    The check has left a basis in which H is well conditioned, so float32 is enough. S is
    `by_units`, if those are not the rows.
    """
    job, report, basis = check.job, check.outcome(walk), check.basis(walk)
    x, free = report.point.x, ~job.box.touches(report.point.x)
    moments, basis_free = Moments.of(answer), Basis(basis.restricted(free), basis.dual)
    if job.box.lower is not None:
        moments = moments.pinned(basis, ~free, basis.scales() ** 2)
    hessian, is_kinked = moments.hessian, check.is_kinked(walk)
    has_secants = answer.query.widths is not None
    if has_secants:
        hessian = xp.where(is_kinked, denoised(moments.hessians), hessian)
    root, factors = cholesky(hessian, xp.ones_like(free))
    is_regular = (factors > 0).all() & has_full_rank(root, job.settings.eps)
    is_regular = is_regular & (~is_kinked | has_secants)
    inverse = factors[:, None] * xp.cho_solve(root, xp.diag(factors))
    influence = basis_free.step(inverse)  # row k: how the slope along axis k moves theta
    slopes = basis_free.slopes(xp.stack([answer.point.grad, report.residual]))
    step = slopes[1] @ influence
    noise = moments.scatter - xp.outer(slopes[0], slopes[0])
    if job.units is not None:
        noise = by_units * job.units.correction(free.sum())
        is_regular = is_regular & xp.isfinite(noise).all()
    sampling = influence.T @ noise @ influence
    covariance = sampling / report.effective.astype(x.dtype) + xp.outer(step, step)

    was_measured = is_meaningful(job, status)
    is_valid = was_measured & is_regular
    is_lone = xp.zeros_like(free)
    if job.source.rows is not None:
        is_lone = is_valid & ~is_kinked & _lone(moments, root, factors, basis_free)
    has_error = is_valid & free & ~is_lone
    covariance = xp.where(xp.outer(has_error, has_error), covariance, xp.nan)
    price = job.settings.cost.grad * (1 + (job.units is not None)) + x.size * job.settings.cost.hvp
    cost = answer.query.stop * price
    cost = cost + (answer.query.stop * (x.size * job.settings.cost.hvp)).where(is_kinked, ZERO)
    cost = cost.where(was_measured, ZERO)
    if not job.settings.dense_check:
        # Its products may have been too few to find a direction in which nothing changes.
        scatter = moments.scatter + basis.express(xp.where(free, 0, basis.scales() ** 2))
        root, factors = cholesky(scatter, xp.ones_like(free))
        varies = (factors > 0).all() & has_full_rank(root, job.settings.eps)
        is_flat = was_measured & ~is_regular & ~varies & (status <= Status.CONVERGED)
        status = xp.where(is_flat, int(Status.NOT_IDENTIFIED), status)
    inference = Inference((covariance + covariance.T) / 2, ~free, is_valid, cost, is_lone)
    if (units := job.units) is not None:
        clusters = units.clusters and units.clusters.number
        inference = inference._replace(observations=units.observations, clusters=clusters)
    return inference, status


def _lone(moments: Moments, root: Array, factors: Array, basis: Basis) -> Array:
    """The coordinates that move along a direction with no noise, and all curvature in one row.

    Such curvature lies wholly in the even rows or in the odd ones, as a penalty's does not.
    """
    eye = xp.eye(len(root), dtype=root.dtype)
    whitener = xp.solve_lower(root, eye) * factors
    uneven = whitener @ (moments.hessians[0] - moments.hessian) @ whitener.T
    noise = whitener @ moments.scatter @ whitener.T
    evidence = eye - uneven @ uneven.T + noise / xp.diag(noise).mean()
    moves = basis.step(whitener)
    kept = _FAINT * xp.cho_solve(xp.cholesky(evidence + _FAINT * eye), moves)
    return xp.sum(kept**2, axis=0) > 0.05 * xp.sum(moves**2, axis=0)
