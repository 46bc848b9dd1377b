"""`l1=`, as a smooth problem with bounds: theta is u - v, with u and v not negative.

The penalty is then linear, and a zero is a pair of coordinates on their bounds. So the methods, the
check, the covariance and the derivatives need know nothing of it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.backend import at_once, xp
from gdbls_jax._core.feasible.bounds import FeasibleSet, SplitBounds
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import is_traced
from gdbls_jax._restated.problem import Problem
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Result


def with_penalty(problem: Problem, l1: Any, named: Layout) -> Problem:
    """`named` is theta's layout with its labels, which a message may need."""
    layout, precision = problem.layout, problem.precision
    strengths = _check_strengths(l1, named)
    merge = functools.partial(_merged, layout=layout, has_bounds=problem.box.lower is not None)
    x0, box = _split(problem.x0, problem.box, strengths)
    return problem.restated(
        functools.partial(at_once, merge),
        f=_penalised(problem.f, layout),
        args=(strengths, *problem.args),
        layout=Layout.of_vector(2 * layout.size, layout.dtype),
        x0=x0,
        box=box,
        precision=None if precision is None else jnp.tile(precision, 2),
    )


def _check_strengths(l1: Any, layout: Layout) -> Array:
    flat = layout.broadcast(l1, "l1")
    is_valid = (flat >= 0) & (flat < np.inf)
    layout.require(flat, is_valid, "l1 must be finite and not negative")
    return jnp.where(is_valid, flat, jnp.nan) if is_traced(flat) else flat


def _penalised(f: Callable, layout: Layout) -> Callable:
    """It takes u and v as one vector, and the strengths before the other `args`."""

    def loss(x: Array, z: Any, strengths: Array, *args: Any) -> Array:
        up, down = x[: layout.size], x[layout.size :]
        value = f(layout.unflatten(up - down), z, *args)
        return value + (strengths @ (up + down)).astype(value.dtype)

    return loss


def _split(x0: Array, box: FeasibleSet, strengths: Array) -> tuple[Array, FeasibleSet]:
    """Where there is no penalty, u is the coordinate itself and v stays at 0."""
    ops: Any = jnp if is_traced((x0, box, strengths)) else np
    lower, upper = (-np.inf, np.inf) if box.lower is None else (box.lower, box.upper)

    def parts(up: Any, down: Any) -> Array:
        ups = ops.where(strengths > 0, ops.maximum(up, 0), up)
        return ops.append(ups, ops.where(strengths > 0, ops.maximum(-down, 0), 0)).astype(x0.dtype)

    return parts(x0, x0), SplitBounds(parts(lower, upper), parts(upper, lower))


def _merged(result: Result, layout: Layout, has_bounds: bool) -> Result:
    """In terms of theta again."""
    details, d = result._details, layout.size

    def difference(x: Any) -> Any:
        return None if x is None else x[..., :d] - x[..., d:]

    def either(flags: Any) -> Array:
        return flags[..., :d] | flags[..., d:]

    if (inference := details.inference) is not None:
        is_held, on_bound = inference.on_bound, ~either(~inference.on_bound)
        known = xp.where(_crossed(is_held), 0, inference.covariance)
        covariance = difference(difference(known).mT)
        inference = inference._replace(
            covariance=xp.where(_crossed(on_bound), np.nan, covariance),
            on_bound=on_bound,
            has_leverage_one=either(inference.has_leverage_one),
        )
    facts: Any = details.facts
    details = details._replace(
        history=details.history._replace(theta=difference(details.history.theta)),
        inference=inference,
        blamed=either(details.blamed),
        facts=(facts | int(Fact.L1)) - (0 if has_bounds else int(Fact.BOUNDS)),
    )
    theta = layout.unflatten(difference(result.theta))
    return dataclasses.replace(result, theta=theta, _details=details, _layout=layout)


def _crossed(flags: Array) -> Array:
    return flags[..., None] | flags[..., None, :]
