"""When a QuasiNewton stage has done enough: by its gradient, or by the effort spent on it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.count import Count
from gdbls_jax._methods.newton.curvature import Moments, diagonal, solve
from gdbls_jax._objective.query import DENSE_LIMIT

_SMALL = 0.25  # per parameter: the next stage's samples will move the minimiser further
_NEGLIGIBLE = 0.007**2
_STAGE_ITERATIONS = 25  # a small sample may have no minimum


class Score(NamedTuple):
    """The gradient against its own sampling noise, which is free of scale."""

    worst: Array  # n g' S^-1 g: its root bounds each coordinate's distance, in standard errors
    is_small: Array
    is_negligible: Array

    @staticmethod
    def of(
        grad: Array, samples: Count, moments: Moments, metric: Array, spread: Array, free: Array
    ) -> Score:
        noise, n = moments.noise(), samples.approx(grad.dtype)
        worst = n * (grad @ solve(noise, grad, free))
        worst = jnp.where(jnp.isfinite(diagonal(noise)).all(), worst, jnp.inf)
        mean = worst / grad.size
        if metric.ndim == 2:
            # A direction without noise need not be solved exactly while the others are rough.
            by_loss = n * (grad @ solve(metric, grad, free)) / spread**2
            mean = jnp.where(jnp.isfinite(worst), jnp.fmin(mean, by_loss), mean)
        # A diagonal S understates the score where columns are correlated.
        negligible = jnp.where(moments.is_full_rank(), _NEGLIGIBLE, _NEGLIGIBLE / 100)
        return Score(worst, mean <= _SMALL, worst <= negligible)


class Effort(NamedTuple):
    """How the current stage is going."""

    iterations: Array
    doublings: Array  # of the subsample on which noise and curvature are measured
    age: Array  # iterations since the preconditioner was built or proved good; 0 asks for a new one
    repeats: Array  # of the current measurement
    rejections: Array  # in the current line search
    futile: Array  # iterations lost in rounding
    best_score: Array
    milestone: Array  # the score when `age` was last set back
    budget: Array  # what remained when the stage began

    @staticmethod
    def none(x: Array, budget: Array) -> Effort:
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        return Effort(zero, zero, zero, zero, zero, zero, unknown, unknown, budget)

    def scored(self, score: Array) -> Effort:
        is_fast = (score < self.best_score / 10) | (score < self.milestone / 100)
        return self._replace(
            age=jnp.where(is_fast, jnp.minimum(self.age, 1), self.age),
            milestone=jnp.where(is_fast | (self.age == 0), score, self.milestone),
            rejections=jnp.zeros_like(self.rejections),
            futile=jnp.where(score < 0.8 * self.best_score, 0, self.futile),
            best_score=jnp.fmin(score, self.best_score),
        )

    def stepped(self, d: int, is_futile: Array) -> Effort:
        is_stale = self.age + 1 >= 3 + d // 32  # a Hessian costs more steps the larger d is
        return self._replace(
            iterations=self.iterations + 1,
            doublings=self.doublings + 2 * is_stale.astype(jnp.int32),
            age=jnp.where(is_stale, 0, self.age + 1),
            futile=jnp.where(is_futile, self.futile + 1, 0),
        )

    def rejected(self, can_widen: Array) -> tuple[Effort, Array]:
        """Also whether to measure again: so poor a step suggests that a direction was missed."""
        widens = can_widen & (self.rejections >= 2)
        return self._replace(
            rejections=self.rejections + 1,
            doublings=self.doublings + 4 * widens.astype(jnp.int32),
            age=jnp.where(widens, 0, self.age),
        ), widens

    def wants_hessians(self) -> Array:
        """A new preconditioner pays for them once, however often the noise is measured."""
        return (self.age == 0) & (self.repeats == 0)

    def was_hard(self) -> Array:
        """Such a stage may have run away, so its result is checked on fresh samples."""
        return self.iterations > 2

    def expected_steps(self, is_settled: Array) -> Array:
        """In the next stage."""
        return jnp.where(is_settled, jnp.clip(self.iterations, 1, 3), _STAGE_ITERATIONS // 2)

    def is_stalled(self, d: int) -> Array:
        return self.futile > (6 if d <= DENSE_LIMIT else 40)

    def is_capped(self, remaining: Array) -> Array:
        return (self.iterations >= _STAGE_ITERATIONS) | (remaining < 0.75 * self.budget)

    def is_endless(self, d: int) -> Array:
        return self.iterations >= min(300 + 10 * d, 20_000)
