"""The variables of Algorithm 3, and its guard against rounding.

The pseudo-code assumes exact arithmetic. In floating point a descent can stop making progress above
its tolerance, and then the stage is ended as stalled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._objective.query import Point

LINE_2, LINE_11, PROPOSAL, LINE_10 = range(4)  # The first three of these wait for an evaluation.
CONVERGED, STALLED, UNAFFORDABLE, NONFINITE = range(4, 8)  # A stage ends in one of these ways.

_PATIENCE = 30  # A stage has stalled after so many iterations that are lost in rounding.


class Stage(NamedTuple):
    """One call of Algorithm 3."""

    known: Count  # The means of so many samples are carried over from the stage before.
    samples: Count
    value_price: Count
    grad_price: Count
    allowance: Count
    tolerance: Array


class Trials(NamedTuple):
    """A run of backtracking trials, all failed but perhaps the last. Trial k has step beta^k."""

    made: Array
    has_passed: Array
    number: Array  # This and the later fields describe the last trial.
    step_size: Array
    point: Point  # It has a meaning only if the trial has passed.


class Descent(NamedTuple):
    line: Array  # This is the line at which the stage goes on, or the way in which it has ended.
    here: Point  # It holds theta_t, g_t and G_t.
    left: Count  # So much of the budget is left.
    iterations: Array  # This is t.
    memory: Any  # A variant keeps its own state here.
    best_norm: Array
    flat_steps: Array  # So many iterations have passed since the value or the gradient improved.

    @staticmethod
    def begin(here: Point, budget: Count, memory: Any) -> Descent:
        """Line 1."""
        zero, unknown = xp.zeros((), xp.int32), xp.full((), xp.inf, here.x.dtype)
        return Descent(zero + LINE_2, here, budget, zero, memory, unknown, zero)

    @property
    def has_ended(self) -> Array:
        return self.line >= CONVERGED

    def go_to(self, line: Array | int) -> Descent:
        return self._replace(line=xp.where(self.has_ended, self.line, line))

    def end_if(self, condition: Array, ending: int) -> Descent:
        return self.go_to(xp.where(condition, ending, self.line))

    def require(self, price: Count) -> Descent:
        return self.end_if(self.left < price, UNAFFORDABLE)

    def pay(self, price: Count) -> Descent:
        run = self.require(price)
        return run._replace(left=run.left.where(run.has_ended, run.left - price))

    def pay_for_each(self, trials: Array, price: Count) -> Descent:
        """As `pay` would, one trial after another."""
        paid, left = self.left.spend(price, xp.where(self.has_ended, 0, trials))
        return self._replace(left=left).end_if(paid < trials, UNAFFORDABLE)

    def place(self, point: Point) -> Descent:
        return self._replace(here=xp.select(self.has_ended, self.here, point))

    def step_to(self, point: Point, eps: float) -> Descent:
        """One iteration. A step that rounding has swallowed would be repeated for ever."""
        is_flat = xp.abs(point.value - self.here.value) <= point.rounding(eps)
        return (
            self.place(point)
            ._replace(
                iterations=self.iterations + (~self.has_ended).astype(xp.int32),
                flat_steps=xp.where(is_flat, self.flat_steps + 1, 0),
            )
            .end_if((point.x == self.here.x).all(), STALLED)
        )

    def end_if_stalled(self, norm: Array) -> Descent:
        """End a descent that has long improved neither the value nor the gradient's `norm`."""
        flat_steps = xp.where(norm < self.best_norm, 0, self.flat_steps)
        is_stalled = flat_steps > xp.maximum(_PATIENCE, self.iterations // 2)
        # A gradient of exactly zero, after steps, is rounding too.
        is_stalled = is_stalled | (norm == 0) & (self.iterations > 0) & (
            flat_steps < self.flat_steps
        )
        watched = self._replace(best_norm=xp.minimum(norm, self.best_norm), flat_steps=flat_steps)
        return watched.end_if(is_stalled, STALLED)

    def charge_wasted_trials(self, stage: Stage) -> Descent:
        """With no tolerance to stop it, the pseudo-code spends the rest of a stall on trials."""
        is_wasted = (self.line == STALLED) & (stage.tolerance == 0)
        wasted = self.left.where(is_wasted, Count.of(0))
        return self._replace(left=(wasted % stage.value_price).where(is_wasted, self.left))
