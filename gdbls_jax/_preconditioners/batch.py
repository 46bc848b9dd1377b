"""QuasiNewton's preconditioner, measured on a fixed subsample. It comes in three grades:

1. The diagonal of S, as in AdaGrad. It costs no budget.
2. The diagonal of row norms of H, from the mean of (Hv)^2 over vectors v of random signs. This is
   the equilibration preconditioner of Dauphin, de Vries and Bengio (2015).
3. A whole matrix: H, shrunk toward S if its samples are few.

A run starts with the first, and refines it to one of the others once it has proved slow. Each grade
also keeps S in its basis, which is the noise that the stopping rule measures the gradient against.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, xp
from gdbls_jax._core.box import Face, usable
from gdbls_jax._core.hashing import signs
from gdbls_jax._objective.query import Answer
from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, whiten
from gdbls_jax._preconditioners.shrinkage import SampleMatrices, has_no_curvature

NUM_PRODUCTS = 16  # behind a diagonal of row norms, two to a pass
DIFFERENCE_WIDTH = 0.3  # among kinks, a difference changes the slope by this share of its noise
_MOST_PASSES = 5  # for an estimate that is repeated until it is steady
_OVERFITTED = 200  # times larger squared gradients on held-out samples
_SAMPLES_PER_PARAMETER = 10
_LEAST_OWN_RATIO = 4.0  # a coordinate whose relative ratio is less shares the common scale
_MOST_INFLATION = 4.0  # of variances: collinear coordinates cannot be scaled one by one
_DIAGONAL_ERROR = 0.35  # about the relative error of a row norm: sqrt(2 / NUM_PRODUCTS)


class Preconditioner(NamedTuple):
    basis: Basis
    noise: Array  # the diagonal of B'SB; a matrix basis leaves it no other entries
    squares: Array  # the diagonal of S
    imputed: Array  # the part of `squares` that stands in for rows outside the subsample
    samples: Array  # behind S
    shrinkage: Array  # the weight of S; NaN if the basis whitens S alone, and so has S's units
    is_refined: Array  # it is past the first grade
    has_matrix: Array
    passes: Array  # made by the measurement under way; 0 once it is complete
    squared_products: Array  # summed over those passes
    # For a loss that can have kinks: S over H, in the units of the loss, or 0 until a kink is met;
    # the stage in which that was last measured; and each coordinate's own ratio, relative to it.
    noise_to_curvature: Any
    calibrated_stage: Array
    relative_ratios: Any

    @staticmethod
    def identity(x: Array, fits_matrix: bool, can_kink: bool) -> Preconditioner:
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
            noise_to_curvature=zero if can_kink else None,
            calibrated_stage=xp.int32(0),
            relative_ratios=ones if can_kink else None,
        )

    @property
    def is_calibrated(self) -> Array:
        """Whether the basis has the units of H."""
        return ~xp.isnan(self.shrinkage)

    @property
    def has_kinks(self) -> Any:
        return xp.False_ if self.noise_to_curvature is None else self.noise_to_curvature > 0

    def clipping(self, samples: Array) -> Array:
        """For the next measurement of S, so that no gradient outweighs one parameter's share of it.

        Far from the minimum a few rows can make up all of S, in just the directions that a step
        must take. Clipping makes the score statistic larger, so stopping stays safe.
        """
        # With more parameters than samples an ordinary gradient weighs that much, so allow more.
        most = xp.maximum(samples, 4 * self.squares.size) * self.squares
        return xp.where(self.squares > 0, 1 / most, 0)

    def with_squares(self, answer: Answer, grad: Array, n: Array, resets: Array) -> Preconditioner:
        """Take in the diagonal of S. If it `resets`, the basis goes back to the first grade."""
        # A rare category may be missing from the subsample. One row of n would give it this much.
        imputed = xp.where(answer.squares == 0, n * grad**2, 0)
        new, old = answer.squares + imputed, self.squares
        # The old squares set the clipping of the new ones, so repeat until they agree.
        is_steady = ((new <= 3 * old) & (old <= 3 * new)).all() | (self.passes >= _MOST_PASSES)
        is_steady = is_steady | (answer.query.moments.clipping is None)  # type: ignore[union-attr]
        after = self._replace(
            squares=new,
            imputed=imputed,
            samples=answer.samples,
            passes=xp.where(is_steady, 0, self.passes + 1),
        )

        def first_grade() -> Preconditioner:
            is_known = (new > 0) & xp.isfinite(new)
            largest = xp.where(is_known.any(), xp.where(is_known, new, 0).max(), 1)
            entries = _smoothed(xp.where(is_known, new, largest))
            entries = entries if self.relative_ratios is None else entries / self.relative_ratios
            basis = Basis.diagonal(xp.sqrt(entries), self.basis.is_matrix)
            return after._replace(
                basis=basis, noise=new / entries, shrinkage=xp.nan * self.shrinkage
            )

        def refined() -> Preconditioner:
            noise = xp.where(self.has_matrix, self.noise, new / self.basis.scales() ** 2)
            return after._replace(noise=noise)

        return xp.cond(~self.is_refined | resets, first_grade, refined)

    def is_overfitted(self, held_out: Array) -> Array:
        """From the squares of fresh gradients: those of an interpolated sample are nearly zero."""
        gaps = xp.log(held_out / (self.squares - self.imputed))
        return ~(xp.nanmean(xp.clip(gaps, -10, 10)) < xp.log(_OVERFITTED))

    def random_directions(self, free: Array, seed: Array) -> Array:
        random = signs(seed * NUM_PRODUCTS + self.passes, (2, free.size), self.noise.dtype)
        lengths = 1 if self.relative_ratios is None else xp.sqrt(self.relative_ratios)
        return xp.where(free, self.basis.step(random) * lengths, 0)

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

    def with_matrices(
        self,
        answer: Answer,
        face: Face,
        rebuilds: Array,
        damps: Array,
        has_hessians: bool,
        population: Array | None,
        eps: float,
    ) -> Preconditioner:
        """The third grade: take in S, and give a new basis if it `rebuilds`.

        Without Hessians that basis whitens S. With a `population`, they may be too few for the mean
        over so many samples, and are shrunk toward S.
        """
        basis, free, d = self.basis, face.free, face.free.size
        # Among kinks, as in a tail risk, few samples may have much of a gradient. In a loss that is
        # not convex, a direction may be flat only nearby. Either way a ridge `damps` the steps.
        ridge = xp.minimum(_SAMPLES_PER_PARAMETER * d / answer.samples, 1) ** 2
        added = xp.where(free, self.imputed, 0) + xp.where(damps, ridge * self.squares, 0)
        found, is_usable, shrinks = SampleMatrices.of(answer, has_hessians), xp.False_, xp.False_
        if has_hessians:
            is_curved = ~has_no_curvature(answer) & free
            found = found.with_curvature_across(basis, face._replace(free=is_curved), self.squares)
            is_usable = is_curved.any() & xp.isfinite(found.hessians).all()
        filled = basis.express(added + xp.where(free, 0, self.squares))
        if face.normals is not None:
            filled = basis.express(added) + basis.across(face, usable(self.squares, added))
        found = found._replace(moment=found.moment + filled)
        moment = found.regular_moment()

        def unshrunk() -> tuple[Array, Array]:
            matrix = xp.where(is_usable, found.hessian, self._with_own_scales(moment))
            weight = xp.where(is_usable, 0, xp.nan).astype(moment.dtype)
            kept = xp.eye(d, dtype=moment.dtype), self.shrinkage
            return xp.select(rebuilds, (matrix, weight), kept)

        if has_hessians and population is not None:
            shrinks = is_usable & (found.hessian_samples < found.moment_samples)
        matrix, weight = either(shrinks, lambda: found.shrunk(population)[:2], unshrunk)
        # Only a coordinate that no sample has touched is left with nothing on the diagonal.
        matrix = matrix + xp.diag((matrix == 0).all(axis=0).astype(matrix.dtype))
        whitened = whiten(basis, matrix, moment, self.squares, rebuilds & (self.passes == 0), eps)
        is_finite = xp.isfinite(whitened.basis.axes).all() & xp.isfinite(matrix).all()
        repeats = is_finite & ~whitened.is_resolved & (self.passes < REFINEMENTS)
        return self._replace(
            basis=xp.select(is_finite, whitened.basis, basis),
            noise=xp.where(xp.isfinite(moment).all() & is_finite, whitened.noise, xp.nan),
            shrinkage=xp.where(is_finite, weight, self.shrinkage),
            is_refined=xp.True_,
            has_matrix=xp.True_,
            passes=xp.where(repeats, self.passes + 1, 0),
        )

    # Among kinks a step crosses too few of them to show the curvature. So the basis keeps the shape
    # of S, and its scale is measured by finite differences along `random_directions`. S says
    # nothing of the units of unrelated coordinates, such as the orders of several products, so
    # those that prove far less curved than the rest get scales of their own.

    def _with_own_scales(self, moment: Array) -> Array:
        """S along the axes, with each coordinate's curvature divided by its relative ratio."""
        if self.relative_ratios is None:
            return moment
        change = self.basis.dual.T @ ((self.relative_ratios**-0.5 - 1)[:, None] * self.basis.axes)
        moment = moment + moment @ change
        return moment + change.T @ moment

    @property
    def _level(self) -> Array:
        """The noise along an axis, if no coordinate had a scale of its own."""
        return self.noise.mean() / self.relative_ratios.mean()

    def difference_width(self) -> Array:
        """Zero if no kink has been met."""
        return DIFFERENCE_WIDTH * self.noise_to_curvature / xp.sqrt(self._level * self.noise.size)

    def with_differences(self, answer: Answer, stage: Array) -> Preconditioner:
        """Correct `noise_to_curvature`, and with it the width, until the two agree."""
        directions = answer.query.curvature.directions  # type: ignore[union-attr]
        products, basis = answer.hessian_times_directions, self.basis
        curvature = xp.mean(directions / self.relative_ratios * products)
        ratio = xp.nan_to_num(xp.abs(curvature) * self.scale_among_kinks(), nan=30)
        expected = basis.transposed().step(basis.coordinates(directions)) * curvature
        shares = xp.sqrt(xp.sum(products**2, axis=0) / xp.sum(expected**2, axis=0))
        is_apart = (directions != 0).any(axis=0) & xp.isfinite(shares) & (self.squares > 0)
        is_apart = is_apart & (basis.inflation() < _MOST_INFLATION)
        # A small share may be chance. None at all means that it has kinks of its own, further off.
        is_among_kinks = answer.point.grad**2 < 0.9 * answer.squares
        is_apart = is_apart & ((shares < 1e-5) & is_among_kinks | (self.relative_ratios > 1))
        is_apart = is_apart & (answer.samples >= 4 * shares.size)
        own = self.relative_ratios / xp.clip(shares, 1 / 8, 8)
        own = xp.where(is_apart, xp.where(own > _LEAST_OWN_RATIO, own, 1), self.relative_ratios)
        stretch = xp.sqrt(own / self.relative_ratios)
        # Differences that are too wide cross every kink, and hide how much too wide they are.
        most = 30 ** (1 / xp.maximum(self.passes, 1).astype(ratio.dtype))
        factor = 1 / xp.clip(ratio * xp.maximum(ratio / 1.5, 1) ** 2, 1 / most, most)
        is_settled = (ratio > 0.4) & (ratio < 1.8) & (xp.abs(xp.log(stretch)) < 0.5).all()
        is_settled = is_settled | (self.passes >= _MOST_PASSES)
        return self._replace(
            basis=basis.stretched(stretch),
            noise=self.noise * (own.mean() / self.relative_ratios.mean()),
            relative_ratios=own,
            noise_to_curvature=self.noise_to_curvature * factor,
            calibrated_stage=xp.where(is_settled, stage, self.calibrated_stage),
            passes=xp.where(is_settled, 1, self.passes + 1),
        )

    def scale_among_kinks(self) -> Array:
        """The multiple of B B' that is near H^-1."""
        return self.noise_to_curvature / self._level


def _smoothed(entries: Array) -> Array:
    """Shrink toward their common level the differences that chance could have made.

    On columns that are already of one size, a noisy diagonal is worse than none. The factor is that
    of James and Stein, on the logarithms.
    """
    logs = xp.log(entries)
    gaps = logs - logs.mean()
    kept = xp.maximum(1 - _DIAGONAL_ERROR**2 / xp.mean(xp.minimum(gaps**2, 1)), 0)
    return xp.exp(logs - xp.where(xp.abs(gaps) < 3 * _DIAGONAL_ERROR, (1 - kept) * gaps, 0))
