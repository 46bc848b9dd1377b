"""The feasible set, through which every method and check sees bounds and constraints.

`FeasibleSet` is the box lower <= x <= upper, and `Polyhedron` adds linear constraints to it.
Methods project their points onto the set, and move within the face on which the gradient presses
them, as in the projected gradient methods of Bertsekas (1982).

Where a function takes `scales`, it measures distances by |scales * step|. In a box that changes
nothing.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp

_ACTIVE_SET_ROUNDS = 20


class Face(NamedTuple):
    """The steps that keep some constraints as they are."""

    free: Array  # These coordinates may move.
    normals: Any = None  # A step is orthogonal to these rows of A. The other rows are zero here.

    @property
    def is_tied(self) -> Any:
        """The coordinates that can move only together with others."""
        return xp.False_ if self.normals is None else (self.normals != 0).any(axis=0)

    def reduced(self, grad: Array, scales: Any = None) -> Array:
        """The gradient less what is balanced. Dividing it by scales^2 gives a step on the face."""
        grad = xp.where(self.free, grad, 0)
        if self.normals is None:
            return grad
        scales = usable(scales, grad)
        normals = xp.where(self.free, self.normals / scales, 0)
        return scales * linalg.orthogonal_part(grad / scales, normals)

    def balanced(self, grad: Array, scales: Any = None) -> Array:
        """The part of the gradient that the constraints balance."""
        return grad - self.reduced(grad, scales)

    def along(self, steps: Array, scales: Array) -> Array:
        """The nearest steps that stay on the face."""
        squares = usable(scales, steps) ** 2
        return self.reduced(steps * squares, scales) / squares

    def within(self, other: Face) -> Face:
        """With the constraints of both."""
        if self.normals is None:
            return Face(self.free & other.free)
        return Face(
            self.free & other.free, xp.where(other.normals != 0, other.normals, self.normals)
        )


def usable(scales: Any, x: Array) -> Array:
    """With 1 for each scale that is unknown."""
    if scales is None:
        return xp.ones_like(x)
    return xp.where((scales > 0) & (scales < xp.inf), scales, 1).astype(x.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeasibleSet:
    """Both sides are None if there are no bounds, and then nothing is compiled for them."""

    lower: Any
    upper: Any

    # True for a `Polyhedron`, which has linear constraints beside its bounds.
    has_constraints = False
    parts = 1  # So many coordinates stand for each of theta's.

    def clip(self, x: Array) -> Array:
        """Into the bounds alone. That is enough for a probe of `f`, which is no estimate."""
        return x if self.lower is None else xp.clip(x, self.lower, self.upper)

    def project(self, x: Array, scales: Any = None) -> Array:
        return self.clip(x)

    def holding(self, x: Array, is_held: Array) -> Self:
        """The part of the set in which these coordinates are as in x."""
        sides = (-xp.inf, xp.inf) if self.lower is None else (self.lower, self.upper)
        lower, upper = (xp.where(is_held, x, side).astype(x.dtype) for side in sides)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def overshoot(self, x: Array, projected: Array) -> Array:
        """How far x is outside the set. A box has no need of its projection."""
        return xp.zeros_like(x) if self.lower is None else x - xp.clip(x, self.lower, self.upper)

    def contains(self, x: Array) -> Array:
        return (self.clip(x) == x).all()

    def inside(self, x: Array) -> Array:
        """The coordinates that are on neither of their bounds."""
        if self.lower is None:
            return xp.ones(x.shape, bool)
        return ~((x <= self.lower) | (x >= self.upper))

    def touched(self, x: Array) -> Face:
        """The face of all the constraints that are active at x."""
        return Face(self.inside(x))

    def pressed(self, x: Array, grad: Array, scales: Any = None) -> Face:
        """The face of those against which the gradient presses."""
        if self.lower is None:
            return Face(xp.ones(x.shape, bool))
        is_pressed = ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0))
        return Face(~is_pressed & (self.lower < self.upper))

    def equalities(self, x: Array) -> Face:
        """The face of the rows that are always active."""
        return Face(xp.ones(x.shape, bool))

    def grad_norm(self, x: Array, grad: Array) -> Array:
        """The norm of the projected gradient."""
        return xp.norm(self.pressed(x, grad).reduced(grad))

    def slacks(self, x: Array) -> Array:
        """How far each inequality is from its lower limit, and from its upper."""
        return xp.stack([x - self.lower, self.upper - x])

    def normals_along(self, axes: Array) -> Array:
        """How fast each constraint's value changes along each column."""
        return axes

    def held_at(self, x: Array, sides: Array) -> Array:
        """The projection, with the constraints that `sides` marks, as in `slacks`, at limits."""
        return xp.where(sides[0], self.lower, xp.where(sides[1], self.upper, self.project(x)))

    def max_step(self, x: Array, vector: Array) -> Array:
        """The largest multiple of `vector` that x can move by within the bounds."""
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

    def newton_point(self, x: Array, grad: Array, hessian: Array, face: Any = None) -> Array:
        """The point of the set that minimises a convex quadratic model at x, by active sets.

        With a `face`, the model is one of the steps along it, and x stays there.
        """
        grad = grad if face is None else xp.where(face.free, grad, 0)
        if self.lower is None:
            return x - linalg.solve(hessian, grad, self.pressed(x, grad).free)

        def improve(state: tuple) -> tuple:
            rounds, _, y, free = state
            target = y - linalg.solve(hessian, grad + hessian @ (y - x), free)
            y = self.project(target)
            released = free | self.pressed(y, grad + hessian @ (y - x)).free
            following = xp.where((y != target).any(), free & (y == target), released)
            return rounds + 1, (following != free).any(), y, following

        start = (0, xp.asarray(True), x, self.pressed(x, grad).free)
        return xp.while_loop(lambda s: s[1] & (s[0] < _ACTIVE_SET_ROUNDS), improve, start)[2]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SplitBounds(FeasibleSet):
    """For the L1 penalty, where x = (u, v) and theta = u - v.

    The penalty is on u + v, so one coordinate of each pair is kept on its lower bound.
    """

    parts = 2

    def clip(self, x: Array) -> Array:
        x = super().clip(x)
        return x - xp.minimum(x - self.lower, self._partners(x - self.lower))

    def pressed(self, x: Array, grad: Array, scales: Any = None) -> Face:
        is_raised = x > self.lower
        return Face(super().pressed(x, grad).free & (is_raised | ~self._partners(is_raised)))

    def _partners(self, x: Array) -> Array:
        return xp.roll(x, x.shape[-1] // 2, axis=-1)
