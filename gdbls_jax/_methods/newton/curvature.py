"""A positive definite stand-in for the Hessian, from gradients and a few sample Hessians.

The scatter S of per-sample gradients is free, since those gradients are paid for. It has the
geometry of the data, and for a likelihood it is the Hessian. Sample Hessians are costly and
noisy, so they are shrunk toward a multiple of S as far as cross-validation says.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from gdbls_jax._core.spectrum import standardise
from gdbls_jax._objective.query import DENSE_LIMIT

_SHRINKAGES = (0.0, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
_AGREEMENT = 1.2  # one plus a half's relative variance


class Moments(NamedTuple):
    """Means, and the numbers of samples behind them."""

    scatter: Array  # its diagonal alone past DENSE_LIMIT
    scatter_samples: Array
    hessians: Any  # over two halves of the samples; None past DENSE_LIMIT
    hessian_samples: Array

    @staticmethod
    def empty(x: Array) -> Moments:
        d, zero = x.size, jnp.zeros((), x.dtype)
        if d > DENSE_LIMIT:
            return Moments(jnp.zeros_like(x), zero, None, zero)
        return Moments(jnp.zeros((d, d), x.dtype), zero, jnp.zeros((2, d, d), x.dtype), zero)

    def pooled(self, fresh: Moments) -> Moments:
        return Moments(*_pool(*self[:2], *fresh[:2]), *_pool(*self[2:], *fresh[2:]))

    def damping(self, samples: Array) -> Array:
        """For the next measurement: no gradient may weigh more than one parameter's worth.

        Far from the minimum a few rows can make up all of S, in just the directions that a step
        must take. Damping them also makes the score larger, so stopping stays safe.
        """
        entries = diagonal(self.scatter)
        # With more parameters than samples an ordinary gradient weighs that much, so allow more.
        return jnp.where(entries > 0, 1 / (jnp.maximum(samples, 4 * entries.size) * entries), 0)

    def is_full_rank(self) -> Array:
        """Whether there are samples enough to see every direction."""
        return (self.scatter.ndim == 2) & (self.scatter_samples >= 2 * self.scatter.shape[0])

    def noise(self) -> Array:
        """S, drawn toward its diagonal if it has too few samples."""
        if self.scatter.ndim == 1:
            return self.scatter
        return self.scatter + jnp.where(self.is_full_rank(), 0, jnp.diag(jnp.diag(self.scatter)))

    def spread(self, metric: Array) -> Array:
        """The standard error from one sample, as a length in a dense metric."""
        everything = jnp.ones(len(metric), bool)
        return jnp.sqrt(
            jnp.trace(jax.vmap(lambda row: solve(metric, row, everything))(self.noise()))
        )

    def metric(self, population: Array) -> tuple[Array, Array]:
        """The stand-in, and the share of S in it. The share is NaN if it is S, in S's units."""
        noise = self.noise()
        if self.hessians is None:
            return noise, jnp.full((), jnp.nan, noise.dtype)
        everything = jnp.ones(noise.shape[0], bool)
        root, factors = _cholesky(noise, everything)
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
        metric = (1 - share) * self.hessians.mean(axis=0) + share * ratio * noise
        metric += jnp.diag(jnp.where(jnp.diag(metric) == 0, ratio * jnp.diag(noise), 0))
        is_usable = (self.hessian_samples > 0) & jnp.isfinite(
            _cholesky(metric, everything)[0]
        ).all()
        is_usable &= jnp.diag(metric).max() > 0
        return jnp.where(is_usable, metric, noise), jnp.where(is_usable, share, jnp.nan)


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


def _cholesky(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Of the standardised matrix, with just enough on its diagonal to survive rounding."""
    scaled, factors = standardise(matrix, free)
    ridge = 4 * free.size**0.5 * jnp.finfo(matrix.dtype).eps
    return jnp.linalg.cholesky(scaled + jnp.diag(jnp.where(factors > 0, ridge, 1))), factors


def diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 1 else jnp.diag(matrix)


def solve(matrix: Array, vector: Array, free: Array) -> Array:
    """Apply the inverse of the free block; of its diagonal, if rounding has made it indefinite."""
    entries = diagonal(matrix)
    by_diagonal = jnp.where(free & (entries > 0), vector / entries, 0)
    if matrix.ndim == 1:
        return by_diagonal
    root, factors = _cholesky(matrix, free)
    solution = factors * cho_solve((root, True), factors * vector)
    return jnp.where(jnp.isfinite(solution).all(), solution, by_diagonal)
