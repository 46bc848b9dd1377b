"""Streaming's preconditioner M, which starts from the pilot's and is updated from each block.

`Dense` is the shrinkage estimate (1 - w) H + w T, where T is the model of `secants`. S takes in
each block before the step is made, so an outlying gradient shortens its own step. T is corrected by
central differences on a few samples, and by the gradients of the blocks themselves, which cost
nothing: a step that overshoots raises the curvature before the next one is taken. The same secants
test the sample Hessians, which are dropped if they fail.

`Diagonal` serves where no matrix is affordable. It tracks the row norms of H. Since it misses the
correlations, its products also run the power method, which gives the longest stable step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from gdbls_jax._core.backend import either, update_if, xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.linalg import cholesky
from gdbls_jax._objective.query import Answer, Point
from gdbls_jax._objective.tolerances import CHANCE
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.batch import Preconditioner
from gdbls_jax._preconditioners.secants import SecantModel, Spread, central_secants
from gdbls_jax._preconditioners.shrinkage import SampleMatrices

_LEAST_INFORMATION = 8.0  # With less, the model of H would follow the noise of single blocks.
_MOST_CHANGE = 3.0  # One block changes that model by no larger a factor, whatever its outliers.
_FLAT = 1e-6  # Without this share of its mean added to M, rounding would be magnified into steps.
_KINDS = _RANDOM, _STIFFEST, _DRIFT = range(3)  # A diagonal takes products along these directions.
_RATE = 0.2  # With a higher rate, the moving averages of those products would follow their noise.
_MEAN_LOG = -1.27  # This is the mean logarithm of a squared normal number.
# Momentum aims for typical directions to move by this share of their distance in a step. With more
# of either, it would oscillate.
_AIM, _MOST_MOMENTUM = 1 / 4, 0.98


class Dense(NamedTuple):
    """Every matrix here is along `basis`, which is the pilot's last one made triangular."""

    basis: Basis
    means: SampleMatrices
    hessian_part: Array  # This is (1 - w) H.
    shrinkage: Array  # This is w.
    model: SecantModel
    spread: Spread
    clipping: Array  # It limits the next block's part in S.
    matrix: Array  # This is M.
    factor: tuple[Array, Array]  # This is M's Cholesky factor.
    signs: Array  # Random signs, which give the next difference for the diagonal model.
    white: Array  # A random step with s'Ss = 1, which gives the next difference for the model c S.

    @staticmethod
    def of(pilot: Preconditioner) -> Dense:
        basis, rotation = pilot.basis.triangular()
        moment, d = rotation.T * pilot.noise @ rotation, pilot.noise.size
        eye, none = xp.eye(d, dtype=moment.dtype), xp.zeros((2, d, d), moment.dtype)
        return Dense(
            basis=basis,
            means=SampleMatrices(moment, pilot.samples, none, 0 * pilot.samples),
            hessian_part=(1 - pilot.shrinkage) * eye,
            shrinkage=pilot.shrinkage,
            model=pilot.model,
            spread=pilot.spread,
            clipping=pilot.clipping(pilot.samples),
            matrix=eye,
            factor=(eye, xp.ones_like(pilot.noise)),
            signs=none[0, 0],
            white=none[0, 0],
        )

    def solve(self, grad: Array) -> Array:
        """M^-1 g."""
        root, factors = self.factor
        return self.basis.step(factors * xp.cho_solve(root, factors * self.basis.slopes(grad)))

    def times(self, step: Array) -> Array:
        """M s."""
        return self.basis.transposed().step(self.matrix @ self.basis.coordinates(step))

    def newton_point(self, x: Array, grad: Array, solved: Array, box: FeasibleSet) -> Array:
        """Toward the feasible minimiser of the quadratic model at x. `solved` is M^-1 grad.

        The step stays where the curvature was measured, which is as far as changes g by E|g|.
        """
        target, dual = x - solved, self.basis.dual
        if box.lower is not None:
            constrained = lambda _: box.newton_point(x, grad, dual @ self.matrix @ dual.T)  # noqa: E731
            target = update_if(~box.contains(target), constrained, target)
        changes = (self.matrix @ self.basis.coordinates(target - x)) ** 2
        length = xp.sum(changes / xp.diag(self.means.moment)) / self.spread.carriers.mean()
        return target + (1 - xp.fmax(length, 1) ** -0.5) * (x - target)

    def whitened(self) -> tuple[Basis, Array]:
        """A basis in which M is the identity, and the diagonal of S along it."""
        root, factors = self.factor
        change = xp.solve_lower(root, xp.diag(factors)).T
        basis = Basis(self.basis.axes @ change, self.basis.dual / factors @ root)
        return basis, xp.sum(change * (self.means.moment @ change), axis=0)

    def directions(self, face: Face) -> Array:
        return self.model.directions(self.signs, self.white, self.spread, face)

    def hessian_widths(self) -> Array:
        return self.spread.widths(xp.diag(self.means.moment)) / xp.diag(self.matrix)

    def updated(self, answer: Answer, mean: Point, has_hessians: bool, box: FeasibleSet) -> Dense:
        """After a block. `mean` holds the averages of the points and gradients before it."""
        query: Any = answer.query
        fresh, dtype = SampleMatrices.of(answer, has_hessians), query.x.dtype
        if box.lower is not None:
            modelled = self.model.matrix(self.basis, self.means.moment)
            fresh = fresh.completed(self.basis, query.axes, modelled, self.means.moment)
        size = xp.where(xp.isfinite(fresh.moment).all(), fresh.moment_samples, 0)
        hessians = xp.where(xp.isfinite(fresh.hessians).all(), fresh.hessian_samples, 0)
        fresh = fresh._replace(moment_samples=size, hessian_samples=hessians)
        # Early gradients were taken far from here, so they fade.
        decay = (query.start.approx(dtype) / query.stop.approx(dtype)) ** 2
        means = self.means._replace(moment_samples=self.means.moment_samples * decay).pooled(fresh)
        share = size / means.moment_samples
        moment = means.regular_moment(self.spread.carriers.mean())
        spread = jax.tree.map(lambda a, b: a + share * (b - a), self.spread, Spread.of(answer))

        # Two secants are the central differences, and a third leads from the means to this block.
        steps, changes = central_secants(answer, box)
        # A block with Hessians took its differences along the axes, so it has no such pair.
        changes = xp.where(answer.hessian_samples > 0, 0, changes)
        steps = xp.concatenate([steps, (query.x - mean.x)[None]])
        changes = xp.concatenate([changes, (answer.point.grad - mean.grad)[None]])
        images = self.basis.transposed().step(self.basis.coordinates(steps) @ moment)
        paired = answer.curvature_samples - answer.hessian_samples
        samples = xp.stack([paired, paired, size])[:, None]
        model = self.model.moved(self.spread, spread, decay, _LEAST_INFORMATION)
        model = model.updated(steps, changes, images, samples, spread, _MOST_CHANGE)
        target = model.matrix(self.basis, moment)

        def shrunk() -> tuple[Array, Array]:
            matrix, weight = means.shrunk(target, spread)
            return matrix - weight * target, weight

        # Hessians are kept only while the secants bear them out. New ones may then be taken.
        is_refuted = self._refutes(steps, changes, samples[:, 0]) & (hessians == 0)
        means = means._replace(hessian_samples=xp.where(is_refuted, 0, means.hessian_samples))
        known = xp.where(is_refuted, 0, self.hessian_part), xp.where(is_refuted, 1, self.shrinkage)
        part, weight = either(has_hessians and hessians > 0, shrunk, lambda: known)
        after = self._replace(means=means, hessian_part=part, shrinkage=weight, model=model)
        matrix = part + weight * target
        after = after._replace(spread=spread)._factorised(matrix, moment, query.stop)
        return xp.select(xp.isfinite(after.factor[0] + after.white).all(), after, self)

    def _factorised(self, matrix: Array, moment: Array, samples: Count) -> Dense:
        """With this M, and with the directions and the clipping for the next block."""
        d, dtype = len(matrix), matrix.dtype
        matrix = matrix + _FLAT * xp.diag(matrix).mean() * xp.eye(d, dtype=dtype)
        (root, factors), random = cholesky(moment), signs(samples.words[1], (2, d), dtype)
        white = self.basis.step(xp.solve_lower(root, random[0], trans=1) * factors) / d**0.5
        # No gradient may add more to S than about a quarter of what all the others have. The limit
        # never falls, or a long wait for a rare event would end with that event clipped away.
        most = xp.maximum(self.means.moment_samples / 2, 2 * d) * d / 2 * self.spread.squared
        most = xp.maximum(most, xp.where(self.clipping > 0, 1 / self.clipping, 0))
        return self._replace(
            clipping=xp.where(most > 0, 1 / most, 0),
            matrix=matrix,
            factor=cholesky(matrix),
            signs=random[1],
            white=white,
        )

    def _refutes(self, steps: Array, changes: Array, samples: Array) -> Array:
        """Whether a secant and the simpler model agree that M is off by a factor of two."""
        moves, observed = self.basis.coordinates(steps), xp.sum(steps * changes, axis=1)
        matrices = self.matrix, self.model.matrix(self.basis, self.means.moment), self.means.moment
        by_matrix, by_model, noise = xp.sum(moves @ xp.stack(matrices) * moves, axis=2)
        chance = CHANCE * xp.sqrt(noise / samples)
        is_low = xp.minimum(observed - chance, by_model) > 2 * by_matrix
        return (is_low | (xp.maximum(observed + chance, by_model) < by_matrix / 2)).any()


