"""How QuasiNewton shares out its budget: the sizes of its stages and of its subsamples."""

from __future__ import annotations

import dataclasses
import math

import jax
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import MATRIX_LIMIT
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.newton.geometry import PROBES
from gdbls_jax._methods.protocol import Cost, Reach, Task

HESSIAN_SHARE = 0.03  # of a stream's budget
_FACTOR = 4
_HANDFUL = 4
_FEWEST_HESSIANS = 8
_ROOMY_PASSES = 3000  # over a first stage of full size: a tenth of them solves a hard problem
_SKIP = 6  # a stage this close to all rows takes them all: a whole pass needs no shuffle
_AMPLE_PASSES = 20
_UNLIMITED_HESSIANS = 1000  # a budget that pays for this many on all rows leaves time as the cost
_TRIP = 2e4  # the loop's own work for one evaluation, in multiplications


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Growth:
    first: Count
    enough: Count  # for a regression; a smaller stage must show that it has not been overfitted
    cost: Cost = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # of theta
    rows: int | None = dataclasses.field(metadata={"static": True})
    is_unlimited: bool = dataclasses.field(metadata={"static": True})
    is_tight: bool = dataclasses.field(metadata={"static": True})  # it starts from a handful
    fits_matrix: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(task: Task) -> Growth:
        price, d, rows = task.cost.value + task.cost.grad, task.size, task.rows or math.inf
        affordable = task.budget // (price * _AMPLE_PASSES)
        enough = max(100, min(5 * d, affordable, 1024))
        is_ample = affordable >= rows
        is_tight = not is_ample and task.budget < _ROOMY_PASSES * price * enough and rows > enough
        # A matrix needs many samples per parameter, and must not cost more time than they do.
        has_use = is_ample or task.budget >= task.cost.grad * d * max(100, d // 4)
        fits_matrix = d <= MATRIX_LIMIT and has_use
        if rows <= max(enough, min(2048, affordable // 10)):
            enough = int(rows)
        elif is_tight:
            enough = int(min(max(32, min(5 * d, affordable if fits_matrix else enough)), rows))
        first = _HANDFUL if is_tight else enough
        task.require(2 * price * first, first)
        is_unlimited = task.budget >= _UNLIMITED_HESSIANS * rows * d * task.cost.hvp
        if is_unlimited:  # smaller stages would save a sliver of a pass, and take many trips
            first = max(first, int(rows) // _FACTOR**4)
        flags = is_unlimited, is_tight, fits_matrix
        return Growth(Count.of(first), Count.of(enough), task.cost, d, task.rows, *flags)

    @property
    def price(self) -> int:
        """Of one sample's value and gradient."""
        return self.cost.value + self.cost.grad

    @property
    def probes_stream(self) -> bool:
        """Whether a stream may lack the Hessians that would tell it the size of H."""
        return self.is_tight or not self.fits_matrix

    def reach(self, task: Task) -> Reach:
        if self.rows is not None and self.is_ample(task):
            return Reach(max(self.rows // _SKIP, 4096))
        return Reach(task.budget // (2 * self.price), self.is_tight)

    def is_small(self, samples: Count) -> Array:
        return samples < self.enough if self.is_tight else xp.asarray(False)

    def is_ample(self, task: Task) -> bool:
        """Whether the budget pays for many passes over all rows."""
        return self.rows is not None and task.budget >= _AMPLE_PASSES * self.price * self.rows

    def is_whole(self, samples: Count) -> Array:
        return xp.asarray(False) if self.rows is None else Count.of(self.rows) <= samples

    def opens_whole(self, samples: Count, remaining: Count) -> Array:
        """Whether to open on all rows in file order, which is faster but pays for some twice."""
        return self.is_whole(samples) & (samples * (8 * self.price) <= remaining)

    def following(self, samples: Count, remaining: Array, steps: Array, rechecks: Array) -> Count:
        """The next stage's size; `samples` itself if no larger one is worth opening."""
        n = samples.approx()
        opening = self.price + self.cost.value * rechecks.astype(n.dtype)
        # The largest stage that could open and then take `steps` steps.
        largest = (0.985 * remaining + opening * n) / (opening + steps.astype(n.dtype) * self.price)
        is_last = largest <= 2 * _FACTOR * n
        size = xp.where(is_last, largest, xp.minimum(_FACTOR * n, largest / _FACTOR))
        following = Count.floor(size).where(size >= 1.2 * n, samples)
        if self.rows is None:
            return following
        takes_all = (size * _SKIP >= float(self.rows)) & (largest >= float(self.rows))
        return Count.of(self.rows).where(takes_all, following)

    def after_overfit(self, samples: Count, remaining: Count) -> Count:
        """A stage of full size, if there is budget to solve one."""
        is_affordable = self.enough * (3 * _AMPLE_PASSES // 2 * self.price) <= remaining
        return self.enough.where(is_affordable, self.enough.minimum(samples * _FACTOR))

    def measured(self, samples: Count, doublings: Array) -> Count:
        """The subsample for the gradient's noise. It grows while a stage fails to converge."""
        base = xp.maximum(
            xp.minimum(samples.approx() / 16, 2**17), max(4096, min(20 * self.size, 2**14))
        )
        return samples.minimum(
            Count.floor(base * 2 ** xp.minimum(doublings, 40).astype(base.dtype))
        )

    def sure_to_shuffle(self) -> int:
        """How many rows the last stage will measure, if the budget cannot keep it from all."""
        if self.rows is None or not self.is_unlimited:
            return 0
        return int(self.measured(Count.of(self.rows), xp.int32(0)))

    def hessians(self, measured: Count, samples: Count, remaining: Count) -> Count:
        """The part of that subsample on which a Hessian is affordable."""
        if self.is_unlimited:
            return measured
        left = remaining.approx()
        allowance = xp.clip(2.0 * self.price * samples.approx(), left / 1000, left / 100)
        affordable = allowance / float(self.size * self.cost.hvp)
        return measured.minimum(Count.floor(affordable)).where(affordable >= _FEWEST_HESSIANS, ZERO)

    def affords_hessians(self, budget: Count) -> Array:
        """Whether a stream can have enough of them to cross-validate."""
        price = float(_FEWEST_HESSIANS * self.size * self.cost.hvp)
        return HESSIAN_SHARE * budget.approx() >= price

    def prefers_matrix(self, budget: Count) -> Array:
        """Even where a handful pins theta down: it has ample Hessians, or that says little."""
        is_vacuous = self.size <= _FACTOR * _HANDFUL
        return self.affords_hessians(Count.floor(budget.approx() / 3)) | is_vacuous

    def rent(self, samples: Array, measured: Array) -> Array:
        """What one slow step on `samples` pays toward a matrix, as a share of its price.

        Curvature is bought once its absence has cost about as much, so no run loses more than a
        small factor by having it, or by going without.
        """
        d = self.size
        if not self.is_unlimited:  # S is free and the Hessians are rationed; only steps are dear
            return xp.where(2 * measured >= d, 1 / (3 + d // 32), 0).astype(samples.dtype)
        # In time: a few products of matrices per sample, then two eigendecompositions.
        return (samples * d + 2 * _TRIP) / (measured * d * (2 + d / 4) + 2.0 * d**3 + _TRIP)

    def diagonal_rent(self, samples: Array, measured: Array, remaining: Array) -> Array:
        """The same, toward a diagonal from Hessian products."""
        price = PROBES * float(self.cost.hvp) * measured
        return xp.where(10 * price <= remaining, float(self.price) * samples / price, 0)

    def buys_on_opening(self, measured: Array) -> Array:
        """Whether a matrix costs less than one step on the last stage."""
        if self.is_unlimited and self.rows is not None:
            return self.rent(xp.float32(self.rows), measured) >= 1
        return 2 * measured >= self.size
