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
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.linalg import LARGEST_MATRIX, SMALL_MATRIX
from gdbls_jax._methods.protocol import Cost, SampleUse, Task
from gdbls_jax._preconditioners.batch import NUM_PRODUCTS

HESSIAN_SHARE = 0.03  # of a stream's budget
_STAGE_HESSIAN_SHARE = 0.01  # of what remains, for one measurement
# One pass of secants may cost this share of what remains. It tells nothing on fewer samples.
_SECANT_SHARE, _FEWEST_SECANTS = 0.005, 8
_GROWTH = 4
_FEWEST_SAMPLES = 4
_SAMPLES_PER_PARAMETER = 5  # in a first stage. With fewer, a regression would interpolate them.
_FEWEST_HESSIANS = 8  # that can be cross-validated
_TIGHT_PASSES = 3000  # over a usual first stage: a tenth of them solves a hard problem
# With so many samples for each of a few parameters, a start from four would only waste budget.
_AMPLE_SAMPLES = 500
_NEARLY_ALL = 6  # a stage within this factor of all rows takes all: a whole pass needs no shuffle
_AMPLE_PASSES = 20  # enough to solve an easy problem
_UNLIMITED_HESSIANS = 1000
_OVERHEAD = 2e4  # the loop's own work for one evaluation, in multiplications


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampleSizes:
    first: Count
    enough: Count  # for a regression; a stage with fewer is tested for overfitting
    cost: Cost = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # of theta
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
        usual = _SAMPLES_PER_PARAMETER * d
        enough = max(100, min(usual, affordable, 1024))
        is_ample = affordable >= rows
        is_short = not is_ample and task.budget < _TIGHT_PASSES * price * enough and rows > enough
        is_tight = is_short and (d > SMALL_MATRIX or task.budget < _AMPLE_SAMPLES * price * d)
        # A matrix needs many samples per parameter, and must not cost more time than they do.
        has_use = is_ample or task.budget >= task.cost.grad * d * max(100, d // 4)
        fits_matrix = d <= LARGEST_MATRIX and has_use
        if rows <= max(enough, min(2048, affordable // 10)):
            enough = int(rows)
        elif is_short:
            enough = int(min(max(32, min(usual, affordable if fits_matrix else enough)), rows))
        first = min(enough, max(usual, affordable // 5)) if is_short else enough
        first = _FEWEST_SAMPLES if is_tight else first
        task.require(2 * price * first, first)
        is_unlimited = task.budget >= _UNLIMITED_HESSIANS * rows * d * task.cost.hvp
        if is_unlimited:  # smaller stages would save a sliver of a pass, and take many steps
            first = max(first, int(rows) // _GROWTH**4)
        fewest = _FEWEST_HESSIANS * d * task.cost.hvp
        return SampleSizes(
            Count.of(first),
            Count.of(enough),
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
        if self.rows is None or not self.is_ample(task):
            return SampleUse(task.budget // (2 * self.price), True, has_few_steps=True)
        last_subsample = min(self.rows, max(min(self.rows // 16, 2**17), self._least_subsample))
        revisited = max(self.rows // _NEARLY_ALL, 4096)
        sure_to_use = last_subsample if self.is_unlimited else 0
        return SampleUse(revisited, sure_to_use=sure_to_use, has_few_steps=True)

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
        return ZERO.where(self.is_all(samples) & (samples * (8 * self.price) <= remaining), known)

    def after(self, samples: Count, count: Count) -> tuple[Count, Count]:
        """The range of so many samples after a stage's, or else of the last rows."""
        stop = samples + count
        stop = stop if self.rows is None else stop.minimum(Count.of(self.rows))
        return stop - count, stop

    def following(self, samples: Count, remaining: Array, steps: Array, was_hard: Array) -> Count:
        """The next stage's size; `samples` itself if no larger one is worth opening."""
        n = samples.approx()
        opening = self.price + self.cost.value * was_hard.astype(n.dtype)
        # The largest stage that could open and then take `steps` steps.
        largest = (0.985 * remaining + opening * n) / (opening + steps.astype(n.dtype) * self.price)
        is_last = largest <= 2 * _GROWTH * n
        size = xp.where(is_last, largest, xp.minimum(_GROWTH * n, largest / _GROWTH))
        following = Count.floor(size).where(size >= 1.2 * n, samples)
        if self.rows is None:
            return following
        takes_all = (size * _NEARLY_ALL >= float(self.rows)) & (largest >= float(self.rows))
        return Count.of(self.rows).where(takes_all, following)

    def after_overfit(self, samples: Count, remaining: Count) -> Count:
        """A stage of the usual size, if there is budget to solve one."""
        is_affordable = self.enough * (3 * _AMPLE_PASSES // 2 * self.price) <= remaining
        return self.enough.where(is_affordable, self.enough.minimum(samples * _GROWTH))

    @property
    def _least_subsample(self) -> int:
        return max(4096, min(20 * self.size, 2**14))

    def subsample(self, samples: Count, doublings: Array) -> Count:
        """On which the preconditioner is measured. It grows while a stage fails to converge."""
        base = xp.maximum(xp.minimum(samples.approx() / 16, 2**17), self._least_subsample)
        return samples.minimum(
            Count.floor(base * 2 ** xp.minimum(doublings, 40).astype(base.dtype))
        )

    def spare(self, samples: Count, remaining: Count) -> Array:
        """What a measurement may cost without taking away one of the run's last few steps."""
        left, step = remaining.approx(), self.price * samples.approx()
        return xp.where(left < _GROWTH * step, 0.99 * (left - step * xp.floor(left / step)), step)

    def secants(self, wanted: Array, samples: Count, remaining: Count) -> Count:
        """The samples for one pass of secants, which costs at most as much as a step."""
        price = 2.0 * self.cost.hvp
        affordable = xp.maximum(_SECANT_SHARE * remaining.approx() / price, _FEWEST_SECANTS)
        count = xp.minimum(xp.minimum(wanted, affordable), self.spare(samples, remaining) / price)
        return Count.floor(count).minimum(samples)

    def hessians(self, subsample: Count, samples: Count, remaining: Count) -> Count:
        """The part of that subsample on which a Hessian is affordable."""
        if self.is_unlimited:
            return subsample
        left = remaining.approx()
        allowance = xp.clip(
            2.0 * self.price * samples.approx(), left / 1000, _STAGE_HESSIAN_SHARE * left
        )
        allowance = xp.minimum(allowance, self.spare(samples, remaining))
        affordable = allowance / float(self.size * self.cost.hvp)
        return subsample.minimum(Count.floor(affordable)).where(
            affordable >= _FEWEST_HESSIANS, ZERO
        )

    def prefers_matrix(self, budget: Array) -> Array:
        """Whether a matrix pays even if a few samples determine theta.

        It does if Hessians are ample, or if theta is so small that a few samples give S.
        """
        d = self.size
        has_ample = HESSIAN_SHARE * budget >= float(3 * _FEWEST_HESSIANS * d * self.cost.hvp)
        return has_ample | (d <= _GROWTH * _FEWEST_SAMPLES)

    # A better preconditioner is bought once the slow steps taken without it have cost as much as it
    # does. By that break-even rule no run loses more than a small factor, either way.

    def step_over_matrix(self, samples: Array, subsample: Array) -> Array:
        """The cost of one step over that of measuring a matrix."""
        d = self.size
        if not self.is_unlimited:  # S is free and the Hessians are rationed; only steps cost
            return xp.where(2 * subsample >= d, 1 / (5 + d // 32), 0).astype(samples.dtype)
        # In time: a few products of matrices per sample, then two eigendecompositions. A step's
        # quadratic programmes cost about as much as those.
        step = samples * d + (2 * _OVERHEAD + 3.0 * d**3 * self.has_constraints)
        return step / (subsample * d * (2 + d / 4) + 2.0 * d**3 + _OVERHEAD)

    def step_over_diagonal(self, samples: Array, subsample: Array, remaining: Array) -> Array:
        """The same, for a diagonal from Hessian products."""
        price = NUM_PRODUCTS * float(self.cost.hvp) * subsample
        return xp.where(10 * price <= remaining, float(self.price) * samples / price, 0)

    def matrix_is_cheap(self, subsample: Array) -> Array:
        """Whether it costs less than one step of the last stage, so that every stage has one."""
        if self.is_unlimited and self.rows is not None:
            return self.step_over_matrix(xp.float32(self.rows), subsample) >= 1
        return 2 * subsample >= self.size
