"""Whitening: a basis B with B'HB near the identity and B'SB diagonal.

Forming a Hessian squares the condition number of the data, which float32 cannot afford. So
derivatives are taken along the axes of the current basis, and the matrix found there only corrects
that basis, as in iterative refinement. H and S are diagonalised together by two symmetric
eigendecompositions (Golub and Van Loan, Matrix Computations, the symmetric-definite problem).
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.linalg import cho_solve, cholesky, orthogonal_part
from gdbls_jax._objective.tolerances import MARGIN, NEGLIGIBLE, ROUNDINGS

REFINEMENTS = 2  # So many Hessians may follow the first, and each resolves as many digits again.
_LEAST_DIFFERENCE = 1e-11  # Columns that agree to more digits were collinear before they were read.


class Basis(NamedTuple):
    """Both fields are matrices, or both the diagonals of ones.

    `slopes`, `step` and `coordinates` take one vector, or rows of them.
    """

    axes: Array  # This is B.
    dual: Array  # This is the inverse of B', so that H is near dual dual'.

    @staticmethod
    def diagonal(scales: Array, as_matrices: bool = True) -> Basis:
        """For an H whose diagonal is `scales` squared."""
        basis = Basis(1 / scales, scales)
        return basis.as_matrices() if as_matrices else basis

    @property
    def is_matrix(self) -> bool:
        return self.axes.ndim == 2

    def as_matrices(self) -> Basis:
        return self if self.is_matrix else Basis(*map(xp.diag, self))

    def triangular(self) -> tuple[Basis, Array]:
        """The same metric with triangular axes, and the rotation that leads to them.

        Where eigenvalues tie, rounding has rotated the axes at will, and any difference along them
        would follow. The QR decomposition undoes any rotation.
        """
        rotation, triangle = xp.qr(self.axes.T)
        rotation = xp.where(xp.diag(triangle) < 0, -rotation, rotation)
        return Basis(self.axes @ rotation, self.dual @ rotation), rotation

    def transposed(self) -> Basis:
        """What this basis is to steps, the transposed one is to gradients."""
        return Basis(self.dual, self.axes)

    def slopes(self, grad: Array) -> Array:
        """B'g: the derivatives along the axes."""
        return grad @ self.axes if self.is_matrix else grad * self.axes

    def step(self, coordinates: Array) -> Array:
        """B c: the step that has these coordinates."""
        return xp.inner(coordinates, self.axes) if self.is_matrix else coordinates * self.axes

    def coordinates(self, step: Array) -> Array:
        """The inverse of `step`."""
        return step @ self.dual if self.is_matrix else step * self.dual

    def solve(self, grad: Array, face: Face) -> Array:
        """B B'g, which is near H^-1 g, along a face."""
        if face.normals is not None:
            axes = self.conditioned(face)
            return axes @ (grad @ axes)
        return xp.where(face.free, self.step(self.slopes(xp.where(face.free, grad, 0))), 0)

    def scales(self) -> Array:
        """The roots of H's diagonal."""
        return xp.norm(self.dual, axis=1) if self.is_matrix else self.dual

    def inflation(self) -> Array:
        """Each coordinate's variance inflation factor."""
        return (self.scales() * self.transposed().scales()) ** 2

    def restricted(self, face: Face) -> Array:
        """The axes, projected so that they move only along a face. With rows, they are a matrix."""
        axes = xp.where(face.free[:, None] if self.is_matrix else face.free, self.axes, 0)
        if face.normals is None:
            return axes
        scales = self.scales()
        free = xp.diag(face.free.astype(axes.dtype))
        return orthogonal_part(free, face.normals @ free / scales) * scales / scales[:, None] @ axes

    def conditioned(self, face: Face) -> Array:
        """Axes A along a face, for which A A' is the inverse of H there."""
        axes = self.restricted(Face(face.free))
        return axes if face.normals is None else orthogonal_part(axes, face.normals @ axes)

    def across(self, face: Face, entries: Array) -> Array:
        """`express`, for the parts of the axes that leave a face. It completes a matrix that was
        measured along the face, without changing it there."""
        if face.normals is None:
            return self.express(xp.where(face.free, 0, entries))
        return Basis(self.axes - self.restricted(face), self.dual).express(entries)

    def express(self, entries: Array) -> Array:
        """B' diag(entries) B."""
        if not self.is_matrix:
            return xp.diag(entries * self.axes**2)
        return self.axes.T @ (entries[:, None] * self.axes)


