"""When a QuasiNewton stage has done enough: by its gradient, or by the effort spent on it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._methods.newton.geometry import Geometry

NEGLIGIBLE = 0.007**2
_SMALL = 0.25  # per parameter: the next stage's samples will move the minimiser further
_STAGE_ITERATIONS = 25  # a small sample may have no minimum
_FIRST_REVIEW, _KINKED_REVIEW = 128, 16  # iterations


class Score(NamedTuple):
    """The gradient against its own sampling noise, which is free of scale."""

    worst: Array  # n g' S^-1 g: its root bounds each coordinate's distance, in standard errors
    is_small: Array
    unit: Array  # the rise in the loss at one standard error from the minimum

    @staticmethod
    def of(
        grad: Array, newton: Array, n: Array, geometry: Geometry, scale: Array, eps: float
    ) -> Score:
        squared, noise = n * geometry.basis.slopes(grad) ** 2, geometry.noise
        # A direction without noise has no standard error to be measured by.
        each = jnp.where(squared == 0, 0, squared / jnp.maximum(noise, eps**0.5 * noise.mean()))
        worst = jnp.nan_to_num(each.sum(), nan=jnp.inf, posinf=jnp.inf)
        # Nor need it be solved exactly while the others are rough.
        mean = jnp.minimum(worst / grad.size, jnp.where(worst > 0, squared.sum() / noise.sum(), 0))
        unit = scale * noise.mean() / (2 * n)
        # A diagonal S misses correlations, which L-BFGS has seen. With many parameters the bound
        # is loose, so there it is enough that each coordinate is near and the loss nearly least.
        total = jnp.fmax(worst, -(grad @ newton) / (2 * unit))
        farthest = jnp.fmax(
            each.max(), jnp.max((newton * geometry.basis.scales()) ** 2) / (2 * unit * scale)
        )
        by_diagonal = jnp.fmin(total, jnp.maximum(3 * farthest, total / 50))
        return Score(jnp.where(geometry.has_matrix, worst, by_diagonal), mean <= _SMALL, unit)


class Effort(NamedTuple):
    """How the current stage is going."""

    iterations: Array
    doublings: Array  # of the subsample on which noise and curvature are measured
    rejections: Array  # since the last step
    futile: Array  # iterations lost in rounding
    first_score: Array
    best_score: Array
    reviewed: Array  # the value and that score when the iterations were last a power of two
    is_creeping: Array
    budget: Array  # what remained when the stage began

    @staticmethod
    def none(x: Array, budget: Array) -> Effort:
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, x.dtype)
        return Effort(
            zero,
            zero,
            zero,
            zero,
            unknown,
            unknown,
            jnp.stack([unknown] * 2),
            jnp.asarray(False),
            budget,
        )

    def stepped(self, is_futile: Array) -> Effort:
        return self._replace(
            iterations=self.iterations + 1,
            rejections=jnp.zeros_like(self.rejections),
            futile=jnp.where(is_futile, self.futile + 1, 0),
        )

    def scored(self, score: Score, value: Array, has_stepped: Array, is_kinked: Array) -> Effort:
        """A run is creeping if the later half of its steps got nowhere, by value or by score."""
        count, best = self.iterations, jnp.fmin(score.worst, self.best_score)
        reviews = (
            has_stepped
            & (count >= jnp.where(is_kinked, _KINKED_REVIEW, _FIRST_REVIEW))
            & (count & (count - 1) == 0)
        )
        gains = self.reviewed[0] - value > NEGLIGIBLE * score.unit * count.astype(value.dtype) / 2
        return self._replace(
            futile=jnp.where(score.worst < 0.8 * self.best_score, 0, self.futile),
            first_score=jnp.where(count == 0, score.worst, self.first_score),
            best_score=best,
            reviewed=jnp.where(reviews, jnp.stack([value, best]), self.reviewed),
            is_creeping=self.is_creeping | (reviews & ~gains & ~(best < self.reviewed[1] / 4)),
        )

    def steps_to(self, score: Array) -> Array:
        """At the pace of this stage so far."""
        pace = jnp.log(self.first_score / self.best_score) / self.iterations.astype(score.dtype)
        return jnp.log(self.best_score / score) / pace

    def was_hard(self) -> Array:
        """Such a stage may have run away, so its result is checked on fresh samples."""
        return self.iterations > 2

    def expected_steps(self, is_settled: Array) -> Array:
        """In the next stage."""
        return jnp.where(is_settled, jnp.clip(self.iterations, 1, 3), _STAGE_ITERATIONS // 2)

    def is_stalled(self, has_matrix: Array) -> Array:
        return self.is_creeping | (self.futile > jnp.where(has_matrix, 6, 40))

    def is_capped(self, remaining: Array, is_small: Array) -> Array:
        """Whether a stage that is not the last should make way for the next."""
        is_long = (self.iterations >= _STAGE_ITERATIONS) | (remaining < 0.75 * self.budget)
        return jnp.where(is_small, remaining < 0.9 * self.budget, is_long)
