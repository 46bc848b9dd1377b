"""Take an accelerator's path on a CPU, and count its decisions and its evaluations of `f`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal, jaxprs_in_params

from gdbls_jax._tracing import interpreter

_MARK = "evaluation of f"


class Counts(NamedTuple):
    decisions: Any
    samples: Any


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Solves that are traced in here take it, on whatever device there is."""
    with mock.patch("gdbls_jax._samples.tiling.is_cpu", return_value=False):
        yield


def count(f: Callable, solve: Callable[[Callable], Any]) -> tuple[Any, Counts]:
    """The output of `solve(f)`, and what it took."""

    def marked(*inputs: Any) -> jax.Array:
        return checkpoint_name(f(*inputs), _MARK)

    closed, shapes = jax.make_jaxpr(lambda: solve(marked), return_shape=True)()
    outputs, counts = jax.jit(lambda: _run(closed, [], jnp.zeros(2, jnp.float32)))()
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), Counts(*map(int, counts))


def _run(jaxpr: Any, inputs: Any, counts: jax.Array) -> tuple[list[Any], jax.Array]:
    """Evaluate a jaxpr, and add to the counts."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal counts
        name, params = equation.primitive.name, equation.params
        inner = list(jaxprs_in_params(params))
        if name == "name" and params["name"] == _MARK:
            counts = counts.at[1].add(operands[0].size)
        if name == "while":
            outputs, counts = _run_loop(params, operands, counts)
        elif name == "cond":
            is_known = isinstance(equation.invars[0], Literal) or params.get("branches_platforms")
            branches = [functools.partial(_run, branch) for branch in params["branches"]]
            outputs, counts = lax.switch(operands[0], branches, operands[1:], counts)
            counts = counts.at[0].add(not is_known)
        elif name == "scan":
            outputs, counts = _run_scan(equation, operands, counts)
        elif name in ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call"):
            (call,) = (params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            outputs, counts = _run(call, operands, counts)
        elif inner and not name.startswith(("scatter", "reduce", "custom_linear_solve")):
            raise NotImplementedError(f"cannot count inside {name}")
        else:
            outputs = interpreter.evaluate(equation, operands)
        return outputs

    return interpreter.interpret(jaxpr, inputs, apply), counts


def _run_scan(equation: Any, operands: list[Any], counts: jax.Array) -> tuple[list[Any], jax.Array]:
    """Each step gives its own counts as one more output, and the scan stacks those."""

    def step(jaxpr: Any, inputs: Any) -> list[Any]:
        outputs, own = _run(jaxpr, inputs, jnp.zeros_like(counts))
        return [*outputs, own]

    *outputs, each = interpreter.evaluate_nested(equation, operands, step)
    return outputs, counts + each.sum(axis=0)


def _run_loop(params: dict, operands: list[Any], counts: jax.Array) -> tuple[list[Any], jax.Array]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any]) -> jax.Array:
        return _run(params["cond_jaxpr"], [*operands[:first], *carry], counts)[0][0]

    def body(state: tuple) -> tuple:
        carry, goes_on = state[0], test(state[0])
        after, counts = _run(params["body_jaxpr"], [*operands[first:second], *carry], state[1])
        if goes_on.ndim:  # the loop is batched
            spread = lambda old: lax.broadcast_in_dim(goes_on, old.shape, range(goes_on.ndim))  # noqa: E731
            after = [lax.select(spread(a), b, a) for a, b in zip(carry, after, strict=True)]
        return after, counts.at[0].add(1)

    start = operands[second:], counts.at[0].add(1)
    return lax.while_loop(lambda state: test(state[0]).any(), body, start)
