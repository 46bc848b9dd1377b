"""The inverse of a symmetric matrix, with a verdict on its rank that is free of units."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def standardise(matrix: Array, free: Array) -> tuple[Array, Array]:
    """The free block with a unit diagonal, the identity elsewhere; and the factors that did it."""
    diagonal = jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    factors = jnp.where(free & (diagonal > 0), diagonal**-0.5, 0)
    scaled = matrix * factors[..., :, None] * factors[..., None, :]
    return jnp.where(jnp.diag(~free), 1, scaled), factors


class Inverse(NamedTuple):
    matrix: Array  # zero outside the free block, and on the null space
    is_singular: Array
    is_indefinite: Array

    @staticmethod
    def of(matrix: Array, free: Array, eps: float) -> Inverse:
        """Leading axes of `matrix` are a batch."""
        scaled, factors = standardise(matrix, free)
        is_finite = jnp.isfinite(scaled).all(axis=(-2, -1))
        values, vectors = jnp.linalg.eigh(jnp.where(is_finite[..., None, None], scaled, 0))
        floor = max(8 * eps, 1e-13) * jnp.abs(values).max(axis=-1, keepdims=True)
        vectors *= factors[..., :, None]
        weighted = vectors * jnp.where(values > floor, 1 / values, 0)[..., None, :]
        return Inverse(
            weighted @ vectors.mT,
            (jnp.abs(values) <= floor).any(axis=-1),
            (values < -100 * floor).any(axis=-1) | ~is_finite,
        )

    def sandwich(self, scatter: Array, grad: Array) -> Array:
        """H^-1 S H^-1, with S the covariance of gradients whose mean is `grad`."""
        return self.matrix @ (scatter - jnp.outer(grad, grad)) @ self.matrix


def invert(hessian: Array, scatter: Array, free: Array, eps: float) -> tuple[Inverse, Array]:
    """The Hessian's inverse, and whether the gradients vary in every direction."""
    both = Inverse.of(jnp.stack([hessian, scatter]), free, eps)
    return Inverse(*(field[0] for field in both)), ~both.is_singular[1]
