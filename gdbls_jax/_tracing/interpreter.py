"""Evaluate a jaxpr equation by equation, so that a caller can replace some of them.

This is the pattern of JAX's guide "Writing custom Jaxpr interpreters".
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal

CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def interpret(jaxpr: Any, inputs: Any, apply: Callable[[Any, list[Any]], list[Any]]) -> list[Any]:
    """The outputs of `jaxpr`, with `apply(equation, operands)` giving each equation's."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*getattr(jaxpr, "consts", ()), *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def evaluate(equation: Any, operands: list[Any]) -> list[Any]:
    """One equation, unchanged."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def inner_jaxprs(equation: Any) -> list[Any]:
    """Those of a call, a `cond` or a `scan`."""
    params = equation.params
    return params.get("branches") or [params.get("jaxpr") or params["call_jaxpr"]]


def rewrite(jaxpr: Any, inputs: Any, apply: Callable, enters: Callable[[Any], bool]) -> list[Any]:
    """`interpret`, which also goes into each call, `cond` or `scan` that `enters` is true of."""
    run = functools.partial(rewrite, apply=apply, enters=enters)

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        if enters(equation):
            return evaluate_nested(equation, operands, run)
        return apply(equation, operands)

    return interpret(jaxpr, inputs, step)


def is_plain_call(equation: Any) -> bool:
    """Whether it holds jaxprs, and has no derivative rule that going into them would lose."""
    return equation.primitive.name in ("jit", "cond", "scan")


def evaluate_nested(equation: Any, operands: list[Any], run: Callable) -> list[Any]:
    """A call, a `cond` or a `scan`, with `run(jaxpr, inputs)` in the place of each inner jaxpr."""
    inner = inner_jaxprs(equation)
    if equation.primitive.name == "cond":
        return lax.switch(operands[0], [functools.partial(run, j) for j in inner], operands[1:])
    if equation.primitive.name != "scan":
        return run(inner[0], operands)

    # A scan's operands are its constants, what it carries, and the arrays that it slices.
    num_carried = _count_unstacked(equation.outvars, inner[0].outvars)
    num_fixed = _count_unstacked(equation.invars, inner[0].invars) - num_carried
    fixed, rest = operands[:num_fixed], operands[num_fixed:]

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(inner[0], [*fixed, *carry, *slices])
        return outputs[:num_carried], outputs[num_carried:]

    options = {key: equation.params[key] for key in ("length", "reverse")}
    last, stacked = lax.scan(step, rest[:num_carried], rest[num_carried:], **options)
    return [*last, *stacked]


def needed(jaxpr: Any, outputs: list[Any] | None = None) -> tuple[list[Any], list[bool]]:
    """The equations on which the outputs depend; and for each input, whether they do on it."""
    variables, equations = set(map(id, outputs or jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if variables.intersection(map(id, equation.outvars)):
            is_call = equation.primitive.name == "jit"
            flags = needed(equation.params["jaxpr"])[1] if is_call else itertools.repeat(True)
            variables.update(map(id, itertools.compress(equation.invars, flags)))
            equations.append(equation)
    return equations[::-1], [id(variable) in variables for variable in jaxpr.invars]


def shapes_of(atoms: list[Any]) -> list[jax.ShapeDtypeStruct]:
    avals = [atom.aval for atom in atoms]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def _count_unstacked(outer: list[Any], inner: list[Any]) -> int:
    """A scan's variables that have no leading axis for its steps."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
