"""The Hessian H and the scatter S of the gradients, along the axes of a basis.

S is free, since those gradients are paid for. It has the geometry of the data, and for a likelihood
it is the Hessian. Under a tight budget sample Hessians are few and noisy, so they are shrunk toward
a multiple of S as far as cross-validation says.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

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
        d, zero = x.size, jnp.zeros((), x.dtype)
        return Moments(jnp.zeros((d, d), x.dtype), zero, jnp.zeros((2, d, d), x.dtype), zero)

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
        level = jnp.abs(jnp.diag(self.hessian)).sum() / jnp.trace(self.scatter)
        level = jnp.where(jnp.isfinite(level) & (level > 0), level, 1)
        fill = basis.express(jnp.where(pins, level * jnp.where(squares > 0, squares, 1), 0))
        return self._replace(hessians=self.hessians + fill)

    def pooled(self, fresh: Moments) -> Moments:
        return Moments(*_pool(*self[:2], *fresh[:2]), *_pool(*self[2:], *fresh[2:]))

    def noise(self) -> Array:
        """S, drawn toward its diagonal if it has too few samples to see every direction."""
        is_full_rank = self.scatter_samples >= 2 * len(self.scatter)
        return self.scatter + jnp.where(is_full_rank, 0, jnp.diag(jnp.diag(self.scatter)))

    def metric(self, population: Array) -> tuple[Array, Array, Array]:
        """A positive definite stand-in for H; S's share of it, or NaN if it is S; and H over S."""
        noise = self.noise()
        everything = jnp.ones(noise.shape[0], bool)
        root, factors = cholesky(noise, everything)
        halves = self.hessians * factors[:, None] * factors
        for _ in range(2):  # one solve with many right-hand sides
            halves = jax.vmap(lambda half: solve_triangular(root, half.T, lower=True))(halves)
        ratio = jnp.trace(halves.mean(axis=0)) / jnp.sum(factors > 0).astype(noise.dtype)
        share, agree = _cross_validate(halves / ratio + jnp.diag(factors == 0).astype(noise.dtype))
        # S has seen the held-out half, which flatters it. On no more samples, it adds only noise.
        share = jnp.where(agree & (self.scatter_samples <= self.hessian_samples), 0, share)
        # Both halves together have half the variance, and none if they are the whole population.
        doubt = share * jnp.maximum(1 - self.hessian_samples / population, 0) / 2
        share = jnp.where(doubt > 0, doubt / (doubt + 1 - share), 0)
        metric = (1 - share) * self.hessian + share * ratio * noise
        metric += jnp.diag(jnp.where(jnp.diag(metric) == 0, ratio * jnp.diag(noise), 0))
        is_usable = (self.hessian_samples > 0) & jnp.isfinite(cholesky(metric, everything)[0]).all()
        is_usable &= jnp.diag(metric).max() > 0
        return jnp.where(is_usable, metric, noise), jnp.where(is_usable, share, jnp.nan), ratio


def _pool(old: Array, old_count: Array, new: Array, new_count: Array) -> tuple[Array, Array]:
    count = old_count + new_count
    return jnp.where(new_count > 0, old + new_count / count * (new - old), old), count


def _cross_validate(halves: Array) -> tuple[Array, Array]:
    """The shrinkage toward I with which each half best predicts the other, by Stein's loss.

    Also whether they agree well without any.
    """
    shares = jnp.array(_SHRINKAGES, halves.dtype)
    values, vectors = lax.map(jnp.linalg.eigh, jnp.where(jnp.isfinite(halves), halves, 0))
    held_out = jnp.sum(vectors * (halves[::-1] @ vectors), axis=1)
    shrunk = (1 - shares[:, None, None]) * values + shares[:, None, None]
    losses = jnp.sum(jnp.abs(held_out) / shrunk + jnp.log(shrunk), axis=(1, 2))
    agree = (values > 0).all() & (jnp.mean(held_out / values) < _AGREEMENT)
    return shares[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))], agree


def has_no_curvature(answer: Answer) -> Array:
    """The coordinates on which the sample Hessians are exactly zero."""
    return (answer.hessians == 0).all(axis=(0, 1))
