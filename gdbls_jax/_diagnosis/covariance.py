"""The sandwich covariance of an estimate (Huber, 1967; White, 1982).

    V = H^-1 C H^-1 / n + s s',

where C is the covariance of the per-sample gradients, and s is the Newton step that the run has
left undone. H and C are measured in the basis that the check has left, where H is well conditioned,
so float32 is enough. The active constraints are held fixed.

Sobol points are not independent, but their scrambles are. So C / n is then the variance of the mean
over the scrambles, and one pass at the estimate gives both that and s.
"""

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.feasible.polyhedron import Polyhedron
from gdbls_jax._core.linalg import cho_solve, cholesky, has_full_rank
from gdbls_jax._diagnosis.criteria import Estimate
from gdbls_jax._job import Job
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query
from gdbls_jax._objective.tolerances import AMPLE, CHANCE, MARGIN, NEGLIGIBLE
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.finite_differences import denoised
from gdbls_jax._preconditioners.shrinkage import SampleMatrices
from gdbls_jax._results.result import Inference

# H and C take enough draws to hold so many that carry the gradient, if the budget allows. Errors
# from a handful of events would be far too small as often as far too large.
_EVENTS = 1000
# A sound stream ends about half an error from the minimiser of its samples.
_STREAM_VARIANCE = 0.5**2
_NO_NOISE = 1e-4  # A direction with this share of the others' noise has only rounding.
_MOVED = 0.05  # A coordinate with less of its variance along such a direction keeps its error.


class Sandwich(NamedTuple):
    inference: Inference
    step: Array  # This is s.
    lacks_curvature: Array  # True if H was measured, and is not positive definite.
    is_flat: Any  # True if the loss does not change in some direction.
    score: Array  # This is g' C^-1 g, for the mean gradient g of this pass.


def unknown(job: Job, cost: Count) -> Inference:
    """For a run that has no error bars."""
    d, units = job.x0.size, job.units
    covariance, no = xp.full((d, d), xp.nan, job.x0.dtype), xp.zeros(d, bool)
    counts = (units.observations, units.clusters and units.clusters.number) if units else ()
    degrees = units.clusters.number - 1 if units and units.clusters else None
    degrees = job.x0.dtype.type(job.sequences - 1) if job.sequences else degrees
    bread = xp.stack([covariance, covariance]) if job.settings.keeps_bread else None
    return Inference(covariance, no, xp.False_, cost, no, *counts)._replace(
        degrees_of_freedom=degrees, is_alike=xp.False_, bread=bread
    )


def ask(job: Job, box: FeasibleSet, estimate: Estimate, basis: Basis) -> Query:
    x, stop, yes = estimate.point.x, estimate.samples, xp.True_
    if job.source.rows is None:
        if (carriers := estimate.evidence.carriers) is not None:
            stop = Count.floor(xp.fmax(stop.approx(), _EVENTS / carriers)).minimum(job.budget)
        stop = stop.minimum(Count.of(2 * AMPLE))  # Each half of them gives a Hessian.
    axes = basis.restricted(box.touched(x))
    return Query(
        x, ZERO, stop, moments=Moments(yes, yes), curvature=Curvature(stop, yes), axes=axes
    )


