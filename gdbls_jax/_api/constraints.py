"""`constraints=`: check SciPy's `LinearConstraint`s, and join them with the bounds.

Rows are numbered from 0, through all the constraints in their order. For a small mu, rows such as
sum(w) = 1 and (1 + mu) w = b differ only in digits that the working precision may not have. So they
are made orthogonal here, once and in float64, by the Gram-Schmidt process.

Traced values can be neither conditioned nor refused. A traced set that is empty or holds NaN loses
its rows, and the run is flagged.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.arrays import is_sparse
from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.feasible.polyhedron import Polyhedron
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import is_traced
from gdbls_jax._job import precisely

# Each step solves a dense quadratic programme, which would take minutes with more.
_MOST_PARAMETERS = 2000
_MOST_ENTRIES = 10**7  # A is held as a dense matrix, which may have so many entries.
_MOST_NAMED = 10
# A row that the process shortens to no less than this share keeps its entries, and so its zeros.
_CANCELLED = 0.25
_ROUNDING = 1e-13  # A row that it shortens to this share is dependent, and is left as it is too.


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def with_constraints(
    constraints: Any, box: FeasibleSet, x0: Array, layout: Layout
) -> tuple[FeasibleSet, Array]:
    """The feasible set, and the start projected onto it."""
    given = as_list(constraints)
    count = sum(count_rows(each) for each in given)
    if not count:
        return box, x0
    if layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"constraints need d-by-d matrices and are limited to d = {_MOST_PARAMETERS:,}; "
            f"theta0 has {layout.size:,} elements. Plain bounds have no limit."
        )
    if count * layout.size > _MOST_ENTRIES:
        raise ValueError(
            f"constraints have {count:,} rows, and with {layout.size:,} parameters the limit "
            f"is {_MOST_ENTRIES // layout.size:,}. Drop rows that cannot be active, and pass "
            "limits on single coordinates as bounds."
        )
    parts = [_rows_of(each, layout.size) for each in given]
    ops: Any = jnp if is_traced(parts) else np
    matrix, low, high = map(ops.concatenate, zip(*parts, strict=True))
    is_nan = ~ops.isfinite(matrix).all(axis=1) | ops.isnan(low) | ops.isnan(high)
    is_crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    mixing, pivots = np.zeros((count, 0)), np.zeros(0, np.int32)
    if ops is np:
        _refuse(is_nan, "constraints have NaN, or an infinite entry of A, in {}.")
        _refuse(is_crossed, "constraints leave no value for {}: lb is above ub, or infinite.")
        matrix, low, high, mixing, pivots = _orthogonalised(matrix, low, high)
    sizes = ops.abs(matrix).max(axis=1)
    sizes = ops.where(sizes > 0, sizes, 1)
    unbounded = np.full(layout.size, np.inf)
    bounds = (-unbounded, unbounded) if box.lower is None else (box.lower, box.upper)
    arrays = *bounds, matrix / sizes[:, None], low / sizes, high / sizes, sizes, mixing
    is_empty = (is_nan | is_crossed).any()

    def in_type(dtype: Any) -> Polyhedron:
        with np.errstate(over="ignore"):  # A limit beyond that type is none.
            typed: Any = [array.astype(dtype) for array in arrays]
        return Polyhedron(*typed, pivots, is_empty)  # type: ignore[call-arg]

    polyhedron = in_type(layout.dtype)
    if is_traced((polyhedron, x0)):
        return precisely(_lifted_if_empty)(jax.tree.map(jnp.asarray, polyhedron), jnp.asarray(x0))
    return polyhedron, _feasible_start(in_type(np.float64), polyhedron, x0, box.lower is not None)


def _feasible_start(exact: Polyhedron, rounded: Polyhedron, x0: Array, has_bounds: bool) -> Array:
    """The projection is in float64, so that a set is not called empty for want of digits."""
    with on_host():
        start = exact.project(xp.asarray(x0, np.float64))
        # Limits that were rounded to the working precision may conflict by a few of its roundings.
        roundings = 16 * np.finfo(x0.dtype).eps / np.finfo(np.float64).eps
        values = exact.matrix @ start
        gaps = abs(values - values.clip(exact.low, exact.high))
        misses = gaps * exact.violated_rows(start, max(roundings, 1e3))
        is_at_fault = misses > 1e-3 * misses.max()  # A conflict leaves traces in other rows.
        is_at_fault[exact.pivots] |= (exact.mixing[is_at_fault] != 0).any(axis=0)
        others = " within the bounds" * has_bounds
        _refuse(is_at_fault, f"constraints leave no feasible theta: no point{others} meets {{}}.")
        return rounded.clip(start.astype(x0.dtype))


def require_unmoved(frozen: tuple[bool, ...], start: Array, layout: Layout, given: Array) -> None:
    """Raise if projecting the start has moved a leaf that the optimiser keeps frozen."""
    if is_traced((given, start)):
        return
    is_frozen = np.repeat(frozen, [np.prod(shape, dtype=int) for shape in layout.shapes])
    if (is_moved := is_frozen & ~np.isclose(start, given, rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"theta0 does not meet the constraints, and meeting them would move "
            f"{layout.names()[is_moved.argmax()]}, which the optimizer keeps frozen. Start from a "
            "feasible theta0."
        )


def _orthogonalised(matrix: Any, low: Any, high: Any) -> tuple[Any, ...]:
    """The same set, with equalities subtracted from the rows that they nearly span.

    The last two results are `Polyhedron.mixing` and `pivots`. Their shapes depend only on that of
    the matrix, so that new rows compile nothing.
    """
    columns, numbers = np.abs(matrix).max(axis=0), np.arange(len(matrix))
    rows = matrix / np.where(columns > 0, columns, 1)  # Then the units of theta do not matter.
    lengths, rest, width = np.linalg.norm(rows, axis=1), rows.copy(), min(rows.shape)
    pivots: list[int] = []
    for row in numbers[low == high]:
        length = np.linalg.norm(rest[row])
        if length > _ROUNDING * lengths[row] and len(pivots) < width:
            pivots.append(row)
            later = (low < high) | (numbers > row)
            rest[later] -= np.outer(rest[later] @ rest[row], rest[row] / length**2)
    left = np.linalg.norm(rest, axis=1)
    is_changed = (left < _CANCELLED * lengths) & (left > _ROUNDING * lengths)
    kept = np.where(is_changed[:, None], rest, rows)
    order = np.r_[pivots, np.setdiff1d(numbers, pivots)][:width].astype(np.int32)
    mixing = np.zeros((len(rows), width))
    if is_changed.any():
        sizes = np.linalg.norm(kept[pivots], axis=1)
        shares = np.linalg.lstsq(kept[pivots].T / sizes, (rows - kept).T)[0].T / sizes
        shares[pivots] = np.tril(shares[pivots], -1)
        shifts = shares @ np.linalg.solve(np.eye(len(pivots)) + shares[pivots], low[pivots])
        matrix = np.where(is_changed[:, None], kept * columns, matrix)
        low, high, mixing[:, : len(pivots)] = low - shifts, high - shifts, shares
    return matrix, low, high, mixing, order


def _lifted_if_empty(polyhedron: Polyhedron, x0: Array) -> tuple[Polyhedron, Array]:
    with on_host(False):
        known, x0 = lax.stop_gradient((polyhedron, x0))
        start = known.project(x0)
        is_empty = known.is_empty | known.violated_rows(start).any()
        is_empty = is_empty | ~(known.lower <= known.upper).all()
        lifted = dataclasses.replace(
            polyhedron,
            matrix=xp.where(is_empty, 0, polyhedron.matrix),
            low=xp.where(is_empty, -np.inf, polyhedron.low),
            high=xp.where(is_empty, np.inf, polyhedron.high),
            is_empty=is_empty,
        )
        return lifted, xp.where(is_empty, x0, start)


def count_rows(constraint: Any) -> int:
    """It reads only the shape, so that a sparse matrix which is too large is never made dense."""
    if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
        kind = (
            "SciPy's dictionary form" if isinstance(constraint, dict) else type(constraint).__name__
        )
        raise TypeError(
            "constraints must be a scipy.optimize.LinearConstraint or NonlinearConstraint, a "
            f"gb.Expectation, or a list of them; got {kind}. Pass limits on single coordinates as "
            "bounds=(lower, upper)."
        )
    shape = constraint.A.shape if hasattr(constraint.A, "shape") else np.shape(constraint.A)
    return shape[0] if len(shape) > 1 else 1


def _rows_of(constraint: Any, d: int) -> tuple[Any, Any, Any]:
    """A, lb and ub."""
    if np.any(getattr(constraint, "keep_feasible", False)):
        message = "keep_feasible is ignored: the checks may call f a little outside a constraint."
        warnings.warn(f"{message} Bounds always hold.", stacklevel=7)
    matrix = constraint.A.toarray() if is_sparse(constraint.A) else constraint.A
    ops: Any = jnp if is_traced((matrix, constraint.lb, constraint.ub)) else np
    matrix = ops.atleast_2d(ops.asarray(matrix, float))
    if matrix.ndim != 2 or matrix.shape[1] != d:
        raise ValueError(
            f"constraints: A has shape {matrix.shape}, but each of its rows needs {d:,} columns, "
            "one for each element of theta0 in the order of its leaves."
        )
    low, high = (ops.asarray(side, float) for side in (constraint.lb, constraint.ub))
    return matrix, ops.broadcast_to(low, len(matrix)), ops.broadcast_to(high, len(matrix))


def _refuse(is_at_fault: Any, message: str) -> None:
    if rows := np.flatnonzero(is_at_fault).tolist():
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        named = ", ".join(map(str, rows[:_MOST_NAMED])) + more
        raise ValueError(message.format(f"row{'s' * (len(rows) > 1)} {named}"))
