"""Kinks, where a sample's gradient jumps: finding one, and the curvature that they give the mean.

A kink is found by bisection. Halving a segment halves a smooth change of slope, but leaves a jump
as it is. Sample Hessians are blind to kinks, so among them H v is estimated by the central
difference

    (g(x + w v) - g(x - w v)) / 2w

of the mean gradient g, over a width w that many kinks fall into.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._objective.tolerances import ROUNDINGS

_HALVINGS = 14  # With fewer, a narrow bend would pass for a kink.
_LAST_HALVINGS = 4  # A jump must outlast so many, over which a smooth change falls sixteenfold.
_FIRST_HALVINGS = 6  # After these, the changes of the values are lost in rounding.
_LEAST_JUMP = 3e-4  # A jump under this share of a typical slope may be rounding.
# Hessians miss the curvature if they see under this share of it. It is low, since few samples cross
# a kink, and the one that is looked at does.
_SMOOTH_SHARE = 1 / 16


def find(evaluate: Callable[[Array], Array], ends: Array, size: Array) -> Array:
    """Whether a sample has a kink on a segment, and whether Hessians miss most of its curvature.

    `evaluate` gives its slope and its value at a place in [0, 1]. The rows of `ends` have those
    at 0 and 1, and `size` is that of a typical slope.
    """

    def halve(state: tuple) -> tuple:
        count, start, (first, last), changes = state
        length = 0.5 ** (count + 1).astype(start.dtype)
        middle = evaluate(start + length)
        middle = jnp.where(jnp.isnan(middle), first, middle)  # A norm has no slope on its kink.
        halves = jnp.stack([jnp.stack([first, middle]), jnp.stack([middle, last])])
        is_later = jnp.abs(last - middle)[0] > jnp.abs(middle - first)[0]
        kept, other = jnp.where(is_later, halves[::-1], halves)
        rounding = ROUNDINGS * jnp.finfo(start.dtype).eps * jnp.abs(other[:, 1]).sum()
        miss = jnp.abs(other[1, 1] - other[0, 1] - other[:, 0].mean() * length) - rounding
        jump, beside = (jnp.abs(half[1, 0] - half[0, 0]) for half in (kept, other))
        changes = changes.at[count].set(jnp.stack([jump, beside, miss / length - beside / 2]))
        return count + 1, jnp.where(is_later, start + length, start), kept, changes

    def goes_on(state: tuple) -> Array:
        return (state[0] < _HALVINGS) & (jnp.abs(jnp.diff(state[2][:, 0])[0]) > _LEAST_JUMP * size)

    # Each row has the change of slope over the half that was kept and over the other, and how far
    # the values on that other half stray from its slopes.
    start = jnp.int32(0), jnp.zeros_like(size), ends, jnp.zeros((_HALVINGS, 3), ends.dtype)
    jumps, beside, misses = lax.while_loop(goes_on, halve, start)[-1].T
    # A point that falls on the kink itself splits the jump in two, but only once.
    earlier = jumps[-1 - _LAST_HALVINGS]
    has_kink = jumps[-1] > jnp.maximum(earlier * 0.5 ** (_LAST_HALVINGS / 2), _LEAST_JUMP * size)
    # A slope that is mostly rounding error jumps too, but the values do not follow it.
    has_kink = has_kink & (jnp.sum(misses[:_FIRST_HALVINGS] > jumps[-1]) < 2)
    smooth_curvature = jnp.minimum(beside[-2], 2 * beside[-1]) * 2.0 ** (_HALVINGS - 1)
    is_missed = smooth_curvature < _SMOOTH_SHARE * 2 * jumps[0]
    return jnp.stack([has_kink, has_kink & is_missed])


def central_difference(
    grad: Callable[[Array], Array], x: Array, box: FeasibleSet, has_inner: Array, is_cheap: bool
) -> Callable:
    """A stand-in for the Hessian-vector product, as a function of a vector and two widths.

    If it `has_inner`, the change within the inner width is left out, since the minimiser of F_n
    sits on kinks that would be counted in full. That takes four gradients in the place of two.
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
            change = (found[0] - found[1]) + (found[-2] - found[-1])
        else:
            change = lax.fori_loop(0, jnp.where(has_inner, len(offsets), 2), add, jnp.zeros_like(x))
        length = (ahead + behind) * (1 - share)
        return jnp.where(length > 0, change / length, 0)

    return product
