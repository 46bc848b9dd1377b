"""When a QuasiNewton stage has done enough: by its gradient, or by the effort spent on it."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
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
        each = xp.where(squared == 0, 0, squared / xp.maximum(noise, eps**0.5 * noise.mean()))
        worst = xp.nan_to_num(each.sum(), nan=xp.inf, posinf=xp.inf)
        # Nor need it be solved exactly while the others are rough.
        mean = xp.minimum(worst / grad.size, xp.where(worst > 0, squared.sum() / noise.sum(), 0))
        unit = scale * noise.mean() / (2 * n)
        # A diagonal S misses correlations, which L-BFGS has seen. With many parameters the bound
        # is loose, so there it is enough that each coordinate is near and the loss nearly least.
        total = xp.fmax(worst, -(grad @ newton) / (2 * unit))
        farthest = xp.fmax(
            each.max(), xp.max((newton * geometry.basis.scales()) ** 2) / (2 * unit * scale)
        )
        by_diagonal = xp.fmin(total, xp.maximum(3 * farthest, total / 50))
        return Score(xp.where(geometry.has_matrix, worst, by_diagonal), mean <= _SMALL, unit)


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
        zero, unknown = xp.zeros((), xp.int32), xp.full((), xp.inf, x.dtype)
        return Effort(
            zero,
            zero,
            zero,
            zero,
            unknown,
            unknown,
            xp.stack([unknown] * 2),
            xp.asarray(False),
            budget,
        )

    def stepped(self, is_futile: Array) -> Effort:
        return self._replace(
            iterations=self.iterations + 1,
            rejections=xp.zeros_like(self.rejections),
            futile=xp.where(is_futile, self.futile + 1, 0),
        )

    def scored(self, score: Score, value: Array, has_stepped: Array, is_kinked: Array) -> Effort:
        """A run is creeping if the later half of its steps got nowhere, by value or by score."""
        count, best = self.iterations, xp.fmin(score.worst, self.best_score)
        reviews = (
            has_stepped
            & (count >= xp.where(is_kinked, _KINKED_REVIEW, _FIRST_REVIEW))
            & (count & (count - 1) == 0)
        )
        gains = self.reviewed[0] - value > NEGLIGIBLE * score.unit * count.astype(value.dtype) / 2
        return self._replace(
            futile=xp.where(score.worst < 0.8 * self.best_score, 0, self.futile),
            first_score=xp.where(count == 0, score.worst, self.first_score),
            best_score=best,
            reviewed=xp.where(reviews, xp.stack([value, best]), self.reviewed),
            is_creeping=self.is_creeping | (reviews & ~gains & ~(best < self.reviewed[1] / 4)),
        )

    def steps_to(self, score: Array) -> Array:
        """At the pace of this stage so far."""
        pace = xp.log(self.first_score / self.best_score) / self.iterations.astype(score.dtype)
        return xp.log(self.best_score / score) / pace

    def was_hard(self) -> Array:
        """Such a stage may have run away, so its result is checked on fresh samples."""
        return self.iterations > 2

    def expected_steps(self, is_settled: Array) -> Array:
        """In the next stage."""
        return xp.where(is_settled, xp.clip(self.iterations, 1, 3), _STAGE_ITERATIONS // 2)

    def is_stalled(self, has_matrix: Array) -> Array:
        return self.is_creeping | (self.futile > xp.where(has_matrix, 6, 40))

    def is_capped(self, remaining: Array, is_small: Array) -> Array:
        """Whether a stage that is not the last should make way for the next."""
        is_long = (self.iterations >= _STAGE_ITERATIONS) | (remaining < 0.75 * self.budget)
        return xp.where(is_small, remaining < 0.9 * self.budget, is_long)
