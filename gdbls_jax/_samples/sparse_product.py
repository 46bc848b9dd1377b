"""Chosen rows of a CSR matrix times a dense one, at a cost that follows their non-zeros.

Under `vmap`, a loop over one row's entries would make every row wait for the fullest. So this is a
primitive, whose batching rule pools the rows. It is linear, and its transpose is itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

SPARSE_PRODUCT = "sparse_rows_product"
_PIECE = 16  # What a row has past the common width goes in pieces of so many entries.


def row_product(matrix: Array, span: Array, columns: Array, values: Array, width: int) -> Array:
    """Of the row with entries [span[0], span[1]). Most rows should have at most `width`."""
    rows = jnp.append(span, 0).astype(jnp.int32)[None]
    return _product.bind(matrix[None], rows, columns, values, width=width, stack=None)[0]


def _evaluate(
    dense: Array, rows: Array, columns: Array, values: Array, *, width: int, stack: Any
) -> Array:
    """Each of `rows` is a start, a stop, and its own matrix in a stack of them.

    `dense` is that stack. For the transpose, `stack` is its shape, and `dense` has one entry a row.
    """

    def add(total: Array, owners: Any, skipped: Any, size: int) -> Array:
        (start, stop, layer), size = rows[owners].T, min(size, len(columns))
        first = jnp.minimum(start + skipped, len(columns) - size)
        places = first[:, None] + jnp.arange(size, dtype=jnp.int32)
        is_inside = ((start + skipped)[:, None] <= places) & (places < stop[:, None])
        where, entries = (_windows(array, first, size) for array in (columns, values))
        entries = jnp.where(is_inside, entries, 0).astype(dense.dtype)
        entries = entries.reshape(entries.shape + (1,) * len(trailing))
        if layers > 1:
            where += layer[:, None] * length
        if stack is not None:
            return total.at[where].add(entries * flat[owners][:, None], **_IN_BOUNDS)
        terms = entries * flat.at[where].get(**_IN_BOUNDS)
        return total.at[owners].add(jnp.tensordot(terms, jnp.ones(size, dense.dtype), (1, 0)))

    shape, (layers, length) = _shape(dense, rows, stack=stack).shape, (stack or dense.shape)[:2]
    trailing = () if shape[-1] == 1 else shape[-1:]  # An axis of 1 would stop XLA from vectorising.
    flat, total = dense.reshape(-1, *trailing), jnp.zeros(shape, dense.dtype).reshape(-1, *trailing)
    total = add(total, slice(None), 0, width)
    return _add_the_rest(add, total, rows[:, 1] - rows[:, 0], width).reshape(shape)


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _windows(array: Array, firsts: Array, size: int) -> Array:
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.vmap(lambda first: cut(array, first, size))(firsts)


def _add_the_rest(add: Callable, total: Array, lengths: Array, width: int) -> Array:
    counts = -(-jnp.maximum(lengths - width, 0) // _PIECE)
    ends, size = jnp.cumsum(counts, dtype=jnp.int32), max(64, len(lengths) // 16)

    def add_some(batch: Array, total: Array) -> Array:
        pieces = batch * size + jnp.arange(size, dtype=jnp.int32)
        # Pieces past the last fall beyond the end of the last row, and so are empty.
        owners = jnp.minimum(jnp.searchsorted(ends, pieces, "right"), len(ends) - 1)
        return add(total, owners, width + (pieces - (ends - counts)[owners]) * _PIECE, _PIECE)

    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), add_some, total)


def _shape(dense: Any, rows: Any, *_: Any, stack: Any, width: int = 0) -> Any:
    return jax.core.ShapedArray((*(stack or rows.shape[:1]), dense.shape[-1]), dense.dtype)


def _jvp(primals: tuple, tangents: tuple, **options: Any) -> tuple[Array, Array]:
    if not isinstance(tangents[3], ad.Zero):
        raise NotImplementedError("Derivatives with respect to sparse data are not supported.")
    change = ad.instantiate_zeros(tangents[0])
    return _product.bind(*primals, **options), _product.bind(change, *primals[1:], **options)


def _transpose(cotangent: Any, dense: Any, *rest: Array, width: int, stack: Any) -> tuple:
    cotangent, stack = ad.instantiate_zeros(cotangent), None if stack else dense.aval.shape[:2]
    return _product.bind(cotangent, *rest, width=width, stack=stack), None, None, None


def _batch(inputs: tuple, axes: tuple, *, width: int, stack: Any) -> tuple[Array, int]:
    (dense, rows, *matrix), bind = inputs, functools.partial(_product.bind, width=width)
    if axes[1] is None:  # The same rows, so the batch is just more columns.
        dense = jnp.moveaxis(dense, axes[0], -1)
        found = bind(dense.reshape(*dense.shape[:-2], -1), rows, *matrix, stack=stack)
        return found.reshape(*found.shape[:-1], *dense.shape[-2:]), found.ndim
    rows = jnp.moveaxis(rows, axes[1], 0)
    size = len(rows)
    if stack is not None or axes[0] is not None:  # Each has a stack of its own.
        dense = batching.bdim_at_front(dense, axes[0], size)
        layers = stack[0] if stack else dense.shape[1]
        rows = rows.at[..., 2].add(layers * jnp.arange(size, dtype=jnp.int32)[:, None])
        dense, stack = lax.collapse(dense, 0, 2), stack and (size * layers, stack[1])
    found = bind(dense, lax.collapse(rows, 0, 2), *matrix, stack=stack)
    return found.reshape(size, -1, *found.shape[1:]), 0


_product = Primitive(SPARSE_PRODUCT)
_product.def_impl(_evaluate)
_product.def_abstract_eval(_shape)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
