"""Solve with the block of a positive definite matrix that belongs to the free coordinates."""

from jax import Array

from gdbls_jax._core.backend import xp


def cholesky(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Of the block scaled to a unit diagonal, and the factors that did it.

    The diagonal gets just enough more to survive rounding.
    """
    entries = xp.abs(xp.diag(matrix))
    factors = xp.where(free & (entries > 0), entries**-0.5, 0)
    ridge = 4 * free.size**0.5 * xp.finfo(matrix.dtype).eps
    scaled = xp.where(xp.diag(~free), 0, matrix * factors[:, None] * factors)
    return xp.cholesky(scaled + xp.diag(xp.where(factors > 0, ridge, 1))), factors


def has_full_rank(root: Array, eps: float) -> Array:
    """Whether every pivot of `cholesky` is well above its rounding."""
    return (xp.diag(root) ** 2 > 30 * len(root) ** 0.5 * eps).all()


def solve(matrix: Array, vector: Array, free: Array) -> Array:
    """By the diagonal alone, if rounding has made the block indefinite."""
    entries = xp.diag(matrix)
    root, factors = cholesky(matrix, free)
    solution = factors * xp.cho_solve(root, factors * vector)
    by_diagonal = xp.where(free & (entries > 0), vector / entries, 0)
    return xp.where(xp.isfinite(solution).all(), solution, by_diagonal)
