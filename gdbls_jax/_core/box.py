"""The feasible set lower <= x <= upper, through which every method and check sees bounds.

Methods project their points onto it and treat a coordinate as fixed while the gradient presses it
against a bound, as in the projected gradient methods of Bertsekas (1982).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import is_traced

_ACTIVE_SET_ROUNDS = 20


class Box(NamedTuple):
    """Both sides are None if there are no bounds, and then nothing is compiled for them."""

    lower: Any
    upper: Any

    @property
    def parts(self) -> int:
        """How many coordinates stand for one of theta's."""
        return 1

    def project(self, x: Array) -> Array:
        return x if self.lower is None else xp.clip(x, self.lower, self.upper)

    def overshoot(self, x: Array) -> Array:
        """How far each coordinate is outside its bounds."""
        return xp.zeros_like(x) if self.lower is None else x - xp.clip(x, self.lower, self.upper)

    def touches(self, x: Array) -> Array:
        """True where a coordinate is on a bound."""
        if self.lower is None:
            return xp.zeros(x.shape, bool)
        return (x <= self.lower) | (x >= self.upper)

    def free(self, x: Array, grad: Array) -> Array:
        """False where a coordinate is on a bound and the gradient presses it there."""
        if self.lower is None:
            return xp.ones(x.shape, bool)
        is_pressed = ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0))
        return ~is_pressed & (self.lower < self.upper)

    def grad_norm(self, x: Array, grad: Array) -> Array:
        """The norm of the projected gradient."""
        return xp.norm(xp.where(self.free(x, grad), grad, 0))

    def max_step(self, x: Array, vector: Array) -> Array:
        """The largest multiple of `vector` that x can move by."""
        if self.lower is None:
            return xp.full((), xp.inf, x.dtype)
        gaps = xp.where(vector > 0, self.upper, self.lower) - x
        return xp.where(vector == 0, xp.inf, xp.abs(gaps / vector)).min()

    def projected_direction(self, x: Array, grad: Array, step: Array) -> Array:
        """The direction g for which x - step g is the projection of x - step grad."""
        if self.lower is None:
            return grad
        clipped = xp.clip(grad, (x - self.upper) / step, (x - self.lower) / step)
        return xp.where(step > 0, clipped, 0)

    def newton_point(self, x: Array, grad: Array, hessian: Array) -> Array:
        """The point of the box that minimises a convex quadratic model at x, by active sets."""
        if self.lower is None:
            return x - linalg.solve(hessian, grad, self.free(x, grad))

        def improve(state: tuple) -> tuple:
            rounds, _, y, free = state
            target = y - linalg.solve(hessian, grad + hessian @ (y - x), free)
            y = self.project(target)
            released = free | self.free(y, grad + hessian @ (y - x))
            following = xp.where((y != target).any(), free & (y == target), released)
            return rounds + 1, (following != free).any(), y, following

        start = (0, xp.asarray(True), x, self.free(x, grad))
        return xp.while_loop(lambda s: s[1] & (s[0] < _ACTIVE_SET_ROUNDS), improve, start)[2]


class SplitBox(Box):
    """For the L1 penalty, where x = (u, v) and theta = u - v.

    The penalty is on u + v, so one coordinate of each pair is kept on its lower bound.
    """

    @property
    def parts(self) -> int:
        return 2

    def project(self, x: Array) -> Array:
        x = super().project(x)
        return x - xp.minimum(x - self.lower, self._partners(x - self.lower))

    def free(self, x: Array, grad: Array) -> Array:
        is_raised = x > self.lower
        return super().free(x, grad) & (is_raised | ~self._partners(is_raised))

    def _partners(self, x: Array) -> Array:
        return xp.roll(x, x.shape[-1] // 2, axis=-1)


def flatten_bounds(bounds: Any, layout: Layout) -> Box:
    if bounds is None:
        return Box(None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}.")
    lower = _flatten_side(bounds[0], -np.inf, layout, "the lower bound")
    upper = _flatten_side(bounds[1], np.inf, layout, "the upper bound")
    if not is_traced((lower, upper)):
        valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not valid.all():
            index = np.argmin(valid)
            raise ValueError(
                f"bounds leave no value for {layout.names()[index]}: lower is {lower[index]} "
                f"and upper is {upper[index]}. They need lower <= upper, and no NaN."
            )
    return Box(lower, upper)


def _flatten_side(side: Any, missing: float, layout: Layout, name: str) -> Array:
    side = jax.tree.map(lambda b: missing if b is None else b, side, is_leaf=lambda b: b is None)
    return layout.broadcast(side, f"bounds: {name}")
