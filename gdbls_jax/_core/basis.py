"""Coordinates in which the curvature is 1 in every direction.

A Hessian squares the condition number of the data, which float32 cannot afford. So derivatives are
taken along the axes of a basis, and each Hessian found there only corrects that basis.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp

MATRIX_LIMIT = 1024  # past this many parameters a basis is diagonal, and memory linear in d
REFINEMENTS = 2  # after the first Hessian; each resolves as much again


class Basis(NamedTuple):
    """B, with B'HB near I. Both fields are matrices, or both the diagonals of ones."""

    axes: Array
    dual: Array  # the inverse of B', so that H is near dual dual'

    @staticmethod
    def diagonal(scales: Array, as_matrices: bool = True) -> Basis:
        basis = Basis(1 / scales, scales)
        return Basis(*map(xp.diag, basis)) if as_matrices else basis

    def stretched(self, factors: Array) -> Basis:
        """For a curvature along each axis of `factors` squared."""
        return Basis(self.axes / factors, self.dual * factors)

    def transposed(self) -> Basis:
        """For gradients, what this is for steps."""
        return Basis(self.dual, self.axes)

    def slopes(self, grad: Array) -> Array:
        """Along the axes. Like the next two, it takes one vector or rows of them."""
        return grad @ self.axes if self.axes.ndim == 2 else grad * self.axes

    def step(self, coordinates: Array) -> Array:
        return xp.inner(coordinates, self.axes) if self.axes.ndim == 2 else coordinates * self.axes

    def coordinates(self, step: Array) -> Array:
        return step @ self.dual if self.axes.ndim == 2 else step * self.dual

    def solve(self, grad: Array, free: Array) -> Array:
        return xp.where(free, self.step(self.slopes(xp.where(free, grad, 0))), 0)

    def scales(self) -> Array:
        """The roots of H's diagonal."""
        return xp.norm(self.dual, axis=1) if self.dual.ndim == 2 else self.dual

    def restricted(self, free: Array) -> Array:
        """The axes, moving no other coordinate."""
        return xp.where(free[:, None] if self.axes.ndim == 2 else free, self.axes, 0)

    def express(self, entries: Array) -> Array:
        """A diagonal matrix of the plain coordinates, in this basis."""
        if self.axes.ndim == 1:
            return xp.diag(entries * self.axes**2)
        return self.axes.T @ (entries[:, None] * self.axes)


class Spectrum(NamedTuple):
    """A basis that makes |H| the identity and S diagonal, and what that has shown."""

    basis: Basis
    noise: Array  # the diagonal of S
    escape: Array  # the axis of most negative curvature; zero if there is none
    is_resolved: Array  # if not, measure again in this basis
    is_singular: Array  # to working precision, whatever the units
    inflation: Array  # per coordinate: of its variance, by the others' likeness to it

    @property
    def is_indefinite(self) -> Array:
        return (self.escape != 0).any()

    @property
    def collinear(self) -> Array:
        """The coordinates that make it singular, if it is."""
        most = xp.where(xp.isinf(self.inflation), 0, self.inflation).max()
        return (self.inflation >= xp.maximum(1e-3 * most, 1e3)) & self.is_singular


def least_curvature(eps: float) -> float:
    """Against the diagonal of H: columns that rounding alone tells apart have no more than this."""
    return max(16 * eps, 1e-11) ** 2


def diagonalise(
    basis: Basis, hessian: Array, scatter: Array, squares: Array, is_first: Array, eps: float
) -> Spectrum:
    """From H and S along `basis`, which is diagonal if `is_first`, and S's plain diagonal."""
    blur, flatness = 8 * eps, least_curvature(eps)
    entries = xp.abs(xp.diag(hessian))
    factors = xp.where(is_first & (entries > 0), entries**-0.5, 1)[:, None]
    values, vectors = _eigh(factors * hessian * factors.T)
    axes, dual = basis.axes @ (factors * vectors), basis.dual @ (vectors / factors)
    # Along an axis, the terms that make up the curvature would add to `gross` if none cancelled.
    diagonal = dual**2 @ xp.abs(values)
    gross, floor = diagonal @ axes**2, blur * xp.abs(values).max()
    is_lost = (xp.abs(values) <= flatness * gross) & (floor <= flatness * gross)
    roots = xp.sqrt(xp.maximum(xp.abs(values), xp.maximum(floor, flatness * gross)))
    is_negative = (values[0] < -30 * floor) & ~is_lost[0]
    escape = xp.where(is_negative, axes[:, 0] / roots[0], 0)
    is_faint = -values[0] < 30 * blur * gross[0]

    whitener = factors * vectors / roots
    noise, turn = _eigh(whitener.T @ scatter @ whitener)
    axes, dual = axes / roots @ turn, dual * roots @ turn
    # Curvature as small as the rounding of a Hessian is real only if the gradients vary there too.
    doubt, gross = blur * (xp.diag(scatter) @ (whitener @ turn) ** 2), diagonal @ axes**2
    is_flat = (noise + doubt <= flatness * (squares @ axes**2)) & (2 * blur * gross > 1)
    # Nothing is to be gained along a flat axis, so it must not magnify rounding into a step.
    shrinkage = xp.where(is_flat, gross**-0.5, 1)
    return Spectrum(
        basis=Basis(axes * shrinkage, dual / shrinkage),
        noise=xp.where(is_flat, noise.mean(), xp.maximum(noise, 0)),
        escape=xp.where(is_flat.any() & is_faint, 0, escape),
        is_resolved=((xp.abs(values) > 30 * floor) | is_lost).all() | is_flat.any(),
        is_singular=is_lost.any() | is_flat.any(),
        inflation=xp.where(diagonal > 0, diagonal * xp.sum(axes**2, axis=1), xp.inf),
    )


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return xp.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