def sandwich(
    job: Job,
    box: FeasibleSet,
    estimate: Estimate,
    basis: Basis,
    answer: Answer,
    by_units: Any,
    has_kinks: Array,
    has_differences: Any,
) -> Sandwich:
    """The covariance, with what its pass has shown of the estimate.

    `box` holds the coordinates that have no error. `by_units` is `Units.second_moments`, if there
    are such, or `Evaluator.sequence_gradients`. Among kinks H must come from differences, and
    without them there is no covariance.
    """
    settings, x = job.settings, estimate.point.x
    found, face = SampleMatrices.of(answer), box.touched(x)
    free, free_basis = face.free, Basis(basis.restricted(face), basis.dual)
    if box.lower is not None:
        found = found.with_curvature_across(basis, face, basis.scales() ** 2)
    hessian = either(has_differences, lambda: denoised(found.hessians), lambda: found.hessian)
    root, factors = cholesky(hessian)
    is_alike = _are_alike(answer, found, free)
    is_measured = ~has_kinks | has_differences
    is_curved = _is_regular((root, factors), settings.eps)
    inverse = factors[:, None] * xp.cho_solve(root, xp.diag(factors))
    influence = free_basis.step(inverse)  # Row k says how the slope along axis k moves theta.
    covariance, step = _spread(job, estimate, answer, by_units, free_basis, influence, free)
    is_valid = is_measured & is_curved & ~is_alike & xp.isfinite(covariance).all()
    if isinstance(box, Polyhedron):  # A thin wedge magnifies the rounding of its rows.
        shifts = xp.where(xp.diag(covariance) > 0, box.rounding_steps(x, basis.scales()), 0)
        covariance = covariance + shifts.T @ shifts
    covariance = covariance + xp.outer(step, step)

    is_fitted = _is_fitted_exactly(job, found, (root, factors), free_basis, by_units, has_kinks)
    has_error = is_valid & free & ~is_fitted
    covariance = xp.where(xp.outer(has_error, has_error), (covariance + covariance.T) / 2, xp.nan)
    inference = unknown(job, _cost(job, estimate, answer.query.stop, has_kinks))._replace(
        covariance=covariance,
        on_bound=~free,
        is_valid=is_valid,
        has_leverage_one=is_valid & is_fitted,
        is_alike=is_alike,
        bread=xp.stack([free_basis.as_matrices().axes, influence])
        if settings.keeps_bread
        else None,
    )
    is_flat = xp.False_
    if not settings.is_small:  # Conjugate gradients may have had too few products to find that.
        noise = cholesky(found.moment + basis.across(face, basis.scales() ** 2))
        is_flat = ~is_valid & ~_is_regular(noise, settings.eps)
    score = _score(free_basis.slopes(answer.point.grad), found.moment, hessian, inverse)
    return Sandwich(inference, step, is_measured & ~is_curved, is_flat, score)


def _score(slopes: Array, moment: Array, hessian: Array, inverse: Array) -> Array:
    """The score statistic g' C^-1 g for one sample. `inverse` is that of the Hessian.

    Along a direction without noise any gradient would be significant. So each gets a small share of
    the mean noise, in the units of H.
    """
    noise = moment - xp.outer(slopes, slopes)
    floor = xp.sum(inverse * noise) / slopes.size / MARGIN
    return slopes @ cho_solve(cholesky(noise + floor * hessian), slopes)


def _is_fitted_exactly(
    job: Job, found: SampleMatrices, factor: tuple, basis: Basis, by_units: Any, has_kinks: Array
) -> Array:
    """The coordinates that rest on one row or one cluster. `factor` is H's Cholesky factor."""
    is_fitted = xp.zeros(job.x0.size, bool)
    if job.source.rows is not None:
        is_fitted = ~has_kinks & _has_leverage_one(found, factor[0], factor[1], basis)
    if job.units is not None and job.units.clusters is not None:
        is_fitted = is_fitted | _rests_on_one_cluster(by_units, basis)
    return is_fitted


def _is_regular(factor: tuple[Array, Array], eps: float) -> Array:
    return (factor[1] > 0).all() & has_full_rank(factor[0], eps)


def _are_alike(answer: Answer, found: SampleMatrices, free: Array) -> Array:
    """Whether every sample has the same gradient, so that they show no noise."""
    # Each test alone would also hold elsewhere: for a median, and under a large multiplier.
    is_alike = (answer.absolute_slopes**2 >= (1 - NEGLIGIBLE) * xp.diag(found.moment)).all()
    is_alike = is_alike & (answer.accurate_grad**2 >= (1 - NEGLIGIBLE) * answer.squares).all()
    return is_alike & answer.absolute_slopes.any() | ~answer.squares.any() & free.any()


