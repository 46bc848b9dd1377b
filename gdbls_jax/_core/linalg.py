"""Cholesky solves with the free coordinates' block of a positive definite matrix.

The matrix is first scaled to a unit diagonal, so that the units of the parameters do not matter.
Rows that may depend on each other are handled by their singular value decomposition.
"""

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp

# The two numbers of parameters at which methods and checks change how they hold the curvature.
SMALL_MATRIX = 64  # Up to here a Hessian costs no more than a solve by conjugate gradients.
LARGEST_MATRIX = 1024  # Past this size methods keep only diagonals, so that memory is linear in d.
COVARIANCE_LIMIT = 2000  # With more parameters, the matrices would take minutes to factorise.
# Rows of unit length are dependent if a singular value is below so many rounding errors.
DEPENDENT = 8


def cholesky(matrix: Array, free: Array | None = None) -> tuple[Array, Array]:
    """The lower factor of D matrix D, and the diagonal of D, which is zero where not `free`.

    A ridge of the size of the rounding error keeps a singular matrix from giving NaN.
    """
    entries = xp.abs(xp.diag(matrix))
    free = xp.ones(len(matrix), bool) if free is None else free
    factors = xp.where(free & (entries > 0), entries**-0.5, 0)
    ridge = 4 * free.size**0.5 * xp.finfo(matrix.dtype).eps
    scaled = xp.where(xp.diag(~free), 0, matrix * factors[:, None] * factors)
    return xp.cholesky(scaled + xp.diag(xp.where(factors > 0, ridge, 1))), factors


def cho_solve(factor: tuple[Array, Array], vectors: Array) -> Array:
    """By what `cholesky` gave, for one vector or for rows of them."""
    root, factors = factor
    return factors * xp.cho_solve(root, (factors * vectors).T).T


class Span(NamedTuple):
    """The space that some rows span: rows = diag(lengths) left diag(values) right.

    A factorisation of their products would square their condition number, and would take memory
    for every pair of rows.
    """

    lengths: Array
    left: Array
    values: Array
    right: Array  # Its rows are orthonormal, or zero where a singular value is only rounding.

    @staticmethod
    def of(rows: Array) -> "Span":
        lengths = xp.norm(rows, axis=1)
        is_used, lengths = lengths > 0, xp.where(lengths > 0, lengths, 1)
        rows = rows / lengths[:, None]
        if len(rows) == 1:  # A single row, as of a simplex, needs no call to LAPACK.
            return Span(lengths, is_used[None].astype(rows.dtype), xp.ones_like(lengths), rows)
        left, values, right = xp.svd(rows)
        is_kept = values > DEPENDENT * xp.finfo(rows.dtype).eps * values.max(initial=1)
        return Span(lengths, left * is_kept, xp.where(is_kept, values, 1), right * is_kept[:, None])


def orthogonal_part(vectors: Array, normals: Array) -> Array:
    """Of one vector or of rows of them: the part that is orthogonal to every row of `normals`."""
    right, eps = Span.of(normals).right, xp.finfo(vectors.dtype).eps
    rest = vectors - vectors @ right.T @ right
    rest = rest - rest @ right.T @ right  # The first pass leaves the rounding of what it removed.
    # Nothing but rounding is left of a vector that the normals span.
    is_spanned = xp.norm(rest, axis=-1) <= 4 * eps * xp.norm(vectors, axis=-1)
    return xp.where(is_spanned[..., None], 0, rest)


def has_full_rank(root: Array, eps: float) -> Array:
    """Whether every pivot of `cholesky` is well above its rounding."""
    return (xp.diag(root) ** 2 > 30 * len(root) ** 0.5 * eps).all()


def inverse_form(matrix: Array, vector: Array, free: Array, eps: float) -> tuple[Array, Array]:
    """v' matrix^-1 v over the free coordinates, and whether the matrix has full rank there."""
    root, factors = cholesky(matrix, free)
    whitened = xp.solve_lower(root, factors * vector)
    return whitened @ whitened, has_full_rank(root, eps)


def solve(matrix: Array, vector: Array, free: Array) -> Array:
    """matrix^-1 vector; by the diagonal alone if rounding has made the block indefinite."""
    entries = xp.diag(matrix)
    solution = cho_solve(cholesky(matrix, free), vector)
    by_diagonal = xp.where(free & (entries > 0), vector / entries, 0)
    return xp.where(xp.isfinite(solution).all(), solution, by_diagonal)
