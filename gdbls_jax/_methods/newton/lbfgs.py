"""L-BFGS steps, built on a preconditioner in place of the identity."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.basis import Basis
from gdbls_jax._core.box import Box
from gdbls_jax._objective.query import Point

PAIRS = 20


class Memory(NamedTuple):
    """Steps and the changes of gradient that they caused, each pair on one sample."""

    steps: Array  # newest first; zero where there is none
    changes: Array
    scale: Array  # of the preconditioner's inverse when there is no pair; NaN if unknown

    @staticmethod
    def empty(x: Array, scale: float = jnp.nan) -> Memory:
        none = jnp.zeros((PAIRS, x.size), x.dtype)
        return Memory(none, none, jnp.full((), scale, x.dtype))

    def after(self, step: Array, change: Array) -> Memory:
        """A pair without positive curvature is left out."""
        is_convex = step @ change > 0

        def push(rows: Array, row: Array) -> Array:
            return jnp.where(is_convex, jnp.concatenate([row[None], rows[:-1]]), rows)

        return self._replace(steps=push(self.steps, step), changes=push(self.changes, change))

    def stretched(self, factor: Array) -> Memory:
        return Memory(factor * self.steps, self.changes, factor * self.scale)

    def latest(self, count: Array) -> Memory:
        is_kept = jnp.arange(PAIRS, dtype=jnp.int32)[:, None] < count
        steps, changes = (jnp.where(is_kept, rows, 0) for rows in (self.steps, self.changes))
        return self._replace(steps=steps, changes=changes)

    def secant(self, basis: Basis) -> Array:
        """The scale of the basis's inverse Hessian that the newest pair implies; or NaN."""
        step, change = self.steps[0], self.changes[0]
        scale = (step @ change) / jnp.sum(basis.slopes(change) ** 2)
        return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, jnp.nan)

    def direction(self, here: Point, basis: Basis, box: Box) -> tuple[Array, Array]:
        """The step to try, and the basis's scale. With bounds, by Bertsekas's two metrics."""
        x, grad = here.x, here.grad
        free = box.free(x, grad)
        by_diagonal = jnp.where(free, grad / basis.scales() ** 2, 0)
        by_pair = self.secant(basis)
        scale = jnp.where(jnp.isnan(self.scale), _unit_step(x, by_diagonal), self.scale)
        scale = jnp.where(jnp.isnan(by_pair), scale, by_pair)
        # A coordinate that would reach its bound on its own goes there, and sits out the rest.
        alone = box.project(x - scale * by_diagonal)
        free &= box.free(alone, grad)
        step = jnp.where(free, -self._two_loops(grad, basis, scale, free), alone - x)
        is_descent = jnp.isfinite(step).all() & (step @ grad < 0)
        return jnp.where(is_descent, step, -by_diagonal * _unit_step(x, by_diagonal)), scale

    def _two_loops(self, grad: Array, basis: Basis, scale: Array, free: Array) -> Array:
        steps, changes = jnp.where(free, self.steps, 0), jnp.where(free, self.changes, 0)
        products = jnp.sum(steps * changes, axis=1)
        pairs = steps, changes, jnp.where(products > 0, 1 / products, 0)

        def down(vector: Array, pair: tuple) -> tuple[Array, Array]:
            step, change, weight = pair
            share = weight * (step @ vector)
            return vector - share * change, share

        def up(vector: Array, pair: tuple) -> tuple[Array, None]:
            step, change, weight, share = pair
            return vector + (share - weight * (change @ vector)) * step, None

        vector, shares = lax.scan(down, jnp.where(free, grad, 0), pairs)
        vector = scale * basis.solve(vector, free)
        return lax.scan(up, vector, (*pairs, shares), reverse=True)[0]


def _unit_step(x: Array, direction: Array) -> Array:
    """A multiplier for when no curvature is known, free of the scale of the loss."""
    longest = jnp.abs(direction).max()
    return jnp.maximum(1, jnp.abs(x).max()) / jnp.where(longest > 0, longest, 1)
