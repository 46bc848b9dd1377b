"""The metric that a stream steps in: a matrix, or a diagonal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._methods.newton.geometry import Geometry
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.streaming.diagonal import Diagonal
from gdbls_jax._methods.streaming.matrix import Matrix


class Metric(NamedTuple):
    """A kind that the budget rules out is None, and is not compiled."""

    has_matrix: Array
    is_kinked: Array
    matrix: Any
    diagonal: Any

    @staticmethod
    def of(growth: Growth, geometry: Geometry, scale: Array, is_pinned: Array) -> Metric:
        scales = geometry.basis.scales() / scale**0.5
        return Metric(
            geometry.has_matrix,
            geometry.is_kinked,
            Matrix.of(geometry, scale) if growth.fits_matrix else None,
            Diagonal.of(scales, is_pinned & growth.is_tight) if growth.probes_stream else None,
        )

    def apply(self, by_matrix: Callable, by_diagonal: Callable | None = None) -> Any:
        """To the kind in use. One function may serve both."""
        by_diagonal = by_diagonal or by_matrix
        if self.matrix is None or self.diagonal is None:
            return by_diagonal(self.diagonal) if self.matrix is None else by_matrix(self.matrix)
        return xp.cond(
            self.has_matrix, lambda: by_matrix(self.matrix), lambda: by_diagonal(self.diagonal)
        )
