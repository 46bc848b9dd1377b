"""How many samples to draw, evaluate and cache at a time.

A block is what a sampler draws from one key. A chunk is what is evaluated at once. A slot of the
cache holds one or more chunks, which are drawn together. All three sizes are powers of two.
"""

import contextlib
import dataclasses
import math
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh

from gdbls_jax._core.linalg import LARGEST_MATRIX
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import is_traced
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Drawn, Rows, Source, sample_bytes

# Small budgets have small stages, and the padding of a stage's last block is real work. From
# 4,096 on, XLA's CPU sums take a slower path.
_BLOCK_BY_BUDGET = ((4e3, 32), (1e5, 128), (3e6, 512), (3e7, 1024), (math.inf, 2048))
# A block stays in one core's cache while several trial points are evaluated. XLA splits the copy
# of a larger one between cores. Wide samples may take more, to keep their matrix products fast.
_BLOCK_BYTES, _WIDE_BLOCK_BYTES, _WIDE_BLOCK = 2**18, 2**21, 256
_DISK_CHUNK_BYTES = 2**23  # Each read is a call into Python.
_ACCELERATOR_CHUNK_BYTES = 2**26
_LEAST_CACHE_BYTES = 2**21
_CACHED_SHARE_OF_SHARD = 1 / 4  # Whoever shards the data is short of memory.
_LEAST_PIECE = 8
_SMALL_STAGE = 128  # This holds the paper's first stages, where a run may spend its whole budget.
_MANY_ROWS = 4096  # So many rows average out the noise of bucketed gradients.


@dataclasses.dataclass(frozen=True)
class Tiling:
    chunk: int  # A chunk has so many samples.
    slots: int  # Each device's cache has so many.
    pieces: int  # A slot has so many chunks.
    buckets: bool  # True if gradients are too large to hold one per sample; see `Terms`.
    devices: int
    axes: tuple[str, ...]  # These name the axes of the devices' mesh.
    on_accelerator: bool = False  # False for rows on disk, since the host has to read those.
    # `Workload` sets the rest, for the driver's loop on an accelerator.
    blocks: int = 1  # A slot has so many, and a mesh deals them out to its devices in turn.
    max_evaluations: int | None = None  # So many evaluations of a chunk fit in memory together.
    is_cheap: bool = False  # True if one takes less time than asking the host whether it is needed.

    @property
    def slot_size(self) -> int:
        return self.chunk * self.pieces

    @property
    def block(self) -> int:
        return self.slot_size // self.blocks

    def total(self, sums: Any) -> Any:
        """Add up what each device holds."""
        return lax.psum(sums, self.axes) if self.devices > 1 else sums


def is_cpu(mesh: Mesh | None, inputs: Any = ()) -> bool:
    """Whether the work runs on a CPU, by JAX's rules: placed arrays come before any default."""
    if mesh is not None:
        return mesh.devices.flat[0].platform == "cpu"
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform == "cpu"
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


def on_planned_device(on_cpu: bool) -> contextlib.AbstractContextManager:
    """Work that was planned for a CPU must stay there, whatever the default device is."""
    if on_cpu and not is_cpu(None):
        return jax.default_device("cpu")
    return contextlib.nullcontext()


def block_size(budget: int, layout: Layout, source: Source | None = None) -> int:
    """It fixes a sampler's samples, so it must not depend on the method, cache or platform."""
    by_budget = next(size for limit, size in _BLOCK_BY_BUDGET if budget < limit)
    wide = min(_WIDE_BLOCK, _fitting(_WIDE_BLOCK_BYTES, layout, source))
    return min(by_budget, max(wide, _fitting(_BLOCK_BYTES, layout, source)))


def choose(
    source: Source,
    layout: Layout,
    budget: int,
    revisited: int,
    has_tiny_queries: bool,
    is_costly: bool,
    cache_bytes: int,
    mesh: Mesh | None,
    on_cpu: bool,
    is_eager: bool,
) -> Tiling:
    """`revisited` and `has_tiny_queries` come from the method's `SampleUse`.

    If `f` `is_costly`, the padding of small stages matters more than the overhead of short chunks.
    """
    buckets = layout.size > LARGEST_MATRIX and (source.rows or 0) >= _MANY_ROWS
    chunk = source.block if isinstance(source, Drawn) else block_size(budget, layout, source)
    if buckets:
        # No gradient is then held per sample, while each chunk pays for a whole one.
        scalar = dataclasses.replace(layout, shapes=((),))
        ample = min(_fitting(_BLOCK_BYTES, scalar, source), round_up(layout.size / 8))
        chunk = max(block_size(budget, scalar, source), ample if budget > 1e7 else 0)
    on_disk = isinstance(source, Rows) and source.on_disk
    if not on_cpu or on_disk:
        num_bytes = _DISK_CHUNK_BYTES if on_cpu else _ACCELERATOR_CHUNK_BYTES
        chunk = max(chunk, min(_fitting(num_bytes, layout, source), round_up(budget / 256), 2**17))
    if isinstance(source, Rows):
        chunk = min(chunk, max(2, round_up(source.held)))
    devices, axes = (1, ()) if mesh is None else (mesh.size, mesh.axis_names)
    pieces = 1
    if on_cpu and mesh is None and not on_disk:
        if has_tiny_queries:
            pieces = min(16 if budget < 1e5 else 4 if budget < 5e5 else 1, chunk // _LEAST_PIECE)
        elif is_costly and not buckets:
            pieces = min(4, chunk // _SMALL_STAGE)
        pieces = max(pieces, 1)
    rest = buckets, devices, axes, not (on_cpu or on_disk)
    if not source.is_cached:
        return Tiling(chunk // pieces, 1, 1, *rest)
    chunk_bytes = chunk * sample_bytes(source)
    wanted = math.ceil(revisited / chunk / devices) + 1
    if is_eager and on_cpu and mesh is None:
        # Here unused slots cost nothing, and a round number lets budgets share a compilation.
        wanted = max(round_up(wanted ** (1 / 3)) ** 3, _LEAST_CACHE_BYTES // chunk_bytes)
    if source.rows is not None:
        share = _CACHED_SHARE_OF_SHARD if isinstance(source, Shards) else 1
        wanted = min(wanted, math.ceil(share * source.rows / chunk / devices))
    sharing = 1 if mesh is None else len(mesh.local_devices)
    slots = min(wanted, affordable_slots(cache_bytes // sharing, chunk_bytes, on_cpu))
    return Tiling(chunk // pieces, slots, pieces, *rest)


def affordable_slots(num_bytes: int, slot_bytes: int, on_cpu: bool) -> int:
    """XLA sees through a cache of one slot, and may then round differently."""
    return max(1 + on_cpu, num_bytes // slot_bytes)


def _fitting(num_bytes: int, layout: Layout, source: Source | None) -> int:
    """The power of two of samples, or of their gradients, that fits in `num_bytes` bytes."""
    width = max(sample_bytes(source), layout.size * layout.dtype.itemsize)
    return max(8, round_up(num_bytes // width + 1) // 2)


def round_up(number: float) -> int:
    return 1 << max(0, math.ceil(number) - 1).bit_length()
