"""`outer=`, `Expectation` and `NonlinearConstraint`: check them, and state the `Programme`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gdbls_jax._api.constraints import as_list, count_rows, with_constraints
from gdbls_jax._api.prepare import Request, job_for, require_own_method, stated, with_units
from gdbls_jax._api.sources import explaining_data
from gdbls_jax._core.linalg import LARGEST_MATRIX
from gdbls_jax._objective.loss import checked, make_loss
from gdbls_jax._objective.tolerances import NEGLIGIBLE
from gdbls_jax._restated.means.rounds import Programme, surrogate
from gdbls_jax._restated.means.stack import Linearisation, Stack, has_expectation, is_nonlinear


def is_programme(request: Request) -> bool:
    return request.outer is not None or any(map(is_nonlinear, as_list(request.constraints)))


def prepare_programme(request: Request) -> tuple:
    """As `prepare`, with a `Programme` in the place of the job."""
    given, has_outer = as_list(request.constraints), request.outer is not None
    nonlinear = list(filter(is_nonlinear, given))
    _refuse_others(request, nonlinear)
    changes: Any = {"checked": (lambda f: f) if has_outer else checked, "constraints": None}
    request, problem = stated(dataclasses.replace(request, **changes))
    layout, stack = problem.layout, Stack(problem.f, nonlinear, problem.layout)
    stacked = with_units(request, problem._replace(f=stack))
    with explaining_data(request.source):
        loss, _ = make_loss(stacked.f, layout, stacked.samples.sample_shapes(), problem.args)
    size, *sizes = (part.layout.size for part in stack.parts)
    if max(layout.size, size + sum(sizes)) > LARGEST_MATRIX:
        raise ValueError(
            f"outer and nonlinear constraints are limited to {LARGEST_MATRIX:,} parameters and as "
            f"many means and rows; there are {layout.size:,} and {size + sum(sizes):,}."
        )
    limits, outer = stack.limits(layout.dtype), stack.traced_outer(request.outer, layout.dtype)
    blank = Linearisation.blank(layout.size, size, sum(sizes), layout.dtype)

    blanks = (_BlankRows(np.zeros((count, layout.size))) for count in sizes)
    linear = [next(blanks) if is_nonlinear(each) else each for each in given]
    box, x0 = with_constraints(linear, problem.box, problem.x0, layout)
    places = np.flatnonzero(
        np.repeat([*map(is_nonlinear, given)], [*map(count_rows, linear)]) if given else []
    )
    least = min(2 * NEGLIGIBLE * request.budget / request.cost.grad, problem.samples.rows or np.inf)
    least = max(int(least), problem.least_samples)
    args = (blank, np.zeros(sum(sizes), layout.dtype), blank.value), *problem.args
    changes = {"f": surrogate(stack, layout, has_outer), "least_samples": least}
    has_means = has_expectation(nonlinear)
    request = dataclasses.replace(request, keeps_bread=has_means)
    job, use = job_for(request, problem._replace(args=args, box=box, x0=x0, **changes))
    static = tuple(places.tolist()), has_means, request.sandwich
    return Programme(job, loss, outer, limits, blank, *static), use, problem.present


class _BlankRows(NamedTuple):
    """They keep the place of a nonlinear constraint among the linear ones."""

    A: np.ndarray
    lb: float = -np.inf
    ub: float = np.inf


def _refuse_others(request: Request, nonlinear: list) -> None:
    name = type(nonlinear[0]).__name__ if nonlinear else "outer"
    require_own_method(request.method, name, "minimises a plain mean")
    has_means = has_expectation(nonlinear)
    is_refused = {"precision": True, "l1": True, "frequencies": nonlinear, "clusters": has_means}
    for option, refuses in is_refused.items():
        if refuses and getattr(request, option) is not None:
            other = "Expectation" if option == "clusters" else name
            raise ValueError(f"{option} cannot be combined with {other}.")
