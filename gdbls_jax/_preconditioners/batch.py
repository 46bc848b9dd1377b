"""QuasiNewton's preconditioner, measured on a fixed subsample. It comes in three grades:

1. The diagonal of S, as in AdaGrad. It costs no budget.
2. The diagonal of row norms of H, from the mean of (Hv)^2 over vectors v of random signs. This is
   the equilibration preconditioner of Dauphin, de Vries and Bengio (2015).
3. A whole matrix. Without a limit on the budget, that is the Hessian of the subsample.

Under a budget, and among kinks, there are too few sample Hessians to go by. Then the basis first
whitens S, differences of the gradient fit the models of `secants`, and last the better model is
mixed with as many Hessians by differences as are affordable.

A run starts with the first grade, and refines it once it has proved slow. Each grade also keeps S
in its basis, which is the noise that the stopping rule measures the gradient against.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import short_cond, xp
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet, usable
from gdbls_jax._core.hashing import signs
from gdbls_jax._objective.query import Answer
from gdbls_jax._objective.tolerances import AGREEMENT, CHANCE, PER_PARAMETER, REPEATS, ROUNDINGS
from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, whiten
from gdbls_jax._preconditioners.secants import SecantModel, Spread, central_secants
from gdbls_jax._preconditioners.shrinkage import SampleMatrices, has_no_curvature

NUM_PRODUCTS = 16  # With fewer products, a diagonal of row norms would be mostly noise.
_MOST_PASSES = 5  # Secants are repeated until their model is steady, or so many times.
_MOST_CHANGE = 30.0  # One pass changes it no more, since an exponential's secant has any size.
_FADE = 0.1  # The secants of the last measurement were taken elsewhere, and count for this much.
_RIDGE = 0.3  # Up to this share of its diagonal is added to an S that has missed directions.
_SCARCITY_POWER = 4  # That ridge fades so fast with more samples, or it would bias a sound S.
# Samples are overfitted if fresh ones have so many times their squared gradients. No coordinate
# counts for more than twice that on a log scale, since one may be exactly zero.
_OVERFITTED = 200
_DIAGONAL_ERROR = (2 / NUM_PRODUCTS) ** 0.5  # This is about the relative error of a row norm.


class Matrices(NamedTuple):
    """What has been measured along the basis."""

    curvature: Array
    moment: Array  # This is S.
    shrinkage: Array
    is_singular: Array  # S is, before any ridge.


class Preconditioner(NamedTuple):
    basis: Basis
    noise: Array  # This is the diagonal of B'SB. A matrix basis leaves that no other entries.
    squares: Array  # This is the diagonal of S.
    imputed: Array  # This part of `squares` stands in for rows outside the subsample.
    samples: Array  # S rests on so many samples.
    shrinkage: Array  # The weight of the simpler model; NaN if the basis has the units of S.
    is_refined: Array  # True once it is past the first grade.
    has_matrix: Array
    passes: Array  # The measurement under way has made so many. It is 0 once that is complete.
    squared_products: Array  # These are summed over those passes.
    has_kinks: Any
    is_singular: Array  # S is, to working precision.
    spread: Spread
    model: SecantModel  # Its ratio is zero until S is first measured.

    @staticmethod
    def identity(x: Array, fits_matrix: bool) -> Preconditioner:
        ones, zeros, zero = xp.ones_like(x), xp.zeros_like(x), xp.zeros((), x.dtype)
        return Preconditioner(
            basis=Basis.diagonal(ones, fits_matrix),
            noise=ones,
            squares=zeros,
            imputed=zeros,
            samples=zero,
            shrinkage=zero + xp.nan,
            is_refined=xp.False_,
            has_matrix=xp.False_,
            passes=xp.int32(0),
            squared_products=zeros,
            has_kinks=xp.False_,
            is_singular=xp.False_,
            spread=Spread(zeros, zeros),
            model=SecantModel(zero, zeros, xp.append(ones, ones[0]), zero),
        )

    @property
    def is_calibrated(self) -> Array:
        """Whether the basis has the units of H."""
        return ~xp.isnan(self.shrinkage)

    def clipping(self, samples: Array) -> Array:
        """For the next measurement of S, so that no gradient outweighs one parameter's share of it.

        Far from the minimum a few rows can make up all of S, in just the directions that a step
        must take. Clipping makes the score statistic larger, so stopping stays safe.
        """
        # With more parameters than samples an ordinary gradient weighs that much, so allow more.
        most = xp.maximum(samples, PER_PARAMETER * self.squares.size) * self.squares
        return xp.where(self.squares > 0, 1 / most, 0)

    def with_squares(self, answer: Answer, grad: Array, n: Array, resets: Array) -> Preconditioner:
        """Take in the diagonal of S. If it `resets`, the basis goes back to the first grade."""
        # A rare category may be missing from the subsample. One row of n would give it this much.
        imputed = xp.where(answer.squares == 0, n * grad**2, 0)
        new, old, spread = answer.squares + imputed, self.squares, Spread.of(answer)
        # Each pass sets the clipping of the next, so repeat until two agree.
        is_steady = ((new <= AGREEMENT * old) & (old <= AGREEMENT * new)).all() & (self.passes > 0)
        # Passes without end would clip rare events out of S altogether.
        is_steady = is_steady | (self.passes >= REPEATS)
        is_steady = is_steady | (answer.query.moments.clipping is None)  # type: ignore[union-attr]
        model = self.model.moved(self.spread, spread, _FADE, 1)
        # An exact fit of a few samples leaves no S to go by, so the first guess is then made again.
        is_known = (model.ratio > 0) & (self.spread.squared > 0).any()
        ratio = xp.where(is_known, model.ratio, 1 / _unit_of_loss(answer))
        diagonal = xp.where(model.diagonal > 0, model.diagonal, ratio * new)
        after = self._replace(
            squares=new,
            imputed=imputed,
            samples=answer.samples,
            passes=xp.where(is_steady, 0, self.passes + 1),
            spread=spread,
            model=model._replace(ratio=ratio, diagonal=diagonal),
        )

        def first_grade() -> Preconditioner:
            is_known = (new > 0) & xp.isfinite(new)
            largest = xp.where(is_known.any(), xp.where(is_known, new, 0).max(), 1)
            entries = _smoothed(xp.where(is_known, new, largest))
            basis = Basis.diagonal(xp.sqrt(entries), self.basis.is_matrix)
            return after._replace(
                basis=basis, noise=new / entries, shrinkage=xp.nan * self.shrinkage
            )

        def refined() -> Preconditioner:
            noise = xp.where(self.has_matrix, self.noise, new / self.basis.scales() ** 2)
            return after._replace(noise=noise)

        return short_cond(~self.is_refined | resets, first_grade, refined)

    def is_overfitted(self, held_out: Array) -> Array:
        """From the squares of fresh gradients: those of an interpolated sample are nearly zero."""
        gaps, limit = xp.log(held_out / (self.squares - self.imputed)), math.log(_OVERFITTED)
        return ~(xp.nanmean(xp.clip(gaps, -2 * limit, 2 * limit)) < limit)

    def random_directions(self, free: Array, seed: Array) -> Array:
        random = signs(seed * NUM_PRODUCTS + self.passes, (2, free.size), self.noise.dtype)
        return xp.where(free, self.basis.step(random), 0)

    def with_products(self, answer: Answer, has_few_samples: Array) -> Preconditioner:
        """The second grade. A row's norm stays positive where H is indefinite."""
        products = self.basis.slopes(answer.hessian_times_directions)
        squared = self.squared_products + products[0] ** 2 + products[1] ** 2

        def finish() -> Preconditioner:
            logs = xp.log(squared / NUM_PRODUCTS) / 2
            is_known = xp.isfinite(logs)
            count = xp.maximum(is_known.sum(), 1).astype(logs.dtype)
            typical = xp.where(is_known, logs, 0).sum() / count
            entries = self.basis.scales() ** 2 * xp.exp(xp.where(is_known, logs, typical))
            # On a few samples, a coordinate may be flat only for the moment.
            floor = xp.where(has_few_samples, xp.exp(xp.log(entries).mean()), 0)
            entries = _smoothed(xp.maximum(entries, floor))
            return self._replace(
                basis=Basis.diagonal(xp.sqrt(entries), self.basis.is_matrix),
                noise=self.squares / entries,
                shrinkage=xp.where(is_known.any(), 1, self.shrinkage),
                is_refined=is_known.any() | self.is_refined,
                passes=0 * self.passes,
                squared_products=xp.zeros_like(squared),
            )

        under_way = self._replace(passes=self.passes + 1, squared_products=squared)
        return xp.cond(2 * under_way.passes >= NUM_PRODUCTS, finish, lambda: under_way)

    def sample_matrices(
        self, answer: Answer, face: Face, damps: Array, has_hessians: bool
    ) -> Matrices:
        """The sample Hessian if there is one, and else S."""
        basis, free, d = self.basis, face.free, face.free.size
        found, is_usable = SampleMatrices.of(answer, has_hessians), xp.False_
        if has_hessians:
            is_curved = ~has_no_curvature(answer) & free
            found = found.with_curvature_across(basis, face._replace(free=is_curved), self.squares)
            is_usable = is_curved.any() & xp.isfinite(found.hessians).all()
        added, eps = xp.where(free, self.imputed, 0), xp.finfo(self.noise.dtype).eps
        across = basis.across(face, usable(self.squares, added))
        moment = found.moment + basis.express(added) + across
        root, factors = linalg.cholesky(moment)
        is_singular = ~(linalg.has_full_rank(root, eps) & (factors > 0).all())
        # S misses directions if fewer samples carry the gradient than there are parameters.
        scarcity = xp.minimum(d / (answer.samples * self.spread.carriers.mean()), 1)
        ridge = _RIDGE * scarcity**_SCARCITY_POWER
        # A slight one would only hide that columns are collinear.
        ridge = xp.where(is_usable | (ridge**2 < eps), 0, ridge)
        # In a loss that is not convex, a direction may be flat only nearby.
        ridge = ridge + damps * xp.minimum(2 * PER_PARAMETER * d / answer.samples, 1) ** 2
        moment = moment + basis.express(ridge * self.spread.squared)
        moment = found._replace(moment=moment).regular_moment(carriers=1)
        weight = xp.where(is_usable, 0, xp.nan).astype(moment.dtype)
        return Matrices(xp.where(is_usable, found.hessian, moment), moment, weight, is_singular)

    def modelled_matrices(self, answer: Answer, has_hessians: bool) -> Matrices:
        """The secants' model, mixed with any Hessians by differences."""
        moment = xp.diag(self.noise)
        matrix, weight = self.model.matrix(self.basis, moment), xp.ones_like(self.shrinkage)
        if has_hessians:
            found, axes = SampleMatrices.of(answer), answer.query.axes
            found = found.completed(self.basis, axes, matrix, moment)
            matrix, weight = found.shrunk(matrix, self.spread)
        return Matrices(matrix, moment, weight, self.is_singular)

    def whitened(self, matrices: Matrices, rebuilds: Array, eps: float) -> Preconditioner:
        """The third grade: take in S, and give a new basis if it `rebuilds`."""
        matrix, moment, weight, is_singular = matrices
        kept = xp.eye(len(moment), dtype=moment.dtype), self.shrinkage
        is_first = rebuilds & (self.passes == 0)
        matrix, weight = xp.select(rebuilds, (matrix, weight), kept)
        # Only a coordinate that no sample has touched is left with nothing on the diagonal.
        matrix = matrix + xp.diag((matrix == 0).all(axis=0).astype(matrix.dtype))
        found = whiten(self.basis, matrix, moment, self.squares, is_first, eps)
        is_finite = xp.isfinite(found.basis.axes).all() & xp.isfinite(matrix).all()
        repeats = is_finite & ~found.is_resolved & (self.passes < REFINEMENTS)
        return self._replace(
            basis=xp.select(is_finite, found.basis, self.basis),
            noise=xp.where(xp.isfinite(moment).all() & is_finite, found.noise, xp.nan),
            shrinkage=xp.where(is_finite, weight, self.shrinkage),
            is_refined=xp.True_,
            has_matrix=xp.True_,
            is_singular=xp.where(is_first, is_singular, self.is_singular),
            passes=xp.where(repeats, self.passes + 1, 0),
        )

    def untied(self) -> Preconditioner:
        """For a matrix that is a multiple of S, which leaves all the eigenvalues tied."""
        is_tied = ~self.is_calibrated | (self.shrinkage == 1) & ~self.model.is_diagonal
        basis, rotation = self.basis.triangular()
        turned = self._replace(basis=basis, noise=self.noise @ rotation**2)
        return xp.select(is_tied & ~self.is_singular, turned, self)

    def secant_directions(self, face: Face, seed: Array) -> Array:
        random = signs(seed * _MOST_PASSES + self.passes, self.noise.shape, self.noise.dtype)
        white = self.basis.step(random / xp.sqrt(random.size * usable(self.noise, random)))
        return self.model.directions(random, white, self.spread, face)

    def hessian_widths(self) -> Array:
        curvatures = xp.diag(self.model.matrix(self.basis, xp.diag(self.noise)))
        return self.spread.widths(self.noise) / curvatures

    def with_secants(self, answer: Answer, box: FeasibleSet) -> Preconditioner:
        """Correct the model, and with it the length of its steps, until the two agree."""
        basis, old = self.basis, self.model
        steps, changes = central_secants(answer, box)
        images = basis.transposed().step(self.noise * basis.coordinates(steps))
        # Across a kink the corrections would swing back and forth, so they are made to shrink.
        most = _MOST_CHANGE ** (1 / xp.maximum(self.passes, 1).astype(steps.dtype))
        after = old.updated(steps, changes, images, answer.samples, self.spread, most)
        factors = xp.where(
            after.is_diagonal, after.diagonal / old.diagonal, after.ratio / old.ratio
        )
        repeats = ((factors > 2) | (factors < 0.5)).any() & (self.passes < _MOST_PASSES)
        new = self._replace(model=after, passes=xp.where(repeats, self.passes + 1, 0))
        # Without a matrix, the model's diagonal is the preconditioner.
        entries = xp.where(after.is_diagonal, after.diagonal, after.ratio * self.squares)
        entries = xp.where(entries > 0, entries, entries.max())
        diagonal = new._replace(
            basis=Basis.diagonal(xp.sqrt(entries), basis.is_matrix),
            noise=self.squares / entries,
            shrinkage=xp.ones_like(self.shrinkage),
        )
        return xp.select(~self.has_matrix & (entries > 0).all(), diagonal, new)


