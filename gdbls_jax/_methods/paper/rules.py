"""Descent rules: what, if anything, is tried besides the backtracking step."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._objective.query import Point


@dataclasses.dataclass(frozen=True)
class Rule:
    """The paper's rule: every iteration backtracks from a step of 1."""

    proposes = False
    uses_values = True  # False: proposals replace the line search, and pay for a gradient only

    def init(self, here: Point) -> Any:
        return ()

    def first_trial(self, accepted: Array) -> Array | int:
        return 0

    def after_search(self, memory: Any, origin: Point, step_size: Array) -> Any:
        return memory

    def extrapolates(self, memory: Any) -> Array | bool:
        """Whether a proposal follows the line search at once."""
        return False

    def propose(self, memory: Any, here: Point) -> Array:
        return here.x

    def after_proposal(self, memory: Any, origin: Point, is_kept: Array) -> Any:
        return memory


class Momentum(NamedTuple):
    landed: Array  # where the line search before this one ended
    streak: Array  # line searches since the last restart


class Nesterov(Rule):
    """After search k lands at x_k, move on to x_k + k / (k + 3) (x_k - x_(k-1)).

    If F_n is higher there, stay at x_k and restart at k = 1. A search starts one notch above
    the step that passed last, since momentum needs steps that change slowly.
    """

    proposes = True

    def init(self, here: Point) -> Momentum:
        return Momentum(here.x, jnp.zeros((), here.x.dtype))

    def first_trial(self, accepted: Array) -> Array:
        return jnp.maximum(accepted - 1, 0)

    def after_search(self, memory: Momentum, origin: Point, step_size: Array) -> Momentum:
        landed = jnp.where(memory.streak == 0, origin.x, memory.landed)
        return Momentum(landed, memory.streak + 1)

    def extrapolates(self, memory: Momentum) -> Array:
        return memory.streak > 0

    def propose(self, memory: Momentum, here: Point) -> Array:
        return here.x + memory.streak / (memory.streak + 3) * (here.x - memory.landed)

    def after_proposal(self, memory: Momentum, origin: Point, is_kept: Array) -> Momentum:
        return Momentum(origin.x, jnp.where(is_kept, memory.streak, 0))


class LastStep(NamedTuple):
    x: Array
    grad: Array
    step_size: Array
    growth: Array  # v_(k-1) / v_(k-2); infinite after a line search


class Adaptive(Rule):
    """Malitsky and Mishchenko's step (arXiv:1910.09529), which needs no values.

    v_k = min(sqrt(1 + v_(k-1) / v_(k-2)) v_(k-1), |x_k - x_(k-1)| / (2 |G_k - G_(k-1)|)).
    Backtracking picks a stage's first step, and takes over after a non-finite one.
    """

    proposes = True
    uses_values = False

    def init(self, here: Point) -> LastStep:
        return self.after_search(None, here, jnp.ones((), here.x.dtype))

    def after_search(self, memory: Any, origin: Point, step_size: Array) -> LastStep:
        return LastStep(origin.x, origin.grad, step_size, jnp.full_like(step_size, jnp.inf))

    def propose(self, memory: LastStep, here: Point) -> Array:
        return here.x - self._step_size(memory, here) * here.grad

    def after_proposal(self, memory: LastStep, origin: Point, is_kept: Array) -> LastStep:
        step_size = self._step_size(memory, origin)
        return LastStep(origin.x, origin.grad, step_size, step_size / memory.step_size)

    def _step_size(self, last: LastStep, here: Point) -> Array:
        local = jnp.linalg.norm(here.x - last.x) / (2 * jnp.linalg.norm(here.grad - last.grad))
        step_size = jnp.minimum(jnp.sqrt(1 + last.growth) * last.step_size, local)
        return jnp.where(jnp.isfinite(step_size), step_size, last.step_size)


RULES = {"backtracking": Rule(), "nesterov": Nesterov(), "adaptive": Adaptive()}
