"""What the check may spend, and what each of its queries costs at the budget's prices.

The cap is a multiple of the budget. Error bars take whole Hessians anyway, so with them it grows
with the number of parameters too. If f could jump, a part of it is kept for that search.

The method's own work can exceed the budget, by padding and by passes that are not charged. Past a
point that comes out of the search for jumps, so that `f` is run at most three budgets in all.

A budget may be too small to pay for even a few Hessians. Their products then count for less toward
the cap, since automatic differentiation runs f only once for all of them.
"""

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._job import Job
from gdbls_jax._objective.query import Query
from gdbls_jax._objective.tolerances import KINK_SEARCH, LARGE_SUBSAMPLE, SEARCHED_SHARE

# The cap is in budgets. A higher one would run a simulator over three times its budget more often,
# and with less for each parameter the differences among kinks would be cut short.
_CAP, _CAP_PER_PARAMETER = 1.25, 32
_METHODS_WORK = 1.65  # With the cap and the check's own padding, so many budgets make three.
_FOR_JUMPS = 0.75  # With less of a budget, that search would miss a fine that 30 samples pay.
# The solvers of H s = -g must leave enough for the score test, and for finding a fault's cause.
SOLVERS_SHARE = 0.6
# A check on few samples takes so many sample Hessians for each parameter. If a smaller budget had
# to pay for them in full, runs that end far off would pass.
_LEAST_BUDGET = 64
_MOST_PADDING = 128  # An accelerator's chunks are so long that their padding would use up the cap.


def cap(job: Job) -> Array:
    more = _CAP_PER_PARAMETER * (job.x0.size + 1) if job.settings.covariance else 0
    return (_CAP + more) * job.budget.approx()


class Work(NamedTuple):
    """What has been evaluated, at the budget's prices and with padding."""

    by_check: Any
    counted: Any  # This part of the check's work counts toward the cap.
    by_method: Any

    def left_for_jumps(self, job: Job) -> Array:
        budget = job.budget.approx()
        excess = xp.clip(self.by_method - _METHODS_WORK * budget, 0, budget / 2)
        return cap(job) - self.counted - excess


def before_jumps(job: Job) -> Array:
    budget = job.budget.approx()
    useful = 2 * (LARGE_SUBSAMPLE + SEARCHED_SHARE * budget)  # That search needs no more.
    return cap(job) - job.can_jump * xp.minimum(_FOR_JUMPS * budget, useful)


def counted_hessian(job: Job) -> Array:
    """What one sample's Hessian counts toward the cap."""
    cost, d = job.settings.cost, job.x0.size
    share = xp.minimum(job.budget.approx() / float(_LEAST_BUDGET * d**2 * cost.hvp), 1)
    return xp.maximum(d * float(cost.hvp) * (1 if job.loss.calls_back() else share), cost.grad)


def price(job: Job, query: Query) -> Array:
    """A query's cost, with its padding, and the part of that cost that counts toward the cap."""
    cost, chunk = job.settings.cost, min(job.settings.tiling.chunk, _MOST_PADDING)
    each = float(cost.grad) * xp.ones(2, xp.float32)
    if query.values is not None:
        each = each + float(cost.value) * query.values.used
    if query.moments is not None and (segment := query.moments.segment) is not None:
        each = each + (KINK_SEARCH - 1) * cost.grad * (segment[0] != segment[1]).any()
    if (curvature := query.curvature) is not None:
        whole = xp.stack([xp.float32(query.x.size * cost.hvp), counted_hessian(job)])
        products = xp.where(query.wants_hessian, whole, 2.0 * cost.hvp)
        if curvature.widths is not None:  # A difference takes two gradients for each width.
            gradients = 2.0 * (curvature.widths > 0).any(axis=1).sum()
            gradients = gradients * xp.where(query.wants_hessian, query.x.size, 2)
            products = xp.where(gradients > 0, gradients * cost.grad, products)
        each = each + products * query.wants_curvature
    chunks = xp.ceil((query.stop - query.start.round_down(chunk)).approx() / chunk)
    return xp.asarray(each * chunk * chunks * (query.start < query.stop), xp.float32)
