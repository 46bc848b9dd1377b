"""Arrays from whatever users hold: lists, NumPy, JAX, pandas and Polars."""

import numbers
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from gdbls_jax._core.validation import is_traced

X64 = 'jax.config.update("jax_enable_x64", True)'


def as_arrays(tree: Any, name: str, allows_sparse: bool = False) -> Any:
    """The same pytree with real arrays as leaves. A list of numbers is one array."""

    def convert(path: Any, leaf: Any) -> Any:
        kind = _as_csr if allows_sparse and is_sparse(leaf) else as_array
        return kind(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, tree, is_leaf=is_list_of_numbers)


def with_scipy_matrices(tree: Any, name: str) -> Any:
    """With JAX's sparse matrices, which are pytrees themselves, turned into SciPy's."""

    def is_jax_sparse(node: Any) -> bool:
        return hasattr(node, "todense") and hasattr(node, "nse")

    def convert(path: Any, leaf: Any) -> Any:
        if not is_jax_sparse(leaf):
            return leaf
        place = name + jax.tree_util.keystr(path)
        if is_traced(leaf):
            raise TypeError(
                f"{place} is a traced sparse matrix, whose rows' lengths cannot be seen. Close "
                "over it, or pass its todense()."
            )
        with jax.ensure_compile_time_eval():
            leaf = leaf.to_bcoo() if hasattr(leaf, "to_bcoo") else leaf
            if leaf.ndim != 2 or not hasattr(leaf, "update_layout"):
                raise ValueError(f"{place} must be a BCOO or BCSR with two axes; got {leaf!r}.")
            leaf = leaf.update_layout(n_batch=0, n_dense=0)
        values, places = np.asarray(leaf.data), np.asarray(leaf.indices)
        is_entry = (places < leaf.shape).all(axis=1)  # The rest is padding.
        return scipy.sparse.csr_array((values[is_entry], places[is_entry].T), leaf.shape)

    is_leaf = lambda node: is_jax_sparse(node) or is_list_of_numbers(node)  # noqa: E731
    return jax.tree.map_with_path(convert, tree, is_leaf=is_leaf)


def with_nan_for_none(tree: Any) -> Any:
    """None in a list of numbers is a missing value, where JAX would take it for an empty pytree."""

    def has_gaps(node: Any) -> bool:
        if not isinstance(node, list) or _holds_numbers(node):
            return False
        return _holds_numbers(items := jax.tree.leaves(node)) and bool(items)

    def filled(node: Any) -> Any:
        return jax.tree.map(lambda x: np.nan if x is None else x, node, is_leaf=lambda x: x is None)

    is_leaf = lambda node: is_list_of_numbers(node) or has_gaps(node)  # noqa: E731
    return jax.tree.map(lambda n: filled(n) if has_gaps(n) else n, tree, is_leaf=is_leaf)


def is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Any) -> Any:
    """Keys as the words that they hold, since NumPy has no type for them."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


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
    elif hasattr(leaf, "column_names") and hasattr(leaf, "to_pandas"):
        raise TypeError(
            f"{name} is an Arrow table. Pass dict(zip(table.column_names, table.columns))."
        )
    elif hasattr(leaf, "columns") and hasattr(leaf, "to_numpy"):
        columns = [as_array(leaf[c], f"column {c!r} of {name}") for c in leaf.columns]
        if not columns:
            raise ValueError(f"{name} has no columns.")
        if len(set(leaf.columns)) < len(columns):
            raise ValueError(f"{name} has two columns of one name: {list(leaf.columns)}.")
        if any(column.ndim > 1 for column in columns):  # A column of arrays gives several columns.
            array = np.hstack([column.reshape(len(column), -1) for column in columns])
        else:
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
    is_arrow = hasattr(leaf, "to_pylist")  # Arrow's `to_numpy` refuses to copy.
    array = leaf.to_numpy() if hasattr(leaf, "to_numpy") and not is_arrow else leaf
    try:
        array = np.asarray(array)
        if array.dtype == object and array.size and isinstance(array.flat[0], np.ndarray | list):
            array = np.array(array.tolist())  # It is a column of lists.
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length.") from error
    if array.dtype != object:
        return array
    # Nullable columns arrive as objects. A missing entry becomes NaN, which the solver reports.
    items = [np.nan if x is None or type(x).__name__ == "NAType" else x for x in array.flat]
    if not _holds_numbers(items):
        return array
    # NumPy has no type for a Decimal or a Fraction.
    items = [float(x) if isinstance(x, Decimal | Fraction) else x for x in items]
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
