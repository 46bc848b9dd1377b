"""L-BFGS, with a preconditioner as its initial matrix.

The step is -H_k g, by the two-loop recursion over the last few pairs of a step s and the change y
of the gradient (Nocedal and Wright, Numerical Optimization, Algorithm 7.4). The initial matrix is
gamma B B', for the preconditioner's basis B, with gamma = s'y / |B'y|^2 from the newest pair.

With bounds the step is Bertsekas's two-metric projection. That needs each constraint to concern one
coordinate, so with linear constraints it is the minimiser of the same model over the feasible set,
as in sequential quadratic programming.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet
from gdbls_jax._objective.query import Point
from gdbls_jax._objective.tolerances import NEGLIGIBLE, ROUNDINGS
from gdbls_jax._preconditioners.basis import Basis

PAIRS = 20  # With fewer, badly conditioned fits take many more steps.
_DAMPING = 1 / 4  # With more, the steps along a linear piece would grow too slowly.


class Memory(NamedTuple):
    """Steps and the changes of gradient that they caused, each pair on one sample."""

    steps: Array  # The newest comes first, and a row is zero where there is none.
    changes: Array
    scale: Array  # This is gamma for when there is no pair, or NaN if that is unknown.

    @staticmethod
    def empty(x: Array, scale: float = xp.nan) -> Memory:
        none = xp.zeros((PAIRS, x.size), x.dtype)
        return Memory(none, none, xp.full((), scale, x.dtype))

    def after(self, step: Array, change: Array, grad: Array) -> Memory:
        """A pair with negative curvature is left out.

        If the slope has not changed at all, a quarter of it is taken to be gone, as in Powell's
        damping. Otherwise the steps along a linear piece of the loss would never grow.
        """
        is_linear = xp.abs(step @ change) < -NEGLIGIBLE * (step @ grad)
        change = xp.where(is_linear & (step @ change <= 0), change - _DAMPING * grad, change)
        is_convex = step @ change > 0

        def push(rows: Array, row: Array) -> Array:
            return xp.where(is_convex, xp.concatenate([row[None], rows[:-1]]), rows)

        return self._replace(steps=push(self.steps, step), changes=push(self.changes, change))

    def latest(self, count: Array) -> Memory:
        """With only so many pairs."""
        is_kept = xp.arange(PAIRS, dtype=xp.int32)[:, None] < count
        steps, changes = (xp.where(is_kept, rows, 0) for rows in (self.steps, self.changes))
        return self._replace(steps=steps, changes=changes)

    def gamma(self, here: Point, grad: Array, basis: Basis, box: FeasibleSet) -> Array:
        """`grad` is the reduced gradient."""
        step, change = self.steps[0], self.changes[0]
        by_pair = (step @ change) / xp.sum(basis.slopes(change) ** 2)
        if box.has_constraints:
            # Much of the change may be across them, where the basis knows nothing.
            by_pair = xp.sum(basis.coordinates(step) ** 2) / (step @ change)
        by_size = _unit_step(here.x, grad / basis.scales() ** 2)
        without_pair = xp.where(xp.isnan(self.scale), by_size, self.scale)
        return xp.where(xp.isfinite(by_pair) & (by_pair > 0), by_pair, without_pair)

    def direction(
        self, here: Point, reduced: Array, basis: Basis, box: FeasibleSet
    ) -> tuple[Array, Array]:
        """The step to try, and gamma."""
        x, grad, by_diagonal = here.x, here.grad, reduced / basis.scales() ** 2
        scale = self.gamma(here, reduced, basis, box)
        if box.has_constraints:
            end = box.newton_point(x, grad, self._matrix(basis, scale))
            # A little more, so that rounding cannot leave x + step just short of a bound.
            more = 1 + ROUNDINGS / 2 * xp.finfo(x.dtype).eps
            step = (end - x) * xp.where(box.touched(end).free, 1, more)
            step, is_usable = step.astype(x.dtype), xp.isfinite(step).all()
        else:
            # A coordinate that would reach its bound on its own goes there, and is left out of
            # the rest.
            alone = box.project(x - scale * by_diagonal)
            free = box.pressed(x, grad).free & box.pressed(alone, grad).free
            step = xp.where(free, -self._two_loops(grad, basis, scale, free), alone - x)
            is_usable = xp.isfinite(step).all() & (step @ grad < 0)
        return xp.where(is_usable, step, -by_diagonal * _unit_step(x, by_diagonal)), scale

    def _matrix(self, basis: Basis, scale: Array) -> Array:
        """The inverse of H_k, by the BFGS update of each pair in turn."""

        def update(k: Array, matrix: Array) -> Array:
            step, change = self.steps[count - 1 - k], self.changes[count - 1 - k]
            image = matrix @ step
            gained, lost = change / xp.sqrt(step @ change), image / xp.sqrt(step @ image)
            after = matrix + xp.outer(gained, gained) - xp.outer(lost, lost)
            return xp.where(xp.isfinite(after).all(), after, matrix)

        dual, count = basis.as_matrices().dual, (self.steps != 0).any(axis=1).sum(dtype=xp.int32)
        return xp.fori_loop(xp.int32(0), count, update, dual @ dual.T / scale)

    def _two_loops(self, grad: Array, basis: Basis, scale: Array, free: Array) -> Array:
        steps, changes = xp.where(free, self.steps, 0), xp.where(free, self.changes, 0)
        products = xp.sum(steps * changes, axis=1)
        pairs = steps, changes, xp.where(products > 0, 1 / products, 0)

        def down(vector: Array, pair: tuple) -> tuple[Array, Array]:
            step, change, weight = pair
            share = weight * (step @ vector)
            return vector - share * change, share

        def up(vector: Array, pair: tuple) -> tuple[Array, None]:
            step, change, weight, share = pair
            return vector + (share - weight * (change @ vector)) * step, None

        vector, shares = xp.scan(down, xp.where(free, grad, 0), pairs)
        vector = scale * basis.solve(vector, Face(free))
        return xp.scan(up, vector, (*pairs, shares), reverse=True)[0]


def _unit_step(x: Array, direction: Array) -> Array:
    """A multiplier for when no curvature is known, free of the scale of the loss."""
    longest = xp.abs(direction).max()
    return xp.maximum(1, xp.abs(x).max()) / xp.where(longest > 0, longest, 1)
