"""A trust region with Powell's dogleg step (Nocedal and Wright, Numerical Optimization, chapter 4).

The dogleg runs from the current point to the Cauchy point, and on to the quasi-Newton point. The
step ends where it leaves the region |D s| <= radius. As in MINPACK, D holds the largest curvature
that each coordinate has shown, so a step cannot run far along a coordinate that has only just
become flat.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._objective.query import Point
from gdbls_jax._objective.tolerances import CHANCE
from gdbls_jax._preconditioners.basis import Basis

# The radius shrinks if a step gains under this share of what was predicted, and grows if it lacks
# less. After a rejection it keeps at least the second share, since a parabola can be far too steep.
_POOR, _LEAST_KEPT = 0.25, 0.1


class Region(NamedTuple):
    scales: Array  # This is the diagonal of D.
    radius: Array  # It is NaN until the first step sets it.
    cauchy: Array  # This is the model's best step straight downhill.
    newton: Array  # This is its best step of all.

    @staticmethod
    def unknown(x: Array, radius: Array | float = xp.nan) -> Region:
        zeros = xp.zeros_like(x)
        return Region(zeros, xp.asarray(radius, x.dtype), zeros, zeros)

    def rescaled(self, basis: Basis, forgets: Array) -> Region:
        """If it `forgets` the old scales, the radius keeps its share of the last Newton step."""
        scales = basis.scales()
        ratio = xp.norm(scales * self.newton) / xp.norm(self.scales * self.newton)
        radius = self.radius * xp.where(forgets & xp.isfinite(ratio), ratio, 1)
        scales = xp.where(forgets, scales, xp.maximum(self.scales, scales))
        return self._replace(scales=scales, radius=radius)

    def with_model(
        self, x: Array, grad: Array, newton: Array, basis: Basis, scale: Array
    ) -> Region:
        """With the dogleg of a model whose Hessian is near the inverse of `scale` B B'."""
        scales = self.scales
        downhill = -grad / scales**2
        slope = grad @ downhill
        # The model agrees with `newton`, which bounds its curvature from below.
        curvature = xp.sum(basis.coordinates(downhill) ** 2) / scale
        curvature = xp.fmax(curvature, slope * (slope / -(grad @ newton)))
        cauchy = xp.nan_to_num(-slope / curvature * downhill, posinf=0, neginf=0)
        # A start says what size the parameters are, unless it is zero.
        size = xp.norm(scales * x)
        first = xp.where(size > 0, xp.maximum(size, xp.norm(scales * cauchy)), xp.inf)
        return Region(scales, xp.where(xp.isnan(self.radius), first, self.radius), cauchy, newton)

    def shares(self) -> tuple[Array, Array]:
        """Of the Cauchy and Newton steps, in the point where the dogleg leaves the region."""
        near, far = (self.scales * step / self.radius for step in (self.cauchy, self.newton))
        leg, slack = far - near, 1 - near @ near
        along = slack / (near @ leg + xp.sqrt((near @ leg) ** 2 + slack * (leg @ leg)))
        along = xp.where(far @ far <= 1, 1, xp.where((slack > 0) & (along > 0), along, 0))
        return xp.nan_to_num((1 - along) / xp.maximum(xp.norm(near), 1)), along

    def step(self) -> Array:
        cauchy, newton = self.shares()
        return xp.nan_to_num(cauchy * self.cauchy + newton * self.newton, posinf=0, neginf=0)

    def after(self, step: Step) -> Region:
        """With the radius that the ratio of the actual to the predicted change calls for."""
        cauchy, newton = self.shares()
        near, far = (step.here.grad @ move for move in (self.cauchy, self.newton))
        predicted = near * cauchy * (1 - cauchy / 2 - newton) + far * newton * (1 - newton / 2)
        ratio, length = step.change() / predicted, xp.norm(self.scales * self.step())
        wider = xp.maximum(self.radius, 2 * length)
        radius = xp.where(ratio < _POOR, length / 2, self.radius)
        radius = xp.where(ratio > 1 - _POOR, wider, radius)
        shorter = xp.nan_to_num(step.shrinkage() * length, posinf=xp.finfo(length.dtype).max ** 0.5)
        return self._replace(radius=xp.where(step.is_acceptable(), radius, shorter))


class Step(NamedTuple):
    """A trial step, and what its evaluation has shown."""

    here: Point
    trial: Point
    rounding: Array  # The values have this rounding error.
    eps: float

    @property
    def rise(self) -> Array:
        return self.trial.value - self.here.value

    def along(self, first: Face, second: Face, scales: Array) -> Step:
        """Without the part of the gradient that is balanced by constraints active at both ends.

        The ends meet those only to rounding, and that part could turn it into the whole change.
        """
        here, trial = self.here, self.trial
        normals = xp.where(second.normals != 0, first.normals, 0)
        balanced = here.grad - Face(first.free | second.free, normals).reduced(here.grad, scales)
        value = trial.value - balanced @ (trial.x - here.x)
        return self._replace(
            here=here._replace(grad=here.grad - balanced),
            trial=trial._replace(value=value, grad=trial.grad - balanced),
        )

    def slope(self, at: Point) -> Array:
        return at.grad @ (self.trial.x - self.here.x)

    def change(self) -> Array:
        """In the value; by the slopes where rounding hides it."""
        by_slopes = (self.slope(self.here) + self.slope(self.trial)) / 2
        return xp.where(xp.abs(self.rise) > CHANCE * self.rounding, self.rise, by_slopes)

    def is_acceptable(self) -> Array:
        """Whether the loss has fallen."""
        first, last = self.slope(self.here), self.slope(self.trial)
        by_value = self.rise < -self.rounding
        # Where rounding hides the decrease, slopes show it: still downhill, or less steeply up.
        by_slope = (last <= 0) & (self.rise <= self.eps**0.5 * self.here.magnitude)
        by_slope = by_slope | (last < -first) & (self.rise <= self.rounding)
        return self.trial.is_finite() & (first <= 0) & (by_value | by_slope)

    def is_flat(self) -> Array:
        return self.rise >= -self.rounding

    def shrinkage(self) -> Array:
        """To the minimum of the parabola through what is known, within [0.1, 0.5]."""
        slope = self.slope(self.here)
        best = -slope / (2 * (self.change() - slope))
        return xp.where(best > _LEAST_KEPT, xp.minimum(best, 0.5), _LEAST_KEPT)
