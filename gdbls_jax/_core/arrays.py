"""Arrays from whatever users hold: lists, NumPy, JAX, pandas and Polars."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

X64 = 'jax.config.update("jax_enable_x64", True)'


def as_arrays(tree: Any, name: str, allows_sparse: bool = False) -> Any:
    """The same pytree with real arrays as leaves. A list of numbers is one array."""

    def convert(path: Any, leaf: Any) -> Any:
        kind = _as_csr if allows_sparse and is_sparse(leaf) else as_array
        return kind(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, tree, is_leaf=is_list_of_numbers)


def is_sparse(leaf: Any) -> bool:
    return hasattr(leaf, "tocsr")


def _as_csr(leaf: Any, name: str) -> Any:
    if leaf.ndim != 2 or max(leaf.nnz, leaf.shape[1]) >= 2**31 - 2**21:
        raise ValueError(
            f"{name} must be a sparse matrix with two axes, and under 2**31 columns and entries; "
            f"got shape {leaf.shape}."
        )
    as_array((matrix := leaf.tocsr()).data, name)
    return matrix


def is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and _holds_numbers(node)


def _holds_numbers(node: Any) -> bool:
    if isinstance(node, list | tuple):
        return all(_holds_numbers(item) for item in node)
    return isinstance(node, numbers.Number | np.generic)


def as_array(leaf: Any, name: str) -> Any:
    array: Any
    if isinstance(leaf, jax.Array | np.memmap):
        array = leaf
    elif hasattr(leaf, "columns") and hasattr(leaf, "to_numpy"):
        columns = [as_array(leaf[c], f"column {c!r} of {name}") for c in leaf.columns]
        if not columns:
            raise ValueError(f"{name} has no columns.")
        if any(column.ndim != 1 for column in columns):
            raise ValueError(f"{name} has two columns of one name: {list(leaf.columns)}.")
        array = np.stack(columns).T
    elif is_sparse(leaf):
        raise TypeError(f"{name} is sparse, as only data may be. Pass its toarray().")
    elif np.ma.is_masked(leaf):
        raise ValueError(f"{name} has masked entries; fill or drop them first.")
    else:
        if isinstance(getattr(leaf, "name", None), str) and leaf.name and "column" not in name:
            name = f"{name} (column {leaf.name!r})"
        array = _from_sequence(leaf, name)
    kinds = (jnp.floating, jnp.integer, jnp.bool_, jax.dtypes.prng_key)
    if getattr(array.dtype, "kind", None) in ("m", "M"):
        raise TypeError(
            f"{name} holds dates or durations, of dtype {array.dtype}. Pass numbers of some unit: "
            'subtract an origin from dates, and divide by np.timedelta64(1, "D") for days.'
        )
    if not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        raise TypeError(
            f"{name} must hold real numbers or booleans, got dtype {array.dtype}. "
            "Encode text, categories and dates as numbers first."
        )
    if type(array) is np.ndarray:
        check_integers_fit(array, name)
    return array


def _from_sequence(leaf: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    if array.dtype != object:
        return array
    # Nullable columns arrive as objects. A missing entry becomes NaN, which the solver reports.
    items = [np.nan if x is None or type(x).__name__ == "NAType" else x for x in array.flat]
    if not _holds_numbers(items):
        return array
    return np.array(items).reshape(array.shape)


def check_integers_fit(array: np.ndarray, name: str) -> None:
    """With x64 off, JAX would wrap large integers around without a word."""
    if array.dtype.kind not in "iu" or not array.size:
        return
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    limits = np.iinfo(dtype)
    if dtype.itemsize < array.itemsize and (array.min() < limits.min or array.max() > limits.max):
        raise ValueError(
            f"{name} holds integers that do not fit {dtype}. Convert it to floats, or set {X64}."
        )
