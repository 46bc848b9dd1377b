"""Algorithms 1 and 2 on a plain function."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._api.entry import public_call
from gdbls_jax._core import validation
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._core.status import ConvergenceWarning
from gdbls_jax._methods.paper.armijo import Line
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.loss import Loss, checked, make_loss
from gdbls_jax._objective.query import Point
from gdbls_jax._run.compiler import run_compiled


def gradient_descent(g: Callable[[Any], Any], x0: Any, *, steps: int, beta: float = 0.5) -> Any:
    """Gradient descent with backtracking on a plain function: Algorithms 1 and 2 of the paper.

    Each step is x - v grad g(x), with v the first of 1, beta, beta^2, ... that lowers g by
    v |grad g(x)|^2 / 2. A non-finite trial is rejected.

    Args:
        g: A function from a pytree to a scalar.
        x0: The start.
        steps: The number of steps, the paper's T.
        beta: A rejected step is multiplied by this.

    Returns:
        The last iterate, shaped like `x0`.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.gradient_descent(lambda x: (x - 3) ** 2, 0.0, steps=5))
        3.0
    """
    steps, beta = (
        validation.whole("steps", steps, least=0),
        validation.in_interval("beta", beta, 0, 1),
    )
    with public_call():
        layout, x = flatten_start(x0, "x0")
        loss, eps = make_loss(checked(g), layout, None, ())
        last = run_compiled(_descend, loss, x, steps, beta, eps=eps)
        # Only the wait in `block_until_ready` hears Ctrl-C.
        if not validation.is_traced(last) and not jax.block_until_ready(last).is_finite():
            message = "g or its gradient is non-finite at x0, so no step was taken."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return layout.unflatten(last.x)


def _descend(loss: Loss, x0: Array, steps: Array, beta: Array, eps: float) -> Point:
    def evaluate(x: Array) -> Point:
        value, grad = jax.value_and_grad(loss.one)(x, None)
        return Point(x, value, jnp.abs(value), grad)

    def step(_: Array, here: Point) -> Point:
        line = Line(here, beta.astype(x0.dtype), Context(FeasibleSet(None, None), ZERO, ZERO, eps))

        def attempt(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
            point = evaluate(line.at(state[0]))
            return state[0] + 1, point, line.passes(state[0], point)

        def goes_on(state: tuple[Array, Point, Array]) -> Array:
            return here.is_finite() & ~state[2] & (line.step_size(state[0]) > 0)

        _, point, passes = lax.while_loop(
            goes_on, attempt, (jnp.int32(0), here, jnp.asarray(False))
        )
        return lax.cond(passes, lambda: point, lambda: here)

    return lax.fori_loop(0, steps, step, evaluate(x0))
