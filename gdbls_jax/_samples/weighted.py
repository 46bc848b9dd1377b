"""Rows with frequencies. A sample is then a pair: the row, and its weight in the mean."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._samples.sources import Rows, take_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedRows(Rows):
    weights: Array  # with a mean of 1
    # The row to read in each one's place. One of weight 0 may hold anything, NaN included.
    stand_ins: Any

    def sample_shapes(self) -> Any:
        return super().sample_shapes(), jax.ShapeDtypeStruct((), self.weights.dtype)

    def take(self, rows: Any) -> Any:
        return super().take(self.read_for(rows)), take_rows(self.weights, rows)

    def read_for(self, rows: Array) -> Array:
        return rows if self.stand_ins is None else take_rows(self.stand_ins, rows)

    def run_of(self, first: Array, size: int) -> Any:
        if self.stand_ins is not None or self.on_disk or size > self.rows:
            return self.take(first + jnp.arange(size, dtype=jnp.int32))
        return super().run_of(first, size), lax.dynamic_slice_in_dim(self.weights, first, size)


def weighted(f: Callable) -> Callable:
    def loss(theta: Any, sample: tuple[Any, Array], *args: Any) -> Array:
        value = f(theta, sample[0], *args)
        return sample[1].astype(value.dtype) * value

    return loss
