"""Where a compiled loop finds a data set: on the device, in the caller's memory, or on disk."""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.arrays import check_integers_fit
from gdbls_jax._core.threads import Pool, count_cores

ALIGNMENT = 64  # XLA adopts a host buffer with this alignment in place of copying it.
_PARALLEL_COPY_BYTES = 2**24

_open_files: weakref.WeakValueDictionary[int, np.memmap] = weakref.WeakValueDictionary()
_pinned_files: dict[int, np.memmap] = {}
_handles = itertools.count()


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Borrowed:
    """A NumPy array read where it lies, since copying it takes as long as several passes.

    XLA adopts only aligned memory, so `inner` starts a few numbers in, and the rows at either end
    are copied.
    """

    inner: Array  # It is flat.
    skipped: Any
    ends: Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(array: np.ndarray) -> Borrowed:
        flat, most = array.reshape(-1), ALIGNMENT // array.itemsize
        skipped, rows = -array.ctypes.data % ALIGNMENT // array.itemsize, -(-most // array[0].size)
        inner = jax.device_put(flat[skipped : skipped + flat.size - most])
        ends = jax.device_put(np.concatenate([array[:rows], array[-rows:]]))
        return Borrowed(inner, np.int32(skipped), ends, array.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    def __getitem__(self, rows: Array) -> Array:
        edge, rows = len(self.ends) // 2, jnp.minimum(rows, self.shape[0] - 1)
        at_end = jnp.where(rows < edge, rows, rows - (self.shape[0] - 2 * edge))
        is_end = (rows < edge) | (at_end >= edge)
        inside = jax.vmap(lambda row: self._slice(row, 1)[0])(rows)
        is_end = lax.broadcast_in_dim(is_end, inside.shape, (0,))
        return lax.select(is_end, self.ends.at[at_end].get(mode="clip"), inside)

    def run_of(self, first: Array, size: int) -> Array:
        edge = len(self.ends) // 2
        return lax.cond(
            (edge <= first) & (first + size <= self.shape[0] - edge),
            lambda: self._slice(first, size),
            lambda: self[first + jnp.arange(size, dtype=jnp.int32)],
        )

    def _slice(self, first: Array, size: int) -> Array:
        width = self.ends[0].size
        start = first * width - self.skipped
        flat = lax.dynamic_slice_in_dim(
            self.inner, start, size * width, allow_negative_indices=False
        )
        return flat.reshape(size, *self.shape[1:])


def is_wrapped(node: Any) -> bool:
    return isinstance(node, OnDisk | Borrowed)


def is_on_disk(node: Any) -> bool:
    return isinstance(node, OnDisk | np.memmap)


def pin(data: Any) -> None:
    """Keep files open for good: a traced solve may run after its caller has let go of them."""
    for leaf in filter(is_on_disk, jax.tree.leaves(data, is_leaf=is_on_disk)):
        _pinned_files[int(leaf.handle)] = _open_files[int(leaf.handle)]


def store(array: Any, may_borrow: bool = False) -> Array | OnDisk | Borrowed:
    """An array in the form that a compiled loop can read.

    Only an eager solve `may_borrow` the caller's memory: a traced one may run after it has changed.
    """
    if isinstance(array, jax.Array) or is_wrapped(array):
        return array
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
    if isinstance(array, np.memmap):
        handle = next(_handles)
        _open_files[handle] = array
        return OnDisk(np.int32(handle), array.shape, dtype)
    if array.nbytes < _PARALLEL_COPY_BYTES:
        return jax.device_put(array.astype(dtype))
    is_plain = array.flags.c_contiguous and array.flags.aligned and array.dtype == dtype
    if may_borrow and is_plain and len(array) > 2**13 and array.size < 2**31:
        return Borrowed.of(array)
    return jax.device_put(_aligned_copy(array, dtype))


def aligned_empty(size: int, dtype: np.dtype) -> np.ndarray:
    raw = np.empty(size * dtype.itemsize + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][: size * dtype.itemsize].view(dtype)


def _aligned_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """JAX's own copy runs on one core, and takes longer than several passes over the data."""
    copy = aligned_empty(array.size, dtype).reshape(array.shape)
    with Pool(min(count_cores(), 8)) as pool:
        parts = list(zip(*(np.array_split(a, pool.workers) for a in (copy, array)), strict=True))
        pool.in_order(lambda part: np.copyto(*part), parts, lambda _: None)
    return copy
