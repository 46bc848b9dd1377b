"""A fit of rows that are sharded over four devices. It needs a process of its own."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import gdbls_jax as gb

DEVICES, ROWS, COLUMNS = 4, 4_000_000, 20
BYTES = ROWS * (COLUMNS + 1) * 8


def poisson(theta: jax.Array, row: jax.Array) -> jax.Array:
    return jax.numpy.exp(row[1:] @ theta) - row[0] * (row[1:] @ theta)


@functools.cache
def by_row() -> NamedSharding:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", DEVICES)
    return NamedSharding(jax.make_mesh((DEVICES,), ("rows",)), PartitionSpec("rows"))


def fit(data: Any) -> gb.Result:
    return gb.fit(poisson, np.zeros(COLUMNS), data, mesh=by_row().mesh)


def compiled_share() -> float:
    """Of the data: a device's arguments, temporaries and outputs, by XLA's own account."""
    data = jax.ShapeDtypeStruct((ROWS, COLUMNS + 1), np.float64, sharding=by_row())
    use = jax.jit(fit).lower(data).compile().memory_analysis()
    return (use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes) / BYTES
