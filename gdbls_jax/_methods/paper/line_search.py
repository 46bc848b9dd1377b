"""Algorithm 2: try steps 1, beta, beta^2, ... until F falls by step |G|^2 / 2.

Every trial is charged, as in the paper. The real work runs ahead of the charge: one pass over
memory gives the values of all trials before the one expected to pass, and that one's gradient.

A wrong guess costs another pass, so the steps so far are fitted with a quadratic model.

On a large sample, a subsample scouts the line first. The trials that fail there are then taken
to fail on all samples once the next one does, which is certain if F_n is convex.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Answer, Point

LOOK_AHEAD = 8
_MODEL_LIMIT = 64  # parameters


class Search(NamedTuple):
    """Trial k has step beta^k."""

    paid: Array  # trials before this one are charged
    trial: Array  # the first that is not known to fail
    held: Array  # the one whose value and gradient are in `candidate`, or -1
    guess: Array  # the one expected to pass
    last: Array  # the one that passed in the search before
    scouted: Array  # trials before this one fail on a subsample
    candidate: Point
    hessian: Any  # the model's, which steers no result; None if there are too many parameters

    @staticmethod
    def init(x: Array) -> Search:
        zero = jnp.zeros((), jnp.int32)
        hessian = jnp.zeros((x.size, x.size), x.dtype) if x.size <= _MODEL_LIMIT else None
        return Search(zero, zero, zero - 1, zero, zero, zero, Point.unknown(x), hessian)

    def restart(self, first: Array | int = 0) -> Search:
        first = jnp.asarray(first, jnp.int32)
        return self._replace(paid=first, trial=first, held=jnp.int32(-1), scouted=first)

    def accepted(self) -> Search:
        """Gradient descent zigzags, so the search before last is the better guide."""
        return self._replace(guess=self.last, last=self.trial)

    def first(self) -> Array:
        """Where the next pass starts."""
        return jnp.maximum(self.trial, jnp.minimum(self.scouted, self.guess - 1))

    def reach(self) -> Array:
        """How many more trials it should cover."""
        return jnp.clip(self.guess - self.first(), 0, LOOK_AHEAD)

    def scouting_reach(self) -> Array | int:
        """With a model to guess by, scouting need not go past the trials that it can save."""
        return LOOK_AHEAD if self.hessian is None else jnp.clip(self.reach() - 1, 0, LOOK_AHEAD)


class Line(NamedTuple):
    """The projected path of steepest descent from `here`."""

    here: Point
    beta: Array
    context: Context

    def step_size(self, trial: Array) -> Array:
        return self.beta ** trial.astype(self.beta.dtype)

    def at(self, trial: Array) -> Array:
        return self.context.box.project(self.here.x - self.step_size(trial) * self.here.grad)

    def probes(self, search: Search) -> Array:
        return self.at(_window(search))

    def record(self, search: Search, answer: Answer) -> Search:
        """Take in a pass over the first `probes(search)` and the trial after them."""
        required = self._required(self.step_size(_window(search)))[0]
        may_pass = jnp.logical_or(*self._test_value(answer.probes, required))
        hopeful = search.first() + _count_failures(may_pass, answer)
        held = search.first() + answer.query.num_probes
        trial = jnp.where(hopeful > search.first(), hopeful, search.trial)
        guess = jnp.where(hopeful < held, hopeful, search.guess)
        return search._replace(trial=trial, held=held, guess=guess, candidate=answer.point)

    def predict(self, search: Search, before: Point) -> Search:
        """Fit the model to the move from `before`, by a symmetric rank-one update, and guess."""
        if search.hessian is None:
            return search
        here, move = self.here, self.here.x - before.x
        miss = here.grad - before.grad - search.hessian @ move
        is_stable = (miss @ move) ** 2 > 1e-4 * (miss @ miss) * (move @ move)
        hessian = search.hessian + jnp.where(is_stable, jnp.outer(miss, miss) / (miss @ move), 0)
        grad = jnp.where(self.context.box.free(here.x, here.grad), here.grad, 0)
        # On a quadratic, a step passes if it is at most one over the curvature along the line.
        trial = jnp.ceil(jnp.log((grad @ grad) / (grad @ hessian @ grad)) / jnp.log(self.beta))
        guess = jnp.where(jnp.isfinite(trial), trial.astype(jnp.int32), search.guess)
        return search._replace(guess=guess, hessian=hessian)

    def scout(self, search: Search, answer: Answer) -> Search:
        """Rule out trials on a subsample, evaluated at `here` and at the first `probes(search)`.

        A subsample's slope along the line is too noisy to use, but its curvature is not.
        """
        steps = self.step_size(_window(search))
        required, direction = self._required(steps)
        tilt = (steps * direction) @ (answer.point.grad - self.here.grad)
        may_pass = answer.point.value - answer.probes - tilt >= required
        scouted = search.trial + _count_failures(may_pass, answer)
        is_guide = (search.hessian is None) & (scouted < search.trial + LOOK_AHEAD)
        guess = jnp.where(is_guide, scouted, search.guess)
        return search._replace(guess=guess, scouted=scouted)

    def passes(self, trial: Array, point: Point) -> Array:
        """Armijo's test; by derivatives where rounding hides the decrease."""
        required, direction = self._required(self.step_size(trial))
        by_value, undecided = self._test_value(point.value, required)
        # On a quadratic this is Armijo's test exactly. Without bounds it reads G' . G >= 0.
        by_slope = (point.grad - (self.here.grad - direction)) @ direction >= 0
        return point.is_finite() & (by_value | (undecided & by_slope))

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


def _count_failures(may_pass: Array, answer: Answer) -> Array:
    """Of the probes that were evaluated, before the first that may pass."""
    made = jnp.asarray(answer.query.num_probes, jnp.int32)
    return jnp.minimum(
        jnp.where(may_pass, jnp.arange(LOOK_AHEAD, dtype=jnp.int32), made).min(), made
    )


def _window(search: Search) -> Array:
    return search.first() + jnp.arange(LOOK_AHEAD, dtype=jnp.int32)[:, None]
