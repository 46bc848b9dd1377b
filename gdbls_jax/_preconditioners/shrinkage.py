"""Sample estimates of H and S, and the shrinkage of the first toward a simpler model.

A sample's Hessian costs d products, so under a budget they are few and their mean is noisy. The
preconditioner is then

    M = (1 - w) H + w T,

where T is the model of H that `secants` has fitted, and w is chosen by two-fold cross-validation
under Stein's loss. This is linear shrinkage as in Ledoit and Wolf (2004).
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.linalg import cholesky
from gdbls_jax._objective.query import Answer
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.secants import WIDTH, Spread

_HALVINGS = 16  # The weights that are tried are 1, 1/2, 1/4 and so on, and 1 less each of those.


class SampleMatrices(NamedTuple):
    """Means along the axes of a basis, and the numbers of samples behind them."""

    moment: Array  # This is S.
    moment_samples: Array
    hessians: Array  # These are H over each of two halves of the samples.
    hessian_samples: Array

    @staticmethod
    def of(answer: Answer, has_hessians: bool = True) -> SampleMatrices:
        axes, moment, n = answer.query.axes, answer.second_moment, answer.samples
        if not has_hessians:
            return SampleMatrices(moment, n, xp.zeros((2, *moment.shape), n.dtype), 0 * n)
        hessians = Basis(axes, axes).slopes(answer.hessian_times_axes)
        return SampleMatrices(moment, n, (hessians + hessians.mT) / 2, answer.hessian_samples)

    @property
    def hessian(self) -> Array:
        return (self.hessians[0] + self.hessians[1]) / 2

    def with_curvature_across(self, basis: Basis, face: Face, squares: Array) -> SampleMatrices:
        """Fill in H across a face, which leaves out what is held or has no curvature.

        It is made proportional to `squares`, so that the matrix can be factorised whatever the
        units.
        """
        squares, noise = xp.where(squares > 0, squares, 1), xp.trace(self.moment)
        if face.normals is not None:  # The gradients may lie wholly across the rows.
            noise = xp.sum(squares @ basis.restricted(face) ** 2)
        level = xp.abs(xp.diag(self.hessian)).sum() / noise
        fill = basis.across(face, xp.where(xp.isfinite(level) & (level > 0), level, 1) * squares)
        return self._replace(hessians=self.hessians + fill)

    def completed(self, basis: Basis, axes: Array, hessian: Array, moment: Array) -> SampleMatrices:
        """These were measured along `axes`, the basis on a face. The rest is from the two given."""
        along = basis.dual.T @ axes
        hessian, moment = (known - along.T @ known @ along for known in (hessian, moment))
        return self._replace(moment=self.moment + moment, hessians=self.hessians + hessian)

    def pooled(self, fresh: SampleMatrices) -> SampleMatrices:
        return SampleMatrices(*_pool(*self[:2], *fresh[:2]), *_pool(*self[2:], *fresh[2:]))

    def regular_moment(self, carriers: Array | float) -> Array:
        """S, with a ridge if too few of its samples carry the gradient to show every direction."""
        scarcity = xp.minimum(2 * len(self.moment) / (self.moment_samples * carriers), 1)
        return self.moment + scarcity**2 * xp.diag(xp.diag(self.moment))

    def shrunk(self, target: Array, spread: Spread) -> tuple[Array, Array]:
        """M and w. If the Hessians are of no use, M is the target."""
        root, factors = cholesky(target)
        halves = xp.map(
            lambda half: xp.solve_lower(root, xp.solve_lower(root, half.T).T),
            self.hessians * factors[:, None] * factors,
        )
        weight, gap = _cross_validate(halves + xp.diag(factors == 0).astype(target.dtype))
        # Both halves may have missed every bend along some axis, and agree that it is flat. So w is
        # no less than their disagreement, unless many samples cross a bend along every axis.
        crossings = WIDTH * spread.carriers.min() * self.hessian_samples / 2
        weight = xp.maximum(weight, xp.fmin(gap, 1 / (1 + crossings)))
        mixed = (1 - weight) * self.hessian + weight * target
        mixed = mixed + xp.diag(xp.where(xp.diag(mixed) == 0, xp.diag(target), 0))
        is_usable = (self.hessian_samples > 0) & xp.isfinite(cholesky(mixed)[0]).all()
        return xp.where(is_usable, mixed, target), xp.where(is_usable, weight, 1)


def _pool(old: Array, old_count: Array, new: Array, new_count: Array) -> tuple[Array, Array]:
    count = old_count + new_count
    return xp.where(new_count > 0, old + new_count / count * (new - old), old), count


def _cross_validate(halves: Array) -> tuple[Array, Array]:
    """The shrinkage toward I with which each half best predicts the other, by Stein's loss.

    Also their largest relative disagreement along an eigenvector. It is 1 if both are flat there.
    """
    powers = 0.5 ** xp.arange(_HALVINGS, dtype=halves.dtype)
    weights = xp.concatenate([powers, 1 - powers])
    values, vectors = xp.map(xp.eigh, xp.where(xp.isfinite(halves), halves, 0))
    held_out = xp.sum(vectors * (halves[::-1] @ vectors), axis=1).ravel()
    values = values.ravel()
    shrunk = (1 - weights[:, None]) * values + weights[:, None]
    losses = xp.sum(xp.abs(held_out) / shrunk + xp.log(shrunk), axis=1)
    sums = xp.abs(held_out + values)
    gap = xp.where(sums > powers[-1], xp.abs(held_out - values) / sums, 1).max()
    return weights[xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))], gap


def has_no_curvature(answer: Answer) -> Array:
    """The coordinates on which the sample Hessians are exactly zero."""
    return (answer.hessian_times_axes == 0).all(axis=(0, 1))
