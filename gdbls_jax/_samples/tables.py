"""What is lost without a word when tables become arrays: their row labels, and digits."""

import warnings
from typing import Any

import numpy as np

from gdbls_jax._core.arrays import X64

_GLANCE = 2048  # rows
_MOST_ROUNDING = 0.01  # of a column's spread


def indexes(leaves: dict[str, Any]) -> dict[str, Any]:
    return {name: leaf.index for name, leaf in leaves.items() if hasattr(leaf, "iloc")}


def check_labels(indexes: dict[str, Any]) -> None:
    """Rows pair by position, where a user of pandas expects them to pair by label."""
    for name, index in list(indexes.items())[1:]:
        first, labels = next(iter(indexes.items()))
        if index.equals(labels) or len(index) != len(labels):  # a length has its own error
            continue
        if set(index) == set(labels):
            raise ValueError(
                f"{first} and {name} have the same index labels in different orders, and rows "
                "pair by position. Align them with reindex or sort_index, or pass to_numpy()."
            )
        message = f"{first} and {name} have different index labels; rows pair by position."
        warnings.warn(f"{message} If that is meant, pass to_numpy().", stacklevel=6)


def find_coarse_column(name: str, array: Any, columns: Any) -> str | None:
    """The complaint, if float32 would run together the values of some column."""
    if not (isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.itemsize > 4):
        return None
    if not array.size:
        return None
    step = max(1, len(array) // min(_GLANCE, max(16, 2**17 // array[0].size)))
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
