"""A finite set of rows as a source of samples."""

from typing import Any

import jax
import numpy as np

from gdbls_jax._core import validation
from gdbls_jax._core.arrays import as_arrays, is_list_of_numbers
from gdbls_jax._samples import tables

_MAX_ROWS = 2**31 - 2**21  # row indices are int32, with room for the padding of the last block


@jax.tree_util.register_pytree_node_class
class Dataset:
    """Rows as samples. A stage never uses more samples than there are rows.

    Args:
        data: Arrays, frames, series, SciPy sparse matrices or a pytree of them, with one row per
            sample. A `numpy.memmap` stays on disk and is read block by block.
        shuffle: Take the rows in an order drawn from `key`, since files often come sorted.
            With False, take them as given.
    """

    # Known only while the leaves are still tables, and needed only when a solve begins.
    _coarse_column: str | None = None
    _frame_columns: tuple[Any, ...] = ()
    _index: tuple[tuple[str, Any], ...] = ()  # the first pandas index, with its leaf's name

    def __init__(self, data: Any, shuffle: bool = True) -> None:
        self.shuffle = validation.flag("shuffle", shuffle)
        self.data = as_arrays(data, "data", allows_sparse=True)
        count_rows(self.data)
        paths = jax.tree.leaves_with_path(data, is_list_of_numbers)
        given = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in paths}
        tables.check_labels(indexes := tables.indexes(given))
        self._index = tuple(indexes.items())[:1]
        for (name, leaf), array in zip(given.items(), jax.tree.leaves(self.data), strict=True):
            columns = tuple(leaf.columns) if hasattr(leaf, "columns") else None
            if isinstance(label := getattr(leaf, "name", None), str) and label:
                name = f"{name} (column {label!r})"
            self._frame_columns += columns or ()
            self._coarse_column = self._coarse_column or tables.find_coarse_column(
                name, array, columns
            )

    def __len__(self) -> int:
        return count_rows(self.data)

    def __repr__(self) -> str:
        return f"Dataset({jax.tree.map(np.shape, self.data)}, shuffle={self.shuffle})"

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.data,), self.shuffle

    @classmethod
    def tree_unflatten(cls, shuffle: bool, children: tuple[Any]) -> "Dataset":
        dataset = object.__new__(cls)  # transformations pass leaves that are not arrays
        dataset.data, dataset.shuffle = children[0], shuffle
        return dataset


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
