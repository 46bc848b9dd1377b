"""Sequential quadratic programming on growing samples, to come near the solution from any start.

Each step minimises a quadratic model of the Lagrangian under the linearised constraints. Its matrix
B is Powell's (1978) damped BFGS, and a line search lowers the L1 merit function

    h + sum of penalty * violation.

Linearised constraints may conflict, so a step may leave a share of every violation in place, at a
high price. See chapter 18 of Nocedal and Wright (2006).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible import quadratic
from gdbls_jax._core.feasible.bounds import usable
from gdbls_jax._job import Job
from gdbls_jax._objective.tolerances import (
    GROWTH,
    MARGIN,
    NEGLIGIBLE,
    ROUNDINGS,
    SUBSAMPLE,
    SUFFICIENT,
)
from gdbls_jax._restated.means.stack import Limits, Linearisation

_DAMPING = 0.2  # This is Powell's: an update keeps at least this share of the curvature.
# While h falls by this share in a step, Gauss and Newton's matrix is taken anew (Fletcher and Xu,
# 1987). Updates would keep the curvature of a far start.
_FAST_FALL = 0.2
# The last stage's samples cost this share of the budget. The solver's loss has a bias of order one
# over their number, which fewer would leave in the estimate.
_LAST_STAGE = 1 / 25
_MOST_SHARE = 0.5  # The stages usually take an eighth of the budget, and may take this much.
_PASSES = 10  # A first stage may take so many for each parameter, and for as many more.
SMALL_SCORE = 1e-3  # On all the rows, a gradient with this score statistic counts as zero.


class Step(NamedTuple):
    step: Array
    multipliers: Array  # They are positive at an upper limit.
    left: Array  # This share of the violations stays.


class State(NamedTuple):
    here: Linearisation
    matrix: Array
    step: Step
    limits: Limits
    penalties: Array
    share: Array  # The next trial takes this share of the step. It is 0 if a stage opens there.
    is_fresh: Array  # True if the matrix has had no update, or is to be made anew.
    samples: Count
    passes: Array  # The stage has had so many.
    spent: Count
    is_over: Array


class SQP:
    """`linearise(x, weights, samples)` makes one pass, whose price is that of the gradients."""

    def __init__(self, job: Job, limits: Limits, linearise: Callable, goes_on: Callable) -> None:
        self.job, self.eps, self.limits = job, job.settings.eps, limits
        self.box: Any = job.box
        self.linearise, self.goes_on, self.price = linearise, goes_on, job.settings.cost.grad
        affordable = xp.maximum(_LAST_STAGE * job.budget.approx() / self.price, 2)
        self.most_samples = xp.floor(xp.minimum(affordable, float(job.source.rows or xp.inf)))

    def run(self, blank: Linearisation) -> State:
        x, rows = self.box.clip(self.job.x0), xp.zeros_like(self.limits.low)
        zero, eye = xp.zeros((), x.dtype), xp.eye(x.size, dtype=x.dtype)
        first = _LAST_STAGE / GROWTH**2 * self.job.budget.approx() / self.price
        first = xp.clip(first, MARGIN + 2 * x.size, SUBSAMPLE)
        start = blank._replace(x=x), eye, Step(0 * x, rows, zero), self.limits, rows, zero, xp.True_
        samples = self._count(xp.minimum(first, self.most_samples))
        state = State(*start, samples, xp.int32(0), ZERO, xp.False_)
        return xp.while_loop(lambda s: ~s.is_over, self._after_pass, state)

    def subproblem(self, here: Linearisation, matrix: Array, grad: Array, limits: Limits) -> Step:
        """Its last variable is the share of the violations that stays."""
        (means, jacobian), x, box = here.rows, here.x, self.box
        excess, factor = -violations(here, limits), linalg.cholesky(matrix)
        slopes = xp.concatenate([grad[None], jacobian])
        squares = xp.sum(slopes * linalg.cho_solve(factor, slopes), axis=1)
        size = squares[:1] + xp.sum(xp.where(squares[1:] > 0, excess**2 / squares[1:], 0))
        price, zero = usable(size / NEGLIGIBLE, size), xp.zeros_like(size)
        lower, upper = (x - xp.inf, x + xp.inf) if box.lower is None else (box.lower, box.upper)
        rows = xp.concatenate([jacobian, excess[:, None]], axis=1)
        low = [lower - x, zero, limits.low - means]
        high = [upper - x, zero + 1, limits.high - means]
        if box.has_constraints:
            rows = xp.concatenate([rows, xp.pad(box.matrix, ((0, 0), (0, 1)))])
            low, high = [*low, box.low - box.matrix @ x], [*high, box.high - box.matrix @ x]
        rounding = xp.concatenate([0 * x, zero, self.eps * xp.abs(rows[:, :-1]) @ xp.abs(x)])
        sides = quadratic.Limits(xp.concatenate(low), xp.concatenate(high), rounding)
        whole = xp.pad(matrix, (0, 1)) + xp.diag(xp.concatenate([0 * x, price]))
        found = quadratic.solve(whole, xp.diag(whole) ** 0.5, xp.append(grad, price), rows, sides)
        # Rounding must not leave a step just short of its bound.
        step = found.step[:-1] * (1 + ROUNDINGS * self.eps * xp.abs(found.sides[: x.size]))
        multipliers = found.multipliers[x.size + 1 :][: means.size]
        return Step(xp.nan_to_num(step), multipliers, found.step[-1])

    def rounding(self, here: Linearisation) -> Array:
        """The rounding error of each mean."""
        return ROUNDINGS * self.eps * (xp.abs(here.means) + xp.abs(here.jacobian) @ xp.abs(here.x))

    def score(self, here: Linearisation, multipliers: Array, grad: Array) -> Array:
        """The squared length of a gradient in standard errors, with a floor under those."""
        noise = here.noise + xp.diag(self.eps * here.terms(multipliers) ** 2 / SMALL_SCORE)
        return grad @ linalg.cho_solve(linalg.cholesky(noise), grad)

    def _count(self, samples: Array) -> Count:
        """float32 may not hold the number of rows."""
        rows = self.job.source.rows
        return Count.of(rows or 0).where(samples >= float(rows or xp.inf), Count.floor(samples))

    def _after_pass(self, state: State) -> State:
        here, (step, multipliers, left), penalties = state.here, state.step, state.penalties
        x = self.box.clip(here.x + state.share * step)
        trial = self.linearise(x, here.weights(multipliers), state.samples)
        spent = state.spent + state.samples * self.price
        state, opens = state._replace(spent=spent, passes=state.passes + 1), state.share == 0
        before, after = (penalties @ xp.abs(violations(at, state.limits)) for at in (here, trial))
        slope = here.grad @ step - (1 - left) * before
        rise = trial.value - here.value + after - before
        noise = xp.abs(here.weights(penalties)) @ self.rounding(here) + self.eps * abs(here.value)
        is_finite = xp.isfinite(after + trial.value + trial.terms(multipliers).sum())
        accepts = opens | is_finite & (rise <= SUFFICIENT * state.share * slope + noise)
        # This is the minimum of the parabola through what is known along the step.
        shorter = -slope * state.share / (2 * (rise - slope * state.share))
        shorter = state.share * xp.clip(xp.nan_to_num(shorter), SUFFICIENT, 1 / 2)
        is_stuck = ~accepts & (shorter < xp.where(state.is_fresh, self.eps, NEGLIGIBLE**2))
        is_flat = accepts & ~opens & (-rise <= noise) & (-slope <= noise)

        stepped = lambda: self._with_step(state, xp.select(accepts, trial, here), is_stuck)  # noqa: E731
        new = xp.cond(accepts | is_stuck, stepped, lambda: state._replace(share=shorter))
        is_solved = accepts & self.is_solved(new)
        has_ended = is_solved | is_flat | is_stuck & state.is_fresh
        return self._scheduled(new, is_solved, has_ended, opens & ~is_finite)

    def _with_step(self, state: State, here: Linearisation, is_stuck: Array) -> State:
        """Update the matrix B, or make it anew, and solve for the next step from `here`."""
        multipliers, opens = state.step.multipliers, state.share == 0
        y = here.lagrangian_grad(multipliers) - state.here.lagrangian_grad(multipliers)
        updated = _updated(state.matrix, here.x - state.here.x, y)
        # Constraints that conflict drive up the multipliers, and with them the matrix.
        resets = is_stuck | opens & (state.is_fresh | (state.step.left > NEGLIGIBLE))
        first, is_gauss_newton = self._first_matrix(here)
        falls_fast = here.value < (1 - _FAST_FALL) * state.here.value
        is_better = is_gauss_newton & falls_fast & (here.value >= 0) & ~multipliers.any()
        matrix = xp.select(resets | is_better, first, updated)
        # A few samples may not admit what their law does, so the limits give way by their noise.
        slack = xp.where(self.job.source.is_covered(state.samples), 0, 2 * here.errors)
        loose = self.limits._replace(low=self.limits.low - slack, high=self.limits.high + slack)
        limits = xp.select(opens | (state.step.left > NEGLIGIBLE), loose, state.limits)
        step = self.subproblem(here, matrix, here.grad, limits)
        least = 2 * xp.abs(step.multipliers)
        penalties = xp.maximum(least, (xp.where(resets, 0, state.penalties) + least) / 2)
        state = state._replace(here=here, matrix=matrix, step=step, limits=limits, is_fresh=resets)
        return state._replace(penalties=penalties, share=xp.ones_like(state.share))

    def _first_matrix(self, here: Linearisation) -> tuple[Array, Array]:
        """Gauss and Newton's, or else a diagonal under which a step is about as long as x."""
        x, size = here.x, here.slopes.size
        slopes = xp.abs(here.grad) + xp.sqrt(xp.abs(xp.diag(here.noise)))
        lengths = xp.where(x != 0, xp.abs(x), xp.where(x.any(), xp.abs(x).max(), 1))
        diagonal = usable(xp.max(slopes * lengths)[None], x[:1]) / lengths**2
        product = here.jacobian[:size].T @ here.curvature @ here.jacobian[:size]
        ridge = xp.diag(self.eps**0.5 * xp.diag(product))
        is_complete = _is_definite(product) & (size >= x.size)
        return xp.where(is_complete, product + ridge, xp.diag(diagonal)), is_complete

    def is_solved(self, state: State) -> Array:
        """A stage that has not all the rows need only come within its own noise."""
        here, (step, multipliers, _) = state.here, state.step
        is_all = self.job.source.is_covered(state.samples)
        most = xp.where(is_all, SMALL_SCORE, here.x.size)
        allowed = xp.sqrt(xp.minimum(most, 1)) * here.errors
        allowed = allowed + MARGIN * self.rounding(here)[here.slopes.size :]
        is_feasible = (xp.abs(violations(here, state.limits)) <= allowed).all()
        return is_feasible & (self.score(here, multipliers, state.matrix @ step) <= most)

    def _scheduled(
        self, state: State, is_solved: Array, has_ended: Array, has_failed: Any
    ) -> State:
        """Once a stage has ended, open one with more samples, or stop if it was the last."""
        n, last = state.samples.approx(), self.most_samples
        spent = state.spent.approx() / self.price
        is_first = spent <= state.passes.astype(n.dtype) * n * (1 + NEGLIGIBLE)
        most = _PASSES * (state.here.x.size + _PASSES)
        has_ended = has_ended | (state.passes >= xp.where(is_first, most, most // GROWTH))
        # Each stage leaves as much for the later ones as it has taken.
        wanted = xp.where(n < last, 2, 1) * (spent + n) * self.price
        has_ended = has_ended | (wanted > _MOST_SHARE * self.job.budget.approx())
        following = xp.where(2 * GROWTH * n > last, last, GROWTH * n)
        stops = has_failed | ~self.goes_on()
        grows = has_ended & (n < last) & ~stops
        return state._replace(
            samples=self._count(following).where(grows, state.samples),
            share=xp.where(grows, 0, state.share),
            passes=xp.where(grows, 0, state.passes),
            is_fresh=state.is_fresh | grows & ~is_solved,
            is_over=(has_ended | stops) & ~grows,
        )


def violations(here: Linearisation, limits: Limits) -> Array:
    """How far each constraint is outside its limits; positive above the upper one."""
    return here.rows[0] - xp.clip(here.rows[0], limits.low, limits.high)


def _is_definite(matrix: Array) -> Array:
    return xp.isfinite(linalg.cholesky(matrix)[0]).all() & (xp.diag(matrix) > 0).all()


def _updated(matrix: Array, s: Array, y: Array) -> Array:
    """Powell's damping moves y toward B s, as far as keeps B positive definite."""
    image = matrix @ s
    known, seen = s @ image, s @ y
    share = xp.where(seen >= _DAMPING * known, 1, (1 - _DAMPING) * known / (known - seen))
    y = share * y + (1 - share) * image
    after = matrix + xp.outer(y, y / (s @ y)) - xp.outer(image, image / known)
    return xp.where(_is_definite(after), after, matrix)
