"""A strictly convex quadratic programme, by a dual active-set method.

    minimise  s'Ms / 2 + g's    subject to  low <= (s, A s) <= high

Each round holds a working set of constraints at their limits and solves for the multipliers. If
some have the wrong sign, the old ones move toward them only until the first reaches zero, and that
constraint is dropped. Otherwise the violated constraints are added. This is the method of Lawson
and Hanson (1974) on the dual problem, which ends after finitely many rounds. The first rounds drop
every wrong sign at once, which could cycle but is usually far quicker.

Bounds are held exactly, and rows in the sense of least squares. So rows may be dependent, and if
they conflict, they are violated least. A round adds at most as many rows as there are coordinates,
and its time and memory are linear in the number of rows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp

_QUICK_ROUNDS = 16
_SOLVES = 3  # The later ones are iterative refinement, which nearly parallel rows need.


class Limits(NamedTuple):
    """For each coordinate of s, and then for each row of A."""

    low: Array
    high: Array
    rounding: Array  # A smaller violation is none.


class Solution(NamedTuple):
    step: Array
    sides: Array  # A constraint has -1 if it is held at `low`, 1 at `high`, and else 0.
    multipliers: Array  # These are the y with M s + g + (I, A') y = 0.


def solve(
    hessian: Array | None,
    scales: Array,
    grad: Array,
    matrix: Array,
    limits: Limits,
    inertia: Any = 0,
) -> Solution:
    """M has `scales` squared on its diagonal, and without a `hessian` nothing else.

    A constraint that s = 0 touches is released only by a multiplier that would move s by more than
    `inertia`, in units of `scales`.
    """
    lengths = xp.norm(matrix / scales, axis=1)
    lengths = xp.where(lengths > 0, lengths, 1)
    units, d, eps = xp.concatenate([scales, 1 / lengths]), grad.size, xp.finfo(grad.dtype).eps
    rows, grad = matrix / scales / lengths[:, None], grad / scales
    hessian = None if hessian is None else hessian / scales / scales[:, None]
    low, high, rounding = (part * units for part in limits)

    def improve(state: tuple) -> tuple:
        rounds, _, (_, sides, before) = state
        targets = xp.where(sides > 0, high, xp.where(sides < 0, low, 0))
        step, after = _on_working_set(hessian, grad, rows, sides != 0, targets, rounding[d:])
        noise = 8 * eps * xp.max(xp.abs(step) + xp.where(sides[:d] == 0, xp.abs(grad), 0))
        is_wrong = (sides * after < -(noise + inertia)) & (low < high)
        shares = xp.where(is_wrong, before / (before - after), xp.inf)
        share = xp.minimum(shares.min(), 1)
        is_dropped = is_wrong & ((shares <= share) | (rounds < _QUICK_ROUNDS))
        values = xp.concatenate([step, rows @ step])
        added = _most_violated(values - high - rounding - noise, low - rounding - noise - values, d)
        added = xp.where(is_wrong.any() | (sides != 0), sides, added)
        following = xp.where(is_dropped, 0, added).astype(sides.dtype)
        between = xp.where(share < 1, before + share * (after - before), after)
        between = xp.where((following * between > 0) | (low >= high), between, 0)
        step = xp.where(xp.abs(step) <= noise / 4, targets[:d], step)
        return rounds + 1, (following != sides).any(), Solution(step, following, between)

    def goes_on(state: tuple) -> Array:
        return state[1] & (state[0] < _QUICK_ROUNDS + 100 + 3 * min(len(low), 10 * d))

    touched = xp.where(high == 0, 1, xp.where(low == 0, -1, _most_violated(-high, low, d)))
    touched = touched.astype(grad.dtype)
    start = xp.int32(0), xp.asarray(True), Solution(0 * grad, touched, xp.zeros_like(low))
    step, sides, multipliers = xp.while_loop(goes_on, improve, start)[2]
    return Solution(step / scales, sides, multipliers * units)


def _most_violated(above: Array, below: Array, d: int) -> Array:
    """The sides of all the violated bounds, and of the d rows that are violated most."""
    sides = xp.where(above > 0, 1, xp.where(below > 0, -1, 0))
    if len(sides) <= 2 * d:
        return sides
    violations = xp.maximum(above, below)
    is_chosen = (violations >= xp.sort(violations[d:])[-d]) | (xp.arange(len(sides)) < d)
    return xp.where(is_chosen, sides, 0)


def _on_working_set(
    hessian: Array | None, grad: Array, rows: Array, is_held: Array, targets: Array, rounding: Array
) -> tuple[Array, Array]:
    """The step and the multipliers, in coordinates in which the free block of M is the identity."""
    d, eps = grad.size, xp.finfo(grad.dtype).eps
    free, rows = ~is_held[:d], xp.where(is_held[d:, None], rows, 0)
    if hessian is not None:  # Adding A'A changes no solution, but helps where M is nearly singular.
        root, factors = linalg.cholesky(hessian + rows.T @ rows, free)

    def whitened(vectors: Array) -> Array:
        if hessian is None:
            return xp.where(free, vectors, 0)
        return xp.solve_lower(root, (factors * vectors).T).T

    def residual(step: Array, multipliers: Array) -> Array:
        return grad + (step if hessian is None else hessian @ step) + multipliers @ rows

    lengths, left, values, right = linalg.Span.of(whitened(rows))

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, multipliers = state
        misses = targets[d:] - rows @ step
        move = -whitened(residual(*state) - (0 if hessian is None else misses @ rows))
        excess = right @ move - (misses / lengths) @ left / values
        move = move - excess @ right
        if hessian is not None:
            move = factors * xp.solve_lower(root, move, trans=1)
        return step + xp.where(free, move, 0), multipliers + left @ (excess / values) / lengths

    start = targets[:d], xp.zeros_like(targets[d:])
    step, multipliers = xp.fori_loop(0, _SOLVES, refine, start)
    # Rows that conflict have multipliers without bound, whose signs show which one must be dropped.
    excess, slack = rows @ step - targets[d:], rounding + 8 * eps * xp.abs(rows) @ xp.abs(step)
    conflict = xp.where((xp.abs(excess) > slack).any(), excess / lengths**2 / eps**0.75, 0)
    bounds = xp.where(free, 0, -residual(step, multipliers + conflict))
    return step, xp.concatenate([bounds, multipliers + conflict])
