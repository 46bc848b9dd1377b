"""The curvature of a mean of kinked losses, from differences of its gradient.

Too narrow a difference crosses few kinks, and too wide a one is biased. Along each axis the width
is sought at which the slope changes by 1.5 n^(-1/3) of its noise. The axes turn until the curvature
is nearly diagonal along them, since noise in one entry must not swamp another.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import REFINEMENTS, Basis, diagonalise
from gdbls_jax._methods.moments import Moments
from gdbls_jax._objective.query import Answer, Query

_TURNS = 3
_MOST_PASSES = 14  # along one set of axes
_NARROWEST, _WIDEST = 1e-4, 1e5  # in segments


class Gauge(NamedTuple):
    is_done: Array
    is_singular: Array
    collinear: Array
    turns: Array  # 0 while the first axes are found, from S and the sample Hessians
    passes: Array
    frame: Basis  # along which the widths are
    widths: Array  # outer and inner
    bracket: Array  # outer widths that are too small, and too large
    is_even: Array  # per axis: the slope changes steadily, as it does not over a lattice of ties
    basis: Basis  # the outcome: H is near the identity, and S diagonal
    noise: Array

    @staticmethod
    def begin(x: Array) -> Gauge:
        no, none, basis = xp.asarray(False), xp.int32(0), Basis.diagonal(xp.ones_like(x))
        rows, flags = xp.zeros((2, x.size), x.dtype), xp.zeros(x.size, bool)
        return Gauge(no, no, flags, none, none, basis, rows, rows, flags, basis, rows[0])

    def ask(self, query: Query, free: Array) -> Query:
        yes = xp.asarray(True)
        return query._replace(
            squares=yes,
            scatter=yes,
            deviations=yes,
            hessian_stop=query.stop,
            axes=self.frame.restricted(free),
            widths=self.widths,
        )

    def for_more(self, ratio: Array) -> Array:
        """The widths for `ratio` times the samples."""
        outer = self.widths[0] * xp.where(self.is_even, xp.minimum(ratio ** (-1 / 3), 1), 1)
        return xp.stack([xp.maximum(outer, 2 * self.widths[1]), self.widths[1]])

    def after(self, answer: Answer, free: Array, segment: Array, eps: float) -> Gauge:
        """`segment` has a length for each coordinate, within which there are kinks."""
        stand_in = xp.where(free, 0, xp.where(answer.squares > 0, answer.squares, 1))
        moments = Moments.of(answer).pinned(self.frame, ~free, answer.squares)
        added = self.frame.express(stand_in)
        scatter, is_first = moments.scatter + added, self.turns == 0
        deviations = xp.sqrt(answer.deviations**2 + xp.diag(added))
        target = _target(deviations, xp.diag(scatter), moments.hessian_samples, eps)
        sized, is_sized = self._sized(xp.diag(moments.hessian) * self.widths[0] / target)

        hessian = denoised(moments.hessians)
        hessian = hessian + xp.diag(xp.maximum(target / self.widths[0] / 2 - xp.diag(hessian), 0))
        is_diagonal = (xp.sum(_correlations(hessian) ** 2, axis=1) < 1.3).all()
        matrix = xp.where(is_first, _joined(moments.hessian, scatter), hessian)
        is_plain = ~is_first | (self.passes == 0)
        found = diagonalise(self.frame, matrix, scatter, answer.squares, is_plain, eps)
        refines = ~found.is_resolved & (self.passes < REFINEMENTS)
        is_singular = is_first & (found.is_singular | ~found.is_resolved)
        known = self._replace(basis=found.basis, noise=found.noise)
        ended = sized._replace(
            is_done=xp.asarray(True),
            is_singular=is_singular,
            collinear=found._replace(is_singular=is_singular).collinear,
            widths=self.widths,
            basis=found.basis,
            noise=found.noise,
        )
        guess = xp.where(
            is_first, xp.nan, _target(found.noise**0.5, found.noise, moments.hessian_samples, eps)
        )
        # A run that was stuck from the start has not shown the size of theta. The loss hints at it.
        hint = xp.where(answer.squares > 0, answer.point.magnitude * answer.squares**-0.5, 0)
        segment = xp.maximum(segment, 1e-3 * hint)
        turned = known._turned(answer.query.x, segment, guess, eps)
        ends = xp.where(is_first, is_singular, is_diagonal | (self.turns >= _TURNS))
        again = xp.choose(is_first, self._replace(frame=found.basis, passes=self.passes + 1), sized)
        repeats = xp.where(is_first, refines, ~is_sized)
        return xp.choose(repeats, again, xp.choose(ends, ended, turned))

    def _sized(self, ratios: Array) -> tuple[Gauge, Array]:
        """From the changes of slope over those wanted; and whether the widths were right."""
        outer, is_short = self.widths[0], ratios < 1
        low = xp.where(is_short, outer, self.bracket[0])
        high = xp.where(is_short, self.bracket[1], outer)
        is_even, is_tight = (ratios > 0.6) & (ratios < 1.6), high <= 2 * low
        is_right = is_even | (is_tight & (outer >= high))
        guess = outer / xp.clip(ratios, 1 / 30, 30)
        is_inside = (low < guess) & (guess < high) & (self.passes < 3)
        guess = xp.where(is_tight, high, xp.where(is_inside, guess, low**0.5 * high**0.5))
        sized = self._replace(
            passes=self.passes + 1,
            widths=xp.set_at(self.widths, 0, xp.where(is_right, outer, guess)),
            bracket=xp.stack([low, high]),
            is_even=is_even,
        )
        return sized, is_right.all() | (self.passes >= _MOST_PASSES)

    def _turned(self, x: Array, segment: Array, guess: Array, eps: float) -> Gauge:
        reach = 1 / xp.max(xp.abs(self.basis.axes) / segment[:, None], axis=0)
        inner = xp.fmin(_NARROWEST * reach, guess / 100)
        inner = xp.maximum(inner, 16 * eps * xp.abs(x) @ xp.abs(self.basis.dual))
        low, high = 4 * inner, xp.maximum(_WIDEST * reach, 8 * inner)
        outer = xp.clip(xp.where(xp.isnan(guess), reach, guess), low, high)
        return self._replace(
            turns=self.turns + 1,
            passes=0 * self.passes,
            frame=self.basis,
            widths=xp.stack([outer, inner]),
            bracket=xp.stack([low, high]),
        )


def denoised(halves: Array) -> Array:
    """Their mean, with as much of its off-diagonal part as the two agree on."""
    halves = (halves + halves.mT) / 2
    mean, is_off = halves.mean(axis=0), ~xp.eye(len(halves[0]), dtype=bool)
    roots = xp.sqrt(xp.abs(xp.diag(mean)))
    scaled = xp.where(is_off, xp.nan_to_num(halves / roots / roots[:, None], posinf=0, neginf=0), 0)
    kept = xp.sum(scaled[0] * scaled[1]) / xp.sum(scaled.mean(axis=0) ** 2)
    return xp.where(is_off & (kept > 0), kept * mean, xp.where(is_off, 0, mean))


def _correlations(matrix: Array) -> Array:
    roots = xp.sqrt(xp.diag(matrix))
    return matrix / roots / roots[:, None]


def _target(deviations: Array, variances: Array, samples: Array, eps: float) -> Array:
    """The change of slope wanted. Along a rare category, only its own samples count."""
    share = xp.minimum(1.5 * (samples * deviations**2 / variances) ** (-1 / 3), 0.5)
    return xp.fmax(share * deviations, 100 * eps * xp.sqrt(variances.max()))


def _joined(hessian: Array, scatter: Array) -> Array:
    """Kinks curve the mean only where gradients vary. So this is singular if H is."""
    ratio = xp.nanmean(
        xp.where(xp.diag(scatter) > 0, xp.abs(xp.diag(hessian)) / xp.diag(scatter), xp.nan)
    )
    return scatter + hessian / xp.where(ratio > 0, ratio, 1)
