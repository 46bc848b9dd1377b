"""The proximal bundle method, which descends along kinks and can prove a minimum on one.

Each gradient gives a plane below the loss. A step minimises the highest of these planes plus the
quadratic of a basis, and what it expects to gain bounds what is left.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.linalg import cho_solve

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
        count, one = min(2 * here.x.size + 8, _MOST_PLANES), jnp.ones_like(here.value)
        slopes = jnp.tile(basis.slopes(here.grad), (count, 1))
        return Bundle(
            here, here.x, slopes, jnp.zeros(count, one.dtype), jnp.int32(1), one, one, one
        )

    def after(self, found: Point, basis: Basis, eps: float) -> Bundle:
        """Move to the trial if it has gained enough. Either way it gives a plane."""
        here, step, rounding = self.here, found.x - self.here.x, self.here.rounding(eps)
        rise, first, last = found.value - here.value, here.grad @ step, found.grad @ step
        change = jnp.clip((first + last) / 2, rise - rounding, rise + rounding)
        moves = change <= -0.1 * self.hope
        # Without convexity a plane may pass above the loss, and is lowered by as much.
        moved = jnp.abs(self.drops + change - self.slopes @ basis.coordinates(step))
        drops = jnp.where(moves, moved, self.drops)
        overshoots = ~moves & ((last < change) | (change > 10 * self.hope + rounding))
        factor = jnp.where(change < -0.6 * self.hope, 2, jnp.where(overshoots, 0.5, 1))
        after = self._replace(
            here=optax.tree.where(moves, found, here),
            slopes=self.slopes.at[self.spare].set(basis.slopes(found.grad)),
            drops=drops.at[self.spare].set(jnp.where(moves, 0, jnp.abs(last - change))),
            boldness=self.boldness * factor,
        )
        return optax.tree.where(found.is_finite(), after, self._replace(boldness=self.boldness / 4))

    def aimed(self, basis: Basis, box: Box) -> Bundle:
        x, slopes, drops, count = self.here.x, self.slopes, self.drops, len(self.drops)
        if box.lower is not None:  # a bound is a plane that may have any weight
            size = jnp.linalg.norm(slopes, axis=1).max()
            factors = jnp.tile(size / jnp.linalg.norm(basis.axes, axis=1), 2)
            rooms = jnp.concatenate([x - box.lower, box.upper - x]) * factors
            is_near = rooms < 10 * self.boldness * size**2
            normals = (
                jnp.concatenate([-basis.axes, basis.axes]) * jnp.where(is_near, factors, 0)[:, None]
            )
            slopes = jnp.concatenate([slopes, normals])
            drops = jnp.concatenate([drops, jnp.where(is_near, rooms, size**2)])
        weights = _blend(slopes * self.boldness**0.5, drops, count)
        slope, drop = weights @ slopes, weights @ drops
        trial = box.project(x - self.boldness * basis.step(slope))
        if box.lower is not None:
            left = rooms + self.boldness * (normals @ slope)
            presses = (is_near & (weights[count:] * size**2 > jnp.abs(left))).reshape(2, -1)
            trial = jnp.where(presses[0], box.lower, jnp.where(presses[1], box.upper, trial))
        own, rest = weights[:count], self.slopes[1:]
        distances = jnp.linalg.norm(rest[:, None] - rest, axis=2)
        novelty = jnp.where(jnp.eye(count - 1, dtype=bool), jnp.inf, distances).min(axis=1)
        return self._replace(
            trial=trial,
            slopes=self.slopes.at[0].set(own @ self.slopes),
            drops=self.drops.at[0].set(own @ self.drops),
            spare=1 + jnp.argmin(own[1:] * novelty).astype(jnp.int32),
            hope=self.boldness * slope @ slope + drop,
            gap=jnp.maximum(self.boldness, 1) * slope @ slope + drop,
        )


def _blend(slopes: Array, drops: Array, count: int) -> Array:
    """Weights w >= 0, the first `count` adding to 1, with the least |w slopes|^2 / 2 + w drops."""
    unit = jnp.sum(slopes**2, axis=1).max() + jnp.finfo(drops.dtype).tiny
    slopes, drops = slopes / unit**0.5, drops / unit
    gram, counted = slopes @ slopes.T, (jnp.arange(len(drops)) < count).astype(drops.dtype)

    def improve(state: tuple) -> tuple:
        rounds, weights, prices = state
        aim = 0.15 * (weights @ prices) / len(weights) / weights
        root, factors = cholesky(gram + jnp.diag(prices / weights), weights > 0)
        pull = slopes @ (weights @ slopes) + drops
        sides = jnp.stack([aim - pull + (weights @ pull) * counted, counted], axis=1)
        free, level = (factors[:, None] * cho_solve((root, True), factors[:, None] * sides)).T
        move = free - level * (counted @ free) / (counted @ level)
        change = aim - prices - prices / weights * move
        share = 1 / jnp.maximum(jnp.maximum(-move / weights, -change / prices).max() / 0.98, 1)
        after = rounds + 1, weights + share * move, prices + share * change
        return optax.tree.where(jnp.isfinite(move).all(), after, (_MOST_ROUNDS, weights, prices))

    def goes_on(state: tuple) -> Array:
        rounds, weights, prices = state
        value = jnp.sum((weights @ slopes) ** 2) + weights @ drops
        return (rounds < _MOST_ROUNDS) & (weights @ prices > 1e-3 * value)

    start = jnp.int32(0), jnp.full_like(drops, 1 / count), 2 + drops
    weights = lax.while_loop(goes_on, improve, start)[1]
    return weights / (counted @ weights)
