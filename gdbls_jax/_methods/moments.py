"""The Hessian H and the scatter S of the gradients, along the axes of a basis.

S is free, since those gradients are paid for. It has the geometry of the data, and for a likelihood
it is the Hessian. Under a tight budget sample Hessians are few and noisy, so they are shrunk toward
a multiple of S as far as cross-validation says.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.blocks import cholesky
from gdbls_jax._objective.query import Answer

_SHRINKAGES = (0.0, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
SECANT = 0.3  # across kinks, a metric's secants change the slope by so much of its noise
_AGREEMENT = 1.2  # one plus a half's relative variance


class Moments(NamedTuple):
    """Means, and the numbers of samples behind them."""

    scatter: Array
    scatter_samples: Array
    hessians: Array  # over two halves of the samples
    hessian_samples: Array

    @staticmethod
    def empty(x: Array) -> Moments:
        d, zero = x.size, xp.zeros((), x.dtype)
        return Moments(xp.zeros((d, d), x.dtype), zero, xp.zeros((2, d, d), x.dtype), zero)

    @staticmethod
    def of(answer: Answer) -> Moments:
        query, dtype = answer.query, answer.query.x.dtype
        assert query.axes is not None and query.hessian_stop is not None
        hessians = Basis(query.axes, query.axes).slopes(answer.hessians)
        counts = ((stop - query.start).approx(dtype) for stop in (query.stop, query.hessian_stop))
        return Moments(answer.scatter, next(counts), hessians, next(counts))

    @property
    def hessian(self) -> Array:
        return self.hessians.mean(axis=0)

    def pinned(self, basis: Basis, pins: Array, squares: Array) -> Moments:
        """With a stand-in for H on the coordinates `pins`, in proportion to `squares`."""
        level = xp.abs(xp.diag(self.hessian)).sum() / xp.trace(self.scatter)
        level = xp.where(xp.isfinite(level) & (level > 0), level, 1)
        fill = basis.express(xp.where(pins, level * xp.where(squares > 0, squares, 1), 0))
        return self._replace(hessians=self.hessians + fill)

    def pooled(self, fresh: Moments) -> Moments:
        return Moments(*_pool(*self[:2], *fresh[:2]), *_pool(*self[2:], *fresh[2:]))

    def noise(self) -> Array:
        """S, drawn toward its diagonal if it has too few samples to see every direction."""
        is_full_rank = self.scatter_samples >= 2 * len(self.scatter)
        return self.scatter + xp.where(is_full_rank, 0, xp.diag(xp.diag(self.scatter)))

    def metric(self, population: Array) -> tuple[Array, Array, Array]:
        """A positive definite stand-in for H; S's share of it, or NaN if it is S; and H over S."""
        noise = self.noise()
        everything = xp.ones(noise.shape[0], bool)
        root, factors = cholesky(noise, everything)
        halves = xp.map(
            lambda half: xp.solve_lower(root, xp.solve_lower(root, half.T).T),
            self.hessians * factors[:, None] * factors,
        )
        ratio = xp.trace(halves.mean(axis=0)) / xp.sum(factors > 0).astype(noise.dtype)
        share, agree = _cross_validate(halves / ratio + xp.diag(factors == 0).astype(noise.dtype))
        # S has seen the held-out half, which flatters it. On no more samples, it adds only noise.
        share = xp.where(agree & (self.scatter_samples <= self.hessian_samples), 0, share)
        # Both halves together have half the variance, and none if they are the whole population.
        doubt = share * xp.maximum(1 - self.hessian_samples / population, 0) / 2
        share = xp.where(doubt > 0, doubt / (doubt + 1 - share), 0)
        metric = (1 - share) * self.hessian + share * ratio * noise
        metric = metric + xp.diag(xp.where(xp.diag(metric) == 0, ratio * xp.diag(noise), 0))
        is_usable = (self.hessian_samples > 0) & xp.isfinite(cholesky(metric, everything)[0]).all()
        is_usable = is_usable & (xp.diag(metric).max() > 0)
        return xp.where(is_usable, metric, noise), xp.where(is_usable, share, xp.nan), ratio


def _pool(old: Array, old_count: Array, new: Array, new_count: Array) -> tuple[Array, Array]:
    count = old_count + new_count
    return xp.where(new_count > 0, old + new_count / count * (new - old), old), count


def _cross_validate(halves: Array) -> tuple[Array, Array]:
    """The shrinkage toward I with which each half best predicts the other, by Stein's loss.

    Also whether they agree well without any.
    """
    shares = xp.array(_SHRINKAGES, halves.dtype)
    values, vectors = xp.map(xp.eigh, xp.where(xp.isfinite(halves), halves, 0))
    held_out = xp.sum(vectors * (halves[::-1] @ vectors), axis=1)
    shrunk = (1 - shares[:, None, None]) * values + shares[:, None, None]
    losses = xp.sum(xp.abs(held_out) / shrunk + xp.log(shrunk), axis=(1, 2))
    agree = (values > 0).all() & (xp.mean(held_out / values) < _AGREEMENT)
    return shares[xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))], agree


def has_no_curvature(answer: Answer) -> Array:
    """The coordinates on which the sample Hessians are exactly zero."""
    return (answer.hessians == 0).all(axis=(0, 1))
