"""Detect indexes that come from a sample and are out of range, which JAX clamps or reads as NaN.

The loss is evaluated as it is; with a wrong value from every clamped read; and with a number from
every read that gave NaN. A sample has a bad index if either changes the result, so a read that `f`
masks does not count. A negative number straight from the sample counts as out of range, since it is
the usual code for a missing label.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from gdbls_jax._core.arrays import is_key
from gdbls_jax._tracing.interpreter import CALLS, evaluate, evaluate_nested, inner_jaxprs, interpret

# The origin of a value: independent of the sample, computed from it, or a copy of a part of it.
OTHER, DERIVED, RAW = range(3)
NONE, CORRUPT, REPAIR = range(3)  # One of these is done to the reads that are out of range.
_COPIES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice", "copy"}
_COPIES |= {"split", "unstack", "transpose"}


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


def run_corrupted(jaxpr: Any, inputs: Any, origins: list[int], change: Array) -> list[Any]:
    """Its outputs, with that change to the reads that are out of range.

    The arithmetic is the same for each change, so that rounding cannot make the results differ.
    """
    known = _origins(jaxpr, origins)
    wraps = {
        id(second) for first, second in itertools.pairwise(jaxpr.eqns) if _wraps(first, second)
    }

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        sources = [_origin(known, atom) for atom in equation.invars]
        if id(equation) in wraps and sources[0] == RAW:
            return operands[:1]
        if _is_unchecked_read(equation) and any(sources[1:]):
            return [_corrupted_read(equation, operands, change)]
        passed = _passed(equation, sources)
        if passed and any(is_indexed(inner, passed) for inner in inner_jaxprs(equation)):
            run = functools.partial(run_corrupted, origins=passed, change=change)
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


def _wraps(test: Any, addition: Any) -> bool:
    """JAX wraps an index by `where(index < 0, index + size, index)`."""
    if (test.primitive.name, addition.primitive.name) != ("lt", "add"):
        return False
    (index, zero), (same, size) = test.invars, addition.invars
    is_fixed = isinstance(zero, Literal) and zero.val == 0 and isinstance(size, Literal)
    return is_fixed and index is same and jnp.issubdtype(index.aval.dtype, jnp.integer)


def _is_unchecked_read(equation: Any) -> bool:
    """A caller who asks to clip, or gives a number to fill in, has thought of the range."""
    if equation.primitive.name != "gather":
        return equation.primitive.name == "dynamic_slice"
    mode, fill = equation.params["mode"], equation.params["fill_value"]
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    dtype = equation.outvars[0].aval.dtype
    if jnp.issubdtype(dtype, jnp.integer):
        return fill == (jnp.iinfo(dtype).min or jnp.iinfo(dtype).max)
    return fill is True or fill != fill  # These are JAX's defaults.


def _passed(equation: Any, origins: list[int]) -> list[int] | None:
    """The origins of the inner jaxprs' inputs; None if there is no need to look inside."""
    name = equation.primitive.name
    if not any(origins) or name not in CALLS | {"cond", "scan"}:
        return None
    return origins[1:] if name == "cond" else origins


def _corrupted_read(equation: Any, operands: list[Any], change: Array) -> Array:
    (found,), shape = evaluate(equation, operands), jnp.shape(operands[0])
    if is_key(found):
        return found
    if equation.primitive.name == "gather":
        fill: dict[str, Any] = {"mode": "fill", "fill_value": True}
        layout = equation.params["dimension_numbers"], equation.params["slice_sizes"]
        is_outside = lax.gather(jnp.zeros(shape, bool), operands[1], *layout, **fill)
    else:
        places = zip(operands[1:], shape, equation.params["slice_sizes"], strict=True)
        is_outside = jnp.array([(k < 0) | (k > size - width) for k, size, width in places]).any()
    due = CORRUPT
    if found.dtype == bool:
        other = ~found
    elif equation.params.get("fill_value") != equation.params.get("fill_value"):
        due, other = REPAIR, lax.gather(operands[0], operands[1], *layout, mode="clip")
    else:  # Entries change unequally, since a softmax would not feel a common shift.
        shift = jnp.arange(found.size).reshape(found.shape).astype(found.dtype)
        other = found + 1 + shift + jnp.abs(found)
    return lax.select(jnp.broadcast_to(is_outside & (change == due), found.shape), other, found)
