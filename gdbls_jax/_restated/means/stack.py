"""f and the constraints as one vector g(theta, z), and the problem's linearisation at a point."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.parameters import Flattened, Layout
from gdbls_jax._core.validation import is_traced
from gdbls_jax._job import Job, precisely
from gdbls_jax._objective.loss import Loss, checked, make_loss
from gdbls_jax._objective.means import means_over
from gdbls_jax._objective.query import Means, sum_of_products
from gdbls_jax._samples.batch import sample_axes


@dataclasses.dataclass(frozen=True)
class Expectation:
    """A constraint on a mean, for `constraints=`: lb <= E[g(theta, z, *args)] <= ub.

    Args:
        g: It takes what `f` takes, on the same samples, and returns a number or a vector. It may
            have kinks, but must not jump.
        lb: The lower limit: a number, or one for each element of `g`.
        ub: The upper limit, likewise.

    Examples:
        >>> import jax.numpy as jnp, gdbls_jax as gb
        >>> shortage = gb.Expectation(lambda stock, demand: jnp.maximum(demand - stock, 0), ub=0.5)
        >>> result = gb.fit(lambda stock, demand: stock, 0.0, [1, 2, 3, 6], constraints=shortage)
        >>> print(f"{result.theta:.2f}")
        4.00
    """

    g: Callable[..., Any]
    lb: Any = -np.inf
    ub: Any = np.inf


def is_nonlinear(constraint: Any) -> bool:
    """Whether it is an `Expectation` or SciPy's `NonlinearConstraint`."""
    return isinstance(constraint, Expectation) or hasattr(constraint, "fun")


def has_expectation(constraints: list[Any]) -> bool:
    return any(isinstance(each, Expectation) for each in constraints)


class Stack:
    """g, as a function like `f`. Its `parts` know their shapes once it has been traced."""

    def __init__(self, f: Callable, constraints: list[Any], layout: Layout) -> None:
        def of_vector(fun: Callable) -> Callable:
            return lambda theta, *_: fun(layout.flatten(layout.parts(theta)))

        self.constraints, self.parts = constraints, [Flattened(f)]
        for each in constraints:
            is_mean = isinstance(each, Expectation)
            function, name = (each.g, "Expectation.g") if is_mean else (of_vector(each.fun), "fun")
            self.parts.append(Flattened(function, name))

    def __call__(self, *inputs: Any) -> Array:
        return jnp.concatenate([part(*inputs) for part in self.parts])

    def limits(self, dtype: np.dtype) -> Limits:
        ops: Any = jnp if is_traced([(each.lb, each.ub) for each in self.constraints]) else np
        columns = [np.zeros((3, 0))]
        for each, part in zip(self.constraints, self.parts[1:], strict=True):
            low, high = (ops.asarray(side, float).ravel() for side in (each.lb, each.ub))
            if {low.size, high.size} - {1, size := part.layout.size}:
                raise ValueError(
                    f"constraints: {part.name} returns {size} numbers, but lb has {low.size} and "
                    f"ub has {high.size}."
                )
            if ops is np and not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
                raise ValueError(f"constraints need lb <= ub and no NaN; got {each.lb}, {each.ub}.")
            entries = low, high, float(isinstance(each, Expectation))
            columns.append(ops.stack([ops.broadcast_to(entry, size) for entry in entries]))
        low, high, is_mean = ops.concatenate(columns, axis=1).astype(dtype)
        return Limits(low, high, is_mean > 0)

    def traced_outer(self, outer: Callable | None, dtype: np.dtype) -> Loss | None:
        layout = dataclasses.replace(self.parts[0].layout, dtype=dtype)
        return outer and make_loss(checked(outer, "outer"), layout, None, ())[0]  # type: ignore[return-value]


class Limits(NamedTuple):
    """One entry for each nonlinear row."""

    low: Array
    high: Array
    is_mean: Array


class Linearisation(NamedTuple):
    """The problem at x, on some samples. Means and Jacobians have f's entries first."""

    x: Array
    means: Array
    jacobian: Array
    value: Array  # This is h at f's means.
    slopes: Array  # This is the gradient of h there.
    curvature: Array  # This is the Hessian of h there.
    noise: Array  # This is the covariance of the Lagrangian's gradient, for independent samples.
    joint: Array  # This is the true covariance of that gradient and of the constraints' means.

    @property
    def errors(self) -> Array:
        """The standard errors of the constraints' means."""
        return xp.sqrt(xp.abs(xp.diag(self.joint)[self.x.size :]))

    @property
    def grad(self) -> Array:
        return self.slopes @ self.jacobian[: self.slopes.size]

    @property
    def rows(self) -> tuple[Array, Array]:
        """The constraints' means, and their Jacobian."""
        return self.means[self.slopes.size :], self.jacobian[self.slopes.size :]

    def lagrangian_grad(self, multipliers: Array) -> Array:
        return self.weights(multipliers) @ self.jacobian

    def terms(self, multipliers: Array) -> Array:
        """The size of what cancels in that gradient."""
        return xp.abs(self.weights(multipliers)) @ xp.abs(self.jacobian)

    def weights(self, multipliers: Array) -> Array:
        """The Lagrangian is this combination of g, to the first order."""
        return xp.concatenate([self.slopes, multipliers])

    @staticmethod
    def blank(d: int, size: int, rows: int, dtype: np.dtype) -> Linearisation:
        k, joint = size + rows, (d + rows, d + rows)
        shapes = (d,), (k,), (k, d), (), (size,), (size, size), (d, d), joint
        return Linearisation(*(np.ones(shape, dtype) for shape in shapes))  # type: ignore[arg-type]

    @staticmethod
    def of(job: Job, x: Array, found: Means, at_means: Callable, size: int) -> Linearisation:
        """`found` is from `moments`. `at_means` gives h and its derivatives at f's `size` means."""
        mean, d = found.mean.astype(x.dtype), x.size
        k = (mean.size - d) // (d + 1)
        jacobian, covariance = mean[k + d :].reshape(k, d), found.covariance(k + d).astype(x.dtype)
        value, slopes, curvature = at_means(mean[:size])
        # The noise of f's means reaches the gradient through the curvature of h.
        eye = xp.eye(k + d, dtype=x.dtype)
        through = xp.concatenate(
            [jacobian[:size].T @ curvature @ eye[:size] + eye[k:], eye[size:k]]
        )
        joint = independent = through @ covariance @ through.T
        if job.sequences:
            joint = sum_of_products(found.deviations[:, : k + d].astype(x.dtype) @ through.T, True)
        return Linearisation(
            x, mean[:k], jacobian, value, slopes, curvature, independent[:d, :d], joint
        )


def moments(job: Job, inputs: tuple[Array, Array], samples: tuple) -> Means:
    """The means of the job's loss g, of the gradient of its weighted sum, and of its Jacobian."""
    x, weights = inputs

    def one(sample: Any) -> Array:
        jacobian, g = jax.jacrev(lambda x: (job.loss.one(x, sample),) * 2, has_aux=True)(x)
        return jnp.concatenate([g, weights @ jacobian, jacobian.ravel()])

    def columns(samples: Any) -> Array:
        return jax.vmap(one, (sample_axes(samples),), 1)(samples)

    scatter = (weights.size + x.size,) * 2
    return means_over(job.with_slots(1).reader(), columns, scatter, samples, is_iid=True)


@precisely
def with_derivatives(outer: Loss, means: Array) -> tuple[Array, Array, Array]:
    h = lambda means: outer.one(means, None)  # noqa: E731
    return h(means), jax.grad(h)(means), jax.jacfwd(jax.grad(h))(means)
