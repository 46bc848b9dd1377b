"""How QuasiNewton shares out its budget: the sizes of its stages and of its subsamples."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.basis import MATRIX_LIMIT
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.newton.geometry import PROBES
from gdbls_jax._methods.protocol import Cost, Task

_FACTOR = 4
_SKIP = 6  # a stage this close to all rows takes them all: a whole pass needs no shuffle
_AMPLE_PASSES = 20
_UNLIMITED_HESSIANS = 1000  # a budget that pays for this many on all rows leaves time as the cost
_TRIP = 2e4  # the loop's own work for one evaluation, in multiplications


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Growth:
    first: Count
    cost: Cost = dataclasses.field(metadata={"static": True})
    rows: int | None = dataclasses.field(metadata={"static": True})
    is_unlimited: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(task: Task) -> Growth:
        price = task.cost.value + task.cost.grad
        affordable = task.budget // (price * _AMPLE_PASSES)
        first = max(100, min(5 * task.size, affordable, 1024))
        if task.rows is not None and task.rows <= max(first, min(2048, affordable // 10)):
            first = task.rows
        task.require(2 * price * first, first)
        hessian = (task.rows or math.inf) * task.size * task.cost.hvp
        is_unlimited = task.budget >= _UNLIMITED_HESSIANS * hessian
        return Growth(Count.of(first), task.cost, task.rows, is_unlimited)

    @property
    def price(self) -> int:
        """Of one sample's value and gradient."""
        return self.cost.value + self.cost.grad

    def most_revisited(self, task: Task) -> int:
        if self.rows is not None and self.is_ample(task):
            return max(self.rows // _SKIP, 4096)
        return task.budget // (2 * self.price)

    def is_ample(self, task: Task) -> bool:
        """Whether the budget pays for many passes over all rows."""
        return self.rows is not None and task.budget >= _AMPLE_PASSES * self.price * self.rows

    def is_whole(self, samples: Count) -> Array:
        return jnp.asarray(False) if self.rows is None else Count.of(self.rows) <= samples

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
        size = jnp.where(is_last, largest, jnp.minimum(_FACTOR * n, largest / _FACTOR))
        following = Count.floor(size).where(size >= 1.2 * n, samples)
        if self.rows is None:
            return following
        takes_all = (size * _SKIP >= float(self.rows)) & (largest >= float(self.rows))
        return Count.of(self.rows).where(takes_all, following)

    def measured(self, samples: Count, d: int, doublings: Array) -> Count:
        """The subsample for the gradient's noise. It grows while a stage fails to converge."""
        base = jnp.maximum(jnp.minimum(samples.approx() / 16, 2**17), max(4096, min(20 * d, 2**14)))
        return samples.minimum(
            Count.floor(base * 2 ** jnp.minimum(doublings, 40).astype(base.dtype))
        )

    def hessians(self, measured: Count, samples: Count, d: int, remaining: Count) -> Count:
        """The part of that subsample on which a Hessian is affordable."""
        if self.is_unlimited:
            return measured
        left = remaining.approx()
        allowance = jnp.clip(2.0 * self.price * samples.approx(), left / 1000, left / 100)
        affordable = allowance / float(d * self.cost.hvp)
        return measured.minimum(Count.floor(affordable)).where(affordable >= 8, ZERO)

    def rent(self, samples: Array, measured: Array, d: int, remaining: Array) -> Array:
        """What one slow step on `samples` pays toward better curvature, as a share of its price.

        Curvature is bought once its absence has cost about as much, so no run loses more than a
        small factor by having it, or by going without.
        """
        if d > MATRIX_LIMIT:
            price = PROBES * float(self.cost.hvp) * measured
            return jnp.where(10 * price <= remaining, float(self.price) * samples / price, 0)
        if not self.is_unlimited:  # S is free and the Hessians are rationed; only steps are dear
            return jnp.where(2 * measured >= d, 1 / (3 + d // 32), 0).astype(samples.dtype)
        # In time: a few products of matrices per sample, then two eigendecompositions.
        return (samples * d + 2 * _TRIP) / (measured * d * (2 + d / 4) + 2.0 * d**3 + _TRIP)

    def buys_on_opening(self, measured: Array, d: int) -> Array:
        """Whether a matrix costs less than one step on the last stage."""
        if self.is_unlimited and self.rows is not None:
            return self.rent(jnp.float32(self.rows), measured, d, jnp.float32(0)) >= 1
        return (d <= MATRIX_LIMIT) & (2 * measured >= d)
