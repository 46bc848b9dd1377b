"""When a stage of QuasiNewton has done enough: by its gradient, or by the work spent on it.

The gradient g of F_n is measured against its own sampling noise by the score statistic n g' S^-1 g
(Rao, 1948), which has no units. Its root bounds every coordinate's distance from the minimiser of
F_n, in standard errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._methods.quasi_newton.lbfgs import PAIRS
from gdbls_jax._objective.tolerances import EXACT
from gdbls_jax._preconditioners.batch import Preconditioner

EXACT_SCORE = EXACT**2 / 2  # This leaves a margin inside what `fit` promises.
# Below this score for each parameter, the next stage's samples will move the minimiser further.
_SMALL_SCORE = 0.25
# Steps make progress if they cut the score by the first factor. One that is lost in the rounding of
# the loss still counts if it leaves no more than the second share, or a lasso in float32 would
# end short of its minimum.
PROGRESS, _SLIGHT_PROGRESS = 4, 0.8
# With a diagonal, the farthest coordinate counts so many times, and the loss this share of itself.
# Otherwise the sum over many parameters would ask for far more than is promised.
_FARTHEST, _BY_LOSS = 3, 1 / 50
_STAGE_ITERATIONS = 25  # A small sample may have no minimum, so its stage must end anyway.
USUAL_STEPS = 3  # After a settled stage, reserving more steps would make the next too small.
# A slow stage may spend so much of the budget, and must leave the rest for more samples. A tight
# budget gives a larger share to a stage of the usual size. Otherwise that ends after too few steps,
# and a stream that starts from it is often thrown off.
STAGE_SHARE, _TIGHT_STAGE_SHARE = 0.1, 0.25
_FIRST_REVIEW = 128  # A stage is reviewed after so many trials. Sooner, a hard fit would give up.
_MOST_TRIALS = _FIRST_REVIEW**2  # A stage that creeps on for ever must end too.
_MOST_FLAT_STEPS = 6  # With a matrix, more gain nothing. L-BFGS may renew its pairs twice.


class Score(NamedTuple):
    statistic: Array
    is_small: Array  # True if it is small enough for a stage that is not the last.
    unit: Array  # The loss rises by this much at one standard error from the minimum.

    @staticmethod
    def of(
        grad: Array, step: Array, n: Array, preconditioner: Preconditioner, scale: Array, eps: float
    ) -> Score:
        """`step` and `scale` are those of `Memory.direction`."""
        basis, noise = preconditioner.basis, preconditioner.noise
        squared = n * basis.slopes(grad) ** 2
        # A direction without noise has no standard error to be measured by.
        each = xp.where(squared == 0, 0, squared / xp.maximum(noise, eps**0.5 * noise.mean()))
        total = xp.nan_to_num(each.sum(), nan=xp.inf, posinf=xp.inf)
        # Nor need it be solved exactly while the others are still far off.
        # A matrix may have vast noise along an axis that is flat or held, which would excuse all.
        pooled = xp.where(preconditioner.has_matrix, xp.nan, squared.sum() / noise.sum())
        mean = xp.fmin(total / grad.size, pooled)
        unit = scale * noise.mean() / (2 * n)
        # A diagonal S misses correlations, which L-BFGS has seen. With many parameters the bound
        # is loose, so there it is enough that each coordinate is near and the loss nearly least.
        by_loss = xp.fmax(total, -(grad @ step) / (2 * unit))
        farthest = xp.fmax(each.max(), xp.max((step * basis.scales()) ** 2) / (2 * unit * scale))
        by_diagonal = xp.fmin(by_loss, xp.maximum(_FARTHEST * farthest, _BY_LOSS * by_loss))
        statistic = xp.where(preconditioner.has_matrix, total, by_diagonal)
        return Score(statistic, mean <= _SMALL_SCORE, unit)


class StageProgress(NamedTuple):
    """How the current stage is going."""

    iterations: Array
    trials: Array  # Steps that were tried, whether or not they were accepted.
    doublings: Array  # The subsample for the preconditioner has been doubled so often.
    rejections: Array  # So many trials have been rejected since the last step.
    flat_steps: Array  # So many steps in a row have had their gain lost in rounding.
    reviewed_trials: Array  # The stage is reviewed whenever its trials have doubled.
    first_score: Array
    best_score: Array
    reviewed_value: Array
    reviewed_score: Array
    is_stagnant: Array
    has_stopped_early: Array  # True once held-out samples have preferred an earlier point.
    budget: Array  # This much remained when the stage began.

    @staticmethod
    def begin(x: Array, budget: Array) -> StageProgress:
        none, unknown = xp.int32(0), x.dtype.type(np.inf)
        counts, scores = (none, none, none, none, none, none), (unknown, unknown, unknown, unknown)
        return StageProgress(*counts, *scores, xp.False_, xp.False_, budget)

    def after_step(self, is_flat: Array) -> StageProgress:
        return self._replace(
            iterations=self.iterations + 1,
            rejections=xp.int32(0),
            flat_steps=xp.where(is_flat, self.flat_steps + 1, 0),
        )

    @property
    def is_review_due(self) -> Array:
        return self.trials >= xp.maximum(_FIRST_REVIEW, 2 * self.reviewed_trials)

    def after_score(self, score: Score, value: Array, rounding: Array) -> StageProgress:
        """A stage is stagnant if the later half of its trials got nowhere, by value or by score."""
        count, best = self.iterations, xp.fmin(score.statistic, self.best_score)
        reviews = self.is_review_due
        least_gain = EXACT_SCORE * score.unit * count.astype(value.dtype) / 2 + rounding
        gains = (self.reviewed_value - value > least_gain) | (best < self.reviewed_score / PROGRESS)
        return self._replace(
            flat_steps=xp.where(
                score.statistic < _SLIGHT_PROGRESS * self.best_score, 0, self.flat_steps
            ),
            first_score=xp.where(count == 0, score.statistic, self.first_score),
            best_score=best,
            reviewed_trials=xp.where(reviews, self.trials, self.reviewed_trials),
            reviewed_value=xp.where(reviews, value, self.reviewed_value),
            reviewed_score=xp.where(reviews, best, self.reviewed_score),
            is_stagnant=self.is_stagnant | reviews & (~gains | (self.trials >= _MOST_TRIALS)),
        )

    def steps_to(self, score: Array) -> Array:
        """At this stage's linear rate of convergence so far."""
        rate = xp.log(self.first_score / self.best_score) / self.iterations.astype(score.dtype)
        return xp.log(self.best_score / score) / rate

    def was_hard(self) -> Array:
        """Such a stage may have run away, so its result is tested on fresh samples."""
        return self.iterations > 2

    def expected_steps(self, is_settled: Array) -> Array:
        """In the next stage."""
        return xp.where(
            is_settled, xp.clip(self.iterations, 1, USUAL_STEPS), _STAGE_ITERATIONS // 2
        )

    def is_stalled(self, has_matrix: Array) -> Array:
        most = xp.where(has_matrix, _MOST_FLAT_STEPS, 2 * PAIRS)
        return self.is_stagnant | (self.flat_steps > most)

    def has_spent_its_share(
        self, remaining: Array, has_few_samples: Array, is_tight: bool
    ) -> Array:
        """Whether a stage that has not converged should make way for the next."""
        is_long = (self.iterations >= _STAGE_ITERATIONS) & ~has_few_samples
        share = xp.where(is_tight & ~has_few_samples, _TIGHT_STAGE_SHARE, STAGE_SHARE)
        return is_long | self.has_stopped_early | (remaining < (1 - share) * self.budget)
