"""Kinks, where a sample's gradient jumps: finding one, and the curvature that they give the mean.

A kink is found by bisection. Halving a segment halves a smooth change of slope, but leaves a jump
as it is. Sample Hessians are blind to kinks, so among them H v is estimated by the central
difference

    (g(x + w v) - g(x - w v)) / 2w

of the mean gradient g, over a width w that many kinks fall into.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.box import Box

_HALVINGS = 14
_LEAST_JUMP = 3e-4  # of a typical slope; less may be rounding
_SMOOTH_SHARE = 1 / 16  # low, since few samples cross a kink and the one looked at does


class Search(NamedTuple):
    """Bisection on the sample whose slope along a segment changes most.

    The caller evaluates the slopes of a chunk at `position`, and passes them to `after`, for as
    long as the search `is_running`. The first two positions are the ends.
    """

    is_running: Array
    steps: Array
    first_slopes: Array  # of all the samples, at the start of the segment
    sample: Array
    least_jump: Array
    start: Array  # of the part of the segment that is left, in [0, 1]
    slopes: Array  # of the sample, at the two ends of that part
    changes: Array  # per halving: the change of slope over the half kept, and over the other

    @staticmethod
    def begin(is_wanted: Array, samples: int, dtype: jnp.dtype) -> Search:
        none, zero = jnp.int32(0), jnp.zeros((), dtype)
        slopes, changes = jnp.zeros(2, dtype), jnp.zeros((_HALVINGS, 2), dtype)
        return Search(is_wanted, none, jnp.zeros(samples, dtype), none, zero, zero, slopes, changes)

    @property
    def position(self) -> Array:
        return jnp.where(self.steps == 0, 0, self.start + self._length)

    @property
    def _length(self) -> Array:
        return 0.5 ** (self.steps - 1).astype(self.start.dtype)

    def after(self, slopes: Array) -> Search:
        steps = [
            lambda: self._replace(first_slopes=slopes),
            lambda: self._choose_sample(slopes),
            lambda: self._halve(slopes[self.sample]),
        ]
        return lax.switch(self.steps, steps)._replace(steps=self.steps + 1)

    def _choose_sample(self, last_slopes: Array) -> Search:
        slopes = jnp.stack([self.first_slopes, last_slopes])
        sample = jnp.argmax(jnp.nan_to_num(jnp.abs(slopes[1] - slopes[0]))).astype(jnp.int32)
        least_jump = _LEAST_JUMP * jnp.nanmean(jnp.abs(slopes))
        return self._replace(sample=sample, least_jump=least_jump, slopes=slopes[:, sample])

    def _halve(self, middle: Array) -> Search:
        first, last = self.slopes
        changes = jnp.abs(jnp.stack([middle - first, last - middle]))
        is_later = changes[1] > changes[0]
        changes = jnp.where(is_later, changes[::-1], changes)
        return self._replace(
            is_running=(self.steps <= _HALVINGS) & (changes[0] > self.least_jump),
            start=jnp.where(is_later, self.position, self.start),
            slopes=jnp.where(is_later, jnp.stack([middle, last]), jnp.stack([first, middle])),
            changes=self.changes.at[self.steps - 2].set(changes),
        )

    def findings(self) -> Array:
        """Whether there is a kink, and whether Hessians miss most of the curvature."""
        jumps, beside = self.changes.T
        # A point that falls on the kink itself splits the jump in two, but only once.
        has_kink = jumps[-1] > jnp.maximum(jumps[-5] / 4, self.least_jump)
        smooth_curvature = jnp.minimum(beside[-2], 2 * beside[-1]) * 2.0 ** (_HALVINGS - 1)
        is_missed = smooth_curvature < _SMOOTH_SHARE * 2 * jumps[0]
        return jnp.stack([has_kink, has_kink & is_missed])


def central_difference(
    grad: Callable[[Array], Array], x: Array, box: Box, count: Array, is_cheap: bool
) -> Callable:
    """A stand-in for the Hessian-vector product, as a function of a vector and two widths.

    With a `count` of 4 gradients, the change within the inner width is left out, since the
    minimiser of F_n sits on kinks that would be counted in full. With 2 it is not.
    If a gradient `is_cheap` beside a test of a loop, all four are taken, and spare ones cancel.
    """

    def product(vector: Array, widths: Array) -> Array:
        limits = box.max_step(x, vector), box.max_step(x, -vector)
        ahead, behind = (jnp.minimum(limit, widths[0]) for limit in limits)
        share = widths[1] / widths[0]
        offsets = jnp.stack([ahead, -behind, -share * behind, share * ahead])

        def add(k: Array, total: Array) -> Array:
            found = grad(box.clip(x + offsets[k] * vector))
            return total + jnp.where(k % 2 == 0, found, -found)

        if is_cheap:
            found = jax.vmap(lambda offset: grad(box.clip(x + offset * vector)))(offsets)
            change = (found[0] - found[1]) + (found[2] - found[3])
        else:
            change = lax.fori_loop(0, count, add, jnp.zeros_like(x))
        length = (ahead + behind) * (1 - share)
        return jnp.where(length > 0, change / length, 0)

    return product
