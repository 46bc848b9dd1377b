"""Algorithm 2: try steps 1, beta, beta^2, ... until F falls by step |G|^2 / 2.

Trials are charged one at a time, as in the paper. The real work runs ahead of the charge: one
pass over memory gives the values of all trials before the one that passed last time, and that
one's value and gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective import Answer, Point

LOOK_AHEAD = 8


class Search(NamedTuple):
    """Trial k has step beta^k."""

    trial: Array  # the one to judge next
    hopeful: Array  # trials before this one are known to fail
    guess: Array  # the one expected to pass
    held: Array  # the one whose value and gradient are in `candidate`, or -1
    candidate: Point

    @staticmethod
    def init(x: Array) -> Search:
        zero = jnp.zeros((), jnp.int32)
        return Search(zero, zero, zero, zero - 1, Point.unknown(x))

    def restart(self, first: Array | int = 0) -> Search:
        first = jnp.asarray(first, jnp.int32)
        return self._replace(trial=first, hopeful=first, held=jnp.full((), -1, jnp.int32))

    def needs_work(self) -> Array:
        return (self.hopeful <= self.trial) & (self.held != self.trial)

    def reach(self) -> Array:
        """How many trials past the next the coming pass covers."""
        return jnp.clip(self.guess - self.trial, 0, LOOK_AHEAD)


class Line(NamedTuple):
    """The projected path of steepest descent from `here`."""

    here: Point
    beta: Array
    context: Context

    def step_size(self, trial: Array) -> Array:
        return self.beta ** trial.astype(self.beta.dtype)

    def at(self, trial: Array) -> Array:
        return self.context.box.project(self.here.x - self.step_size(trial) * self.here.grad)

    def points(self, search: Search) -> Array:
        """The next LOOK_AHEAD + 1 trial points."""
        return self.at(_window(search))

    def record(self, search: Search, answer: Answer) -> Search:
        """Take in a pass over `points(search)`."""
        required = self._required(self.step_size(_window(search))[:-1])[0]
        may_pass = jnp.stack(self._test_value(answer.probes[:LOOK_AHEAD], required)).any(axis=0)
        offsets = jnp.arange(LOOK_AHEAD, dtype=jnp.int32)
        hopeful = search.trial + jnp.min(jnp.where(may_pass, offsets, LOOK_AHEAD))
        held = search.trial + search.reach()
        hopeful = jnp.minimum(hopeful, held)
        return Search(search.trial, hopeful, hopeful, held, answer.point)

    def passes(self, search: Search) -> Array:
        """Armijo's test on the next trial; by derivatives where rounding hides the decrease."""
        trial = search.candidate
        required, direction = self._required(self.step_size(search.trial))
        by_value, undecided = self._test_value(trial.value, required)
        # On a quadratic this is Armijo's test exactly. Without bounds it reads G' . G >= 0.
        by_slope = (trial.grad - (self.here.grad - direction)) @ direction >= 0
        is_held = search.held == search.trial
        return is_held & trial.is_finite() & (by_value | (undecided & by_slope))

    def _required(self, step: Array) -> tuple[Array, Array]:
        """The decrease that a step must bring, and its direction after projection."""
        grad = self.here.grad
        direction = self.context.box.shorten(self.here.x, grad, step)
        return jnp.sum(step * direction * (grad - direction / 2), axis=-1), direction

    def _test_value(self, value: Array, required: Array) -> tuple[Array, Array]:
        """Whether the value passes a trial, and whether it is too coarse to say."""
        slack, decrease = self.here.rounding(self.context.eps), self.here.value - value
        is_coarse = required <= slack
        by_value = ~is_coarse & jnp.isfinite(value) & (decrease >= required)
        return by_value, is_coarse & (decrease >= -slack)


def _window(search: Search) -> Array:
    return search.trial + jnp.arange(LOOK_AHEAD + 1, dtype=jnp.int32)[:, None]
