"""Streaming's preconditioner M, which starts from the pilot's and is updated from each block.

`Dense` is the shrinkage estimate (1 - w) H + w c S. S takes in each block before the step is made,
so an outlying gradient shortens its own step. The multiple c comes from Hessian-vector products,
which cost d times less than Hessians.

`Diagonal` serves where no matrix is affordable. It tracks the row norms of H. Since it misses the
correlations, its products also run the power method, which gives the longest stable step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, update_if, xp
from gdbls_jax._core.box import Box
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.linalg import cholesky
from gdbls_jax._objective.query import Answer, Point
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.batch import DIFFERENCE_WIDTH, Preconditioner
from gdbls_jax._preconditioners.shrinkage import SampleMatrices

_PRIOR_SAMPLES = 16  # what the pilot's value of c is worth, against products
_PRIOR_DIFFERENCES = 128  # and the last M against differences, few of which cross a kink
_RANDOM, _STIFFEST, _DRIFT = range(3)  # the directions along which a diagonal takes products
_RATE = 0.2  # of the moving averages of those products


class Dense(NamedTuple):
    """Every matrix here is along `basis`, which is the pilot's last one made triangular."""

    basis: Basis
    means: SampleMatrices
    hessian_part: Array  # (1 - w) H
    shrinkage: Array  # w
    # Two estimates of c, each as sums of v'Hv and of v'Sv on the same samples so that chance
    # cancels: from products, and from the change of the gradient between the points visited.
    by_products: Array
    by_secants: Array
    noise: Array  # about the trace of M^-1 S
    clipping: Array  # for the next block's part in S
    matrix: Array  # M
    factor: tuple[Array, Array]  # Cholesky's
    directions: Array  # for the next products
    has_own_scale: Any  # per coordinate, for a loss that can have kinks; see `batch`

    @staticmethod
    def of(pilot: Preconditioner, scale: Array) -> Dense:
        """From a preconditioner for which `scale` B B' is near H^-1."""
        # Where eigenvalues tie, rounding has rotated the axes at will, and the directions would
        # follow. The QR decomposition undoes any rotation.
        rotation, triangle = xp.qr(pilot.basis.axes.T)
        rotation = xp.where(xp.diag(triangle) < 0, -rotation, rotation)
        axes, dual = pilot.basis.axes @ rotation, pilot.basis.dual @ rotation
        basis, noise = Basis(axes * scale**0.5, dual / scale**0.5), pilot.noise * scale
        d, ones = noise.size, xp.ones_like(noise)
        eye, none = xp.eye(d, dtype=noise.dtype), xp.zeros((2, d, d), noise.dtype)
        shrinkage = xp.where(pilot.is_calibrated, pilot.shrinkage, 1)
        has_own_scale = None if pilot.relative_ratios is None else pilot.relative_ratios > 1
        if has_own_scale is not None:  # the pilot's basis then knows what S does not
            shrinkage = xp.where(has_own_scale.any(), 0, shrinkage)
        prior = _PRIOR_SAMPLES * xp.stack([ones[0], noise.mean()])
        return Dense(
            basis=basis,
            means=SampleMatrices(rotation.T * noise @ rotation, pilot.samples, none, 0 * scale),
            hessian_part=(1 - shrinkage) * eye,
            shrinkage=shrinkage,
            by_products=prior,
            by_secants=prior,
            noise=noise.sum(),
            clipping=pilot.clipping(pilot.samples),
            matrix=eye,
            factor=(eye, ones),
            directions=basis.step(_unit_signs(ones, 0)),
            has_own_scale=has_own_scale,
        )

    def solve(self, grad: Array) -> Array:
        """M^-1 g."""
        root, factors = self.factor
        return self.basis.step(factors * xp.cho_solve(root, factors * self.basis.slopes(grad)))

    def times(self, step: Array) -> Array:
        """M s."""
        return self.basis.transposed().step(self.matrix @ self.basis.coordinates(step))

    def newton_point(self, x: Array, grad: Array, solved: Array, box: Box) -> Array:
        """The feasible minimiser of the quadratic model at x. `solved` is M^-1 grad."""
        target, dual = x - solved, self.basis.dual
        if box.lower is None:
            return target
        return xp.cond(
            box.contains(target),
            lambda: target,
            lambda: box.newton_point(x, grad, dual @ self.matrix @ dual.T),
        )

    def difference_widths(self) -> Array:
        """Along each axis, among kinks."""
        return DIFFERENCE_WIDTH * xp.sqrt(xp.diag(self.means.moment)) / xp.diag(self.matrix)

    def updated(self, answer: Answer, mean: Point, has_hessians: bool, has_products: bool) -> Dense:
        """After a block. `mean` holds the averages of the points and gradients before it."""
        query: Any = answer.query
        fresh, dtype = SampleMatrices.of(answer, has_hessians), query.x.dtype
        size = xp.where(xp.isfinite(fresh.moment).all(), fresh.moment_samples, 0)
        hessians = xp.where(xp.isfinite(fresh.hessians).all(), fresh.hessian_samples, 0)
        fresh = fresh._replace(moment_samples=size, hessian_samples=hessians)
        # Early gradients were taken far from here, so they fade.
        decay = (query.start.approx(dtype) / query.stop.approx(dtype)) ** 2
        means = self.means._replace(moment_samples=self.means.moment_samples * decay).pooled(fresh)
        after = either(
            has_hessians and hessians > 0,
            lambda dense: dense._shrunk(query.curvature.widths),
            lambda same: same,
            self._replace(means=means),
        )
        if has_products:
            by_products = decay * after.by_products + size * self._products(answer, fresh.moment)
            by_secants = decay * after.by_secants + size * self._secant(answer.point, mean, means)
            after = after._replace(by_products=by_products, by_secants=by_secants)
        after = after._factorised(query.stop.words[1], has_products)
        return xp.select(xp.isfinite(after.directions).all(), after, self)

    def _shrunk(self, widths: Array | None) -> Dense:
        """With as much of the Hessians as cross-validation supports. They also measure c."""
        means = self.means
        matrix, weight, ratio = means.shrunk(xp.inf)
        sums = means.hessian_samples * xp.stack([xp.ones_like(ratio), 1 / ratio])
        after = self._replace(
            hessian_part=matrix - weight * ratio * means.regular_moment(),
            shrinkage=weight,
            by_products=self.by_products / 2 + xp.where(ratio > 0, sums, 0),
        )
        if widths is not None:
            # Differences on few samples may cross no kink along an axis, and so show no curvature.
            kept = (
                _PRIOR_DIFFERENCES
                / (_PRIOR_DIFFERENCES + means.hessian_samples)
                * (widths[0, 0] > 0)
            )
            after = after._replace(
                hessian_part=kept * self.matrix + (1 - kept) * after.hessian_part,
                shrinkage=(1 - kept) * weight,
            )
        return xp.select(xp.isnan(weight), self, after)

    def _products(self, answer: Answer, moment: Array) -> Array:
        query: Any = answer.query
        along, widths = self.basis.coordinates(self.directions), query.curvature.widths
        curvature = xp.sum(self.directions * answer.hessian_times_directions)
        sums = xp.stack([curvature, xp.sum(along @ moment * along)])
        may_be_zero = widths is not None and widths[0, 0] > 0  # if it has crossed no kink
        counts = query.wants_curvature & ~query.wants_hessian & xp.isfinite(sums).all()
        # M predicts a curvature of 2. No block may count for many times that.
        sums = xp.abs(sums) / xp.maximum(2, xp.abs(curvature) / 2)
        return xp.where(counts & ((curvature != 0) | may_be_zero), sums, 0)

    def _secant(self, found: Point, mean: Point, means: SampleMatrices) -> Array:
        """Where the loss flattens out, the Hessian alone would allow ever longer steps."""
        gap = found.x - mean.x
        along = self.basis.coordinates(gap)
        sums = xp.stack([(found.grad - mean.grad) @ gap, along @ means.moment @ along])
        sums = sums / xp.maximum(along @ self.matrix @ along, xp.abs(sums[0]) / 8)
        return xp.where(xp.isfinite(sums).all(), sums, 0)

    def _factorised(self, seed: Array, has_secants: bool) -> Dense:
        moment, dual, d = self.means.regular_moment(), self.basis.dual, len(self.matrix)
        ratio = self.by_products[0] / self.by_products[1]
        if has_secants:
            ratio = xp.fmax(ratio, 0.7 * self.by_secants[0] / self.by_secants[1])
        matrix = self.hessian_part + self.shrinkage * ratio * moment
        if self.has_own_scale is not None:
            # Their kinks are their own, and chance links would pass their large errors to others.
            is_link = (self.has_own_scale[:, None] | self.has_own_scale) & ~xp.eye(d, dtype=bool)
            links = xp.where(is_link, dual @ matrix @ dual.T, 0)
            matrix = matrix - self.basis.axes.T @ links @ self.basis.axes
        # Along a direction in which nothing changes, rounding must not be magnified into steps.
        matrix = matrix + 1e-6 * xp.diag(matrix).mean() * xp.eye(d, dtype=matrix.dtype)
        root, factors = cholesky(matrix)
        random = xp.solve_lower(root, _unit_signs(factors, seed).T, trans=1).T * factors
        squares = xp.sum(dual @ moment * dual, axis=1)
        most = xp.maximum(self.means.moment_samples / 2, 2 * d) * squares
        return self._replace(
            clipping=xp.where(squares > 0, 1 / most, 0),
            noise=d * xp.sum(random @ moment * random) / 2,  # Hutchinson's estimate of a trace
            matrix=matrix,
            factor=(root, factors),
            directions=self.basis.step(random),
        )