def _spread(
    job: Job,
    estimate: Estimate,
    answer: Answer,
    by_units: Any,
    basis: Basis,
    influence: Array,
    free: Array,
) -> tuple[Array, Array]:
    """H^-1 C H^-1 / n, and the step s."""
    if job.sequences:
        parts = basis.slopes(by_units) @ influence
        gaps = parts - parts.mean(axis=0)
        return gaps.T @ gaps * (job.sequences / (job.sequences - 1)), parts.sum(axis=0)
    mean, residual = basis.slopes(xp.stack([answer.point.grad, estimate.evidence.residual]))
    noise, step = answer.second_moment - xp.outer(mean, mean), residual @ influence
    if job.units is not None:
        noise = by_units[0] * job.units.correction(free.sum())
    n = estimate.evidence.effective_samples.astype(step.dtype)
    covariance = influence.T @ noise @ influence / n
    # This pass has its own Newton step. A stream or a budgeted stage may have left more than its
    # residual shows, so for those that step counts where it is longer than chance allows.
    own, chance = mean @ influence, xp.abs(n / answer.samples - 1) + _STREAM_VARIANCE
    is_clear = own**2 > xp.maximum(CHANCE**2 * chance * xp.diag(covariance), step**2)
    is_clear = is_clear & (estimate.evidence.is_streamed | (estimate.evidence.widths is not None))
    return covariance, xp.where(is_clear, own, step)


def _cost(job: Job, estimate: Estimate, samples: Count, has_kinks: Array) -> Count:
    """Among kinks each difference has two widths, and so costs twice as much."""
    prices = job.settings.cost
    hessians = samples * (job.x0.size * prices.hvp)
    cost = samples * (prices.grad * (1 + (job.units is not None))) + hessians
    cost = cost + estimate.samples * prices.grad if job.sequences else cost
    return cost + hessians.where(has_kinks, ZERO)


def _has_leverage_one(found: SampleMatrices, root: Array, factors: Array, basis: Basis) -> Array:
    """The coordinates that rest on a row which is fitted exactly, and so shows no noise.

    They move along a direction that has no noise, and whose curvature lies wholly in the even rows
    or in the odd ones. A penalty's curvature is in both.
    """
    eye = xp.eye(len(root), dtype=root.dtype)
    whitener = xp.solve_lower(root, eye) * factors
    uneven = whitener @ (found.hessians[0] - found.hessian) @ whitener.T
    noise = whitener @ found.moment @ whitener.T
    evidence = eye - uneven @ uneven.T + noise / xp.diag(noise).mean()
    return _moved_along_null_space(evidence, basis.step(whitener))


def _rests_on_one_cluster(moments: Array, basis: Basis) -> Array:
    """The coordinates that move along a direction on which only one cluster has any gradient.

    That cluster's gradients then sum to zero there, and so show no noise. Each cluster has a unit
    vector. Their mean, weighted by the squared slopes along a direction, has length 1 only if a
    single cluster has all the weight.
    """
    root, factors = cholesky(moments[1])
    eye = xp.eye(len(root), dtype=root.dtype)
    whitener = xp.solve_lower(root, eye) * factors
    means = whitener @ moments[2:] @ whitener.T
    evidence = whitener @ moments[1] @ whitener.T - xp.sum(means @ means, axis=0)
    return _moved_along_null_space(evidence, basis.step(whitener))


def _moved_along_null_space(evidence: Array, moves: Array) -> Array:
    """`evidence` is positive semidefinite, and row k of `moves` is its axis k in terms of theta."""
    eye = xp.eye(len(moves), dtype=moves.dtype)
    kept = _NO_NOISE * xp.cho_solve(xp.cholesky(evidence + _NO_NOISE * eye), moves)
    return xp.sum(kept**2, axis=0) > _MOVED * xp.sum(moves**2, axis=0)