def _unit_of_loss(answer: Answer) -> Array:
    """A first guess at S over H, which is about how far one sample's loss is above its least.

    The size of f would serve, but for any constant in it. So that only caps another guess: the
    spread of f over that of the gradient is a distance, along which f changes at the rate |g|.
    There is no such guess if all samples have the same loss, as a classifier's have at zero.
    """
    (_, _, size, grad), variance = answer.point, answer.value_variance
    shares = xp.where(answer.squares > 0, 1 - grad**2 / answer.squares, xp.nan)
    by_spread = xp.sqrt(variance / xp.nanmean(shares))
    is_clear = variance > ROUNDINGS * xp.finfo(size.dtype).eps * size**2
    return usable(xp.where(is_clear, xp.fmin(size, by_spread), size), size)


def _smoothed(entries: Array) -> Array:
    """Shrink toward their common level the differences that chance could have made.

    On columns that are already of one size, a noisy diagonal is worse than none. The factor is that
    of James and Stein, on the logarithms.
    """
    logs = xp.log(entries)
    gaps = logs - logs.mean()
    kept = xp.maximum(1 - _DIAGONAL_ERROR**2 / xp.mean(xp.minimum(gaps**2, 1)), 0)
    return xp.exp(logs - xp.where(xp.abs(gaps) < CHANCE * _DIAGONAL_ERROR, (1 - kept) * gaps, 0))
