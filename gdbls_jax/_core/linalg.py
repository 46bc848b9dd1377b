"""Cholesky solves with the free coordinates' block of a positive definite matrix.

The matrix is first scaled to a unit diagonal, so that the units of the parameters do not matter.
"""

from jax import Array

from gdbls_jax._core.backend import xp

# The two numbers of parameters at which methods and checks change how they hold the curvature.
SMALL_MATRIX = 64  # up to here a Hessian costs no more than a solve by conjugate gradients
LARGEST_MATRIX = 1024  # past this they keep only diagonals, and memory is linear in d
REFINEMENTS = 3  # solves with a ridge, each of which removes most of what the ridge has left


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


def ridged_cholesky(gram: Array) -> tuple[Array, Array]:
    """For the products of rows that may be dependent, or zero."""
    ridge = float(xp.finfo(gram.dtype).eps) ** 0.75
    return cholesky(gram + xp.diag(ridge * (xp.diag(gram) + ridge)))


def cho_solve(factor: tuple[Array, Array], vectors: Array) -> Array:
    """By what `cholesky` gave, for one vector or for rows of them."""
    root, factors = factor
    return factors * xp.cho_solve(root, (factors * vectors).T).T


def orthogonal_part(vectors: Array, normals: Array) -> Array:
    """Of one vector or of rows of them: the part that is orthogonal to every row of `normals`."""
    lengths = xp.norm(normals, axis=1)
    normals = normals / xp.where(lengths > 0, lengths, 1)[:, None]
    factor = ridged_cholesky(normals @ normals.T)

    def remove(_: Array, rest: Array) -> Array:
        return rest - cho_solve(factor, rest @ normals.T) @ normals

    # Nothing but rounding is left of a vector that the normals span.
    rest, eps = xp.fori_loop(0, REFINEMENTS, remove, vectors), xp.finfo(vectors.dtype).eps
    is_spanned = xp.norm(rest, axis=-1) <= 4 * eps * xp.norm(vectors, axis=-1)
    return xp.where(is_spanned[..., None], 0, rest)


def has_full_rank(root: Array, eps: float) -> Array:
    """Whether every pivot of `cholesky` is well above its rounding."""
    return (xp.diag(root) ** 2 > 30 * len(root) ** 0.5 * eps).all()


def solve(matrix: Array, vector: Array, free: Array) -> Array:
    """matrix^-1 vector; by the diagonal alone if rounding has made the block indefinite."""
    entries = xp.diag(matrix)
    solution = cho_solve(cholesky(matrix, free), vector)
    by_diagonal = xp.where(free & (entries > 0), vector / entries, 0)
    return xp.where(xp.isfinite(solution).all(), solution, by_diagonal)
