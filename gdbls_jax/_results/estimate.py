"""A quantity with its standard errors: a mean from `evaluate`, or a function of an estimate."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.backend import at_once
from gdbls_jax._core.linalg import COVARIANCE_LIMIT
from gdbls_jax._core.parameters import Layout
from gdbls_jax._results import summary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A pytree of arrays, with leading axes under `vmap`.

    Attributes:
        value: The estimate, shaped like what was estimated.

    Examples:
        >>> import gdbls_jax as gb
        >>> mean = gb.evaluate(lambda scale, z: scale * z, 2.0, [1, 2, 3, 6])
        >>> print(f"{mean.value:.2f} +- {mean.stderr:.2f}")
        6.00 +- 2.16
    """

    value: Any
    _covariance: Array  # For a long value this is only the diagonal.
    _degrees: Any  # These are for Student's t. Without them, intervals are normal.
    _layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def covariance(self) -> Any:
        """The matrix of the flattened value; None if that has over 2,000 elements."""
        return self._covariance if self._has_matrix else None

    @property
    @validation.unguarded()
    def stderr(self) -> Any:
        """Standard errors, shaped like the value."""

        def roots(matrix: Array) -> Any:
            variances = matrix.diagonal(axis1=-2, axis2=-1) if self._has_matrix else matrix
            return self._layout.unflatten(variances.clip(min=0) ** 0.5)

        return at_once(roots, self._covariance)

    @validation.unguarded()
    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """Confidence intervals, by Student's t where the errors rest on few independent units.

        Args:
            level: The coverage.

        Returns:
            The lower and the upper ends, each shaped like the value.
        """
        return summary.intervals(self._layout, self.value, self.stderr, level, self._degrees)

    @validation.unguarded()
    def summary(self, level: float = 0.95) -> str:
        """A table of the values, their errors and intervals, and a joint test that all are zero.

        Args:
            level: The coverage of the intervals.

        Returns:
            The text. A long table is abridged.
        """
        layout, level = self._layout, validation.in_interval("level", level, 0, 1)
        if validation.is_traced(self) or self._covariance.ndim > 1 + self._has_matrix:
            raise TypeError(
                "summary() needs one concrete estimate. Call it outside jit; from a batch, take "
                "number i with jax.tree.map(lambda leaf: leaf[i], estimates)."
            )
        values, errors = (layout.flatten(layout.parts(t)) for t in (self.value, self.stderr))
        table = summary.columns(values, errors, level, self._degrees)
        return summary.describe_estimate(
            layout.names("value"), table, self.covariance, self._degrees
        )

    def __repr__(self) -> str:
        is_whole = isinstance(self._covariance, jax.Array) and not validation.is_traced(self)
        value, errors = jax.device_get((self.value, self.stderr)) if is_whole else (self.value, ...)
        return f"Estimate(value={value!r}, stderr={errors!r})"

    @property
    def _has_matrix(self) -> bool:
        return self._layout.size <= COVARIANCE_LIMIT
