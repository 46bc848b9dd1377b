"""Whether a gradient can jump at all, so that a smooth loss compiles nothing for kinks."""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}
_JUMPS |= {"argmax", "argmin", "sort", "top_k", "approx_top_k", "pure_callback"}
_LOOPS = {"scan", "while"}
# `logsumexp` takes the sign of a sum of exponentials.
_KEEPS_SIGN = {"reduce_sum", "add", "reshape", "squeeze", "broadcast_in_dim"}


def can_jump(jaxpr: Any, varying: set[Any] | None = None) -> bool:
    """Whether it takes a decision by a float that depends on the inputs in `varying`, or any."""
    varying = set(jaxpr.invars if varying is None else varying)
    positive: set[Any] = set()
    for equation in _needed(jaxpr):
        name = equation.primitive.name
        inputs = [None if isinstance(atom, Literal) else atom for atom in equation.invars]
        if not (moved := varying.intersection(inputs)):
            continue
        varying.update(equation.outvars)
        if name == "exp" or (name in _KEEPS_SIGN and positive.issuperset(inputs)):
            positive.update(equation.outvars)
        floats = [variable for variable in moved if _is_float(variable)]
        is_sign_test = name == "sign" or (name == "ge" and _is_zero(equation.invars[1]))
        if floats and name in _JUMPS and not (is_sign_test and inputs[0] in positive):
            return True
        # A maximum is differentiated by asking which input equals it. Other tests of equality
        # hold at single points, or look for NaN.
        if name in ("eq", "ne") and len(floats) == 2:
            return True
        if floats and name == "convert_element_type" and not _is_float(equation.outvars[0]):
            return True
        for inner in jaxprs_in_params(equation.params):
            pairs = zip(inner.invars[::-1], inputs[::-1], strict=False)
            passed = {mine for mine, theirs in pairs if theirs in moved}
            if can_jump(inner, None if name in _LOOPS else passed):
                return True
    return False


def _needed(jaxpr: Any) -> list[Any]:
    needed, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and atom.val == 0
