"""The proximal bundle method, which descends along kinks and can prove a minimum on one.

Each gradient gives a plane below the loss. A step minimises the highest of these planes plus the
quadratic of a basis, and what it expects to gain bounds what is left.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.blocks import cholesky
from gdbls_jax._core.box import Box
from gdbls_jax._objective.query import Point

_MOST_PLANES = 160
_MOST_ROUNDS = 50  # of the interior-point method


class Bundle(NamedTuple):
    here: Point
    trial: Array
    slopes: Array  # of the planes, along the basis; the first is their latest blend
    drops: Array  # how far each passes below `here`
    spare: Array  # the plane that would be missed least
    boldness: Array  # the steps' length against Newton's
    hope: Array  # the gain that the trial is expected to bring
    gap: Array  # the like, for a step no shorter than Newton's

    @staticmethod
    def at(here: Point, basis: Basis) -> Bundle:
        count, one = min(2 * here.x.size + 8, _MOST_PLANES), xp.ones_like(here.value)
        slopes = xp.tile(basis.slopes(here.grad), (count, 1))
        return Bundle(here, here.x, slopes, xp.zeros(count, one.dtype), xp.int32(1), one, one, one)

    def after(self, found: Point, basis: Basis, eps: float) -> Bundle:
        """Move to the trial if it has gained enough. Either way it gives a plane."""
        here, step, rounding = self.here, found.x - self.here.x, self.here.rounding(eps)
        rise, first, last = found.value - here.value, here.grad @ step, found.grad @ step
        change = xp.clip((first + last) / 2, rise - rounding, rise + rounding)
        moves = change <= -0.1 * self.hope
        # Without convexity a plane may pass above the loss, and is lowered by as much.
        moved = xp.abs(self.drops + change - self.slopes @ basis.coordinates(step))
        drops = xp.where(moves, moved, self.drops)
        overshoots = ~moves & ((last < change) | (change > 10 * self.hope + rounding))
        factor = xp.where(change < -0.6 * self.hope, 2, xp.where(overshoots, 0.5, 1))
        after = self._replace(
            here=xp.choose(moves, found, here),
            slopes=xp.set_at(self.slopes, self.spare, basis.slopes(found.grad)),
            drops=xp.set_at(drops, self.spare, xp.where(moves, 0, xp.abs(last - change))),
            boldness=self.boldness * factor,
        )
        return xp.choose(found.is_finite(), after, self._replace(boldness=self.boldness / 4))

    def aimed(self, basis: Basis, box: Box) -> Bundle:
        x, slopes, drops, count = self.here.x, self.slopes, self.drops, len(self.drops)
        if box.lower is not None:  # a bound is a plane that may have any weight
            size = xp.norm(slopes, axis=1).max()
            factors = xp.tile(size / xp.norm(basis.axes, axis=1), 2)
            rooms = xp.concatenate([x - box.lower, box.upper - x]) * factors
            is_near = rooms < 10 * self.boldness * size**2
            normals = (
                xp.concatenate([-basis.axes, basis.axes]) * xp.where(is_near, factors, 0)[:, None]
            )
            slopes = xp.concatenate([slopes, normals])
            drops = xp.concatenate([drops, xp.where(is_near, rooms, size**2)])
        weights = _blend(slopes * self.boldness**0.5, drops, count)
        slope, drop = weights @ slopes, weights @ drops
        trial = box.project(x - self.boldness * basis.step(slope))
        if box.lower is not None:
            left = rooms + self.boldness * (normals @ slope)
            presses = (is_near & (weights[count:] * size**2 > xp.abs(left))).reshape(2, -1)
            trial = xp.where(presses[0], box.lower, xp.where(presses[1], box.upper, trial))
        own, rest = weights[:count], self.slopes[1:]
        distances = xp.norm(rest[:, None] - rest, axis=2)
        novelty = xp.where(xp.eye(count - 1, dtype=bool), xp.inf, distances).min(axis=1)
        return self._replace(
            trial=trial,
            slopes=xp.set_at(self.slopes, 0, own @ self.slopes),
            drops=xp.set_at(self.drops, 0, own @ self.drops),
            spare=1 + xp.argmin(own[1:] * novelty).astype(xp.int32),
            hope=self.boldness * slope @ slope + drop,
            gap=xp.maximum(self.boldness, 1) * slope @ slope + drop,
        )


def _blend(slopes: Array, drops: Array, count: int) -> Array:
    """Weights w >= 0, the first `count` adding to 1, with the least |w slopes|^2 / 2 + w drops."""
    unit = xp.sum(slopes**2, axis=1).max() + xp.finfo(drops.dtype).tiny
    slopes, drops = slopes / unit**0.5, drops / unit
    gram, counted = slopes @ slopes.T, (xp.arange(len(drops)) < count).astype(drops.dtype)

    def improve(state: tuple) -> tuple:
        rounds, weights, prices = state
        aim = 0.15 * (weights @ prices) / len(weights) / weights
        root, factors = cholesky(gram + xp.diag(prices / weights), weights > 0)
        pull = slopes @ (weights @ slopes) + drops
        sides = xp.stack([aim - pull + (weights @ pull) * counted, counted], axis=1)
        free, level = (factors[:, None] * xp.cho_solve(root, factors[:, None] * sides)).T
        move = free - level * (counted @ free) / (counted @ level)
        change = aim - prices - prices / weights * move
        share = 1 / xp.maximum(xp.maximum(-move / weights, -change / prices).max() / 0.98, 1)
        after = rounds + 1, weights + share * move, prices + share * change
        return xp.choose(xp.isfinite(move).all(), after, (_MOST_ROUNDS, weights, prices))

    def goes_on(state: tuple) -> Array:
        rounds, weights, prices = state
        value = xp.sum((weights @ slopes) ** 2) + weights @ drops
        return (rounds < _MOST_ROUNDS) & (weights @ prices > 1e-3 * value)

    start = xp.int32(0), xp.full_like(drops, 1 / count), 2 + drops
    weights = xp.while_loop(goes_on, improve, start)[1]
    return weights / (counted @ weights)
