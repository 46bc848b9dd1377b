"""The Hessian of a mean of kinked losses, from central differences of its gradient.

Too narrow a difference crosses few kinks, and too wide a one is biased. Along each axis the width
is sought at which the slope changes by 1.5 n^(-1/3) times its noise, the order of Hall and
Sheather's (1988) bandwidth for quantiles. The axes are rotated until H is nearly diagonal along
them, so that the noise in one entry cannot swamp another.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query
from gdbls_jax._objective.tolerances import (
    AGREEMENT,
    MARGIN,
    NEAR,
    NEGLIGIBLE,
    REPEATS,
    RESOLUTION,
    ROUNDINGS,
)
from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, whiten
from gdbls_jax._preconditioners.secants import NARROWING
from gdbls_jax._preconditioners.shrinkage import SampleMatrices

# The axes are rotated until each one's squared correlations with the others add up to less than
# this. Noise alone leaves about so much.
_CORRELATED = 0.3
# The widths along one set of axes get so many passes, which is enough to bisect their range. The
# first few go by proportion, which is quicker unless there are ties.
_MOST_PASSES, _BY_PROPORTION = 14, 3
_NARROWEST, _WIDEST = 1e-4, 1e5  # This range of widths is in units of the neighbourhood.
_LINEAR = 1.6  # A change of slope within this factor of the target ends the search.
_BANDWIDTH = 1.5  # With less, the errors of a quantile would be noisy, and with more biased.


class DifferenceHessian(NamedTuple):
    """Call `ask` and `after` in turn until it `is_done`."""

    is_done: Array
    is_singular: Array
    collinear: Array  # These coordinates make H singular.
    rotations: Array  # This is 0 while the first axes are found, from S and the sample Hessians.
    passes: Array
    frame: Basis  # The differences are taken along these axes.
    widths: Array  # The rows are the outer widths and the inner.
    bracket: Array  # The rows are outer widths that are known to be too small, and too large.
    # True along an axis whose slope changes steadily, and not in a few steps as with ties.
    is_linear: Array
    basis: Basis  # In the end H is near the identity along this, and S is diagonal.
    noise: Array  # This is that diagonal.

    @staticmethod
    def begin(x: Array) -> DifferenceHessian:
        no, none, basis = xp.False_, xp.int32(0), Basis.diagonal(xp.ones_like(x))
        rows, flags = xp.zeros((2, x.size), x.dtype), xp.zeros(x.size, bool)
        return DifferenceHessian(
            no, no, flags, none, none, basis, rows, rows, flags, basis, rows[0]
        )

    def ask(self, query: Query, face: Face) -> Query:
        return query._replace(
            moments=Moments(xp.True_, is_matrix=xp.True_),
            curvature=Curvature(query.stop, is_matrix=xp.True_, widths=self.widths),
            axes=self.frame.restricted(face),
        )

    def widths_for(self, ratio: Array) -> Array:
        """For `ratio` times as many samples."""
        outer = self.widths[0] * xp.where(self.is_linear, xp.minimum(ratio**NARROWING, 1), 1)
        return xp.stack([xp.maximum(outer, 2 * self.widths[1]), self.widths[1]])

    def after(
        self, answer: Answer, face: Face, neighbourhood: Array, eps: float, is_rough: bool
    ) -> DifferenceHessian:
        """`neighbourhood` has a length for each coordinate, within which there are kinks.

        If it `is_rough`, narrow differences stand in for the sample Hessians. Across a kink those
        are not linear, so only their diagonal counts, once the axes are those of S.
        """
        found = SampleMatrices.of(answer).with_curvature_across(self.frame, face, answer.squares)
        added = self.frame.across(face, xp.where(answer.squares > 0, answer.squares, 1))
        moment, is_first, n = found.moment + added, self.rotations == 0, found.hessian_samples
        sizes = xp.sqrt(answer.absolute_slopes**2 + xp.diag(added))
        target = _target_change(sizes, xp.diag(moment), n, eps)
        resized, is_sized = self._resized(xp.diag(found.hessian) * self.widths[0] / target)

        hessian = denoised(found.hessians)
        hessian = hessian + xp.diag(xp.maximum(target / self.widths[0] / 2 - xp.diag(hessian), 0))
        is_diagonal = (xp.sum(_correlations(hessian) ** 2, axis=1) < 1 + _CORRELATED).all()
        sampled = xp.diag(xp.diag(found.hessian)) if is_rough else found.hessian
        matrix = xp.where(is_first, _first_guess(sampled, moment), hessian)
        whitened = whiten(
            self.frame, matrix, moment, answer.squares, ~is_first | (self.passes == 0), eps
        )
        is_singular = is_first & (whitened.is_singular | ~whitened.is_resolved)
        known: dict[str, Any] = {"basis": whitened.basis, "noise": whitened.noise}

        # Three ways on: the same axes again, new axes, or the end.
        refined = self._replace(frame=whitened.basis, passes=self.passes + 1)
        repeated = xp.select(is_first, refined, resized)
        is_unresolved = ~whitened.is_resolved | (self.passes == 0) & is_rough
        repeats = xp.where(is_first, is_unresolved & (self.passes < REFINEMENTS), ~is_sized)
        guess = xp.where(
            is_first, xp.nan, _target_change(whitened.noise**0.5, whitened.noise, n, eps)
        )
        # A run that was stuck from the start has not shown the size of theta. The loss hints at it.
        hint = xp.where(answer.squares > 0, answer.point.magnitude * answer.squares**-0.5, 0)
        neighbourhood = xp.maximum(neighbourhood, NEGLIGIBLE * hint)
        rotated = self._replace(**known)._rotated(answer.query.x, neighbourhood, guess, eps)
        ended = resized._replace(
            is_done=xp.True_,
            is_singular=is_singular,
            collinear=whitened.collinear & is_first,
            widths=self.widths,
            **known,
        )
        ends = xp.where(is_first, is_singular, is_diagonal | (self.rotations >= REPEATS))
        return xp.select(repeats, repeated, xp.select(ends, ended, rotated))

    def _resized(self, ratios: Array) -> tuple[DifferenceHessian, Array]:
        """New widths, from the changes of slope over those wanted; and whether the old were right.

        The search is by proportion at first, and then by bisection on a log scale.
        """
        outer, is_short = self.widths[0], ratios < 1
        low = xp.where(is_short, outer, self.bracket[0])
        high = xp.where(is_short, self.bracket[1], outer)
        is_linear, is_tight = (ratios > 1 / _LINEAR) & (ratios < _LINEAR), high <= 2 * low
        is_right = is_linear | (is_tight & (outer >= high))
        guess = outer / xp.clip(ratios, 1 / MARGIN, MARGIN)
        is_inside = (low < guess) & (guess < high) & (self.passes < _BY_PROPORTION)
        guess = xp.where(is_tight, high, xp.where(is_inside, guess, low**0.5 * high**0.5))
        resized = self._replace(
            passes=self.passes + 1,
            widths=xp.stack([xp.where(is_right, outer, guess), self.widths[1]]),
            bracket=xp.stack([low, high]),
            is_linear=is_linear,
        )
        return resized, is_right.all() | (self.passes >= _MOST_PASSES)

    def _rotated(
        self, x: Array, neighbourhood: Array, guess: Array, eps: float
    ) -> DifferenceHessian:
        """With the last outcome as the frame."""
        reach = 1 / xp.max(xp.abs(self.basis.axes) / neighbourhood[:, None], axis=0)
        inner = xp.fmin(_NARROWEST * reach, NEAR * guess)
        inner = xp.maximum(inner, 2 * ROUNDINGS * eps * xp.abs(x) @ xp.abs(self.basis.dual))
        low = 2 * inner  # The outer width must leave a gap that can hold kinks.
        high = xp.maximum(_WIDEST * reach, 2 * low)
        outer = xp.clip(xp.where(xp.isnan(guess), reach, guess), low, high)
        return self._replace(
            rotations=self.rotations + 1,
            passes=0 * self.passes,
            frame=self.basis,
            widths=xp.stack([outer, inner]),
            bracket=xp.stack([low, high]),
        )


def better_widths(answer: Answer, widths: Array, eps: float) -> Array:
    """The same widths, unless the slope along an axis has changed far more or less than wanted."""
    found = SampleMatrices.of(answer)
    wanted = _target_change(answer.absolute_slopes, xp.diag(found.moment), answer.samples, eps)
    ratios = xp.where(answer.absolute_slopes > 0, xp.diag(found.hessian) * widths / wanted, 1)
    # A gradient that is not finite shows that the difference was far too wide.
    ratios = xp.nan_to_num(ratios, nan=xp.inf)
    is_off = ((ratios > AGREEMENT) | (ratios < 1 / AGREEMENT)).any()
    return xp.where(is_off, widths / xp.clip(ratios, AGREEMENT**-2, AGREEMENT**2), widths)


def denoised(halves: Array) -> Array:
    """The mean of two estimates of H, with as much of its off-diagonal part as they agree on."""
    halves = (halves + halves.mT) / 2
    mean, is_off = halves.mean(axis=0), ~xp.eye(len(halves[0]), dtype=bool)
    roots = xp.sqrt(xp.abs(xp.diag(mean)))
    scaled = xp.where(is_off, xp.nan_to_num(halves / roots / roots[:, None], posinf=0, neginf=0), 0)
    kept = xp.sum(scaled[0] * scaled[1]) / xp.sum(scaled.mean(axis=0) ** 2)
    return xp.where(is_off & (kept > 0), kept * mean, xp.where(is_off, 0, mean))


def _correlations(matrix: Array) -> Array:
    roots = xp.sqrt(xp.diag(matrix))
    return matrix / roots / roots[:, None]


def _target_change(sizes: Array, variances: Array, samples: Array, eps: float) -> Array:
    """The change of slope wanted. Along a rare category, only its own samples count."""
    share = xp.minimum(_BANDWIDTH * (samples * sizes**2 / variances) ** NARROWING, 0.5)
    return xp.fmax(share * sizes, RESOLUTION * eps * xp.sqrt(variances.max()))


def _first_guess(hessian: Array, moment: Array) -> Array:
    """Kinks curve the mean only where gradients vary, so this sum is singular just if H is."""
    hessian = xp.nan_to_num(hessian, posinf=0, neginf=0)
    ratios = xp.where(xp.diag(moment) > 0, xp.abs(xp.diag(hessian)) / xp.diag(moment), xp.nan)
    ratio = xp.nanmean(ratios)
    # With the whole of it, a negative Hessian in one parameter would cancel S exactly.
    return moment + hessian / xp.where(ratio > 0, 2 * ratio, 1)
