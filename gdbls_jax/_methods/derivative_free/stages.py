"""How DerivativeFree shares out its budget.

A stage has a stencil on n samples, perhaps the mixed derivatives on some of them, and perhaps a
test of its step on fresh ones. While the run is on its way, stages stay small. Once a step is lost
in the noise, n grows geometrically, and the last stage takes most of the budget.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.derivative_free.stencil import POINTS
from gdbls_jax._methods.protocol import Context, Task
from gdbls_jax._objective.tolerances import GROWTH, SPENDABLE

FEWEST = 2  # Fewer samples would show no noise.
_FIRST_STAGES = 400  # The budget pays for so many first stencils, since the way may be long.
# The samples grow by one of these factors. A run is moving while it gains, and is closing in once
# F looks convex around it. Between those, a large stage would be spent in the wrong place.
MOVING, SEARCHING, CLOSING = 1, 2, GROWTH
_LEAST_SHARE = 0.1  # A stencil costs this share of all that is spent, which bounds their number.
# Mixed derivatives may cost this share of their stage's stencil, or else of the budget. Without the
# second, early stages in several parameters have none, and more runs are flagged.
_MIXED_SHARE, _MIXED_BUDGET = 0.25, 0.01
_HESSIAN_ERROR = 0.05  # A smaller relative error in H would not show in the intervals.


class Stage(NamedTuple):
    start: Count
    samples: Count
    mixed: Count  # The mixed derivatives take so many of them.
    is_last: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    size: int = dataclasses.field(metadata={"static": True})  # Theta has so many elements.
    rows: int | None = dataclasses.field(metadata={"static": True})
    value_cost: int = dataclasses.field(metadata={"static": True})
    # Numbers of samples are multiples of this, so that each scramble of Sobol points has as many.
    unit: int = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(task: Task) -> Schedule:
        schedule = Schedule(task.size, task.rows, task.cost.value, task.sequences or 1)
        task.require(schedule.price(task.size) * schedule.fewest + 1, schedule.fewest)
        return schedule

    def price(self, sets: int) -> int:
        """The price of one sample, at the centre and at so many sets of points."""
        return self.value_cost * (1 + POINTS * sets)

    @property
    def fewest(self) -> int:
        return min(max(FEWEST, self.unit), self.rows or self.unit + FEWEST)

    @property
    def last_round(self) -> int:
        return self.size // 2

    def first(self, context: Context) -> Stage:
        wanted = context.allowance / float(_FIRST_STAGES * self.price(self.size))
        return self._stage(ZERO, xp.maximum(wanted, 2 * FEWEST), xp.inf, context)

    def following(
        self, last: Stage, used: Count, pace: Array, error: Array, context: Context
    ) -> Stage:
        """The stage after `last`, whose Hessian had this relative `error`.

        `pace` is `MOVING`, `SEARCHING` or `CLOSING`.
        """
        n, each = last.samples.approx(), float(self.price(self.size))
        remaining, closes = context.remaining.approx(), pace == CLOSING
        needed = xp.nan_to_num(last.mixed.approx() * (error / _HESSIAN_ERROR) ** 2, nan=xp.inf)
        needed = xp.maximum(needed, n / GROWTH).astype(xp.float32)
        most = remaining * _MIXED_SHARE / (1 + _MIXED_SHARE)
        for_mixed = xp.minimum(needed * self._mixed_price, most) * (self.size > 1)
        # A step that may not be trusted needs its test, even in the last stage.
        largest = (remaining - for_mixed) / xp.where(closes, each, each + self._test_price)
        parts = xp.where(closes, GROWTH + 1, 2)
        wanted = xp.clip(largest / parts, n, pace.astype(n.dtype) * n)
        wanted = xp.maximum(wanted, _LEAST_SHARE * context.spent.approx() / each)
        is_last = (largest < (parts + closes) * n) & (largest < float(self.rows or xp.inf))
        stage = self._stage(used, xp.where(is_last, largest, wanted), needed, context)
        return stage._replace(is_last=is_last)

    def test_samples(self, stage: Stage, remaining: Count) -> Count:
        wanted = stage.samples.approx() * self._test_price / self.price(1)
        count = self._whole(xp.maximum(wanted, 2 * FEWEST), remaining.approx() / self.price(1))
        return count.where(GROWTH * count.approx() >= wanted, ZERO)  # Far fewer would mislead.

    def start_of(self, used: Count, samples: Count) -> Count:
        """Where so many samples start: after those used, or at zero if the rows have run out."""
        return (
            used if self.rows is None else used.where(used + samples <= Count.of(self.rows), ZERO)
        )

    def is_all(self, samples: Count) -> Any:
        return xp.False_ if self.rows is None else Count.of(self.rows) <= samples

    @property
    def _test_price(self) -> float:
        """A test's price for each sample of its stage, which is about a third of the stencil's."""
        return self.price(1) * (self.size + 1) / POINTS

    @property
    def _mixed_price(self) -> float:
        """The price of one sample's mixed derivatives, in all rounds from 0 on."""
        pairs = self.size * (self.size + 1) // 2
        return float(self.value_cost * (POINTS * pairs + self.last_round + 1))

    def _stage(self, used: Count, wanted: Array, needed: Any, context: Context) -> Stage:
        each, remaining = float(self.price(self.size)), context.remaining.approx()
        samples = self._whole(wanted, remaining / each)
        cost = samples.approx() * each
        allowed = xp.maximum(_MIXED_SHARE * cost, _MIXED_BUDGET * context.allowance)
        allowed = xp.where(self.is_all(samples), remaining / GROWTH, allowed)
        # On all of the stage's samples, the stencil serves as round 0.
        left = xp.minimum(allowed, remaining - cost)
        takes_all = (left + cost >= samples.approx() * self._mixed_price) & (
            2 * needed >= samples.approx()
        )
        mixed = self._whole(xp.minimum(needed, samples.approx()), left / self._mixed_price)
        mixed = samples.where(takes_all | (self.size == 1), mixed)
        return Stage(self.start_of(used, samples), samples, mixed, xp.False_)

    def _whole(self, wanted: Any, affordable: Any) -> Count:
        """A number of samples, or zero if too few can be paid for."""
        count = xp.minimum(xp.maximum(wanted, self.fewest), affordable * SPENDABLE)
        count = xp.minimum(count, float(self.rows or xp.inf))
        return Count.floor(count).round_down(self.unit).where(count >= self.fewest, ZERO)