class Diagonal(NamedTuple):
    scales: Array  # These are the roots of M.
    # Moving averages for each kind of direction v, with v'Mv = 1: of v'Hv, and of |Hv|^2 in the
    # norm of M^-1. The second includes the noise of one block's Hessian.
    curvatures: Array
    squared_norms: Array
    updates: Array
    stiffest: Array  # This is the power method's vector.
    allows_momentum: Array  # True if a few samples have the curvature of all.

    @staticmethod
    def of(scales: Array, allows_momentum: Array) -> Diagonal:
        ones = xp.ones(len(_KINDS), scales.dtype)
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
        momentum = xp.clip(1 - self.stable_step() * self.mean_curvature / _AIM, 0, _MOST_MOMENTUM)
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
        ratios = xp.exp(logs - xp.nanmean(logs) + _MEAN_LOG)
        changes = xp.log1p(_RATE * (ratios - 1)) / 4  # A scale is the root of a norm.
        factors = xp.exp(xp.nan_to_num(changes - xp.nanmean(changes), posinf=0, neginf=0))

        kinds, is_first = xp.arange(len(_KINDS), dtype=xp.int32), self.updates < 2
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
        return xp.where((self.updates > 0) & (self.updates & 1 == 0), _DRIFT, _STIFFEST)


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
        if self.dense is None or self.diagonal is None or xp.is_host:
            return self.apply(of_dense, of_diagonal)
        return xp.select(self.is_dense, of_dense(self.dense), of_diagonal(self.diagonal))

    @property
    def scales(self) -> Array:
        """About the roots of M's diagonal."""
        return self.pick(lambda dense: dense.basis.scales(), lambda diagonal: diagonal.scales)

    def updated(self, *parts: Any) -> OnlinePreconditioner:
        """The arguments are those of `Dense.updated`."""
        dense, diagonal, answer = self.dense, self.diagonal, parts[0]
        if dense is not None:
            is_due = diagonal is None or self.is_dense
            dense = update_if(is_due, lambda old: old.updated(*parts), dense)
        if diagonal is not None:
            is_due = dense is None or ~self.is_dense
            diagonal = update_if(is_due, lambda old: old.updated(answer), diagonal)
        return self._replace(dense=dense, diagonal=diagonal)


def _unit(vector: Array) -> Array:
    return vector / xp.norm(vector)
