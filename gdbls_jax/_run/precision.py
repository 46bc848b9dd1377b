"""`precision=`: run in rounds, until every standard error is as small as was asked for.

A round ends with the covariance. Variances fall as 1 / n, so if the worst is r times too large, the
next round is granted the budget for r times the samples. This is the sequential procedure of Chow
and Robbins (1965), taken in large steps.
"""

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import Status
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import Cost
from gdbls_jax._results.result import Inference

_MARGIN = 1.1  # With this margin, one more round is usually the last.
# A round grows by at most the first factor, and by the second if it has no errors.
_MOST_GROWTH, _BLIND_GROWTH = 16.0, 4.0
_LEAST_SOBOL_GROWTH = 1.5
# The first round has this share of the cap, up to so many samples.
_LEAST_SHARE, _ENOUGH_SAMPLES = 1e-3, 100_000
_PATIENCE = 300  # A fault that lasts for so many first allowances is not one of small samples.


def nominal_budget(d: int, cost: Cost) -> int:
    """It sizes what must be fixed before a run, since the real budget is only a cap."""
    return cost.grad * max(100_000, 256 * d)


def first_allowance(job: Job) -> Count:
    """Errors from a sample that is tiny beside the cap may have missed a rare, large cost."""
    most = float(_ENOUGH_SAMPLES * job.settings.cost.grad)
    share = xp.minimum(_LEAST_SHARE * job.budget.approx(), most)
    return job.budget.minimum(Count.floor(xp.maximum(share, float(_first_units(job)))))


def shortfall(job: Job, inference: Inference) -> Array:
    """r: the worst variance over the one asked for. It is NaN if there are no errors."""
    ratios = xp.sqrt(xp.diag(inference.covariance).clip(min=0)) / job.precision
    worst = xp.where(inference.on_bound, 0, ratios).max().astype(xp.float32)
    return xp.where(inference.is_valid, worst**2, xp.nan)


def growth(job: Job, status: Array, shortfall: Array) -> Array:
    """Of the samples, in the next round."""
    if job.sequences:  # The variance may fall as 1 / n^2. It is rough, so it is not tested often.
        shortfall = xp.maximum(xp.sqrt(shortfall), _LEAST_SOBOL_GROWTH)
    by_errors = xp.minimum(_MARGIN * shortfall, _MOST_GROWTH)
    return xp.where(_has_no_errors(status, shortfall), _BLIND_GROWTH, by_errors)


def next_allowance(
    job: Job, allowance: Count, wanted: Array, status: Array, shortfall: Array
) -> tuple[Array, Count]:
    """Whether there is another round, and its allowance. `wanted` is NaN if no samples are left."""
    is_patient = allowance.approx() < float(_PATIENCE * _first_units(job))
    goes_on = xp.where(_has_no_errors(status, shortfall), is_patient, shortfall > 1)
    goes_on = goes_on & (allowance < job.budget) & ~xp.isnan(wanted) & (status != Status.NONFINITE)
    return goes_on, job.budget.minimum(Count.floor(xp.fmax(wanted, 1.05 * allowance.approx())))


def _first_units(job: Job) -> int:
    return 500 * (job.x0.size + 1) * max(job.settings.cost.grad, job.settings.cost.value)


def _has_no_errors(status: Array, shortfall: Array) -> Array:
    return (status > Status.CONVERGED) | xp.isnan(shortfall)
