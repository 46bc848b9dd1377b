"""What each of four CPU devices holds during a `fit` of data that is sharded by row."""

from pathlib import Path

import jax
import numpy as np

from experiments import common
from tests.problems.shards import BYTES, COLUMNS, DEVICES, ROWS, by_row, compiled_share, fit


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
