"""What each of four CPU devices holds during a `fit` of data that is sharded by row."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import gdbls_jax as gb
from experiments import common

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


def resident_share() -> float:
    """The same by the peak of the process, in an eager call after one that has compiled."""

    def draw(index: tuple[slice, ...]) -> np.ndarray:
        rng = np.random.default_rng(index[0].start)
        rows = rng.normal(size=(ROWS // DEVICES, COLUMNS + 1))
        rows[:, 0] = rng.poisson(np.exp(rows[:, 1:].sum(axis=1) / COLUMNS))
        return rows

    data = jax.make_array_from_callback((ROWS, COLUMNS + 1), by_row(), draw)
    assert fit(data).success
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = common.resident_bytes("VmRSS")
    assert fit(data).success
    return (1 + (common.resident_bytes() - before) / BYTES) / DEVICES


if __name__ == "__main__":
    print(f"{ROWS:,} rows of {COLUMNS + 1} numbers, {BYTES / 1e6:.0f} MB, on {DEVICES} devices")
    print(f"each holds {compiled_share():.3f} of it by XLA, {resident_share():.3f} by the process")
