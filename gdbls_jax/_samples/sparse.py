"""SciPy's sparse matrices as data. A sample holds only where its row's entries start and stop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.arrays import is_sparse
from gdbls_jax._samples.sparse_product import row_product
from gdbls_jax._samples.storage import store

_COMMON = 0.97  # This share of the rows is padded to one width.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseRow:
    """What `f` gets."""

    span: Any
    columns: Any
    values: Any
    width: int
    shape: tuple[int]

    ndim = 1
    __array_ufunc__ = None  # NumPy then leaves `array @ row` to this class.

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Any) -> Array:
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != len(self):
            raise TypeError(
                f"A sparse row has {len(self):,} columns, so it needs a vector or a matrix with as "
                f"many along the shared axis; got shape {other.shape}."
            )
        dtype = jnp.result_type(other, self.values, float)
        matrix = other.reshape(len(self), -1).astype(dtype)
        product = row_product(matrix, self.span, self.columns, self.values, self.width)
        return product.reshape(other.shape[1:])

    def __rmatmul__(self, other: Any) -> Array:
        return self @ jnp.asarray(other).T

    dot = __matmul__


def unpack(f: Callable, data: Any) -> tuple[Callable, Any]:
    """The loss and the data, with spans in the place of each sparse matrix."""
    leaves, structure = jax.tree.flatten(data)
    rows = {k: _blank_row(leaf) for k, leaf in enumerate(leaves) if is_sparse(leaf)}
    if not rows:
        return f, data
    for k in rows:
        leaves[k] = np.stack([leaves[k].indptr[:-1], leaves[k].indptr[1:]], 1, dtype=np.int32)

    def with_rows(theta: Any, z: Any, *args: Any) -> Any:
        parts = jax.tree.leaves(z)
        for k, row in rows.items():
            parts[k] = dataclasses.replace(row, span=parts[k])
        try:
            return f(theta, jax.tree.unflatten(structure, parts), *args)
        except (TypeError, AttributeError) as error:
            if SparseRow.__name__ not in str(error):
                raise
            raise TypeError(
                "A row x of a sparse matrix allows only x @ theta and theta @ x, with a vector or "
                "a matrix. Pass any column that f needs by itself as a dense leaf."
            ) from error

    return with_rows, jax.tree.unflatten(structure, leaves)


def _blank_row(matrix: Any) -> SparseRow:
    width = max(1, int(np.quantile(np.diff(matrix.indptr), _COMMON)))
    # They must not stay on disk.
    columns, values = np.asarray(matrix.indices, np.int32), np.asarray(matrix.data)
    if not len(columns):
        columns, values = np.zeros(1, np.int32), np.zeros(1, values.dtype)
    return SparseRow(None, store(columns), store(values), width, matrix.shape[1:])
