"""`constraints=`: check SciPy's `LinearConstraint`s, and join them with the bounds.

Rows are numbered from 0, through all the constraints in their order. Traced values cannot be
refused, so a set that is empty or holds NaN loses its rows, and the run is flagged.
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
from gdbls_jax._core.box import Box
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.polyhedron import Polyhedron
from gdbls_jax._core.validation import is_traced
from gdbls_jax._job import precisely

_MOST_PARAMETERS = 2000  # each step solves a dense quadratic programme
_MOST_NAMED = 10


def with_constraints(constraints: Any, box: Box, x0: Array, layout: Layout) -> tuple[Box, Array]:
    """The feasible set, and the start projected onto it."""
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    parts = [_rows_of(each, layout.size) for each in given if constraints is not None]
    if not sum(len(matrix) for matrix, _, _ in parts):
        return box, x0
    if layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"constraints need d-by-d matrices and are limited to d = {_MOST_PARAMETERS:,}; "
            f"theta0 has {layout.size:,} elements. Plain bounds have no limit."
        )
    ops: Any = jnp if is_traced(parts) else np
    matrix, low, high = map(ops.concatenate, zip(*parts, strict=True))
    is_nan = ~ops.isfinite(matrix).all(axis=1) | ops.isnan(low) | ops.isnan(high)
    is_crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if ops is np:
        _refuse(is_nan, "constraints have NaN, or an infinite entry of A, in {}.")
        _refuse(is_crossed, "constraints leave no value for {}: lb is above ub, or infinite.")
    sizes = ops.abs(matrix).max(axis=1)
    sizes = ops.where(sizes > 0, sizes, 1)
    unbounded = np.full(layout.size, np.inf)
    bounds = (-unbounded, unbounded) if box.lower is None else (box.lower, box.upper)
    arrays = *bounds, matrix / sizes[:, None], low / sizes, high / sizes, sizes

    def in_type(dtype: Any) -> Polyhedron:
        with np.errstate(over="ignore"):  # a limit beyond that type is none
            return Polyhedron(*(a.astype(dtype) for a in arrays), (is_nan | is_crossed).any())  # type: ignore[call-arg]

    polyhedron = in_type(layout.dtype)
    if is_traced((polyhedron, x0)):
        return precisely(_lifted_if_empty)(jax.tree.map(jnp.asarray, polyhedron), jnp.asarray(x0))
    with on_host():  # in float64, so that a set is not called empty for want of digits
        start = in_type(np.float64).project(xp.asarray(x0, np.float64)).astype(layout.dtype)
        others = "" if box.lower is None else " within the bounds"
        message = f"constraints leave no feasible theta: no point{others} meets {{}}."
        values = polyhedron.matrix @ start
        misses = polyhedron.violated_rows(start) * abs(
            values - values.clip(low / sizes, high / sizes)
        )
        _refuse(misses > 1e-3 * misses.max(), message)  # a conflict leaves traces in other rows
    return polyhedron, start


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


def _rows_of(constraint: Any, d: int) -> tuple[Any, Any, Any]:
    """A, lb and ub."""
    if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
        kind = (
            "SciPy's dictionary form" if isinstance(constraint, dict) else type(constraint).__name__
        )
        raise TypeError(
            f"constraints must be a scipy.optimize.LinearConstraint(A, lb, ub) or a list of them; "
            f"got {kind}. Only linear constraints are supported. Pass limits on single "
            "coordinates as bounds=(lower, upper)."
        )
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
