"""Where a data set's arrays live during a solve: on the device, or on disk."""

from __future__ import annotations

import dataclasses
import itertools
import os
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.arrays import check_integers_fit

_ALIGNMENT = 64  # XLA adopts a host buffer with this alignment in place of copying it
_PARALLEL_COPY_BYTES = 2**24

_open_files: weakref.WeakValueDictionary[int, np.memmap] = weakref.WeakValueDictionary()
_pinned_files: dict[int, np.memmap] = {}
_handles = itertools.count()


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnDisk:
    """A memory map, known to the program by a handle so that a new file compiles nothing."""

    handle: Any
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    def __getitem__(self, rows: Array) -> Array:
        dtype, shape = self.dtype, (rows.shape[0], *self.shape[1:])
        # Callbacks may run on a thread that does not see jax.enable_x64, so wide types cross as
        # pairs of 32-bit words.
        is_wide = dtype.itemsize == 8
        carrier = np.dtype(np.uint32) if is_wide else dtype
        carried = jax.ShapeDtypeStruct((*shape, 2) if is_wide else shape, carrier)

        def read(handle: Array, rows: Array) -> np.ndarray:
            block = _read_rows(_open_files[int(handle)], np.asarray(rows))
            if block.dtype.itemsize > dtype.itemsize:
                check_integers_fit(block, "memory-mapped data")
            return np.ascontiguousarray(block, dtype).view(carrier).reshape(carried.shape)

        block = jax.pure_callback(read, carried, self.handle, rows, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(block, dtype) if is_wide else block


def _read_rows(file: np.memmap, rows: np.ndarray) -> np.ndarray:
    is_run = (np.diff(rows) == 1).all()
    return np.asarray(file)[slice(rows[0], rows[-1] + 1) if is_run else rows]


def is_on_disk(node: Any) -> bool:
    return isinstance(node, OnDisk)


def pin(data: Any) -> None:
    """Keep files open for good: a traced solve may run after its caller has let go of them."""
    for leaf in filter(is_on_disk, jax.tree.leaves(data, is_leaf=is_on_disk)):
        _pinned_files[int(leaf.handle)] = _open_files[int(leaf.handle)]


def store(array: Any) -> Array | OnDisk:
    if isinstance(array, jax.Array):
        return array
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
    if isinstance(array, np.memmap):
        handle = next(_handles)
        _open_files[handle] = array
        return OnDisk(np.int32(handle), array.shape, dtype)
    if array.nbytes < _PARALLEL_COPY_BYTES:
        return jax.device_put(array.astype(dtype))
    return jax.device_put(_aligned_copy(array, dtype))


def _aligned_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """JAX's own copy runs on one core, and takes longer than several passes over the data."""
    size = array.size * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    copy = raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(array.shape)
    workers = min(count_cores(), 8)
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(np.copyto, np.array_split(copy, workers), np.array_split(array, workers)))
    return copy
