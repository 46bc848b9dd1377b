"""A quantity with its standard errors: a mean from `evaluate`, or a function of an estimate.

By the delta method, a function with the Jacobian J of an estimate with the covariance V has J V J'.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.backend import at_once
from gdbls_jax._core.linalg import COVARIANCE_LIMIT, SMALL_MATRIX
from gdbls_jax._core.parameters import Flattened, Layout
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


def by_delta_method(
    function: Callable, layout: Layout, parts: list[Array], covariance: Array, degrees: Any
) -> Estimate:
    """`parts` are theta's. They and the covariance may have leading axes for the runs."""
    outputs = Flattened(function, "function")

    def of_vector(x: Array) -> Array:
        return outputs(layout.unflatten(x)).astype(x.dtype)

    def one_run(parts: list[Array], covariance: Array) -> tuple[Array, Array, Array]:
        x, is_unknown = jnp.asarray(layout.flatten(parts)), jnp.isnan(jnp.diag(covariance))
        value, eps = of_vector(x), np.finfo(x.dtype).eps
        # A slope may vanish just where a coordinate is held, as that of a square does at zero.
        nearby = x + is_unknown * eps**0.5 * (1 + jnp.abs(x))
        jacobian, beside = (_jacobian(of_vector, at, value.size) for at in (x, nearby))
        depends = (jacobian != 0) | (beside != 0)
        lacks = (depends & is_unknown).any(axis=1) | ~jnp.isfinite(value)
        jacobian, known = jnp.where(is_unknown, 0, jacobian), jnp.nan_to_num(covariance)
        with jax.default_matmul_precision("highest"):
            product = jacobian @ known
            # Where the terms cancel, the variance is known no better than they are rounded.
            rounding = eps * jacobian**2 @ jnp.diag(known)
            if value.size > COVARIANCE_LIMIT:
                found = jnp.sum(product * jacobian, axis=1) + rounding
                return value, jnp.where(lacks, jnp.nan, found), depends
            found = product @ jacobian.T + jnp.diag(rounding)
        return value, jnp.where(lacks | lacks[:, None], jnp.nan, (found + found.T) / 2), depends

    for _ in range(covariance.ndim - 2):
        one_run = jax.vmap(one_run)
    with validation.usual_promotion():
        value, covariance, depends = one_run(parts, covariance)
    own = dataclasses.replace(outputs.layout, dtype=layout.dtype)
    is_alike = (own.structure, own.shapes) == (layout.structure, layout.shapes)
    # A function of each coordinate on its own, such as an odds ratio, keeps their labels.
    if is_alike and not validation.is_traced(depends) and (depends <= np.eye(own.size)).all():
        own = dataclasses.replace(own, labels=layout.labels)
    return Estimate(own.unflatten(value), covariance, degrees, own)


def _jacobian(function: Callable, x: Array, size: int) -> Array:
    """Forward mode keeps one element's infinite slope from the rest, so it is used if it can be."""
    if x.size <= max(size, SMALL_MATRIX):
        with contextlib.suppress(TypeError):  # A `custom_vjp` has no forward mode.
            return jax.jacfwd(function)(x)
    return jax.jacrev(function)(x)
