"""L-BFGS steps, built on a preconditioner in place of the identity, and the test of one."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.box import Box
from gdbls_jax._methods.newton.curvature import diagonal, solve
from gdbls_jax._objective.query import Point

_PAIRS = 12


class Memory(NamedTuple):
    """Steps and the changes of gradient that they caused, each pair on one sample."""

    steps: Array  # newest first; zero where there is none
    changes: Array
    scale: Array  # of the preconditioner's inverse when there is no pair; NaN if unknown

    @staticmethod
    def empty(x: Array, scale: float = jnp.nan) -> Memory:
        none = jnp.zeros((_PAIRS, x.size), x.dtype)
        return Memory(none, none, jnp.full((), scale, x.dtype))

    def after(self, step: Array, change: Array) -> Memory:
        """A pair without positive curvature is left out."""
        is_convex = step @ change > 0

        def push(rows: Array, row: Array) -> Array:
            return jnp.where(is_convex, jnp.concatenate([row[None], rows[:-1]]), rows)

        return self._replace(steps=push(self.steps, step), changes=push(self.changes, change))

    def direction(self, here: Point, metric: Array, box: Box) -> Array:
        """The step to try. With bounds, this is Bertsekas's two-metric projection."""
        x, grad = here.x, here.grad
        free = box.free(x, grad)
        scale = self._scale(here, metric, free)
        # A coordinate that would reach its bound on its own goes there, and sits out the rest.
        alone = -scale * solve(diagonal(metric), grad, free)
        free &= box.free(box.project(x + alone), grad)
        step = jnp.where(
            free, -self._two_loops(grad, metric, scale, free), box.project(x + alone) - x
        )
        is_descent = jnp.isfinite(step).all() & (step @ grad < 0)
        return jnp.where(is_descent, step, -grad * _unit_step(x, grad))

    def _scale(self, here: Point, metric: Array, free: Array) -> Array:
        step, change = self.steps[0], self.changes[0]
        by_pair = (step @ change) / (change @ solve(metric, change, jnp.ones_like(free)))
        guess = _unit_step(here.x, solve(diagonal(metric), here.grad, free))
        scale = jnp.where(jnp.isnan(self.scale), guess, self.scale)
        return jnp.where(jnp.isfinite(by_pair) & (by_pair > 0), by_pair, scale)

    def _two_loops(self, grad: Array, metric: Array, scale: Array, free: Array) -> Array:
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
        vector = scale * solve(metric, vector, free)
        return lax.scan(up, vector, (*pairs, shares), reverse=True)[0]


class Step(NamedTuple):
    """A trial of the backtracking search."""

    here: Point
    trial: Point
    eps: float

    @property
    def rise(self) -> Array:
        return self.trial.value - self.here.value

    def slope(self, at: Point) -> Array:
        return at.grad @ (self.trial.x - self.here.x)

    def is_acceptable(self) -> Array:
        first, last, rounding = (
            self.slope(self.here),
            self.slope(self.trial),
            self.here.rounding(self.eps),
        )
        by_value = (self.rise <= 1e-4 * first) & (self.rise < -rounding)
        # Where rounding hides the decrease, slopes show it: still downhill, or not far past.
        by_slope = (last <= 0) & (self.rise <= self.eps**0.5 * self.here.magnitude)
        by_slope |= (last <= -0.8 * first) & (self.rise <= rounding)
        return self.trial.is_finite() & (first <= 0) & (by_value | by_slope)

    def is_flat(self) -> Array:
        length = jnp.linalg.norm(self.trial.x - self.here.x)
        is_tiny = length <= 10 * self.eps * jnp.linalg.norm(self.here.x)
        return is_tiny | (self.rise >= -self.here.rounding(self.eps))

    def shrinkage(self) -> Array:
        """To the minimum of the parabola through what is known, within [0.1, 0.5]."""
        slope = self.slope(self.here)
        best = -slope / (2 * (self.rise - slope))
        return jnp.where(best > 0.1, jnp.minimum(best, 0.5), 0.1)


def _unit_step(x: Array, direction: Array) -> Array:
    """A multiplier for when no curvature is known, free of the scale of the loss."""
    return jnp.maximum(1, jnp.abs(x).max()) / jnp.abs(direction).max()
