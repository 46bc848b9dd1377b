"""Solve the suite's problems, and judge each result against the true minimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import gdbls_jax as gb
from tests.problems import generated, losses
from tests.problems.generated import Problem, Setting

METHODS = {"Streaming": gb.Streaming(), "QuasiNewton": gb.QuasiNewton(), "fit": None}
WRONG = 6.0  # A success that is so many stated errors off is a wrong one.
FEWEST_CARRIERS = 30  # With fewer samples that carry the curvature, no asymptotic theory holds.


class Outcome(NamedTuple):
    family: str
    setting: Setting
    method: str
    seed: int
    carriers: float  # How many of the budget's samples carry the curvature.
    status: gb.Status
    squared_error: float  # The mean over the coordinates, each in units of its own limit.
    farthest: float  # The largest distance from the truth, in stated errors.
    covered: float  # The share of the 95% intervals that hold the truth.

    @property
    def is_flagged(self) -> bool:
        return self.status > gb.Status.CONVERGED

    @property
    def is_wrong(self) -> bool:
        return not self.is_flagged and not self.farthest <= WRONG

    @property
    def has_carriers(self) -> bool:
        return self.carriers >= FEWEST_CARRIERS

    @property
    def is_regular(self) -> bool:
        """Whether the library promises an answer near the limit, with honest intervals."""
        return self.family in losses.CONVEX and self.has_carriers


def solve(
    problem: Problem,
    setting: Setting,
    method: str,
    seed: int,
    **changes: Any,
) -> gb.Result:
    group, is_compiled = changes.pop("group", None), changes.pop("is_compiled", False)
    options = problem.options(setting, group) | {"covariance": True, "key": seed} | changes
    inputs = generated.f, problem.start, generated.source(setting, seed)
    with jax.enable_x64(setting.x64):
        if method == "fit":
            return jax.device_get(gb.fit(*inputs, **options))
        options |= {"budget": setting.budget, "method": METHODS[method]}
        if is_compiled:
            runs = gb.replicate(*inputs, replications=1, **options)
            return jax.tree.map(lambda leaf: leaf[0], jax.device_get(runs))
        return jax.device_get(gb.minimize(*inputs, **options))


def distances(problem: Problem, result: gb.Result) -> tuple[float, float, float]:
    """The last three fields of an `Outcome`."""
    matrix, sizes = problem.units.matrix, abs(problem.best) + abs(problem.units.origin)
    # Casting the problem's numbers to the working precision moves its minimiser by this much.
    rounding = (
        2 * np.finfo(result.theta.dtype).eps * abs(np.linalg.inv(matrix)) @ abs(matrix) @ sizes
    )
    gaps, spreads = abs(result.theta - problem.best), 1 / np.linalg.norm(matrix, axis=0)
    # The constraints may fix a coordinate. Unless the result states an error for it, as it does
    # short of those constraints, it must then be right to a thousandth of its spread.
    is_free = problem.errors > 1e-7 * spreads
    # One that lacks a stated error is judged by the limit, and has no interval that could cover.
    stated = np.where(result.stderr > 0, result.stderr, problem.errors)
    stated = np.where(is_free, stated, np.maximum(stated, 1e-3 * spreads / WRONG))
    farthest = np.max((gaps - rounding) / stated)
    if not is_free.any():
        return np.nan, farthest, np.nan
    lower, upper = map(np.asarray, result.confint())
    is_covered = (lower - rounding <= problem.best) & (problem.best <= upper + rounding)
    return (
        np.mean((gaps[is_free] / problem.errors[is_free]) ** 2),
        farthest,
        is_covered[is_free].mean(),
    )


def run(
    family: str,
    setting: Setting,
    method: str,
    seed: int,
    restate: Callable | None = None,
    **changes: Any,
) -> Outcome:
    problem = generated.draw(family, setting, seed)
    problem = restate(problem) if restate else problem
    result = solve(problem, setting, method, seed, **changes)
    carriers = problem.standard.share * setting.budget
    known = family, setting, method, seed, carriers, result.status
    return Outcome(*known, *distances(problem, result))
