"""A problem that stands for the whole one near a centre, and the rounds that solve it.

At the centre, let g have the means m and the Jacobian J. Let u be J times the step from there. With
a and Q the gradient and the Hessian of h, and with multipliers l, the solver gets the loss

    h + a'(f(theta, z) - m) + u'Q (f(theta, z) - m - u / 2) + l'(c(theta, z) - m - u),

under the linear constraints low <= m + u <= high. This is Robinson's (1972) method. At the centre
its mean has the gradient of h and the Hessian of the Lagrangian, and one sample's gradient is that
sample's influence. So the methods, the check and the sandwich serve it as they are. Far off, the
term -u'Q u / 2 could fall for ever. So r (u'Q u / r)^4 is added, with an r that makes it nothing
until the step is many times the centre's own error.

On a sampler one round takes the rest of the budget, or half of it if constraints are means: the
other half measures those. On all the rows of a data set, rounds repeat until the centre stays.
After each, a pass tests the estimate on the true problem, as a part of the check. Newton's steps
then close what the constraints' curvature has left between them and their limits.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import first_true, xp
from gdbls_jax._core.count import MAX_BUDGET, ZERO, Count
from gdbls_jax._core.feasible.bounds import usable
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.criteria import FAR_IN_ERRORS
from gdbls_jax._job import Job
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.tolerances import AMPLE, CLEAR, MARGIN, NEAR, NEGLIGIBLE, NEWTON_STEPS
from gdbls_jax._restated.means.errors import with_noise_of_rows
from gdbls_jax._restated.means.sqp import SMALL_SCORE, SQP, State, Step, violations
from gdbls_jax._restated.means.stack import Limits, Linearisation, Stack
from gdbls_jax._restated.sandwich import Sandwich
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Result

_OWN_CAUSES = Status.INTERRUPTED, Status.NONFINITE, Status.BAD_INDEX, Status.DISCONTINUOUS


def surrogate(stack: Stack, layout: Layout, has_outer: bool) -> Callable:
    """It takes the centre's linearisation, the multipliers and 1 / r before the user's `args`."""

    def loss(theta: Any, z: Any, centre: tuple[Linearisation, Array, Array], *args: Any) -> Array:
        here, multipliers, steepness = centre
        size, gaps = here.slopes.size, stack(theta, z, *args) - here.means
        u = here.jacobian @ (layout.flatten(layout.parts(theta)) - here.x)
        value = here.value + here.slopes @ gaps[:size] + multipliers @ (gaps - u)[size:]
        if not has_outer:
            return value
        slopes = u[:size] @ here.curvature
        square = slopes @ u[:size]
        return value + slopes @ gaps[:size] - square / 2 + square * (square * steepness) ** 3

    return loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Programme:
    job: Job  # Its loss is the surrogate, and its feasible set has blank rows for the linearised.
    stack: Loss
    outer: Loss | None
    limits: Limits
    blank: Linearisation
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # These are those rows.
    has_means: bool = dataclasses.field(metadata={"static": True})  # Some are `Expectation`s.
    sandwich: Sandwich = dataclasses.field(metadata={"static": True})


class _Round(NamedTuple):
    result: Any
    box: Any
    here: Linearisation  # This is at the round's estimate.
    samples: Count
    step: Step  # SQP would go on by this.
    moved: Array  # The estimate is so far from the round's centre.
    number: Array
    spent: Count
    check_cost: Count
    is_over: Array


class Rounds:
    """`solve(job)` gives a `Result`."""

    def __init__(self, programme: Programme, sqp: SQP, solve: Callable) -> None:
        self.programme, self.job, self.sqp, self.solve = programme, programme.job, sqp, solve
        self.limits, self.places = programme.limits, np.array(programme.places, np.int32)

    def run(self, blank_result: Any) -> Result:
        job, near = self.job, self.sqp.run(self.programme.blank)
        here, samples, step, spent = near.here, near.samples, near.step, near.spent
        self.matrix = near.matrix
        if self.programme.has_means:
            here, samples, spent = self._measured(near)
            step = self.sqp.subproblem(here, self.matrix, here.grad, self.limits)
        is_violated = self._is_violated(here, NEGLIGIBLE * here.x, samples, 2 * CLEAR)
        self.is_infeasible = (step.left > 1 / 2) | is_violated.any()
        # Such a round only looks for a jump, so every violated row must count in its loss.
        counted = step.multipliers + is_violated * (step.multipliers == 0)
        step = xp.select(self.is_infeasible, Step(0 * step.step, counted, 1 + 0 * step.left), step)
        known = job.box, here, samples, step, 0 * here.x, xp.int32(0), spent, ZERO, xp.False_
        last = xp.while_loop(lambda s: ~s.is_over, self._round, _Round(blank_result, *known))
        return self._result(last._replace(here=xp.select(self.is_infeasible, here, last.here)))

    def _measured(self, near: State) -> tuple[Linearisation, Count, Count]:
        """Step to the constraints' true limits, and measure them with half the budget left."""
        job, sqp, here = self.job, self.sqp, near.here
        half = Count.floor((job.budget - near.spent).approx() / (2 * sqp.price))
        half = half.minimum(Count.of(job.source.rows or MAX_BUDGET))
        step, _, left = sqp.subproblem(here, self.matrix, here.grad, self.limits)
        x = job.box.clip(here.x + xp.where((left < NEGLIGIBLE) & sqp.is_solved(near), step, 0))

        def measure() -> tuple:
            found = sqp.linearise(x, here.weights(near.step.multipliers), half)
            return found, half, near.spent + half * sqp.price

        is_due = (near.samples < half) & sqp.goes_on()
        return xp.cond(is_due, measure, lambda: (here, near.samples, near.spent))

    def _round(self, state: _Round) -> _Round:
        job, here, multipliers, sqp = self.job, state.here, state.step.multipliers, self.sqp
        restated = self._restated(state)
        result, layout = self.solve(restated), job.settings.layout
        x, details = xp.asarray(layout.flatten(layout.parts(result.theta))), result._details
        samples = state.samples if self.programme.has_means else details.samples
        samples = samples.where((samples > ZERO) & sqp.goes_on(), Count.of(1))
        after = sqp.linearise(x, here.weights(multipliers), samples)
        following = sqp.subproblem(after, self.matrix, after.grad, self.limits)
        spent, moved, number = state.spent + details.spent, x - here.x, state.number + 1
        has_moved = sqp.score(after, multipliers, self.matrix @ moved) > MARGIN * SMALL_SCORE
        repeats = has_moved | self._is_violated(after, NEAR * moved, samples).any()
        repeats = repeats & (details.status == Status.CONVERGED) & job.source.is_covered(samples)
        repeats = repeats & ~self.is_infeasible & (number < NEWTON_STEPS)
        is_over = ~(repeats & (spent + details.spent * 2 < job.budget))
        costs = spent, state.check_cost + details.check_cost + samples * sqp.price
        return _Round(
            result, restated.box, after, samples, following, moved, number, *costs, is_over
        )

    def _restated(self, state: _Round) -> Job:
        job, here, (step, multipliers, left) = self.job, state.here, state.step
        # A NaN in the centre would reach every sample, and hide the row that caused it.
        known = jax.tree.leaves((here, multipliers, self._steepness(here, step)))
        leaves = [xp.asarray(xp.nan_to_num(leaf), here.x.dtype) for leaf in known]
        loss = dataclasses.replace(job.loss, args=[*leaves, *job.loss.args[len(leaves) :]])
        budget, short = job.budget - state.spent, Count.of(AMPLE * self.sqp.price)
        budget = budget.minimum(short).where(self.is_infeasible, budget)
        if not self.places.size:
            return dataclasses.replace(job, loss=loss, x0=here.x, budget=budget)
        box = self._box(here, left)
        start = box.project(here.x + step, xp.diag(self.matrix) ** 0.5)
        return dataclasses.replace(job, loss=loss, x0=start, box=box, budget=budget)

    def _steepness(self, here: Linearisation, step: Array) -> Array:
        """1 / r. The centre's error comes from its noise, and from the step that it has left."""
        noise = xp.trace(linalg.cho_solve(linalg.cholesky(self.matrix), here.noise))
        error = noise + step @ self.matrix @ step + self.sqp.eps * xp.abs(here.value)
        return xp.where(error > 0, NEGLIGIBLE / error, 0)

    def _box(self, here: Linearisation, left: Array) -> Any:
        """With the linearised rows, whose limits give way as far as they conflict."""
        box, means, jacobian = self.job.box, here.rows[0], xp.nan_to_num(here.rows[1])
        sizes = usable(xp.abs(jacobian).max(axis=1), means)
        shift = xp.nan_to_num(jacobian @ here.x - means + left * violations(here, self.limits))
        low, high = (self.limits.low + shift) / sizes, (self.limits.high + shift) / sizes
        rows = {"matrix": jacobian / sizes[:, None], "low": low, "high": high, "sizes": sizes}
        rows = {name: xp.set_at(getattr(box, name), self.places, rows[name]) for name in rows}
        return dataclasses.replace(box, **rows)

    def _is_violated(
        self, here: Linearisation, step: Array, samples: Count, errors: float = CLEAR
    ) -> Array:
        """Whether each row misses its limits by more than these errors and this step explain."""
        errors = xp.where(self.job.source.is_covered(samples), NEAR, errors) * here.errors
        rounding = MARGIN * self.sqp.rounding(here)[here.slopes.size :]
        allowed = xp.abs(here.rows[1]) @ xp.abs(step) + errors + rounding
        return ~(xp.abs(violations(here, self.limits)) <= allowed)

    def _restored(self, here: Linearisation, sides: Array, multipliers: Array) -> Linearisation:
        """One sample gives the rows that are not means exactly. The rest move by their Jacobian."""
        (low, high, is_mean), sqp, box = self.limits, self.sqp, self.job.box
        limits = Limits(xp.where(sides > 0, high, low), xp.where(sides < 0, low, high), is_mean)
        is_exact = xp.concatenate([xp.zeros(here.slopes.size, bool), ~is_mean])
        held = dataclasses.replace(self.job, box=box.holding(here.x, ~box.inside(here.x)))
        sqp = SQP(held, limits, sqp.linearise, sqp.goes_on)

        def restore(_: Any, here: Linearisation) -> Linearisation:
            x = box.clip(here.x + sqp.subproblem(here, self.matrix, 0 * here.x, limits).step)
            exact, step = sqp.linearise(x, here.weights(multipliers), Count.of(1)), x - here.x
            means = xp.where(is_exact, exact.means, here.means + here.jacobian @ step)
            return here._replace(x=x, means=means, value=here.value + here.grad @ step)

        return xp.fori_loop(0, NEWTON_STEPS, restore, here)

    def _result(self, last: _Round) -> Result:
        result, here, multipliers, job = last.result, last.here, last.step.multipliers, self.job
        details, is_violated = result._details, xp.zeros(multipliers.size, bool)
        inference, constraints = details.inference, details.constraints
        if self.places.size:
            if inference and self.programme.has_means:
                known = here, last.samples, multipliers, self.matrix
                inference = with_noise_of_rows(inference, self.sqp, last.box, self.places, known)
            is_violated = self._is_violated(here, ~self.is_infeasible * last.moved, last.samples)
            restores = ~is_violated.any() & (details.status <= Status.CONVERGED)
            restored = self._restored(here, constraints[0][self.places], multipliers)
            if_restored = restored, self._is_violated(restored, 0 * here.x, last.samples)
            here, is_violated = xp.select(restores, if_restored, (here, is_violated))
            constraints = self._constraints(constraints, here, is_violated)
        status, blamed = self._verdict(last, is_violated)
        if inference:
            is_valid = inference.is_valid & (status == details.status)
            covariance = xp.where(is_valid, inference.covariance, xp.nan)
            inference = inference._replace(covariance=covariance, is_valid=is_valid, bread=None)
        facts = int(Fact.MEANS) + bool(self.places.size) * int(Fact.NONLINEAR)
        details = details._replace(
            status=status,
            spent=last.spent,
            check_cost=last.check_cost,
            facts=details.facts & ~int(Fact.GRADIENTS | Fact.NOT_CONVEX) | facts,
            blamed=blamed,
            inference=inference,
            constraints=constraints,
        )
        value = xp.where(status == Status.INTERRUPTED, result.value, here.value)
        theta = job.settings.layout.unflatten(here.x)
        return dataclasses.replace(result, theta=theta, value=value, _details=details)

    def _verdict(self, last: _Round, is_violated: Array) -> tuple[Array, Array]:
        """The status, and the coordinates that it blames."""
        here, details, (step, multipliers, _) = last.here, last.result._details, last.step
        noise, terms = xp.diag(here.noise), here.terms(multipliers)
        is_far = ~((self.matrix @ step) ** 2 <= FAR_IN_ERRORS**2 * noise + (NEAR * terms) ** 2)
        is_far = is_far & (noise > 0) | (last.number >= NEWTON_STEPS)
        # A probability has no slope, so no step can lower it.
        is_probability = (is_violated & ~here.rows[1].any(axis=1)).any() & self.job.can_jump
        status = first_true(
            (xp.isin(details.status, xp.array(_OWN_CAUSES)), details.status),
            (~xp.isfinite(here.value), Status.NONFINITE),
            (is_probability, Status.DISCONTINUOUS),
            (is_violated.any() | self.is_infeasible, Status.INFEASIBLE),
            ((details.status <= Status.CONVERGED) & is_far.any(), Status.NOT_CONVERGED),
            otherwise=details.status,
        )
        blamed = xp.where(status == details.status, details.blamed, is_far & ~is_violated.any())
        return status, blamed

    def _constraints(self, linear: tuple, here: Linearisation, is_violated: Array) -> tuple:
        """As `Polyhedron.active_rows` gives them, and with each row's mean and its error."""
        (sides, limits, slopes), places, unknown = linear, self.places, xp.nan * linear[1]
        own = xp.where(sides[places] > 0, self.limits.high, self.limits.low)
        return (
            sides,
            xp.set_at(limits, places, xp.where(sides[places] == 0, 0, own)),
            xp.set_at(slopes, places, xp.where(is_violated, xp.nan, slopes[places])),
            xp.set_at(unknown, places, here.rows[0]),
            xp.set_at(unknown, places, here.errors),
        )
