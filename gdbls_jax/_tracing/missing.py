"""Detect a NaN that decides a comparison, and so changes the loss without making it NaN.

The loss is evaluated as it is, and with the opposite outcome for each comparison that meets a NaN.
A NaN has decided something if the two differ. A test for NaN itself is left alone, so a value that
`f` masks does not count.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gdbls_jax._tracing.interpreter import CALLS, evaluate, inner_jaxprs, rewrite

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_MADE_FOR_NAN = {"fmax", "fmin"}


def compares(jaxpr: Any) -> bool:
    """Whether it has an operation that could swallow a NaN."""
    return any(_swallows(equation) or _holds_comparison(equation) for equation in jaxpr.eqns)


def run_flipped(jaxpr: Any, inputs: Any, flips: Array) -> list[Any]:
    """The arithmetic is the same whether or not it `flips`, so rounding makes no difference."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        found = evaluate(equation, operands)
        if not _swallows(equation):
            return found
        is_flipped = flips & (jnp.isnan(operands[0]) | jnp.isnan(operands[-1]))
        return [found[0] ^ is_flipped.astype(found[0].dtype)]

    return rewrite(jaxpr, inputs, apply, _holds_comparison)


def _holds_comparison(equation: Any) -> bool:
    is_nested = equation.primitive.name in CALLS | {"cond", "scan"}
    is_nested = is_nested and equation.params.get("name") not in _MADE_FOR_NAN
    return is_nested and any(map(compares, inner_jaxprs(equation)))


def _swallows(equation: Any) -> bool:
    """Whether it compares floats, other than one with itself, or makes an integer of a float."""
    name, inputs = equation.primitive.name, equation.invars
    if name not in {*_COMPARISONS, "convert_element_type"}:
        return False
    is_float = [jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in (inputs[0], equation.outvars[0])]
    return is_float == [True, False] and (len(inputs) == 1 or inputs[0] is not inputs[1])
