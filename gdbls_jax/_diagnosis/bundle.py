"""The proximal bundle method (Kiwiel, 1990), which descends along kinks to a minimum on one.

Each gradient g_j gives a cutting plane below the loss, which passes e_j below the current point.
The next step s minimises

    max_j (g_j's - e_j) + s'Hs / 2t,

for a proximal parameter t. The decrease that this model predicts bounds what is left to gain. The
dual problem is a small quadratic programme in the planes' weights, solved by an interior-point
method.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.linalg import cholesky
from gdbls_jax._objective.query import Point
from gdbls_jax._objective.tolerances import NEGLIGIBLE, SUFFICIENT
from gdbls_jax._preconditioners.basis import Basis

# A vertex needs d + 1 planes, and a bundle keeps twice that. With more than this, the dual problem
# would take longer than the loss.
_MOST_PLANES = 160
# The interior-point method aims at this share of its gap, and goes this share of the way to the
# boundary. Nearer to 0 and 1, rounding would put it outside.
_CENTRING, _TO_BOUNDARY, _MOST_ROUNDS = 0.15, 0.98, 50


class Bundle(NamedTuple):
    here: Point
    trial: Array
    # Each plane has a row of slopes along the basis. The first is the aggregate of all.
    slopes: Array
    errors: Array  # Plane j passes e_j below the current point.
    spare: Array  # This plane is replaced next. It has little weight, or is much like another.
    step_length: Array  # This is t, the length of a step over that of Newton's.
    predicted: Array  # The model predicts this decrease at the trial.
    gap: Array  # This is the decrease that it would predict for a t of at least 1.

    @staticmethod
    def at(here: Point, basis: Basis) -> Bundle:
        count, one = min(2 * (here.x.size + 1), _MOST_PLANES), xp.ones_like(here.value)
        slopes = xp.tile(basis.slopes(here.grad), (count, 1))
        return Bundle(here, here.x, slopes, xp.zeros(count, one.dtype), xp.int32(1), one, one, one)

    def after(self, found: Point, basis: Basis, eps: float) -> Bundle:
        """A step that gains enough is serious, and moves. A null step stays. Both add a plane."""
        here, step, rounding = self.here, found.x - self.here.x, self.here.rounding(eps)
        rise, first, last = found.value - here.value, here.grad @ step, found.grad @ step
        change = xp.clip((first + last) / 2, rise - rounding, rise + rounding)
        moves = change <= -SUFFICIENT * self.predicted
        # Without convexity a plane may pass above the loss, and is lowered by as much.
        moved = xp.abs(self.errors + change - self.slopes @ basis.coordinates(step))
        errors = xp.where(moves, moved, self.errors)
        overshoots = ~moves & ((last < change) | (change > self.predicted / SUFFICIENT + rounding))
        factor = xp.where(change < -SUFFICIENT * self.predicted, 2, xp.where(overshoots, 0.5, 1))
        after = self._replace(
            here=xp.select(moves, found, here),
            slopes=xp.set_at(self.slopes, self.spare, basis.slopes(found.grad)),
            errors=xp.set_at(errors, self.spare, xp.where(moves, 0, xp.abs(last - change))),
            step_length=self.step_length * factor,
        )
        return xp.select(found.is_finite(), after, self._replace(step_length=self.step_length / 2))

    def with_next_trial(self, basis: Basis, axes: Array, box: FeasibleSet) -> Bundle:
        """`basis` keeps the equalities, and `axes` are its own before they were made to."""
        x, slopes, errors, count = self.here.x, self.slopes, self.errors, len(self.errors)
        if box.lower is not None:  # An inequality is a plane that may have any weight.
            size, normals = xp.norm(slopes, axis=1).max(), box.normals_along(basis.axes)
            factors = xp.tile(size / xp.norm(box.normals_along(axes), axis=1), 2)
            slacks = box.slacks(x).ravel() * factors
            is_near = SUFFICIENT * slacks < self.step_length * size**2
            normals = xp.concatenate([-normals, normals]) * xp.where(is_near, factors, 0)[:, None]
            # The dual's matrix has a row for each plane, so only the nearest inequalities join it.
            nearest = xp.argsort(xp.where(is_near, slacks, xp.inf))[: 2 * x.size + _MOST_PLANES]
            slopes = xp.concatenate([slopes, normals[nearest]])
            errors = xp.concatenate([errors, xp.where(is_near, slacks, size**2)[nearest]])
        weights = _dual_weights(slopes * self.step_length**0.5, errors, count)
        slope, error = weights @ slopes, weights @ errors
        trial = x - self.step_length * basis.step(slope)
        if box.lower is not None:
            left = slacks + self.step_length * (normals @ slope)
            pulls = xp.set_at(xp.zeros_like(slacks), nearest, weights[count:])
            presses = (is_near & (pulls * size**2 > xp.abs(left))).reshape(2, -1)
            trial = box.held_at(trial, presses)
        own, rest = weights[:count], self.slopes[1:]
        distances = xp.norm(rest[:, None] - rest, axis=2)
        nearest = xp.where(xp.eye(count - 1, dtype=bool), xp.inf, distances).min(axis=1)
        return self._replace(
            trial=trial,
            slopes=xp.set_at(self.slopes, 0, own @ self.slopes),
            errors=xp.set_at(self.errors, 0, own @ self.errors),
            spare=1 + xp.argmin(own[1:] * nearest).astype(xp.int32),
            predicted=self.step_length * slope @ slope + error,
            gap=xp.maximum(self.step_length, 1) * slope @ slope + error,
        )


def _dual_weights(slopes: Array, errors: Array, count: int) -> Array:
    """Weights w >= 0, the first `count` adding to 1, with the least |w slopes|^2 / 2 + w errors."""
    unit = xp.sum(slopes**2, axis=1).max() + xp.finfo(errors.dtype).tiny
    slopes, errors = slopes / unit**0.5, errors / unit
    gram, counted = slopes @ slopes.T, (xp.arange(len(errors)) < count).astype(errors.dtype)

    def improve(state: tuple) -> tuple:
        rounds, weights, multipliers = state
        aim = _CENTRING * (weights @ multipliers) / len(weights) / weights
        root, factors = cholesky(gram + xp.diag(multipliers / weights), weights > 0)
        pull = slopes @ (weights @ slopes) + errors
        sides = xp.stack([aim - pull + (weights @ pull) * counted, counted], axis=1)
        free, level = (factors[:, None] * xp.cho_solve(root, factors[:, None] * sides)).T
        move = free - level * (counted @ free) / (counted @ level)
        change = aim - multipliers - multipliers / weights * move
        overshoot = xp.maximum(-move / weights, -change / multipliers).max()
        share = 1 / xp.maximum(overshoot / _TO_BOUNDARY, 1)
        after = rounds + 1, weights + share * move, multipliers + share * change
        return xp.select(xp.isfinite(move).all(), after, (_MOST_ROUNDS, weights, multipliers))

    def goes_on(state: tuple) -> Array:
        rounds, weights, multipliers = state
        value = xp.sum((weights @ slopes) ** 2) + weights @ errors
        return (rounds < _MOST_ROUNDS) & (weights @ multipliers > NEGLIGIBLE * value)

    start = xp.int32(0), xp.full_like(errors, 1 / count), 2 + errors
    weights = xp.while_loop(goes_on, improve, start)[1]
    return weights / (counted @ weights)
