"""Detect indexes that come from a sample and are out of range, which JAX silently clamps.

The loss is evaluated twice: as it is, and with a wrong value returned by every such read. A sample
has a bad index if the two results differ, so a read that `f` masks does not count. A negative
number straight from the sample counts as out of range, since it is the usual code for a missing
label.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from gdbls_jax._tracing.interpreter import evaluate, evaluate_nested, inner_jaxprs, interpret

# The origin of a value: independent of the sample, computed from it, or a copy of a part of it.
OTHER, DERIVED, RAW = range(3)
_COPIES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice", "copy"}
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def is_indexed(jaxpr: Any, origins: list[int]) -> bool:
    """Whether it reads an array at a place that depends on the sample."""
    known = _origins(jaxpr, origins)
    for equation in jaxpr.eqns:
        inputs = [_origin(known, atom) for atom in equation.invars]
        if _is_unchecked_read(equation) and any(inputs[1:]):
            return True
        for inner in jaxprs_in_params(equation.params):
            if (passed := _passed(equation, inputs)) and is_indexed(inner, passed):
                return True
    return False


def run_corrupted(jaxpr: Any, inputs: Any, origins: list[int], corrupts: Array) -> list[Any]:
    """Its outputs, with wrong values from reads that are out of range if `corrupts` is true.

    The arithmetic is the same either way, so that rounding cannot make the results differ.
    """
    known = _origins(jaxpr, origins)
    negative_tests = {}  # JAX wraps an index by `where(index < 0, index + size, index)`

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, atoms = equation.primitive.name, equation.invars
        sources = [_origin(known, atom) for atom in atoms]
        if name == "lt" and sources == [RAW, OTHER] and isinstance(atoms[1], Literal):
            negative_tests[equation.outvars[0]] = atoms[0] if atoms[1].val == 0 else None
        if name == "select_n" and sources[0] and negative_tests.get(atoms[0]) is atoms[1]:
            return [operands[1]]
        if _is_unchecked_read(equation) and any(sources[1:]):
            return [_corrupted_read(equation, operands, corrupts)]
        passed = _passed(equation, sources)
        if passed and any(is_indexed(inner, passed) for inner in inner_jaxprs(equation)):
            run = functools.partial(run_corrupted, origins=passed, corrupts=corrupts)
            return evaluate_nested(equation, operands, run)
        return evaluate(equation, operands)

    return interpret(jaxpr, inputs, apply)


def _origin(known: dict[Any, int], atom: Any) -> int:
    return OTHER if isinstance(atom, Literal) else known.get(atom, OTHER)


def _origins(jaxpr: Any, origins: list[int]) -> dict[Any, int]:
    """Of every variable, from those of the inputs."""
    known = dict(zip(jaxpr.invars, origins, strict=True))
    for equation in jaxpr.eqns:
        most = max((_origin(known, atom) for atom in equation.invars), default=OTHER)
        is_copy = equation.primitive.name in _COPIES
        is_copy |= equation.primitive.name == "dynamic_slice" and most == _origin(
            known, equation.invars[0]
        )
        known |= dict.fromkeys(equation.outvars, most if is_copy else min(most, DERIVED))
    return known


def _is_unchecked_read(equation: Any) -> bool:
    mode = equation.params.get("mode")
    is_gather = (
        equation.primitive.name == "gather" and mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    )
    return is_gather or equation.primitive.name == "dynamic_slice"


def _passed(equation: Any, origins: list[int]) -> list[int] | None:
    """The origins of the inner jaxprs' inputs; None if there is no need to look inside."""
    name = equation.primitive.name
    if not any(origins) or name not in _CALLS | {"cond", "scan"}:
        return None
    return origins[1:] if name == "cond" else origins


def _corrupted_read(equation: Any, operands: list[Any], corrupts: Array) -> Array:
    (found,), shape = evaluate(equation, operands), jnp.shape(operands[0])
    if not jnp.issubdtype(found.dtype, jnp.number):
        return found
    if equation.primitive.name == "gather":
        fill: dict[str, Any] = {"mode": "fill", "fill_value": True}
        layout = equation.params["dimension_numbers"], equation.params["slice_sizes"]
        is_outside = lax.gather(jnp.zeros(shape, bool), operands[1], *layout, **fill)
    else:
        places = zip(operands[1:], shape, equation.params["slice_sizes"], strict=True)
        is_outside = jnp.array([(k < 0) | (k > size - width) for k, size, width in places]).any()
    # Entries change unequally, since a softmax would not feel a common shift.
    shift = 1 + jnp.arange(found.size).reshape(found.shape).astype(found.dtype) + jnp.abs(found)
    return lax.select(jnp.broadcast_to(is_outside & corrupts, found.shape), found + shift, found)
