"""Samples in the host's memory, for the calls that the host steps through.

A window is a run of samples of a fixed size, so one compiled kernel can read them all. A sampler
draws a whole window in one call. A window of rows is a view of the caller's array, if that has the
right type and layout. Otherwise NumPy shuffles, converts or reads from disk, which needs no
compilation.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from gdbls_jax._core.arrays import check_integers_fit, is_key, plain
from gdbls_jax._samples import batch
from gdbls_jax._samples.cache import Cache
from gdbls_jax._samples.sources import Drawn, Rows, Source
from gdbls_jax._samples.storage import ALIGNMENT, aligned_empty

_WINDOW_BYTES = 2**23
# Draws stay in a core's cache until they are evaluated, and a costly sampler draws little ahead.
_DRAWN_BYTES, _DRAWN_OPERATIONS = 2**20, 2**25
_LATEST = 8  # A range of draws begins in one of the windows with which the last range ended.


@dataclasses.dataclass(frozen=True)
class WindowShape:
    """The form of a window: so many slots, each of which holds `size` samples."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # These are the shapes of one slot.
    size: int
    slots: int

    @staticmethod
    def of(source: Source, size: int) -> WindowShape:
        leaves, structure = jax.tree.flatten(source.chunk_shapes(size))
        slot_bytes = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in leaves))
        if isinstance(source, Rows):
            slots = min(_WINDOW_BYTES // slot_bytes, 1 << ((source.rows - 1) // size).bit_length())
        else:  # Small blocks mean a small budget, which a long window would overdraw.
            by_work = int(_DRAWN_OPERATIONS / (1 + size * source.operations))
            slots = min(_DRAWN_BYTES // slot_bytes, by_work, size // 32)
        return WindowShape(structure, tuple(leaves), size, max(slots, 1))

    @functools.cached_property
    def plain_leaves(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.eval_shape(plain, leaf) if is_key(leaf) else leaf for leaf in self.leaves]

    @functools.cached_property
    def lengths(self) -> list[int]:
        """With room for a view to start at any aligned place."""
        rows = self.slots * self.size + 2 * ALIGNMENT
        return [
            max(rows * leaf.size // self.size - ALIGNMENT // leaf.dtype.itemsize, 0)
            for leaf in self.plain_leaves
        ]


@dataclasses.dataclass(frozen=True)
class WindowSource:
    """A window inside a kernel, where a `Reader` takes it in the place of the source."""

    shape: WindowShape
    flats: list[Array]
    skipped: Array

    is_cached = False

    def seed(self, key: None) -> None:
        return None

    def cut(self, slot: Array, offset: Array, size: int) -> Any:
        """`size` samples of a slot that it holds."""
        shape, parts = self.shape, []
        for k, (leaf, held) in enumerate(zip(shape.leaves, shape.plain_leaves, strict=True)):
            first = self.skipped[k] + lax.rem(slot, np.int32(shape.slots)) * held.size
            part = batch.part(self.flats[k], first, held.size).reshape(held.shape)
            parts.append(jax.random.wrap_key_data(part, dtype=leaf.dtype) if is_key(leaf) else part)
        samples = jax.tree.unflatten(shape.structure, parts)
        return samples if size == shape.size else batch.part(samples, offset, size)


class Window(NamedTuple):
    flats: list[Any]
    skipped: np.ndarray  # Each leaf's first sample is so far in, since a view must be aligned.
    copied: Any = ()  # These leaves are not views.
    is_filled: Any = None  # For each slot, this is True once those leaves have been copied.


def draw_window(source: Drawn, key: Array, number: Array, shape: WindowShape) -> list[Array]:
    """On a CPU, each slot of a sampler is one block."""
    slots = number * shape.slots + np.arange(shape.slots, dtype=np.int32)
    drawn = lax.map(lambda slot: source.blocks(key, slot[None]), slots)
    return [plain(leaf).ravel() for leaf in jax.tree.leaves(drawn)]


class DrawnWindows:
    """One run's draws. `draw(number)` is `draw_window`, and the first `kept` slots are cached."""

    def __init__(self, shape: WindowShape, kept: int, draw: Callable) -> None:
        self.shape, self.kept_slots = shape, kept
        self.kept, self.latest = functools.cache(draw), functools.lru_cache(_LATEST)(draw)
        self.skipped, self.held = np.zeros(len(shape.leaves), np.int32), np.zeros(0)

    def get(self, start: int, stop: int, in_file_order: bool) -> Window:
        """The window that holds these samples, which must not span two windows."""
        size, slots = self.shape.size, self.shape.slots
        number, wanted = start // size // slots, np.arange(start // size, math.ceil(stop / size))
        own = slice(number * slots, (number + 1) * slots)
        if own.stop <= len(self.held) and (self.held[wanted] == wanted + 1).all():
            return Window([leaf[own].reshape(-1) for leaf in self.cached], self.skipped)
        draw = self.kept if own.stop <= self.kept_slots else self.latest
        return Window(draw(number), self.skipped)

    def adopt(self, cache: Cache) -> None:
        """Read what a compiled loop has drawn, since draws may be costly. No more is kept."""
        *self.cached, self.held = (np.asarray(plain(leaf)) for leaf in jax.tree.leaves(cache))
        self.kept_slots = 0

    def cuts(self, in_file_order: bool) -> tuple[int, ...]:
        return ()

    def blank(self) -> Window:
        leaves = self.shape.plain_leaves
        flats = [np.zeros(self.shape.slots * leaf.size, leaf.dtype) for leaf in leaves]
        return Window(jax.device_put(flats), self.skipped)


class RowWindows:
    """One run's rows. Threads may ask at once for samples of different slots."""

    def __init__(self, shape: WindowShape, kept: int, source: Rows, key: Array) -> None:
        """The first `kept` slots of a shuffle stay in memory."""
        self.source = jax.tree.map(lambda leaf: np.asanyarray(plain(leaf)), source)
        self.shape, self.key, self.kept_slots, self.on_disk = shape, key, kept, source.on_disk
        self.kept: dict[tuple[int, bool, bool], Window] = {}
        self.latest: dict[tuple[int, bool, bool], Window] = {}  # A check reads it many times.
        # A view can show these rows. Those at either end are copied.
        self.inner, rows, size = (0, 0), source.rows, shape.size
        if rows > 2 * ALIGNMENT + shape.slots * size:
            self.inner = -(-ALIGNMENT // size) * size, (rows - ALIGNMENT) // size * size

    def cuts(self, in_file_order: bool) -> tuple[int, ...]:
        """The positions at which views begin and end. No range may span one."""
        return self.inner if in_file_order or not self.source.shuffle else ()

    def get(self, start: int, stop: int, in_file_order: bool) -> Window:
        """The window that holds these samples, which must not span two windows."""
        shape, in_order = self.shape, in_file_order or not self.source.shuffle
        number, first = divmod(start // shape.size, shape.slots)
        origin = number * shape.slots
        is_view = in_order and self.inner[0] <= start and stop <= self.inner[1]
        name = number, in_order, is_view
        if (window := self.kept.get(name) or self.latest.get(name)) is None:
            window = self.blank(origin * shape.size if is_view else None)
            if not self.on_disk if in_order else origin < self.kept_slots:
                window = self.kept.setdefault(name, window)
            self.latest = {name: window}
        end = math.ceil(stop / shape.size) - origin
        if window.copied and not window.is_filled[first:end].all():
            first += int(window.is_filled[first:end].argmin())
            leaves = self._read(origin + first, origin + end, in_order)
            for k in window.copied:
                target = window.flats[k][first * shape.plain_leaves[k].size :][: leaves[k].size]
                if self.on_disk:
                    check_integers_fit(leaves[k], "memory-mapped data")
                np.copyto(target.reshape(leaves[k].shape), leaves[k], casting="unsafe")
            window.is_filled[first:end] = True
        return window

    def blank(self, start: int | None = None) -> Window:
        """With a `start`, what can be a view of the rows from there on is one."""
        shape, source, count = self.shape, self.source, len(self.shape.leaves)
        window = Window([], np.zeros(count, np.int32), [], np.zeros(shape.slots, bool))
        around: list[Any] = [None] * count
        if start is not None:
            extent = shape.slots * shape.size + 2 * ALIGNMENT
            first = min(max(start - ALIGNMENT, 0), source.rows - extent)
            around = jax.tree.leaves(source.take(slice(first, first + extent)))
        for k, (rows, leaf) in enumerate(zip(around, shape.plain_leaves, strict=True)):
            if rows is not None and rows.dtype == leaf.dtype and _is_packed(rows):
                unaligned = -rows.ctypes.data % ALIGNMENT // rows.itemsize
                window.skipped[k] = (start - first) * rows[0].size - unaligned  # type: ignore[operator]
                window.flats.append(np.asarray(rows).reshape(-1)[unaligned:][: shape.lengths[k]])
            else:
                window.flats.append(aligned_empty(shape.lengths[k], leaf.dtype))
                window.copied.append(k)
        return window

    def _read(self, first: int, end: int, in_order: bool) -> list[Any]:
        source, size = self.source, self.shape.size
        start, stop = first * size, min(end * size, source.rows)
        if in_order:
            return jax.tree.leaves(source.take(slice(start, stop)))
        return jax.tree.leaves(source.take(source.shuffled(self._seed, np.arange(start, stop))))

    @functools.cached_property
    def _seed(self) -> Any:
        return self.source.seed(self.key)


def _is_packed(rows: np.ndarray) -> bool:
    return rows.flags.c_contiguous and rows.flags.aligned and rows.size > 0
