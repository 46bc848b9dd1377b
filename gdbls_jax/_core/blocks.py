"""Solve with the block of a positive definite matrix that belongs to the free coordinates."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve


def cholesky(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Of the block scaled to a unit diagonal, and the factors that did it.

    The diagonal gets just enough more to survive rounding.
    """
    entries = jnp.abs(jnp.diag(matrix))
    factors = jnp.where(free & (entries > 0), entries**-0.5, 0)
    ridge = 4 * free.size**0.5 * jnp.finfo(matrix.dtype).eps
    scaled = jnp.where(jnp.diag(~free), 0, matrix * factors[:, None] * factors)
    return jnp.linalg.cholesky(scaled + jnp.diag(jnp.where(factors > 0, ridge, 1))), factors


def has_full_rank(root: Array, eps: float) -> Array:
    """Whether every pivot of `cholesky` is well above its rounding."""
    return (jnp.diag(root) ** 2 > 30 * len(root) ** 0.5 * eps).all()


def solve(matrix: Array, vector: Array, free: Array) -> Array:
    """By the diagonal alone, if rounding has made the block indefinite."""
    entries = jnp.diag(matrix)
    root, factors = cholesky(matrix, free)
    solution = factors * cho_solve((root, True), factors * vector)
    by_diagonal = jnp.where(free & (entries > 0), vector / entries, 0)
    return jnp.where(jnp.isfinite(solution).all(), solution, by_diagonal)
