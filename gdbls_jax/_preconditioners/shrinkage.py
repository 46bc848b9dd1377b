"""Sample estimates of H and S, and the shrinkage of the first toward the second.

S costs no budget, since its gradients are paid for. It has the geometry of the data, and for a
likelihood it equals H. A sample's Hessian costs d products, so under a budget they are few and
their mean is noisy. The preconditioner is then

    M = (1 - w) H + w c S,    with c = trace(S^-1 H) / d,

and w chosen by two-fold cross-validation under Stein's loss. This is linear shrinkage as in Ledoit
and Wolf (2004), with S as the target.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.box import Face
from gdbls_jax._core.linalg import cholesky
from gdbls_jax._objective.query import Answer
from gdbls_jax._preconditioners.basis import Basis

_WEIGHTS = (0.0, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)


class SampleMatrices(NamedTuple):
    """Means along the axes of a basis, and the numbers of samples behind them."""

    moment: Array  # S
    moment_samples: Array
    hessians: Array  # H, over each of two halves of the samples
    hessian_samples: Array

    @staticmethod
    def of(answer: Answer, has_hessians: bool = True) -> SampleMatrices:
        axes, moment, n = answer.query.axes, answer.second_moment, answer.samples
        if not has_hessians:
            return SampleMatrices(moment, n, xp.zeros((2, *moment.shape), n.dtype), 0 * n)
        hessians = Basis(axes, axes).slopes(answer.hessian_times_axes)
        return SampleMatrices(moment, n, hessians, answer.hessian_samples)

    @property
    def hessian(self) -> Array:
        return (self.hessians[0] + self.hessians[1]) / 2

    def with_curvature_across(self, basis: Basis, face: Face, squares: Array) -> SampleMatrices:
        """Fill in H across a face, which leaves out what is held or has no curvature.

        It is made proportional to `squares`, so that the matrix can be factorised whatever the
        units.
        """
        squares, noise = xp.where(squares > 0, squares, 1), xp.trace(self.moment)
        if face.normals is not None:  # the gradients may lie wholly across the rows
            noise = xp.sum(squares @ basis.restricted(face) ** 2)
        level = xp.abs(xp.diag(self.hessian)).sum() / noise
        fill = basis.across(face, xp.where(xp.isfinite(level) & (level > 0), level, 1) * squares)
        return self._replace(hessians=self.hessians + fill)

    def pooled(self, fresh: SampleMatrices) -> SampleMatrices:
        return SampleMatrices(*_pool(*self[:2], *fresh[:2]), *_pool(*self[2:], *fresh[2:]))

    def regular_moment(self) -> Array:
        """S, plus its diagonal if it has too few samples to see every direction."""
        is_full_rank = self.moment_samples >= 2 * len(self.moment)
        return self.moment + xp.where(is_full_rank, 0, xp.diag(xp.diag(self.moment)))

    def shrunk(self, population: Any) -> tuple[Array, Array, Array]:
        """M, w and c, for the Hessian of so many samples. If H is of no use, M is S and w NaN."""
        moment = self.regular_moment()
        root, factors = cholesky(moment)
        halves = xp.map(
            lambda half: xp.solve_lower(root, xp.solve_lower(root, half.T).T),
            self.hessians * factors[:, None] * factors,
        )
        ratio = xp.trace(halves[0] + halves[1]) / 2 / xp.sum(factors > 0).astype(moment.dtype)
        weight = _cross_validate(halves / ratio + xp.diag(factors == 0).astype(moment.dtype))
        # Both halves together have half the variance, and none if they are the whole population.
        variance = weight * xp.maximum(1 - self.hessian_samples / population, 0) / 2
        weight = xp.where(variance > 0, variance / (variance + 1 - weight), 0)
        mixed = (1 - weight) * self.hessian + weight * ratio * moment
        mixed = mixed + xp.diag(xp.where(xp.diag(mixed) == 0, ratio * xp.diag(moment), 0))
        is_usable = (self.hessian_samples > 0) & xp.isfinite(cholesky(mixed)[0]).all()
        is_usable = is_usable & (xp.diag(mixed).max() > 0)
        return xp.where(is_usable, mixed, moment), xp.where(is_usable, weight, xp.nan), ratio


def _pool(old: Array, old_count: Array, new: Array, new_count: Array) -> tuple[Array, Array]:
    count = old_count + new_count
    return xp.where(new_count > 0, old + new_count / count * (new - old), old), count


def _cross_validate(halves: Array) -> Array:
    """The shrinkage toward I with which each half best predicts the other, by Stein's loss."""
    weights = xp.array(_WEIGHTS, halves.dtype)
    values, vectors = xp.map(xp.eigh, xp.where(xp.isfinite(halves), halves, 0))
    held_out = xp.sum(vectors * (halves[::-1] @ vectors), axis=1).ravel()
    values = values.ravel()
    shrunk = (1 - weights[:, None]) * values + weights[:, None]
    losses = xp.sum(xp.abs(held_out) / shrunk + xp.log(shrunk), axis=1)
    return weights[xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))]


def has_no_curvature(answer: Answer) -> Array:
    """The coordinates on which the sample Hessians are exactly zero."""
    return (answer.hessian_times_axes == 0).all(axis=(0, 1))