class Diagonal(NamedTuple):
    scales: Array  # the roots of M
    # Moving averages for each kind of direction v, with v'Mv = 1: of v'Hv, and of |Hv|^2 in the
    # norm of M^-1. The second includes the noise of one block's Hessian.
    curvatures: Array
    squared_norms: Array
    updates: Array
    stiffest: Array  # the power method's vector
    allows_momentum: Array  # a few samples have the curvature of all

    @staticmethod
    def of(scales: Array, allows_momentum: Array) -> Diagonal:
        ones = xp.ones(3, scales.dtype)
        # Not all equal: a loss that depends only on differences has no curvature that way.
        stiffest = _unit(xp.linspace(1, 2, scales.size, dtype=scales.dtype))
        return Diagonal(scales, ones, ones, xp.int32(0), stiffest, allows_momentum)

    @property
    def mean_curvature(self) -> Array:
        """The mean eigenvalue of M^-1 H."""
        return self.curvatures[_RANDOM]

    def solve(self, grad: Array) -> Array:
        return grad / self.scales**2

    def times(self, drift: Array) -> Array:
        """About H times the estimate's recent movement, which is often in flat directions."""
        return self.curvatures[_DRIFT] * self.scales**2 * drift

    def stable_step(self) -> Array:
        """A quarter of 2 v'Hv / |Hv|^2, the step at which a block's Hessian makes errors grow."""
        limits = self.curvatures / self.squared_norms
        return 0.5 * xp.minimum(limits[_RANDOM], limits[_STIFFEST])

    def momentum(self) -> Array:
        """It gives typical directions the step that the stiffest one denies them.

        Where it is the noise of the Hessians that limits the step, momentum would be unstable.
        """
        momentum = xp.clip(1 - 4 * self.stable_step() * self.mean_curvature, 0, 0.98)
        return xp.where(self.allows_momentum, momentum, 0)

    def next_directions(self, drift: Array) -> Array:
        """A random one, and in turns the other two kinds."""
        random = signs(self.updates, drift.shape, drift.dtype) / drift.size**0.5
        other = xp.where(self._next_kind() == _DRIFT, _unit(drift * self.scales), self.stiffest)
        return xp.stack([random, xp.where(xp.isfinite(other).all(), other, random)]) / self.scales

    def updated(self, answer: Answer) -> Diagonal:
        directions = answer.query.curvature.directions  # type: ignore[union-attr]
        products = answer.hessian_times_directions / self.scales
        curvatures = xp.abs(xp.sum(directions * answer.hessian_times_directions, axis=1))
        squared_norms = xp.sum(products**2, axis=1)
        # Each scale moves toward the norm of its row of H, and their geometric mean stays.
        logs = xp.log(xp.where(products[0] == 0, xp.nan, products[0] ** 2))
        ratios = xp.exp(logs - xp.nanmean(logs) - 1.27)  # -1.27 is the mean log of a chi-square
        changes = xp.log1p(_RATE * (ratios - 1)) / 4
        factors = xp.exp(xp.nan_to_num(changes - xp.nanmean(changes), posinf=0, neginf=0))

        kinds, is_first = xp.arange(3, dtype=xp.int32), self.updates < 2
        is_measured = (kinds == _RANDOM) | (kinds == self._next_kind())
        # The drift changes its direction, and the first products have nothing to correct.
        rate = xp.where(is_first, 1, xp.where(kinds == _DRIFT, 0.5, _RATE)).astype(logs.dtype)

        def averaged(old: Array, pair: Array) -> Array:
            new = xp.where(kinds == _RANDOM, pair[0], pair[1])
            return xp.where(is_measured, old + rate * (new - old), old)

        after = self._replace(
            scales=self.scales * factors,
            curvatures=averaged(xp.where(is_first, curvatures[0], self.curvatures), curvatures),
            squared_norms=averaged(self.squared_norms, squared_norms),
            stiffest=xp.where(self._next_kind() == _STIFFEST, _unit(products[1]), self.stiffest),
        )
        is_usable = (xp.isfinite(squared_norms) & (squared_norms > 0)).all()
        return xp.select(is_usable, after, self)._replace(updates=self.updates + 1)

    def _next_kind(self) -> Array:
        return xp.where((self.updates > 4) & (self.updates & 1 == 0), _DRIFT, _STIFFEST)


