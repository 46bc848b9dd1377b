"""Samples in the host's memory, for the calls that the host steps through.

A window is a run of samples of a fixed size, so one compiled kernel can read them all. Where the
caller's array has the right type and layout, a window is a view of it and nothing is copied.
Otherwise NumPy shuffles, converts or reads from disk, which needs no compilation either.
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
from gdbls_jax._samples.reader import Cache
from gdbls_jax._samples.sources import Rows, Source
from gdbls_jax._samples.storage import ALIGNMENT, aligned_empty

_WINDOW_BYTES = 2**23


def _on_host(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asanyarray(plain(leaf)), tree)


@dataclasses.dataclass(frozen=True)
class WindowShape:
    """The form of a window: so many slots, each of which holds `size` samples."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of one slot
    size: int
    slots: int

    @staticmethod
    def of(source: Source, size: int) -> WindowShape:
        leaves, structure = jax.tree.flatten(source.chunk_shapes(size))
        slots = _WINDOW_BYTES // max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in leaves))
        if source.rows is not None:
            slots = min(slots, 1 << ((source.rows - 1) // size).bit_length())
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

    def read(self, flats: list[Array], skipped: Array, slot: Array) -> Any:
        """Inside a kernel."""
        parts = []
        for k, (leaf, held) in enumerate(zip(self.leaves, self.plain_leaves, strict=True)):
            first = skipped[k] + slot * held.size
            part = lax.dynamic_slice(flats[k], [first], [held.size], allow_negative_indices=False)
            part = part.reshape(held.shape)
            parts.append(jax.random.wrap_key_data(part, dtype=leaf.dtype) if is_key(leaf) else part)
        return jax.tree.unflatten(self.structure, parts)


class Window(NamedTuple):
    flats: list[np.ndarray]
    skipped: np.ndarray  # where its first sample is in each. A view is aligned, and inside the data
    copied: list[int]  # the leaves that are not such views
    is_filled: np.ndarray  # per slot


class Windows:
    """One run's. Threads may ask at once for samples of different slots."""

    def __init__(self, source: Source, key: Array, size: int, kept: int, draw: Callable) -> None:
        """The first `kept` slots of a shuffle stay in memory. `draw` gives a sampler's slot."""
        self.source = _on_host(source) if isinstance(source, Rows) else source
        self.shape, self.key, self.draw, self.kept_slots = (
            WindowShape.of(source, size),
            key,
            draw,
            kept,
        )
        self.keeps_rows = isinstance(source, Rows) and not source.on_disk
        self.kept: dict[tuple[int, bool, bool], Window] = {}
        self.latest: dict[tuple[int, bool, bool], Window] = {}  # a check reads it many times
        # The rows that a view can show. Those at either end are copied.
        self.inner, rows = (0, 0), source.rows or 0
        if rows > 2 * ALIGNMENT + self.shape.slots * size:
            self.inner = -(-ALIGNMENT // size) * size, (rows - ALIGNMENT) // size * size
        self.cache: Any = None

    def borrow(self, cache: Cache | None) -> None:
        """Read what a compiled loop has cached, and keep no second copy."""
        self.cache, self.kept_slots = cache and _on_host(cache), 0

    def get(self, start: int, stop: int, in_file_order: bool) -> Window:
        """The window that holds these samples, which must not span two windows."""
        shape, in_order = self.shape, in_file_order or not self.source.shuffle
        number, first = divmod(start // shape.size, shape.slots)
        origin = number * shape.slots
        is_view = in_order and self.inner[0] <= start and stop <= self.inner[1]
        name = number, in_order, is_view
        if (window := self.kept.get(name) or self.latest.get(name)) is None:
            window = self.blank(origin * shape.size if is_view else None)
            if self.keeps_rows if in_order else origin < self.kept_slots:
                window = self.kept.setdefault(name, window)
            self.latest = {name: window}
        end = math.ceil(stop / shape.size) - origin
        if window.copied and not window.is_filled[first:end].all():
            first += int(window.is_filled[first:end].argmin())
            leaves = self._read(origin + first, origin + end, in_order)
            for k in window.copied:
                target = window.flats[k][first * shape.plain_leaves[k].size :][: leaves[k].size]
                if getattr(self.source, "on_disk", False):
                    check_integers_fit(leaves[k], "memory-mapped data")
                np.copyto(target.reshape(leaves[k].shape), leaves[k], casting="unsafe")
            window.is_filled[first:end] = True
        return window

    def blank(self, start: int | None = None) -> Window:
        """With a `start`, what can be a view of the rows from there on is one."""
        shape, source, count = self.shape, self.source, len(self.shape.leaves)
        window = Window([], np.zeros(count, np.int32), [], np.zeros(shape.slots, bool))
        around: list[Any] = [None] * count
        if start is not None and isinstance(source, Rows):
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
        source, size, cache = self.source, self.shape.size, self.cache
        is_cached = cache and np.array_equal(cache.held[first:end], np.arange(first, end) + 1)
        if is_cached and not in_order:
            return [leaf[first:end] for leaf in jax.tree.leaves(cache.chunks)]
        if not isinstance(source, Rows):
            drawn = [self.draw(np.int32(slot)) for slot in range(first, end)]
            return [np.array(leaves) for leaves in zip(*drawn, strict=True)]
        start, stop = first * size, min(end * size, source.rows)
        if in_order:
            return jax.tree.leaves(source.take(slice(start, stop)))
        return jax.tree.leaves(source.take(source.shuffled(self._seed, np.arange(start, stop))))

    @functools.cached_property
    def _seed(self) -> Any:
        return self.source.seed(self.key)


def _is_packed(rows: np.ndarray) -> bool:
    return rows.flags.c_contiguous and rows.flags.aligned and rows.size > 0
