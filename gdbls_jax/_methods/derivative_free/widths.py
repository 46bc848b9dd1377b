"""The width of each coordinate's differences, and the bias that it leaves.

Where f jumps, only the samples whose jump lies between two points tell anything, so the variance of
a slope falls as 1 / h. Its bias is h^4 F^(5) / 30, which five points cannot measure. But if F's
derivatives change over a length L, so that F^(k) is about F'' / L^(k - 2), then the third and the
fourth differences both give h / L, and with that the bias.

A width shrinks until that bias is well below the standard error, and grows if the curvature is lost
in noise.
"""

from __future__ import annotations

from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._methods.derivative_free.stencil import LIKELY, POINTS, Stencil
from gdbls_jax._objective.tolerances import CLEAR, MARGIN, SLIGHT

_FIRST = 0.1  # A first width is this share of its coordinate. Smaller ones take stages to widen.
# The bias is about (h / L)^3 over this, in units of the curvature. That is three times what the
# formula gives, since the derivatives of a bell-shaped law grow with their order.
_BIAS_DIVISOR = 10
# A curvature should have so many standard errors. With fewer the last stage would often be flagged,
# and with more the earlier ones would be so wide that their bias led them astray.
_CURVATURE, _LAST_CURVATURE = 4, 7
_LOPSIDED = 0.9  # Any kink within a width of the centre gives at least 1; see `is_rough`.
MOST_CHANGE = 4  # One stage's differences say little about widths that are further from their own.


def first_widths(x: Array, box: FeasibleSet) -> Array:
    """A share of each coordinate's size. Bounds on both sides may widen it, but not by much."""
    span, size = xp.inf if box.lower is None else box.upper - box.lower, xp.abs(x)
    by_span = xp.where(x != 0, xp.clip(span, size, MOST_CHANGE * size), span)
    return (_FIRST * xp.where(span < xp.inf, by_span, xp.where(x != 0, size, 1))).astype(x.dtype)


def bias(found: Stencil, third: Array) -> Array:
    """The bias of the slope, if the third difference has this size.

    It is about the curvature times (h / L)^3. The third difference gives h / L as 2 third /
    curvature, and the fourth gives its square as 4 fourth / curvature. The larger bias counts.
    """
    curvature, fourth = xp.abs(found.curvature.mean), xp.abs(found.fourth.beyond_noise)
    by_third = 2 * third * xp.fmin(2 * third / curvature, 2) ** 2
    by_fourth = 4 * fourth * xp.fmin(2 * xp.sqrt(fourth / curvature), 2)
    return found.one_sidedness * xp.maximum(by_third, by_fourth) / _BIAS_DIVISOR


def is_rough(found: Stencil) -> Array:
    """Whether F is nothing like a parabola at these widths.

    A kink at the centre makes the fourth difference as large as the curvature. One beside it
    may leave only half as much in the third, which a smooth F has too while noise keeps it wide.
    """
    half, (slope, _, third, fourth, *_) = xp.abs(found.curvature.mean) / 2, found
    is_lopsided = xp.abs(third.mean) + xp.abs(fourth.mean) > _LOPSIDED * half
    is_lopsided = is_lopsided & (2 * half > MARGIN * slope.error)
    return is_lopsided | (xp.abs(fourth.mean) - half > LIKELY * fourth.error)


def factors(found: Stencil, model: Any, growth: Array, spare: Array, is_last: Any) -> Array:
    """By how much to change each width, for a stage with `growth` times the samples.

    `spare` is any slope that the next stage will have too, beside which a bias is harmless.
    """
    slope, curvature, third, fourth, *_ = found
    allowed = xp.maximum(SLIGHT * slope.error / xp.sqrt(growth), xp.abs(spare) / MARGIN)
    by_slope = (allowed / bias(found, xp.abs(third.mean) + third.error)) ** (1 / POINTS)
    # In a valley, the bias of the curvatures must be small beside the least eigenvalue.
    allowed = SLIGHT * model.least_eigenvalue * curvature.mean
    by_curvature = xp.sqrt(xp.abs(allowed / fourth.beyond_noise))
    by_bias = xp.fmin(xp.fmin(by_slope, by_curvature), 1)
    factor = xp.maximum(by_bias, _by_noise(found, growth, is_last))
    factor = xp.where(found.is_linear, MOST_CHANGE, xp.where(found.is_finite, factor, 0))
    return xp.clip(factor, 1 / MOST_CHANGE, MOST_CHANGE)


def _by_noise(found: Stencil, growth: Array, is_last: Any) -> Array:
    """The least factor that keeps the curvature clear of its own noise, and of the slope's.

    The second keeps the step that noise alone would cause inside the stencil.
    """
    slope, curvature, third, fourth, *_ = found
    wanted = xp.asarray(xp.where(is_last, _LAST_CURVATURE, _CURVATURE), growth.dtype)
    size = xp.sqrt(xp.maximum(curvature.mean**2 - curvature.error**2, 0))
    own = wanted * (curvature.error / xp.sqrt(growth) + MARGIN * found.rounding) / size
    by_slope = wanted * slope.error / 2 / xp.sqrt(growth) / (size + 2 * curvature.error)
    # Widening helps as far as the narrower curvature is the noisier, as it is among jumps or kinks.
    factor = xp.fmax(xp.fmin(xp.sqrt(own), xp.clip(found.noise_ratio, 1, 2)), by_slope)
    factor = xp.where(2 * found.noise_ratio < 1, xp.minimum(factor, 1), factor)
    # Where F is no parabola, a wider stencil would only add bias. Where it is rough, the widths
    # shrink for as long as that can still be seen.
    higher = xp.abs(third.beyond_noise) + xp.abs(fourth.beyond_noise)
    noise = xp.maximum(fourth.error / xp.sqrt(growth), MARGIN * found.rounding)
    most = xp.where(2 * higher > xp.abs(curvature.mean), 1, xp.inf)
    most = xp.where(is_rough(found), xp.minimum(xp.sqrt(CLEAR * noise / higher), 1), most)
    return xp.minimum(factor, most)


def is_parabola(found: Stencil) -> Array:
    """Whether even the noise of the samples shows little beyond the curvature."""
    higher = sum(xp.abs(each.mean) + each.error for each in (found.third, found.fourth))
    return found.is_linear | (MOST_CHANGE * higher < found.curvature.mean)