class OnlinePreconditioner(NamedTuple):
    """One of the two. A kind that the budget rules out is None, and is not compiled."""

    is_dense: Array
    dense: Any
    diagonal: Any

    def apply(self, to_dense: Callable, to_diagonal: Callable | None = None) -> Any:
        """To the kind in use. One function may serve both."""
        to_diagonal = to_diagonal or to_dense
        if self.dense is None or self.diagonal is None:
            return to_diagonal(self.diagonal) if self.dense is None else to_dense(self.dense)
        return xp.cond(
            self.is_dense, lambda: to_dense(self.dense), lambda: to_diagonal(self.diagonal)
        )

    def pick(self, of_dense: Callable, of_diagonal: Callable) -> Any:
        """`apply` for cheap functions, which are quicker to compile without a branch."""
        if self.dense is None or self.diagonal is None:
            return self.apply(of_dense, of_diagonal)
        return xp.select(self.is_dense, of_dense(self.dense), of_diagonal(self.diagonal))

    @property
    def scales(self) -> Array:
        """About the roots of M's diagonal."""
        return self.pick(lambda dense: dense.basis.scales(), lambda diagonal: diagonal.scales)

    def updated(self, answer: Answer, mean: Point, has_hessians: bool) -> OnlinePreconditioner:
        """`has_hessians` says whether any block may bring them."""
        dense, diagonal = self.dense, self.diagonal
        parts = answer, mean, has_hessians, diagonal is not None
        if dense is not None:
            is_due = diagonal is None or self.is_dense
            dense = update_if(is_due, lambda old: old.updated(*parts), dense)
        if diagonal is not None:
            is_due = dense is None or ~self.is_dense
            diagonal = update_if(is_due, lambda old: old.updated(answer), diagonal)
        return self._replace(dense=dense, diagonal=diagonal)


def _unit(vector: Array) -> Array:
    return vector / xp.norm(vector)


def _unit_signs(like: Array, seed: Array | int) -> Array:
    return signs(seed, (2, like.size), like.dtype) / like.size**0.5
