"""What a solve returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.backend import at_once
from gdbls_jax._core.count import Count
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.status import Status
from gdbls_jax._results import summary
from gdbls_jax._results.estimate import Estimate, by_delta_method
from gdbls_jax._results.message import explain


class History(NamedTuple):
    """Where each stage ended. In a batch, the rows past a run's `num_stages` are zero.

    Attributes:
        samples: The stage's number of samples.
        tolerance: On the gradient's norm; zero where there is none.
        iterations: The steps taken in the stage.
        spent: The budget used up to its end.
        value: The mean loss at its last point.
        grad_norm: The norm of the gradient there.
        theta: That point; None past 1,000 parameters.
    """

    samples: Any
    tolerance: Any
    iterations: Any
    spent: Any
    value: Any
    grad_norm: Any
    theta: Any


class Inference(NamedTuple):
    """The covariance, and what a summary says of it."""

    covariance: Array
    on_bound: Array
    is_valid: Array
    cost: Count
    has_leverage_one: Array | None = None  # True for a coordinate that rests on one row or cluster.
    observations: Array | None = None  # It is given only with `frequencies` or `clusters`.
    clusters: Array | None = None
    # These are for Student's t. Without them, intervals are normal.
    degrees_of_freedom: Array | None = None
    is_alike: Array | None = None  # Every sample has the same gradient.
    # These are two matrices, whose product is the inverse of H along the active constraints. Only
    # an option that forms its own sandwich asks for them, and it takes them out again.
    bread: Array | None = None
    lags: Array | None = None  # It is given only for Newey and West's errors.


class Details(NamedTuple):
    """What lies behind the properties of a Result. A pickle stores these fields by position."""

    status: Array
    bad_row: Array
    spent: Count
    samples: Count
    grad_norm: Array
    history: History
    inference: Inference | None
    # This is the worst variance over the one that `precision` asks for.
    shortfall: Array | None = None
    blamed: Array | None = None  # True for a coordinate that is involved in the fault.
    facts: Array | None = None  # These are `message.Fact`s, which decide the advice.
    constraints: Any = None  # This is what `Polyhedron.active_rows` or `Rounds` gives.
    check_cost: Count | None = None
    clear_samples: Array | None = None  # So many were searched for a jump, and none had one.


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A pytree of arrays, with leading axes under `vmap` and from `replicate`.

    Attributes:
        theta: The estimate, shaped like `theta0`.
        value: The mean loss there, over the samples of the last stage.
        num_stages: Stages started.
        last_moving_stage: The last stage that moved the estimate (the paper's J_B).

    Examples:
        >>> import gdbls_jax as gb
        >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
        >>> print(result.success, result.status.name, result.num_samples)
        True CONVERGED 4
    """

    theta: Any
    value: Array
    num_stages: Array
    last_moving_stage: Array
    _details: Details
    _layout: Layout
    _heavy_tails: bool

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Layout, bool]]:
        """Leaves of theta that are not numbers stay in the layout, so that `jit` can return it."""
        theta = self._layout.parts(self.theta) if self._layout.fixed else self.theta
        names = "value", "num_stages", "last_moving_stage", "_details"
        children = {"theta": theta} | {name: getattr(self, name) for name in names}
        keyed = [(jax.tree_util.GetAttrKey(name), child) for name, child in children.items()]
        return keyed, (self._layout, self._heavy_tails)

    @classmethod
    def tree_unflatten(cls, static: tuple[Layout, bool], children: Any) -> Result:
        theta, value, stages, last, details = children
        theta = static[0].assemble(theta) if static[0].fixed else theta
        return cls(theta, value, stages, last, details, *static)

    @property
    @validation.unguarded()
    def success(self) -> Array:
        """False if the estimate should not be trusted."""
        return self._details.status <= int(Status.CONVERGED)

    @property
    @validation.unguarded()
    def status(self) -> Any:
        """A `Status`; for a batch or under a trace, an array of their codes."""
        code = self._details.status
        return Status(int(code)) if self._is_single() else code

    @property
    @validation.unguarded()
    def message(self) -> Any:
        """How the run ended, and what to try; for a batch, a list."""
        details = self._details
        if validation.is_traced(details.status):
            raise TypeError("message needs a concrete result; read it outside jit and vmap.")
        if details.status.ndim:
            runs = jax.device_get(self)
            return [jax.tree.map(lambda x, i=i: x[i], runs).message for i in range(len(runs.value))]
        return explain(self)

    @property
    def spent(self) -> Any:
        """Budget units used, exactly: NumPy int64, or under a trace a pytree that `int` takes."""
        return _exact(self._details.spent)

    @property
    def num_samples(self) -> Any:
        """Distinct samples behind the estimate, counted like `spent`."""
        return _exact(self._details.samples)

    @property
    def grad_norm(self) -> Array:
        """The norm of the last gradient, projected if there are bounds or constraints."""
        return no_derivative(self._details.grad_norm, "grad_norm")

    @property
    @validation.unguarded()
    def history(self) -> History:
        """Where each stage ended, in fields with an entry for each.

        They are `samples`, `tolerance`, `iterations`, `spent`, `value`, `grad_norm`, and `theta` up
        to 1,000 parameters. In a batch, the entries past a run's `num_stages` are zero.
        """
        history = no_derivative(self._details.history, "history")
        if self._is_single() and not validation.is_traced(history):
            history = jax.tree.map(lambda rows: np.asarray(rows)[: int(self.num_stages)], history)
        theta = None if history.theta is None else self._layout.unflatten(history.theta)
        samples, spent = _exact(history.samples), _exact(history.spent)
        return history._replace(samples=samples, spent=spent, theta=theta)

    @property
    def multipliers(self) -> Any:
        """For each row of `constraints`, the change in the least loss per unit rise of its limit.

        It is zero for a row that is not active. Without constraints it is None.
        """
        constraints = self._details.constraints
        return constraints and no_derivative(constraints[2], "multipliers")

    @property
    def covariance(self) -> Any:
        """Of the flattened theta; None unless asked for. If it is NaN, `message` says why."""
        inference = self._details.inference
        return inference and no_derivative(inference.covariance, "covariance")

    @property
    def check_cost(self) -> Any:
        """The budget units that the convergence check took, on top of `spent`.

        It is capped in proportion to the budget, as the manual's page on statuses explains. It is
        None for a result that was stored by a release without it.
        """
        cost = self._details.check_cost
        return cost and _exact(cost)

    @property
    def covariance_cost(self) -> Any:
        """The budget units that the covariance took, on top of `spent`."""
        inference = self._details.inference
        return inference and _exact(inference.cost)

    @property
    @validation.unguarded()
    def stderr(self) -> Any:
        """Standard errors, shaped like theta."""
        if (covariance := self.covariance) is None:
            return None
        layout = self._layout

        def roots(covariance: Array) -> list[Array]:
            variances = covariance.diagonal(axis1=-2, axis2=-1)
            return layout.parts(layout.unflatten(variances.clip(min=0) ** 0.5))

        return layout.assemble(at_once(roots, covariance))

    @validation.unguarded()
    def confint(self, level: float = 0.95) -> tuple[Any, Any]:
        """Confidence intervals: normal, or by Student's t for clusters and Sobol points.

        Args:
            level: The coverage.

        Returns:
            The lower and the upper ends, each shaped like theta.

        Examples:
            >>> import gdbls_jax as gb
            >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
            >>> print("{:.1f} to {:.1f}".format(*result.confint()))
            1.2 to 4.8
        """
        degrees = self._require_inference().degrees_of_freedom
        return summary.intervals(self._layout, self.theta, self.stderr, level, degrees)

    @validation.unguarded()
    def delta(self, function: Callable[[Any], Any]) -> Estimate:
        """The `Estimate` of `function(theta)`, by the delta method.

        Args:
            function: It is written in JAX, takes the theta of one run, and returns a pytree of
                arrays. An element that depends on a coordinate without an error has none.

        Returns:
            The value and its errors; for a batch, those of each run.

        Examples:
            >>> import gdbls_jax as gb
            >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
            >>> square = result.delta(lambda mean: mean**2)
            >>> print(f"{square.value:.1f} +- {square.stderr:.1f}")
            9.0 +- 5.6
        """
        degrees, layout = self._require_inference().degrees_of_freedom, self._layout
        return by_delta_method(function, layout, layout.parts(self.theta), self.covariance, degrees)

    @validation.unguarded()
    def summary(self, level: float = 0.95) -> str:
        """A table of estimates, standard errors and intervals. A long one is abridged.

        Args:
            level: The coverage of the intervals.

        Returns:
            The text, headed by the run's status and its cost.

        Examples:
            >>> import gdbls_jax as gb
            >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
            >>> print(result.summary().splitlines()[0])
            CONVERGED: The last stage converged.
        """
        return summary.describe(self, self._table(level, "summary"))

    @validation.unguarded()
    def to_frame(self, level: float = 0.95) -> Any:
        """The whole of `summary`'s table. It needs pandas.

        Args:
            level: The coverage of the intervals.

        Returns:
            A `DataFrame` with one row per coordinate.

        Examples:
            >>> import gdbls_jax as gb
            >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
            >>> list(result.to_frame().columns[:2])
            ['estimate', 'std err']
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame() needs pandas: pip install pandas.") from error
        return pandas.DataFrame(self._table(level, "to_frame"), index=self._layout.names())

    @validation.unguarded()
    def __repr__(self) -> str:
        code = self._details.status
        if not isinstance(code, jax.Array | np.ndarray | np.generic) or validation.is_traced(self):
            return f"Result(theta={self.theta!r}, ...)"
        if code.ndim:
            return f"Result(runs={code.size}, succeeded={int(np.sum(self.success))})"
        with np.printoptions(precision=5, threshold=8, edgeitems=2):
            theta = repr(self._layout.assemble(map(np.asarray, self._layout.parts(self.theta))))
        return (
            f"Result(status={self.status.name}, theta={theta}, value={self.value:.6g}, "
            f"spent={self.spent}, num_samples={self.num_samples}, num_stages={self.num_stages})"
        )

    def _table(self, level: float, caller: str) -> dict[str, np.ndarray]:
        inference = self._require_inference()
        if not self._is_single():
            raise TypeError(
                f"{caller}() needs one concrete run. Call it outside jit; from a batch, take run i "
                "with jax.tree.map(lambda leaf: leaf[i], runs)."
            )
        layout, level = self._layout, validation.in_interval("level", level, 0, 1)
        estimates, errors = (layout.flatten(layout.parts(t)) for t in (self.theta, self.stderr))
        return summary.columns(estimates, errors, level, inference.degrees_of_freedom)

    def _is_single(self) -> bool:
        return not validation.is_traced(self._details.status) and self._details.status.ndim == 0

    def _require_inference(self) -> Inference:
        if self._details.inference is None:
            raise ValueError("This result has no covariance; solve with covariance=True.")
        return self._details.inference


def _exact(count: Count) -> Any:
    return count if validation.is_traced(count) else np.asarray(count)[()]


def no_derivative(tree: Any, name: str) -> Any:
    """The identity, which raises if it is differentiated."""

    @jax.custom_jvp
    def identity(leaf: Array) -> Array:
        return leaf

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(
            f"Derivatives of {name} are not supported: only first derivatives of theta and value "
            "are. To use it as a constant, apply jax.lax.stop_gradient to the result first."
        )

    def guard(leaf: Any) -> Any:
        is_float = validation.is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return identity(leaf) if is_float else leaf

    return jax.tree.map(guard, tree)
