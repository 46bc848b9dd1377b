"""Turn the user's sampler or data into a `Source`, and check it."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from gdbls_jax._core import validation
from gdbls_jax._core.parameters import Layout
from gdbls_jax._samples import sparse, tiling
from gdbls_jax._samples.dataset import LIST_OF_ROWS, Dataset, may_be_list_of_rows
from gdbls_jax._samples.shards import Shards, is_split_by_row
from gdbls_jax._samples.sobol import Sobol, block_of_points
from gdbls_jax._samples.sources import Drawn, Rows, SobolPoints, Source
from gdbls_jax._tracing.interpreter import needed
from gdbls_jax._tracing.program import trace


def as_source(source: Any) -> Any:
    """Anything but a sampler or Sobol points is data, and becomes a `Dataset`."""
    return source if callable(source) or isinstance(source, Dataset | Sobol) else Dataset(source)


def make_source(
    f: Callable, source: Any, key: Array, budget: int, layout: Layout
) -> tuple[Callable, Source]:
    """Also the loss, which is wrapped if some of the data is sparse."""
    if isinstance(source, Dataset):
        if source._coarse_column and jax.dtypes.canonicalize_dtype(float) == np.float32:
            raise ValueError(source._coarse_column)
        f, data = sparse.unpack(f, source.data)
        return f, Rows(data, len(source), source.shuffle)
    trace_source = _trace_points if isinstance(source, Sobol) else _trace_sampler
    drawn = trace_source(source, key, tiling.block_size(budget, layout))
    block = tiling.block_size(budget, layout, drawn)
    return f, drawn if block == drawn.block else trace_source(source, key, block)


def _trace_points(source: Sobol, key: Array, n: int) -> Drawn:
    def transform(point: Array) -> Any:
        sample = point if source.transform is None else source.transform(point)
        if not jax.tree.leaves(sample):
            raise ValueError(f"transform must return one sample, but returned {sample!r}.")
        return sample

    def draw(key: Array, index: Array) -> Any:
        with validation.usual_promotion():
            points = block_of_points(key, index, n, source.dim)
        return jax.vmap(transform, 1)(points)

    shapes = jax.ShapeDtypeStruct((), key.dtype), jax.ShapeDtypeStruct((), np.int32)
    return SobolPoints(trace(draw, shapes, is_differentiated=False), n)


def _trace_sampler(sampler: Callable, key: Array, n: int) -> Drawn:
    def draw(key: Array) -> Any:
        samples = sampler(key, n)
        leaves = jax.tree.leaves_with_path(samples)
        if not leaves:
            raise ValueError(f"sampler(key, {n}) returned no arrays; got {samples!r}.")
        for path, leaf in leaves:
            if np.shape(leaf)[:1] != (n,):
                place = f" at {jax.tree_util.keystr(path)}" if path else ""
                raise ValueError(
                    f"sampler(key, {n}) returned a leaf of shape {np.shape(leaf)}{place}; every "
                    "leaf needs a leading axis of length n. To draw one sample per key, wrap "
                    "the function in jax.vmap."
                )
            if isinstance(leaf, np.ndarray) and (leaf != leaf[0]).any():
                raise ValueError(
                    f"sampler(key, {n}) returned a NumPy array, which would be the same in every "
                    "block. Draw with jax.random and the key, or pass the samples as a Dataset."
                )
        return jax.tree.map(jnp.asarray, samples)

    traced = trace(draw, (jax.ShapeDtypeStruct((), key.dtype),), is_differentiated=False)
    _, is_read = needed(traced.program.jaxpr)
    if not is_read[-1]:  # Constant samples are fine.
        message = "sampler ignores its key, so every block of samples is the same."
        if any(name.startswith("random_") for name in traced.program.fingerprint.primitives):
            raise ValueError(f"{message} Draw from the key that it is given, not from another.")
        if any(np.size(constant) >= n for constant in traced.constants):
            warnings.warn(f"{message} Draw with jax.random, or pass a Dataset.", stacklevel=5)
    return Drawn(traced, n)


def shard_if_split(rows: Rows, mesh: Mesh | None, per_row: dict[str, Any]) -> Rows:
    """The rows as `Shards`, if they are split between devices. Traced rows are taken to be."""
    leaves = jax.tree.leaves(rows.data)
    split = list(filter(is_split_by_row, leaves))
    if mesh is None and split:
        mesh = getattr(split[0].sharding, "mesh", None)
    if mesh is None:
        return rows
    if any(leaf.sharding.device_set != set(mesh.devices.flat) for leaf in split):
        raise ValueError("data is sharded over other devices than those of mesh.")
    given = [name for name, value in per_row.items() if value is not None]
    if split and given:
        raise ValueError(
            f"{given[0]}= does not work with data that is sharded by row. Give every device all "
            "of the data, as NumPy arrays or a memory map."
        )
    if not (rows.on_disk or rows.rows % mesh.size or given):
        return Shards.of(rows, mesh) if split or validation.is_traced(leaves) else rows
    if split:
        cause = "a leaf is on disk" if rows.on_disk else f"{mesh.size} does not divide its rows"
        warnings.warn(f"Every device gets a copy of the sharded data, since {cause}.", stacklevel=5)
    return rows


def check_order_of_labels(source: Any, layout: Layout) -> None:
    """Theta meets a frame's columns by position, where a user of pandas expects it to by label."""
    columns = list(dict.fromkeys(map(str, getattr(source, "_frame_columns", ()))))
    for labels in (axis for axes in layout.labels if axes for axis in axes):
        own = [label for label in dict.fromkeys(labels) if label in columns]
        if own != (in_frame := [column for column in columns if column in own]):
            warnings.warn(
                f"theta0 has the labels {own}, but the data has them in the order {in_frame}. They "
                "pair by position, so the results may carry the wrong names. Reindex theta0.",
                stacklevel=5,
            )


@contextlib.contextmanager
def explaining_data(source: Any) -> Iterator[None]:
    """Give a clear error if `f` asks a frame's row for a column by name, or gets a list of rows."""
    try:
        yield
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(source, Dataset) and may_be_list_of_rows(source.data):
            error.add_note(LIST_OF_ROWS)
        columns = getattr(source, "_frame_columns", ())
        missing = getattr(error, "name", None)
        named = [
            c for c in columns if isinstance(c, str) and (c == missing or repr(c) in str(error))
        ]
        if not named:
            raise
        raise TypeError(
            f"f asks for the column {named[0]!r} by name, but a frame reaches f as one vector per "
            f"row. Pass {{name: frame[name] for name in frame.columns}} in its place, and read "
            f"row[{named[0]!r}]."
        ) from error
