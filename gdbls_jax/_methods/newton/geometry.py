"""What QuasiNewton knows of the curvature and of the gradient's noise, and how it finds out more.

It starts from the squares of the per-sample gradients, which are free. When that has proved slow
it buys a whole Hessian or, where none would fit, a diagonal from products with random signs.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import REFINEMENTS, Basis, diagonalise
from gdbls_jax._core.hashing import signs
from gdbls_jax._methods.moments import SECANT, Moments, has_no_curvature
from gdbls_jax._objective.query import Answer, Query

PROBES = 16  # random directions behind a diagonal, two to a pass
_RESCANS = 5
_OVERFITTED = 200
_PER_PARAMETER = 10  # samples
_CHANCE = 0.35  # about the relative error of an estimated diagonal


class Geometry(NamedTuple):
    basis: Basis
    noise: Array  # the diagonal of S along the basis; a matrix basis leaves S no other entries
    squares: Array  # the diagonal of S in the plain coordinates
    unseen: Array  # the part of that which stands in for rows outside the subsample
    samples: Array  # behind S
    share: Array  # of S in the metric; NaN if the metric is S, in S's units
    is_bought: Array  # the basis is more than the diagonal of S
    has_matrix: Array
    passes: Array  # made by the measurement under way; 0 once it is complete
    probed: Array  # the sum of its squared products
    blunt: Array  # S over H, in the units of the loss, once a kink has been met; else zero
    gauged: Array  # the stage in which that was last measured

    @staticmethod
    def unknown(x: Array, fits_matrix: bool) -> Geometry:
        ones, zeros, zero = xp.ones_like(x), xp.zeros_like(x), xp.zeros((), x.dtype)
        no, none = xp.asarray(False), xp.zeros((), xp.int32)
        basis = Basis.diagonal(ones, fits_matrix)
        return Geometry(
            basis, ones, zeros, zeros, zero, zero + xp.nan, no, no, none, zeros, zero, none
        )

    @property
    def fits_matrix(self) -> bool:
        return self.basis.axes.ndim == 2

    @property
    def is_calibrated(self) -> Array:
        return ~xp.isnan(self.share)

    @property
    def is_kinked(self) -> Array:
        return self.blunt > 0

    def damping(self, samples: Array) -> Array:
        """For the next measurement: no gradient may weigh more than one parameter's worth.

        Far from the minimum a few rows can make up all of S, in just the directions that a step
        must take. Damping them also makes the score larger, so stopping stays safe.
        """
        # With more parameters than samples an ordinary gradient weighs that much, so allow more.
        most = xp.maximum(samples, 4 * self.squares.size) * self.squares
        return xp.where(self.squares > 0, 1 / most, 0)

    def scanned(self, answer: Answer, grad: Array, n: Array, starts_over: Array) -> Geometry:
        """Take in the squares. The last ones set the damping, so they must become steady."""
        # A rare category may be missing from the subsample. One row would give it this much.
        unseen = xp.where(answer.squares == 0, n * grad**2, 0)
        if answer.query.feels is not None:  # or no sample may be past its kink just now
            unseen = xp.where(answer.squares == 0, xp.maximum(unseen, self.squares), 0)
        new, old = answer.squares + unseen, self.squares
        is_steady = ((new <= 3 * old) & (old <= 3 * new)).all() | (self.passes >= _RESCANS)
        is_steady = is_steady | (answer.query.damping is None)
        scanned = self._replace(
            squares=new,
            unseen=unseen,
            samples=answer.query.stop.approx(new.dtype),
            passes=xp.where(is_steady, 0, self.passes + 1),
        )

        def by_squares() -> Geometry:
            is_known = (new > 0) & xp.isfinite(new)
            largest = xp.where(is_known.any(), xp.where(is_known, new, 0).max(), 1)
            entries = _smoothed(xp.where(is_known, new, largest))
            basis, noise = Basis.diagonal(xp.sqrt(entries), self.fits_matrix), new / entries
            return scanned._replace(basis=basis, noise=noise, share=xp.nan * self.share)

        def kept() -> Geometry:
            noise = xp.where(self.has_matrix, self.noise, new / self.basis.scales() ** 2)
            return scanned._replace(noise=noise)

        # A matrix is bought afresh from the diagonal; a diagonal is improved from the last one.
        return xp.cond(~self.is_bought | starts_over, by_squares, kept)

    def across_kinks(self, answer: Answer, stage: Array) -> Geometry:
        """Correct `blunt` by secants. A step crosses too few kinks to show their density."""
        assert answer.query.directions is not None
        curvature = xp.sum(answer.query.directions * answer.products) / 2
        ratio = xp.nan_to_num(xp.abs(curvature) * self.blunt / self.noise.sum(), nan=30)
        # Secants that are too wide cross every kink, and hide how much too wide they are.
        most = 30 ** (1 / xp.maximum(self.passes, 1).astype(ratio.dtype))
        factor = 1 / xp.clip(ratio * xp.maximum(ratio / 1.5, 1) ** 2, 1 / most, most)
        is_settled = ((ratio > 0.4) & (ratio < 1.8)) | (self.passes >= _RESCANS)
        return self._replace(
            blunt=self.blunt * factor,
            gauged=xp.where(is_settled, stage, self.gauged),
            passes=xp.where(is_settled, 1, self.passes + 1),
        )

    def scale(self) -> Array:
        """Of the basis's inverse Hessian, among kinks."""
        return self.blunt / self.noise.mean()

    def is_overfitted(self, held_out: Array) -> Array:
        """From the squares of fresh gradients: an interpolated sample's own are all but zero."""
        gaps = xp.log(held_out / (self.squares - self.unseen))
        return ~(xp.nanmean(xp.clip(gaps, -10, 10)) < xp.log(_OVERFITTED))

    def ask_products(self, query: Query, is_wanted: Array, free: Array, seed: Array) -> Query:
        random = signs(seed * PROBES + self.passes, (2, free.size), query.x.dtype)
        directions = xp.where(free, self.basis.step(random), 0)
        return query._replace(products=is_wanted, directions=directions)

    def span(self) -> Array:
        """For secants along those directions; zero if no kink has been met."""
        return SECANT * self.blunt / xp.sqrt(self.noise.sum())

    def by_matrices(
        self, answer: Answer, free: Array, rebuilds: Array, n: Array, may_shrink: bool, eps: float
    ) -> Geometry:
        """Take in S, and a new metric if it `rebuilds`. `n` is the stage's number of samples."""
        moments, basis, d = Moments.of(answer), self.basis, free.size
        is_curved = ~has_no_curvature(answer) & free
        moments = moments.pinned(basis, ~is_curved, self.squares)
        # Among kinks, as in a tail risk, few samples may have much of a gradient.
        ridge = xp.minimum(_PER_PARAMETER * d / moments.scatter_samples, 1) ** 2
        added = xp.where(free, self.unseen, self.squares)
        added = basis.express(added + xp.where(self.is_kinked, ridge * self.squares, 0))
        moments = moments._replace(scatter=moments.scatter + added)
        noise, has_all = moments.noise(), moments.hessian_samples >= moments.scatter_samples
        is_usable = is_curved.any() & xp.isfinite(moments.hessians).all()

        def plainly() -> tuple[Array, Array]:
            metric = xp.where(is_usable, moments.hessian, noise)
            share = xp.where(is_usable, 0, xp.nan).astype(noise.dtype)
            return xp.choose(rebuilds, (metric, share), (xp.eye(d, dtype=noise.dtype), self.share))

        shrinks = is_usable & ~has_all & may_shrink
        metric, share = (
            xp.cond(shrinks, lambda: moments.metric(n)[:2], plainly) if may_shrink else plainly()
        )
        # Only a coordinate that no sample has touched is left with nothing on the diagonal.
        metric = metric + xp.diag((metric == 0).all(axis=0).astype(metric.dtype))
        is_first = rebuilds & (self.passes == 0)
        found = diagonalise(basis, metric, noise, self.squares, is_first, eps)
        is_sound = xp.isfinite(found.basis.axes).all() & xp.isfinite(metric).all()
        goes_on = is_sound & ~found.is_resolved & ~shrinks & (self.passes < REFINEMENTS)
        return self._replace(
            basis=xp.choose(is_sound, found.basis, basis),
            noise=xp.where(xp.isfinite(noise).all() & is_sound, found.noise, xp.nan),
            share=xp.where(is_sound, share, self.share),
            is_bought=xp.asarray(True),
            has_matrix=xp.asarray(True),
            passes=xp.where(goes_on, self.passes + 1, 0),
        )

    def by_products(self, answer: Answer, is_rough: Array) -> Geometry:
        """Scale each axis by its row of H, whose length stays positive where H is indefinite."""
        probed = self.probed + xp.sum(self.basis.slopes(answer.products) ** 2, axis=0)

        def finish() -> Geometry:
            lengths = xp.log(probed / PROBES) / 2
            is_known = xp.isfinite(lengths)
            typical = xp.where(is_known, lengths, 0).sum() / xp.maximum(is_known.sum(), 1).astype(
                lengths.dtype
            )
            entries = self.basis.scales() ** 2 * xp.exp(xp.where(is_known, lengths, typical))
            # On a handful, a coordinate may be flat only for the moment.
            floor = xp.where(is_rough, xp.exp(xp.log(entries).mean()), 0)
            entries = _smoothed(xp.maximum(entries, floor))
            return self._replace(
                basis=Basis.diagonal(xp.sqrt(entries), self.fits_matrix),
                noise=self.squares / entries,
                share=xp.where(is_known.any(), 1, self.share),
                is_bought=is_known.any() | self.is_bought,
                passes=0 * self.passes,
                probed=xp.zeros_like(probed),
            )

        under_way = self._replace(passes=self.passes + 1, probed=probed)
        return xp.cond(2 * under_way.passes >= PROBES, finish, lambda: under_way)


def _smoothed(entries: Array) -> Array:
    """Shrink toward their common level the differences that chance could have made.

    On columns that are already of one size, a noisy diagonal is worse than none.
    """
    logs = xp.log(entries)
    gaps = logs - logs.mean()
    kept = xp.maximum(1 - _CHANCE**2 / xp.mean(xp.minimum(gaps**2, 1)), 0)
    return xp.exp(logs - xp.where(xp.abs(gaps) < 3 * _CHANCE, (1 - kept) * gaps, 0))
