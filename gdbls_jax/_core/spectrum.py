"""The inverse of a symmetric matrix, with a verdict on its rank that is free of units."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


def standardise(matrix: Array, free: Array) -> tuple[Array, Array]:
    """The free block with a unit diagonal, the identity elsewhere; and the factors that did it."""
    diagonal = jnp.abs(jnp.diag(matrix))
    factors = jnp.where(free & (diagonal > 0), diagonal**-0.5, 0)
    return jnp.where(jnp.diag(~free), 1, matrix * factors[:, None] * factors), factors


class Inverse(NamedTuple):
    matrix: Array  # zero outside the free block, and on the null space
    is_singular: Array
    is_indefinite: Array

    @staticmethod
    def of(matrix: Array, free: Array, eps: float) -> Inverse:
        scaled, factors = standardise(matrix, free)
        is_finite = jnp.isfinite(scaled).all()
        values, vectors = jnp.linalg.eigh(jnp.where(is_finite, scaled, 0))
        floor = max(8 * eps, 1e-13) * jnp.abs(values).max()
        vectors *= factors[:, None]
        return Inverse(
            vectors * jnp.where(values > floor, 1 / values, 0) @ vectors.T,
            (jnp.abs(values) <= floor).any(),
            (values < -100 * floor).any() | ~is_finite,
        )

    def sandwich(self, scatter: Array, grad: Array) -> Array:
        """H^-1 S H^-1, with S the covariance of gradients whose mean is `grad`."""
        return self.matrix @ (scatter - jnp.outer(grad, grad)) @ self.matrix


def invert(hessian: Array, scatter: Array, free: Array, eps: float) -> tuple[Inverse, Array]:
    """The Hessian's inverse, and whether the gradients vary in every direction."""
    both = lax.map(lambda matrix: Inverse.of(matrix, free, eps), jnp.stack([hessian, scatter]))
    return Inverse(*(field[0] for field in both)), ~both.is_singular[1]
