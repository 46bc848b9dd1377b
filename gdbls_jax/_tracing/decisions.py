"""The decisions that a jaxpr takes: comparisons, roundings, sorts and the like.

Every other operation is continuous, so a function can jump only where one of these changes.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from gdbls_jax._core.hashing import mix
from gdbls_jax._tracing.interpreter import CALLS, evaluate, evaluate_with_state, interpret

_WITH_FLOAT_OUTPUTS = {"sign", "floor", "ceil", "round", "rem", "pure_callback"}
_HARMLESS = {"is_finite", "lu"}  # a test of the domain, and pivots, which change no solution


def is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def is_decision(equation: Any) -> bool:
    """Whether an output can jump as a float among the inputs moves."""
    name = equation.primitive.name
    if name == "sort":  # the sorted keys are continuous, but not what is carried along with them
        return len(equation.outvars) > 1
    if name in _HARMLESS or not any(map(is_float, equation.invars)):
        return False
    is_call = any(True for _ in jaxprs_in_params(equation.params))
    is_discrete = any(_is_discrete(out.aval.dtype) for out in equation.outvars)
    return name in _WITH_FLOAT_OUTPUTS or (is_discrete and not is_call)


def _is_discrete(dtype: Any) -> bool:
    return dtype == np.bool_ or jnp.issubdtype(dtype, jnp.integer)


def run_with_decisions(jaxpr: Any, inputs: Any) -> tuple[list[Any], Array]:
    """Its outputs, and a hash of all the decisions on the way."""
    return _run(jaxpr, inputs, jnp.uint32(0))


def _run(jaxpr: Any, inputs: Any, word: Array) -> tuple[list[Any], Array]:
    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal word
        if not _holds_decision(equation):
            return evaluate(equation, operands)
        if equation.primitive.name in CALLS | {"cond", "scan"}:
            outputs, word = evaluate_with_state(equation, operands, _run, word)
        else:
            outputs = evaluate(equation, operands)
            word = mix(sum(map(_hashed, _decided(equation, operands, outputs)), word))
        return outputs

    return interpret(jaxpr, inputs, apply), word


def _holds_decision(equation: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return is_decision(equation) or any(map(_holds_decision, inner))


def _decided(equation: Any, operands: list[Any], outputs: list[Any]) -> list[Any]:
    """The arrays that change just when the equation's decision does."""
    name = equation.primitive.name
    if name == "rem":
        return [jnp.round((operands[0] - outputs[0]) / operands[1])]
    # Of a callback or a `while` loop only the outputs are seen, so any change in them counts.
    return outputs[1:] if name in ("sort", "top_k", "approx_top_k") else outputs


def _hashed(array: Array) -> Array:
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        return jnp.uint32(0)
    if array.dtype.itemsize < 4:
        array = array.astype(np.float32)
    words = lax.bitcast_convert_type(array.real, jnp.uint32).ravel()
    return mix(words + mix(lax.iota(jnp.uint32, words.size))).sum(dtype=jnp.uint32)
