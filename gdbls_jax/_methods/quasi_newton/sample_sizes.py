"""How QuasiNewton shares out its budget: the sizes of its stages and of its subsamples.

Stages grow geometrically, as in retrospective approximation (Pasupathy, 2010), and the last is
sized to use what remains. A budget is

    unlimited   if it pays for very many Hessians on all the rows, so that only time matters;
    tight       if it pays for few passes over a first stage of the usual size, and for few
                samples per parameter.

A tight run starts from four samples. That is enough where each sample informs every parameter, as
in an ELBO. A regression would only interpolate them, which a test on held-out samples shows.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.linalg import LARGEST_MATRIX, SMALL_MATRIX
from gdbls_jax._methods.protocol import Cost, SampleUse, Task
from gdbls_jax._methods.quasi_newton.stopping import STAGE_SHARE
from gdbls_jax._objective.tolerances import (
    AMPLE,
    AMPLE_PER_PARAMETER,
    GROWTH,
    LARGE_SUBSAMPLE,
    PER_PARAMETER,
    SEARCHED_SHARE,
    SPENDABLE,
    SUBSAMPLE,
    subsample,
)
from gdbls_jax._preconditioners.batch import NUM_PRODUCTS

# Hessians may cost this share of a stream's budget, and one measurement in a stage this share of
# what remains. Secants may cost half of the second. More would show in the error.
HESSIAN_SHARE, _STAGE_HESSIAN_SHARE = 0.03, 0.01
_FEWEST_MEASURED = 8  # Fewer secants tell nothing, and fewer Hessians cannot be cross-validated.
LEAST_GROWTH = 1.2  # A smaller stage would cost more to open than it could gain.
_FEWEST_SAMPLES = 4  # A tight run starts from so many. Fewer would show no noise.
# A first stage has this range of sizes, or the last number if the budget is short. With fewer
# samples it would often have no minimum, and with more its many steps would be costly.
ENOUGH, _MOST_FIRST, _FEWEST_IF_SHORT = 100, 1024, 32
_AMPLE_PASSES = 20  # So many passes solve an easy problem.
_FIRST_STAGES = 5  # A short budget must pay for solving its first stage so many times.
_TIGHT_PASSES = 3000  # A tenth of so many passes over a usual first stage solves a hard problem.
# With so many samples for each of a few parameters, a start from four would only waste budget.
_AMPLE_SAMPLES = 500
_UNLIMITED_HESSIANS = 1000  # A budget that pays for so many on all the rows will never be spent.
# These price a matrix against a step. In time, an evaluation has an overhead of so many
# multiplications, and a product of matrices is so many times as quick as one with a vector.
_OVERHEAD, _MATRIX_SPEED = 2e4, 4
# Under a budget, a matrix is measured after so many slow steps. With fewer, easy runs would pay for
# one that they do not need.
_SLOW_STEPS = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampleSizes:
    first: Count
    # A regression needs so many samples. A stage with fewer is tested for overfitting.
    enough: Count
    least_subsample: Any  # A preconditioner is measured on so many samples, if the stage has them.
    cost: Cost = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # Theta has so many elements.
    rows: int | None = dataclasses.field(metadata={"static": True})
    is_unlimited: bool = dataclasses.field(metadata={"static": True})
    is_tight: bool = dataclasses.field(metadata={"static": True})
    fits_matrix: bool = dataclasses.field(metadata={"static": True})
    # What the budget rules out is not compiled: whole Hessians in a stage, and in a stream.
    stage_hessians: bool = dataclasses.field(metadata={"static": True})
    stream_hessians: bool = dataclasses.field(metadata={"static": True})
    has_constraints: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(task: Task) -> SampleSizes:
        price, d, rows = task.cost.value + task.cost.grad, task.size, task.rows or math.inf
        affordable = task.budget // (price * _AMPLE_PASSES)
        usual = PER_PARAMETER * d
        enough = max(ENOUGH, min(usual, affordable, _MOST_FIRST))
        is_ample = affordable >= rows
        is_short = not is_ample and task.budget < _TIGHT_PASSES * price * enough and rows > enough
        is_tight = is_short and (d > SMALL_MATRIX or task.budget < _AMPLE_SAMPLES * price * d)
        # A matrix needs many samples per parameter, and must not cost more time than they do.
        has_use = is_ample or task.budget >= task.cost.grad * d * max(ENOUGH, d // _MATRIX_SPEED)
        fits_matrix = d <= LARGEST_MATRIX and has_use
        if rows <= max(enough, min(2 * _MOST_FIRST, affordable // _FIRST_STAGES // 2)):
            enough = int(rows)
        elif is_short:
            enough = min(usual, affordable if fits_matrix else enough)
            enough = int(min(max(_FEWEST_IF_SHORT, enough), rows))
        first = min(enough, max(usual, affordable // _FIRST_STAGES)) if is_short else enough
        first = _FEWEST_SAMPLES if is_tight else first
        task.require(2 * price * first, first)
        is_unlimited = task.budget >= _UNLIMITED_HESSIANS * rows * d * task.cost.hvp
        if is_unlimited:  # Smaller stages would save a sliver of a pass, and take many steps.
            first = max(first, int(rows * SEARCHED_SHARE**2))
        first = first if is_tight else max(first, task.least_samples)
        # Measuring S is not charged, so under a small budget it must take few samples.
        free = max(SEARCHED_SHARE * task.budget, AMPLE_PER_PARAMETER * d)
        fewest = _FEWEST_MEASURED * d * task.cost.hvp
        return SampleSizes(
            Count.of(first),
            Count.of(enough),
            np.float32(min(subsample(d), LARGE_SUBSAMPLE, max(free, enough))),
            task.cost,
            d,
            task.rows,
            is_unlimited,
            is_tight,
            fits_matrix,
            stage_hessians=is_unlimited or _STAGE_HESSIAN_SHARE * task.cap >= fewest,
            stream_hessians=HESSIAN_SHARE * task.cap >= fewest,
            has_constraints=task.has_constraints,
        )

    @property
    def price(self) -> int:
        """Of one sample's value and gradient."""
        return self.cost.value + self.cost.grad

    @property
    def may_lack_matrix(self) -> bool:
        """Whether the run may end with a diagonal preconditioner, or with no Hessians in it."""
        return self.is_tight or not self.fits_matrix

    def use(self, task: Task) -> SampleUse:
        takes_secants = self.fits_matrix and not (self.is_unlimited or self.is_tight)
        use = SampleUse(0, has_few_steps=True, takes_secants=takes_secants)
        if self.rows is None or not self.is_ample(task):
            return use._replace(revisited=task.budget // (2 * self.price), has_tiny_queries=True)
        last_subsample = max(min(int(SEARCHED_SHARE * self.rows), AMPLE), int(self.least_subsample))
        revisited = max(self.rows // GROWTH, SUBSAMPLE)
        sure_to_use = min(self.rows, last_subsample) if self.is_unlimited else 0
        return use._replace(revisited=revisited, sure_to_use=sure_to_use)

    def is_ample(self, task: Task) -> bool:
        """Whether the budget pays for many passes over all rows."""
        return self.rows is not None and task.budget >= _AMPLE_PASSES * self.price * self.rows

    def is_few(self, samples: Count) -> Any:
        return samples < self.enough if self.is_tight else xp.False_

    def is_all(self, samples: Count) -> Any:
        return xp.False_ if self.rows is None else Count.of(self.rows) <= samples

    def first_new_sample(self, known: Count, samples: Count, remaining: Count) -> Count:
        """Where a stage starts to evaluate. All rows are faster in file order, if cost allows."""
        if self.rows is None:
            return known
        is_affordable = samples * (_AMPLE_PASSES // 2 * self.price) <= remaining
        return ZERO.where(self.is_all(samples) & is_affordable, known)

    def after(self, samples: Count, count: Count) -> tuple[Count, Count]:
        """The range of so many samples after a stage's, or else of the last rows."""
        stop = samples + count
        stop = stop if self.rows is None else stop.minimum(Count.of(self.rows))
        return stop - count, stop

    def held_out(self, samples: Count) -> tuple[Count, Count]:
        """The fresh samples on which a stage is tested for overfitting.

        A stage of few samples takes up to as many again. A larger one can pay only for a fraction.
        """
        if_few = samples.minimum(self.enough - self.enough.minimum(samples))
        usual = Count.floor(samples.approx() / GROWTH)
        return self.after(samples, if_few.where(self.is_few(samples), usual))

    def following(self, samples: Count, remaining: Array, steps: Array, was_hard: Array) -> Count:
        """The next stage's size; `samples` itself if no larger one is worth opening."""
        n = samples.approx()
        opening = self.price + self.cost.value * was_hard.astype(n.dtype)
        # The largest stage that could open and then take `steps` steps.
        each = opening + steps.astype(n.dtype) * self.price
        largest = (SPENDABLE * remaining + opening * n) / each
        is_last = largest <= 2 * GROWTH * n
        size = xp.where(is_last, largest, xp.minimum(GROWTH * n, largest / GROWTH))
        following = Count.floor(size).where(size >= LEAST_GROWTH * n, samples)
        if self.rows is None:
            return following
        # A stage that is near all the rows takes them all, which needs no shuffle.
        takes_all = (size * GROWTH >= float(self.rows)) & (largest >= float(self.rows))
        return Count.of(self.rows).where(takes_all, following)

    def after_overfit(self, samples: Count, remaining: Count) -> Count:
        """A stage of the usual size, if there is budget to solve one."""
        is_affordable = self.enough * (_AMPLE_PASSES * self.price) <= remaining
        return self.enough.where(is_affordable, self.enough.minimum(samples * GROWTH))

    def subsample(self, samples: Count, doublings: Array) -> Count:
        """On which the preconditioner is measured. It grows while a stage fails to converge."""
        base = xp.clip(SEARCHED_SHARE * samples.approx(), self.least_subsample, AMPLE)
        return samples.minimum(Count.floor(base * 2 ** doublings.astype(base.dtype)))

    def spare(self, samples: Count, remaining: Count) -> Array:
        """What a measurement may cost without taking away one of the run's last few steps."""
        left, step = remaining.approx(), self.price * samples.approx()
        return xp.where(left < GROWTH * step, SPENDABLE * (left % step), step)

    def secants(self, wanted: Array, samples: Count, remaining: Count) -> Count:
        """The samples for one pass of secants, which costs at most as much as a step."""
        price = 2.0 * self.cost.hvp
        allowance = _STAGE_HESSIAN_SHARE / 2 * remaining.approx()
        affordable = xp.maximum(allowance / price, _FEWEST_MEASURED)
        count = xp.minimum(xp.minimum(wanted, affordable), self.spare(samples, remaining) / price)
        return Count.floor(count).minimum(samples)

    def hessians(self, subsample: Count, samples: Count, remaining: Count) -> Count:
        """The part of that subsample on which a Hessian is affordable."""
        if self.is_unlimited:
            return subsample
        allowance = _STAGE_HESSIAN_SHARE * remaining.approx()
        allowance = xp.minimum(allowance, self.spare(samples, remaining))
        affordable = allowance / float(self.size * self.cost.hvp)
        count = subsample.minimum(Count.floor(affordable))
        return count.where(affordable >= _FEWEST_MEASURED, ZERO)

    def prefers_matrix(self, budget: Array) -> Array:
        """Whether a matrix pays even if a few samples determine theta.

        It does if a stage can afford Hessians, or if theta is so small that a few samples give S.
        """
        d = self.size
        has_ample = _STAGE_HESSIAN_SHARE * budget >= float(_FEWEST_MEASURED * d * self.cost.hvp)
        return has_ample | (d <= GROWTH * _FEWEST_SAMPLES)

    # A better preconditioner is bought once the slow steps taken without it have cost as much as it
    # does. By that break-even rule no run loses more than a small factor, either way.

    def step_over_matrix(self, samples: Array, subsample: Array) -> Array:
        """The cost of one step over that of measuring a matrix."""
        d = self.size
        if not self.is_unlimited:  # S is free and the Hessians are rationed; only steps cost.
            return xp.where(2 * subsample >= d, 1 / _SLOW_STEPS, 0).astype(samples.dtype)
        # A matrix takes the time of a few products per sample, and of two eigendecompositions. A
        # step's quadratic programmes take about as long as those.
        decompositions = 2.0 * d**3
        step = samples * d + (2 * _OVERHEAD + decompositions * self.has_constraints)
        return step / (subsample * d * (2 + d / _MATRIX_SPEED) + decompositions + _OVERHEAD)

    def step_over_diagonal(self, samples: Array, subsample: Array, remaining: Array) -> Array:
        """The same, for a diagonal from Hessian products."""
        price = NUM_PRODUCTS * float(self.cost.hvp) * subsample
        is_affordable = price <= STAGE_SHARE * remaining
        return xp.where(is_affordable, float(self.price) * samples / price, 0)

    def matrix_is_cheap(self, subsample: Array) -> Array:
        """Whether it costs less than one step of the last stage, so that every stage has one."""
        if self.is_unlimited and self.rows is not None:
            return self.step_over_matrix(xp.float32(self.rows), subsample) >= 1
        return 2 * subsample >= self.size
