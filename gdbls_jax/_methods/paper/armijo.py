"""Armijo's test, as in Algorithm 2: a step v passes if F(x - v G) <= F(x) - v |G|^2 / 2.

Near a minimum, rounding hides so small a decrease. The test is then made on the gradient at the
trial point, as in the approximate Wolfe conditions of Hager and Zhang (2005).
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Point

_MARGIN = 1.02  # A trial that the extrapolation only just fails gets a gradient of its own.


class Line(NamedTuple):
    """The projected path of steepest descent from `here`. Trial k has step beta^k."""

    here: Point
    beta: Array
    context: Context

    def step_size(self, trial: Array) -> Array:
        return self.beta ** trial.astype(self.beta.dtype)

    def at(self, trial: Array) -> Array:
        return self.context.box.project(self.here.x - self.step_size(trial) * self.here.grad)

    def passes(self, trial: Array, point: Point) -> Array:
        """Armijo's test; by derivatives where rounding hides the decrease."""
        required, direction = self.required(self.step_size(trial))
        by_value, undecided = self.test_value(point.value, required)
        # On a quadratic this is Armijo's test exactly. Without bounds it reads G' . G >= 0.
        by_slope = (point.grad - (self.here.grad - direction)) @ direction >= 0
        return point.is_finite() & (by_value | (undecided & by_slope))

    def overshoots(self, trials: Array, last: Array, point: Point) -> Array:
        """Which of a column of trials fail the test by derivatives, given `point` at trial `last`.

        Over steps so short that rounding hides their decrease, a smooth gradient is linear. So one
        gradient settles them all, unless the path bends at a bound.
        """
        steps, step = self.step_size(trials), self.step_size(last)
        direction, known = self.required(steps)[1], self.required(step)[1]
        change = (point.grad - self.here.grad) * (steps / step)
        fails = xp.sum((change + _MARGIN * direction) * direction, axis=-1) < 0
        return fails & (direction == known).all(axis=-1) & (not self.context.can_kink)

    def required(self, step: Array) -> tuple[Array, Array]:
        """The decrease that a step must bring, and its direction after projection."""
        grad = self.here.grad
        direction = self.context.box.projected_direction(self.here.x, grad, step)
        return xp.sum(step * direction * (grad - direction / 2), axis=-1), direction

    def test_value(self, value: Array, required: Array) -> tuple[Array, Array]:
        """Whether the value passes a trial, and whether it is too coarse to say."""
        slack, decrease = self.here.rounding(self.context.eps), self.here.value - value
        is_coarse = required <= slack
        by_value = ~is_coarse & xp.isfinite(value) & (decrease >= required)
        return by_value, is_coarse & (decrease >= -slack)