class Whitened(NamedTuple):
    """A basis that makes |H| the identity and S diagonal, and what finding it has shown."""

    basis: Basis
    noise: Array  # This is the diagonal of B'SB.
    # The curvature is most negative along this axis. It is zero if there is none.
    negative_axis: Array
    # If this is False, rounding hides some eigenvalues, and H must be measured in this basis.
    is_resolved: Array
    is_singular: Array  # True if H is singular to working precision, whatever the units.
    inflation: Array  # This is each coordinate's variance inflation factor.

    @property
    def is_indefinite(self) -> Array:
        return (self.negative_axis != 0).any()

    @property
    def collinear(self) -> Array:
        """The coordinates that make H singular, or that keep it from being resolved."""
        most = xp.where(xp.isinf(self.inflation), 0, self.inflation).max()
        is_inflated = self.inflation >= xp.maximum(NEGLIGIBLE * most, 1 / NEGLIGIBLE)
        return is_inflated & (self.is_singular | ~self.is_resolved)


def least_curvature(eps: float) -> float:
    """Relative to H's diagonal. Columns that differ by rounding alone give no more than this."""
    return max(2 * ROUNDINGS * eps, _LEAST_DIFFERENCE) ** 2


def whiten(
    basis: Basis, hessian: Array, moment: Array, squares: Array, is_first: Array, eps: float
) -> Whitened:
    """Improve a basis.

    Args:
        basis: The current one, which is diagonal if `is_first`.
        hessian: B'HB.
        moment: B'SB.
        squares: The diagonal of S.
        is_first: The matrices are badly scaled as yet, so they are first equilibrated.
        eps: The relative rounding error of the loss.
    """
    rounding, flatness = ROUNDINGS * eps, least_curvature(eps)
    entries = xp.abs(xp.diag(hessian))
    factors = xp.where(is_first & (entries > 0), entries**-0.5, 1)[:, None]
    values, vectors = _eigh(factors * hessian * factors.T)
    axes, dual = basis.axes @ (factors * vectors), basis.dual @ (vectors / factors)

    # An eigenvalue is compared with `floor`, the rounding error of the decomposition, and with
    # `gross`, the curvature that its axis would have if the coordinates' terms did not cancel.
    diagonal = dual**2 @ xp.abs(values)
    gross, floor = diagonal @ axes**2, rounding * xp.abs(values).max()
    is_zero = (xp.abs(values) <= flatness * gross) & (floor <= flatness * gross)
    roots = xp.sqrt(xp.maximum(xp.abs(values), xp.maximum(floor, flatness * gross)))
    is_negative = (values[0] < -MARGIN * floor) & ~is_zero[0]
    negative_axis = xp.where(is_negative, axes[:, 0] / roots[0], 0)
    is_barely_negative = -values[0] < MARGIN * rounding * gross[0]

    whitener = factors * vectors / roots
    noise, rotation = _eigh(whitener.T @ moment @ whitener)
    axes, dual = axes / roots @ rotation, dual * roots @ rotation
    # Curvature as small as the rounding of a Hessian is real only if the gradients vary there too.
    noise_error = rounding * (xp.diag(moment) @ (whitener @ rotation) ** 2)
    gross = diagonal @ axes**2
    is_flat = (noise + noise_error <= flatness * (squares @ axes**2)) & (2 * rounding * gross > 1)
    # Nothing is to be gained along a flat axis, so it must not magnify rounding into a step.
    shortening = xp.where(is_flat, gross**-0.5, 1)
    shortened = Basis(axes * shortening, dual / shortening)
    return Whitened(
        basis=xp.cond(
            is_flat.any(), lambda: _orthogonal_to(is_flat, shortened, diagonal), lambda: shortened
        ),
        noise=xp.where(is_flat, noise.mean(), xp.maximum(noise, 0)),
        negative_axis=xp.where(is_flat.any() & is_barely_negative, 0, negative_axis),
        is_resolved=((xp.abs(values) > MARGIN * floor) | is_zero).all() | is_flat.any(),
        is_singular=is_zero.any() | is_flat.any(),
        inflation=xp.where(diagonal > 0, diagonal * xp.sum(axes**2, axis=1), xp.inf),
    )


def _orthogonal_to(is_flat: Array, basis: Basis, diagonal: Array) -> Basis:
    """With the flat axes projected out of the others, into which rounding mixes any amount.

    That changes neither H nor S along them, and keeps a step from wandering where nothing changes.
    """
    gram = basis.axes.T @ (diagonal[:, None] * basis.axes)
    factor = cholesky(gram, is_flat)
    parts = cho_solve(factor, gram).T
    # A flat axis's dual follows from that orthogonality. An update of the old one would cancel.
    dual = xp.where(is_flat, cho_solve(factor, diagonal[:, None] * basis.axes), basis.dual)
    projected = Basis(basis.axes - basis.axes @ xp.where(is_flat, 0, parts), dual)
    return xp.select(xp.isfinite(parts).all() & (diagonal > 0).all(), projected, basis)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return xp.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
