"""Indexes that come from a sample and are out of range, which JAX clamps without a word.

The program is run with every such read spoiled. One that `f` masks then changes nothing. A negative
number straight from the sample counts too, since it is the usual code for a missing label.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params

from gdbls_jax._core.fingerprint import evaluate

OTHER, DERIVED, RAW = range(3)  # what a value has to do with the sample
_MOVES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice", "copy"}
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


def spoiled(jaxpr: Any, origins: list[int], damage: Array, *inputs: Any) -> list[Any]:
    """Its outputs. With a `damage` of 0 nothing is spoiled, though the arithmetic is the same."""
    known, negatives = _origins(jaxpr, origins), {}
    variables, given = [*jaxpr.constvars, *jaxpr.invars], [*getattr(jaxpr, "consts", ()), *inputs]
    values = dict(zip(variables, given, strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, atoms, operands = equation.primitive.name, equation.invars, read(equation.invars)
        sources = [_origin(known, atom) for atom in atoms]
        if name == "lt" and sources == [RAW, OTHER] and isinstance(atoms[1], Literal):
            negatives[equation.outvars[0]] = atoms[0] if atoms[1].val == 0 else None
        if name == "select_n" and sources[0] and negatives.get(atoms[0]) is atoms[1]:
            outputs = [operands[1]]  # where JAX would count from the end
        elif _is_unchecked_read(equation) and any(sources[1:]):
            outputs = [_spoiled_read(equation, operands, damage)]
        elif passed := _passed(equation, sources):
            outputs = _spoiled_call(equation, passed, damage, operands)
        else:
            outputs = evaluate(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _origin(known: dict[Any, int], atom: Any) -> int:
    return OTHER if isinstance(atom, Literal) else known.get(atom, OTHER)


def _origins(jaxpr: Any, origins: list[int]) -> dict[Any, int]:
    known = dict(zip(jaxpr.invars, origins, strict=True))
    for equation in jaxpr.eqns:
        most = max((_origin(known, atom) for atom in equation.invars), default=OTHER)
        is_moved = equation.primitive.name in _MOVES
        is_moved |= equation.primitive.name == "dynamic_slice" and most == _origin(
            known, equation.invars[0]
        )
        known |= dict.fromkeys(equation.outvars, most if is_moved else min(most, DERIVED))
    return known


def _is_unchecked_read(equation: Any) -> bool:
    mode = equation.params.get("mode")
    is_gather = (
        equation.primitive.name == "gather" and mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    )
    return is_gather or equation.primitive.name == "dynamic_slice"


def _passed(equation: Any, origins: list[int]) -> list[int] | None:
    """What the inner programs' inputs have to do with the sample, if they are followed."""
    name = equation.primitive.name
    if not any(origins) or name not in _CALLS | {"cond", "scan"}:
        return None
    return origins[1:] if name == "cond" else origins


def _spoiled_call(equation: Any, origins: list[int], damage: Array, operands: list[Any]) -> Any:
    inner = equation.params.get("branches") or [
        equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    ]
    if not any(is_indexed(program, origins) for program in inner):
        return evaluate(equation, operands)
    runs = [functools.partial(spoiled, program, origins, damage) for program in inner]
    if equation.primitive.name == "cond":
        return lax.switch(operands[0], runs, *operands[1:])
    if equation.primitive.name != "scan":
        return runs[0](*operands)
    carried = _count_unstacked(equation.outvars, inner[0].outvars)
    fixed = _count_unstacked(equation.invars, inner[0].invars) - carried

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = runs[0](*operands[:fixed], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    rest, options = operands[fixed:], {key: equation.params[key] for key in ("length", "reverse")}
    last, stacked = lax.scan(step, rest[:carried], rest[carried:], **options)
    return [*last, *stacked]


def _count_unstacked(outer: list[Any], inner: list[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _spoiled_read(equation: Any, operands: list[Any], damage: Array) -> Array:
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
    return lax.select(
        jnp.broadcast_to(is_outside & (damage > 0), found.shape), found + shift, found
    )
