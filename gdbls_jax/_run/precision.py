"""`precision=`: give the method a small allowance, measure the errors, and raise it to suit."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import Status
from gdbls_jax._job.job import Job
from gdbls_jax._methods.protocol import Cost, Extendable, Report
from gdbls_jax._results.result import Inference

_MARGIN = 1.1  # so that one more round is usually the last
_MOST_GROWTH, _BLIND_GROWTH = 16.0, 4.0  # in one round: with errors to go by, and without
_PATIENCE = 300  # first allowances: a fault that lasts so long is not one of small samples


class Rounds(NamedTuple):
    allowance: Count
    shortfall: Array  # the worst variance over the one wanted; NaN if there is none
    measuring: Count  # what all the covariances have cost


def nominal_budget(d: int, cost: Cost) -> int:
    """It sizes what must be fixed before a run, since the real budget is only a cap."""
    return cost.grad * max(100_000, 256 * d)


def _first_allowance(job: Job) -> int:
    return 500 * (job.x0.size + 1) * max(job.settings.cost.grad, job.settings.cost.value)


def begin(job: Job) -> Rounds:
    allowance = job.budget.minimum(Count.of(_first_allowance(job)))
    return Rounds(allowance, xp.full((), xp.nan, xp.float32), ZERO)


def shortened(rounds: Rounds, before: Report, after: Report, spent: Count) -> Rounds:
    """The first allowance has room for a long pilot. After a short one, measure sooner."""
    soon = rounds.allowance.minimum(spent * 3)
    return rounds._replace(
        allowance=soon.where(after.is_streamed & ~before.is_streamed, rounds.allowance)
    )


def measured(job: Job, rounds: Rounds, inference: Inference) -> Rounds:
    assert job.precision is not None
    ratios = xp.sqrt(xp.diag(inference.covariance).clip(min=0)) / job.precision
    worst = xp.where(inference.on_bound, 0, ratios).max().astype(xp.float32)
    shortfall = xp.where(inference.is_valid, worst**2, xp.nan)
    return Rounds(rounds.allowance, shortfall, rounds.measuring + inference.cost)


def extended(
    job: Job, rounds: Rounds, method: Any, status: Array, spent: Count
) -> tuple[Rounds, Any]:
    """After a round that ended with `status`. The method is unchanged if the run is over."""
    assert isinstance(job.plan, Extendable)
    is_blind = (status > Status.CONVERGED) | xp.isnan(rounds.shortfall)
    growth = xp.minimum(_MARGIN * rounds.shortfall, _MOST_GROWTH)
    resumed, units = job.plan.extend(method, xp.where(is_blind, _BLIND_GROWTH, growth))
    is_patient = rounds.allowance.approx() < float(_PATIENCE * _first_allowance(job))
    goes_on = xp.where(is_blind, is_patient, rounds.shortfall > 1)
    goes_on = (
        goes_on & (rounds.allowance < job.budget) & ~xp.isnan(units) & (status != Status.NONFINITE)
    )
    goes_on = goes_on & (status != Status.INTERRUPTED)
    raised = xp.fmax(spent.approx() + units, 1.05 * rounds.allowance.approx())
    allowance = job.budget.minimum(Count.floor(raised))
    following = Rounds(allowance, xp.full_like(raised, xp.nan), rounds.measuring)
    return xp.choose(goes_on, (following, resumed), (rounds, method))
