"""The feasible set of bounds and linear constraints: a `FeasibleSet` cut by low <= A x <= high.

It answers what a box answers. Where a box clips, it solves a small quadratic programme.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible import quadratic
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet, usable

# These count roundings of a row's terms. A projection leaves the first, and a point within the
# second is on the limit.
_FEASIBLE, _TOUCHING = 8, 32
# Active rows that are independent by fewer roundings than this leave theta to rounding.
_RESOLVED = 256
_PROJECTIONS = 3  # From far away, one projection leaves the rounding error of the distance.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Polyhedron(FeasibleSet):
    """Its constraints are numbered with the bounds first. Those that are missing are infinite."""

    # With R = diag(sizes) matrix, the user's rows are R + mixing R[pivots], and their limits follow
    # likewise. The largest entry in each row of `matrix` is 1, and only equalities are mixed in.
    matrix: Any
    low: Any
    high: Any
    sizes: Any
    mixing: Any
    pivots: Any
    is_empty: Any  # True if a traced set had no feasible point, so that its rows were dropped.

    has_constraints = True

    def contains(self, x: Array) -> Array:
        low, high, _ = self._limits(x)
        return ((low <= 0) & (high >= 0)).all()

    def violated_rows(self, x: Array, roundings: float = 4 * _TOUCHING) -> Array:
        """The rows that x violates by more than so many rounding errors."""
        low, high, _ = self._limits(x, roundings)
        return ~((low <= 0) & (high >= 0))[x.size :]

    def unresolved_rows(self, x: Array, scales: Any) -> Array:
        """The rows that are active at x, and neither clearly dependent nor clearly independent."""
        face = self.touched(x)
        span = linalg.Span.of(xp.where(face.free, face.normals / usable(scales, x), 0))
        return xp.abs(span.left) @ (span.values < _RESOLVED * xp.finfo(x.dtype).eps) > 0.1

    def rounding_steps(self, x: Array, scales: Any) -> Array:
        """For each active row, the step by which rounding may have put x off that row's limit."""
        face, scales = self.touched(x), usable(scales, x)
        low, high, rounding = (part[x.size :] for part in self._limits(x, roundings=0))
        gaps = xp.minimum(xp.abs(low), xp.abs(high)) + rounding / 4
        gaps = xp.where(face.normals.any(axis=1), gaps, 0)
        lengths, left, values, right = linalg.Span.of(xp.where(face.free, face.normals / scales, 0))
        return ((gaps / lengths)[:, None] * left / values) @ right / scales

    def project(self, x: Array, scales: Any = None) -> Array:
        if x.ndim > 1:
            return xp.map(lambda row: self.project(row, scales), x)
        scales, eps = usable(scales, x), xp.finfo(x.dtype).eps

        def project_once(state: tuple) -> tuple:
            rounds, x = state
            # A point that is off by rounding must not be lifted from its bounds.
            size = xp.max(xp.where((self.matrix != 0).any(axis=0), xp.abs(scales * x), 0))
            limits, inertia = self._limits(x), _TOUCHING * eps * size
            found = quadratic.solve(None, scales, 0 * x, self.matrix, limits, inertia)
            return rounds + 1, self._moved(x, found)

        def goes_on(state: tuple) -> Array:
            return (state[0] < _PROJECTIONS) & ~self.contains(state[1]) & xp.isfinite(x).all()

        return self.clip(xp.while_loop(goes_on, project_once, (xp.int32(0), x))[1])

    def overshoot(self, x: Array, projected: Array) -> Array:
        return x - projected

    def touched(self, x: Array) -> Face:
        low, high, _ = self._limits(x, _TOUCHING)
        return self._face((low >= 0) | (high <= 0))

    def pressed(self, x: Array, grad: Array, scales: Any = None) -> Face:
        return self._face(self.multipliers(x, grad, scales) != 0)

    def equalities(self, x: Array) -> Face:
        return Face(
            xp.ones(x.size, bool), xp.where((self.low >= self.high)[:, None], self.matrix, 0)
        )

    def active_rows(self, x: Array, grad: Array, scales: Any) -> tuple[Array, Array, Array]:
        """For each row in the user's units: the side on which it is active, that limit, and the
        derivative of the least loss in that limit. The side is 2 for an equality."""
        low, high, _ = (part[x.size :] for part in self._limits(x, _TOUCHING))
        sides = xp.where(
            self.low >= self.high, 2, xp.where(high <= 0, 1, xp.where(low >= 0, -1, 0))
        )
        limits = xp.where(sides == 0, 0, xp.where(sides < 0, self.low, self.high) * self.sizes)
        limits = xp.where(sides == 0, 0, limits + self.mixing @ limits[self.pivots])
        slopes = 0 - self.multipliers(x, grad, scales)[x.size :] / self.sizes
        return sides.astype(xp.int32), limits, self._for_users_rows(slopes)

    def _for_users_rows(self, slopes: Array) -> Array:
        """A pivot's limit also moves those of the rows from which it was subtracted."""
        if not len(self.pivots):
            return slopes
        among_pivots = self.mixing[self.pivots]
        others = slopes @ self.mixing - slopes[self.pivots] @ among_pivots
        triangle = among_pivots + xp.eye(len(self.pivots), dtype=slopes.dtype)
        own = xp.solve_lower(triangle, slopes[self.pivots] - others, trans=1)
        return xp.set_at(slopes, self.pivots, own)

    def multipliers(self, x: Array, grad: Array, scales: Any = None) -> Array:
        """Least-squares Lagrange multipliers of the active constraints, with the right signs."""
        low, high, _ = self._limits(x, _TOUCHING)
        zeros = xp.zeros_like(low)
        cone = xp.where(low >= 0, zeros, -xp.inf), xp.where(high <= 0, zeros, xp.inf), zeros
        limits, grad = quadratic.Limits(*cone), xp.where(xp.isfinite(grad), grad, 0)
        return quadratic.solve(None, usable(scales, x), grad, self.matrix, limits).multipliers

    def projected_direction(self, x: Array, grad: Array, step: Array) -> Array:
        if step.ndim:
            return xp.map(lambda size: self.projected_direction(x, grad, size), step[:, 0])
        found = quadratic.solve(None, xp.ones_like(x), step * grad, self.matrix, self._limits(x))
        return xp.where(step > 0, -found.step / step, 0)

    def newton_point(self, x: Array, grad: Array, hessian: Array, face: Any = None) -> Array:
        # A thin wedge magnifies any gap that is left, so even one of a few roundings is closed.
        limits, scales = self._limits(x, roundings=0), usable(xp.sqrt(xp.diag(hessian)), x)
        if face is not None:
            is_held = xp.concatenate([~face.free, (face.normals != 0).any(axis=1)])
            limits = quadratic.Limits(*(xp.where(is_held, 0, part) for part in limits))
        end = self._moved(x, quadratic.solve(hessian, scales, grad, self.matrix, limits))
        return end if face is None else xp.where(face.free, end, x)

    def slacks(self, x: Array) -> Array:
        low, high, _ = self._limits(x)
        is_equality = xp.concatenate([xp.zeros(x.size, bool), self.low >= self.high])
        return xp.where(is_equality, xp.inf, xp.stack([-low, high]))

    def normals_along(self, axes: Array) -> Array:
        return xp.concatenate([axes, self.matrix @ axes])

    def held_at(self, x: Array, sides: Array) -> Array:
        low, high = xp.concatenate([self.lower, self.low]), xp.concatenate([self.upper, self.high])
        low, high = xp.where(sides[1] & ~sides[0], high, low), xp.where(sides[0], low, high)
        d = x.size
        held = dataclasses.replace(self, lower=low[:d], upper=high[:d], low=low[d:], high=high[d:])
        return self.project(held.project(x))  # Those limits may conflict.

    def _limits(self, x: Array, roundings: float = _FEASIBLE) -> quadratic.Limits:
        """The limits on a step from x. A gap within so many rounding errors counts as zero."""
        values, entries = self.matrix @ x, xp.abs(self.matrix)
        # A coordinate near zero carries the rounding of the other terms in the rows that hold it.
        squares = xp.sum(entries**2, axis=0)
        implied = (entries @ xp.abs(x)) @ entries / xp.where(squares > 0, squares, 1)
        rounding = xp.finfo(x.dtype).eps * (entries @ xp.maximum(xp.abs(x), implied / x.size))
        if x.dtype == np.float64:  # Making the rows orthogonal has rounded them in this precision.
            inherited = xp.abs(self.mixing) @ (rounding * self.sizes)[self.pivots]
            rounding = rounding + inherited / self.sizes
        gaps = xp.stack([self.low - values, self.high - values])
        gaps = xp.where(xp.abs(gaps) <= roundings * rounding, 0, gaps)
        return quadratic.Limits(
            xp.concatenate([self.lower - x, gaps[0]]),
            xp.concatenate([self.upper - x, gaps[1]]),
            xp.concatenate([xp.zeros_like(x), 2 * rounding]),
        )

    def _moved(self, x: Array, found: quadratic.Solution) -> Array:
        """x plus the step. What ends on a bound, or cancels to rounding, is exact."""
        sides, end = found.sides[: x.size], x + found.step
        end = xp.where(xp.abs(end) <= _FEASIBLE * xp.finfo(x.dtype).eps * xp.abs(x), 0, end)
        return self.clip(xp.where(sides < 0, self.lower, xp.where(sides > 0, self.upper, end)))

    def _face(self, is_held: Array) -> Face:
        d = len(self.lower)
        is_active = is_held[d:] | (self.low >= self.high)
        normals = xp.where(is_active[:, None], self.matrix, 0)
        return Face(~is_held[:d] & (self.lower < self.upper), normals)
