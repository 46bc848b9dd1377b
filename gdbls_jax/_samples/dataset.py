"""A finite set of rows as a source of samples.

Turning tables into arrays can silently lose two things, which are checked here: the row labels by
which pandas pairs rows, and the digits that float32 cannot hold.
"""

import warnings
from typing import Any

import jax
import numpy as np

from gdbls_jax._core import validation
from gdbls_jax._core.arrays import (
    X64,
    as_arrays,
    is_list_of_numbers,
    with_nan_for_none,
    with_scipy_matrices,
)

_MAX_ROWS = 2**31 - 2**21  # Row indices are int32, with room for the padding of the last block.
_INSPECTED_ROWS = 2048
_MOST_ROUNDING = 0.01  # Rounding may move a column by this share of its interquartile range.

LIST_OF_ROWS = (
    "data is a list of arrays, and each is read as a column, with one entry per row. If each is a "
    "row, pass np.stack(data), or a tuple with one stacked array for each part of a row."
)


@jax.tree_util.register_pytree_node_class
class Dataset:
    """Rows as samples. A stage never uses more samples than there are rows.

    Args:
        data: Arrays, frames, series, SciPy sparse matrices or a pytree of them, with one row per
            sample. A `numpy.memmap` stays on disk and is read block by block.
        shuffle: Take the rows in an order drawn from `key`, since files often come sorted.
            With False, take them as given.

    Examples:
        >>> import numpy as np, gdbls_jax as gb
        >>> data = gb.Dataset({"x": np.ones((5, 2)), "y": np.arange(5)}, shuffle=False)
        >>> len(data)
        5
    """

    # Known only while the leaves are still tables, and needed only when a solve begins.
    _coarse_column: str | None = None
    _frame_columns: tuple[Any, ...] = ()
    # This is the first pandas index, with its leaf's name.
    _index: tuple[tuple[str, Any], ...] = ()

    def __init__(self, data: Any, shuffle: bool = True) -> None:
        self.shuffle = validation.flag("shuffle", shuffle)
        data = with_scipy_matrices(with_nan_for_none(data), "data")
        self.data = as_arrays(data, "data", allows_sparse=True)
        if may_be_list_of_rows(self.data):
            shapes = [leaf.shape for leaf in jax.tree.leaves(self.data[0])]
            if len(set(shape[:1] for shape in shapes)) > 1 or () in shapes:
                raise ValueError(LIST_OF_ROWS)
            if len(self.data) > len(self):
                warnings.warn(LIST_OF_ROWS, stacklevel=2)
        count_rows(self.data)
        paths = jax.tree.leaves_with_path(data, is_list_of_numbers)
        given = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in paths}
        check_labels(indexes := pandas_indexes(given))
        self._index = tuple(indexes.items())[:1]
        for (name, leaf), array in zip(given.items(), jax.tree.leaves(self.data), strict=True):
            columns = tuple(leaf.columns) if hasattr(leaf, "columns") else None
            if isinstance(label := getattr(leaf, "name", None), str) and label:
                name = f"{name} (column {label!r})"
            self._frame_columns += columns or ()
            columns = columns if columns and len(columns) == array.shape[-1] else None
            self._coarse_column = self._coarse_column or _find_coarse_column(name, array, columns)

    def __len__(self) -> int:
        return count_rows(self.data)

    def __repr__(self) -> str:
        return f"Dataset({jax.tree.map(np.shape, self.data)}, shuffle={self.shuffle})"

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.data,), self.shuffle

    @classmethod
    def tree_unflatten(cls, shuffle: bool, children: tuple[Any]) -> "Dataset":
        dataset = object.__new__(cls)  # Transformations pass leaves that are not arrays.
        dataset.data, dataset.shuffle = children[0], shuffle
        return dataset


def may_be_list_of_rows(data: Any) -> bool:
    """Whether it is a list whose entries are all of one shape. Two are usually x and y."""
    if not isinstance(data, list) or len(data) < 3:
        return False
    return len({tuple(leaf.shape for leaf in jax.tree.leaves(entry)) for entry in data}) == 1


def count_rows(data: Any) -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = "data" + jax.tree_util.keystr(path)
        if not leaf.shape:
            raise ValueError(
                f"{name} is a scalar; every leaf needs a leading axis with one entry per row. "
                "Pass values that all rows share through args."
            )
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {rows}" for name, rows in lengths.items())
        raise ValueError(f"data leaves differ in length: {found} rows.")
    rows = max(lengths.values(), default=0)
    if rows == 0:
        raise ValueError("data is empty: it has no rows.")
    if rows > _MAX_ROWS:
        raise ValueError(f"data has {rows:,} rows; at most {_MAX_ROWS:,} are supported.")
    return rows


def pandas_indexes(leaves: dict[str, Any]) -> dict[str, Any]:
    return {name: leaf.index for name, leaf in leaves.items() if hasattr(leaf, "iloc")}


def check_labels(indexes: dict[str, Any]) -> None:
    """Rows pair by position, where a user of pandas expects them to pair by label."""
    for name, index in list(indexes.items())[1:]:
        first, labels = next(iter(indexes.items()))
        if index.equals(labels) or len(index) != len(labels):  # A length has its own error.
            continue
        if set(index) == set(labels):
            raise ValueError(
                f"{first} and {name} have the same index labels in different orders, and rows "
                "pair by position. Align them with reindex or sort_index, or pass to_numpy()."
            )
        message = f"{first} and {name} have different index labels; rows pair by position."
        warnings.warn(f"{message} If that is meant, pass to_numpy().", stacklevel=6)


def _find_coarse_column(name: str, array: Any, columns: Any) -> str | None:
    """The complaint, if float32 would run together the values of some column."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.itemsize > 4):
        return None
    if not array.size:
        return None
    step = max(1, len(array) // min(_INSPECTED_ROWS, max(16, 2**17 // array[0].size)))
    rows = np.asarray(array[::step]).reshape(-1, array[0].size)
    with np.errstate(all="ignore"):
        rows = np.sort(np.where(np.isfinite(rows.astype(np.float32)), rows, np.inf), axis=0)
        known = np.maximum(np.isfinite(rows).sum(axis=0) - 1, 0)
        least, low, high, most = np.take_along_axis(rows, np.outer([0, 1, 3, 4], known) // 4, 0)
        is_middle = (low <= rows) & (rows <= high) | (low == high)
        errors = np.where(is_middle, np.nan_to_num(np.abs(rows - rows.astype(np.float32))), 0)
        spread, size = np.where(low == high, most - least, high - low), np.maximum(-low, high)
        # A column that varies only by its own rounding is a constant.
        is_coarse = (errors.max(axis=0) > _MOST_ROUNDING * spread) & (spread > 1e-13 * size)
        may_be_ids = (np.maximum(-least, most) > 2**24) & (rows == np.round(rows)).all(axis=0)
    if array.ndim <= 2 and not isinstance(array, np.memmap):
        for k in map(int, np.flatnonzero(may_be_ids)):
            distinct = np.unique(array.reshape(len(array), -1)[:, k])
            merged = np.diff(distinct.astype(np.float32)) == 0
            is_coarse[k] |= np.sum(merged & (np.diff(distinct) == 1)) > len(distinct) / 4
    if not is_coarse.any():
        return None
    k = int(is_coarse.argmax())
    label = k if columns is None else repr(columns[k])
    return (
        f"{name if array.ndim == 1 else f'column {label} of {name}'} has values near "
        f"{high[k]:.9g} that float32 would round together. Subtract an offset, pass whole numbers "
        f"as a separate integer array, or set {X64}."
    )
