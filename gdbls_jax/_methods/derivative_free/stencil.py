"""Derivatives of F from values of f at a few points, all on the same samples.

Along each coordinate there are five points, a width h apart. With g(h) and H(h) for the central
first and second differences at width h, they give

    the slope        (4 g(h) - g(2h)) / 3, whose bias is of order h^4 (Richardson, 1911)
    the curvature    H(2h)
    the third order  g(2h) - g(h), which is about h^2 F''' / 2
    the fourth       H(2h) - H(h), which is about h^2 F'''' / 4

Each is kept in the units of f, by taking the width as the unit of its coordinate. Near a bound the
five points move inward, and the slope is that of the polynomial through them.

A mixed derivative comes from the four corners of a rectangle. Round r takes the rectangles that
pair each coordinate with the r-th after it, so round 0 gives the curvatures again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._objective.query import Differences, Means
from gdbls_jax._objective.tolerances import CHANCE, MARGIN, NEGLIGIBLE

POINTS = 4  # Each coordinate has so many beside the centre.
LIKELY = 2  # So many standard errors may guide a step, which a later stage can correct.
_NODES = np.arange(-2, 3)
_CENTRAL = np.array([[1, 0, -2, 0, 1], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]) / 4
_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


def _weights(nodes: np.ndarray) -> np.ndarray:
    slope = np.linalg.inv(np.vander(nodes, increasing=True))[1]
    return np.vstack([slope, _CENTRAL])[:, nodes != 0]


# These have one entry for each shift of the five points, from two widths down to two widths up.
_OFFSETS = np.array([(_NODES + shift)[-shift != _NODES] for shift in _NODES])
_WEIGHTS = np.array([_weights(_NODES + shift) for shift in _NODES])


def widest_centred(x: Array, box: FeasibleSet) -> Any:
    if box.lower is None:
        return xp.inf
    return xp.minimum(x - box.lower, box.upper - x) / (2 + NEGLIGIBLE)


def fitted(x: Array, widths: Array, box: FeasibleSet) -> Array:
    """Widths whose points fit between the bounds, and are floats however large x is."""
    if box.lower is not None:
        # Centred points have far less noise and bias, which makes up for some of the width.
        centred = widest_centred(x, box)
        widths = xp.where(2 * centred > widths, xp.minimum(widths, centred), widths)
        widths = xp.minimum(widths, (box.upper - box.lower) / (POINTS + 1))
    farthest = xp.abs(x) + POINTS * widths
    return (farthest + widths) - farthest


def _shifts(x: Array, widths: Array, box: FeasibleSet) -> Array:
    if box.lower is None:
        return xp.zeros(x.size, xp.int32)
    below, above = xp.floor(xp.fmin(xp.stack([x - box.lower, box.upper - x]) / widths, 2))
    return (above - below).astype(xp.int32)


def along_axes(x: Array, widths: Array, box: FeasibleSet) -> Differences:
    shifts = _shifts(x, widths, box) + 2
    offsets, weights = (xp.asarray(table, x.dtype)[shifts] for table in (_OFFSETS, _WEIGHTS))
    points = box.clip(x + offsets[:, :, None] * xp.diag(widths)[:, None])
    return Differences(points, weights, xp.int32(x.size))


def across(x: Array, widths: Array, box: FeasibleSet, number: Array) -> Differences:
    """The rectangles of one round. With an even number of coordinates, the last round has half."""
    centre, steps = x + _shifts(x, widths, box).astype(x.dtype) * widths, xp.diag(widths)
    sides = xp.stack([steps, xp.roll(steps, -number, axis=0)], axis=1)
    points = box.clip(centre + xp.asarray(_CORNERS, x.dtype) @ sides)
    weights = np.zeros((x.size, POINTS, POINTS), x.dtype)
    weights[:, 0] = _CORNERS.prod(axis=1) / 4
    used = xp.where(2 * number == x.size, x.size // 2, x.size)
    return Differences(points, xp.asarray(weights), xp.asarray(used, xp.int32))


def with_round(matrices: Array, number: Array, means: Means, offset: int = 0) -> Array:
    """Fill in one round. `matrices` are a Hessian, and then its `Means.deviations`."""
    d = matrices.shape[-1]
    entries = xp.concatenate([means.mean[None], means.deviations])[:, offset : POINTS * d : POINTS]
    pairs = xp.roll(xp.eye(d, dtype=bool), number, axis=1)
    pairs = pairs & ((2 * number < d) | (2 * xp.arange(d, dtype=xp.int32) < d))[:, None]
    return xp.where(pairs, entries[:, :, None], xp.where(pairs.T, entries[:, None], matrices))


class Measured(NamedTuple):
    """One kind of difference, for each coordinate."""

    mean: Array
    error: Array  # This is the standard error, with rounding.

    @property
    def z(self) -> Array:
        return xp.where(self.error > 0, self.mean / self.error, 0)

    @property
    def beyond_noise(self) -> Array:
        """The mean, shrunk to zero as far as chance could explain it."""
        return self.mean * xp.fmax(1 - (CHANCE / 2 / self.z) ** 2, 0)


class Stencil(NamedTuple):
    """What the points along the axes have shown."""

    slope: Measured
    curvature: Measured
    third: Measured
    fourth: Measured
    noise: Array  # This is the covariance of the slopes.
    curvature_deviations: Array
    noise_ratio: Array  # This is the standard error of H(h) over that of H(2h).
    rounding: Array  # Each difference may be off by so much.
    is_linear: Array  # True if no sample has any curvature there.
    falls_on: Array  # True if the five points show no sign of a minimum among them.
    is_finite: Array
    one_sidedness: Array  # The slope's bias is so many times that of centred points.

    @staticmethod
    def of(means: Means, x: Array, widths: Array, box: FeasibleSet, eps: float) -> Stencil:
        d, size, mean = x.size, POINTS * x.size, means.mean
        is_finite = xp.isfinite(mean[:size]).reshape(d, POINTS).all(axis=1)
        sums = xp.where(is_finite, mean[:size].reshape(d, POINTS).T, 0)
        covariance = xp.nan_to_num(means.covariance(size)).reshape(d, POINTS, d, POINTS)
        own = covariance.diagonal(axis1=0, axis2=2)
        rounding = eps * (mean[-1] + xp.abs(sums).sum(axis=0))
        # Samples that all agree may have missed a rare kind, so half of one counts as noise.
        errors = xp.maximum(own.diagonal().T, (sums / (2 * means.samples)) ** 2)
        errors = xp.sqrt(errors + rounding**2)
        squares = (own.diagonal().T * means.samples + sums**2)[1::2].sum(axis=0)
        is_linear = squares <= (MARGIN * rounding) ** 2
        shifts, falls_on = _shifts(x, widths, box), _falls_on(sums, own, mean[size:-2], rounding)
        inner = own[1, 1] - 2 * own[1, 3] + own[3, 3]  # This is the variance of H(h).
        products = np.abs(_OFFSETS.prod(axis=1)) / POINTS
        return Stencil(
            slope=Measured(sums[0], errors[0]),
            curvature=Measured(sums[1], errors[1]),
            third=Measured(sums[2], errors[2]),
            fourth=Measured(sums[3], errors[3]),
            noise=covariance[:, 0, :, 0] + xp.diag(rounding**2),
            curvature_deviations=xp.nan_to_num(means.deviations[:, 1:size:POINTS]),
            noise_ratio=xp.sqrt((xp.abs(inner) + rounding**2) / (xp.abs(own[1, 1]) + rounding**2)),
            rounding=rounding,
            is_linear=is_linear & is_finite,
            falls_on=falls_on & (shifts == 0),
            is_finite=is_finite,
            one_sidedness=xp.asarray(products, x.dtype)[shifts + 2],
        )


def _falls_on(sums: Array, covariances: Array, spreads: Array, rounding: Array) -> Array:
    """Whether F may fall on past the end of each coordinate's five points.

    A tail that levels off has a slope and a curvature, like the side of a minimum. But on a tail F
    still falls between the last two points, or else every sample is lower at the same end.
    """
    slope, curvature, third, _ = sums
    downhill, ones = -xp.sign(slope), xp.ones_like(slope)
    # By the quartic through the five points, these weights give F(2 h) - F(h) on the downhill side.
    last = xp.stack([downhill, 3 * ones / 2, 7 * downhill / 3, ones / 2])
    error = xp.sqrt(xp.abs(xp.sum(last[:, None] * covariances * last, axis=(0, 1))))
    end_to_end = POINTS * xp.abs(slope + 4 * third / 3)  # This is |F(2 h) - F(-2 h)|.
    is_unanimous = (end_to_end > (1 - NEGLIGIBLE) * spreads) & (end_to_end > curvature)
    return is_unanimous | (xp.sum(last * sums, axis=0) + LIKELY * error <= CHANCE * rounding)
