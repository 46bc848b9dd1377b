"""Decide from its jaxpr whether a loss can jump, or have a kink, which is a jump in its gradient.

A function can jump only if computing it takes a decision by a float that depends on theta: a
comparison, a rounding, a sort. That is a dataflow analysis of the jaxpr of the loss, or of its
gradient. It may say yes for a smooth loss, such as Huber's, which costs only time.

A test of the domain, as in NumPyro's `where(x > 0, log_density, -inf)`, is no kink: the loss is not
finite on the other side. Such tests are removed before the analysis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from gdbls_jax._tracing.decisions import is_decision, is_float
from gdbls_jax._tracing.interpreter import evaluate, evaluate_nested, interpret, needed, shapes_of

_LOOPS = {"scan", "while"}
_COPIES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "transpose", "copy"}
_KEEPS_SIGN = _COPIES | {"reduce_sum", "add"}
_KEEPS_INFINITY = _KEEPS_SIGN | {"sub", "neg", "mul", "div", "select_n", "concatenate"}


def can_jump(jaxpr: Any, place: int) -> bool:
    """Whether the first output can jump as input number `place` moves."""
    return _is_discontinuous(jaxpr, place, lambda function, _: function)


def can_kink(jaxpr: Any, place: int, is_forward: bool = False) -> bool:
    """Whether the gradient of the first output, in input number `place`, can jump."""
    return _is_discontinuous(jaxpr, place, jax.jacfwd if is_forward else jax.grad)


def _is_discontinuous(jaxpr: Any, place: int, transform: Callable) -> bool:
    def traced(run: Callable) -> Any:
        function = transform(lambda *inputs: run(jaxpr, inputs)[0], place)
        return jax.make_jaxpr(function)(*shapes_of(jaxpr.invars)).jaxpr

    remover = _DomainTestRemover()
    plain = traced(remover.run)
    if remover.has_removed_a_mask:
        plain = traced(functools.partial(interpret, apply=evaluate))
    return _takes_decision(plain, {plain.invars[place]})


class _DomainTestRemover:
    """Evaluates a jaxpr with each `where(test, value, inf or nan)` replaced by `value`."""

    def __init__(self) -> None:
        # Both map ids to the values, which keeps the ids from being reused.
        self.infinities: dict[int, Any] = {}  # constants that are not finite
        self.tested: dict[int, Any] = {}  # values that a failed test would make infinite
        # A masked softmax turns its infinities back into numbers, so its test must stay.
        self.has_removed_a_mask = False

    def run(self, jaxpr: Any, inputs: Any) -> list[Any]:
        return interpret(jaxpr, inputs, self._apply)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in ("jit", "cond", "scan"):
            return evaluate_nested(equation, operands, self.run)
        if name == "select_n" and len(operands) == 3:
            finite = [case for case in operands[1:] if not self._is_infinity(case)]
            if len(finite) == 1:
                value = jnp.copy(finite[0])
                self.tested[id(value)] = value
                return [value]
        outputs = evaluate(equation, operands)
        if name in _COPIES and self._is_infinity(operands[0]):
            self.infinities[id(outputs[0])] = outputs[0]
        if any(id(operand) in self.tested for operand in operands):
            self.has_removed_a_mask |= name not in _KEEPS_INFINITY
            self.tested[id(outputs[0])] = outputs[0]
        return outputs

    def _is_infinity(self, value: Any) -> bool:
        if isinstance(value, jax.core.Tracer):
            return id(value) in self.infinities
        is_number = jnp.ndim(value) == 0 and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return is_number and not np.isfinite(value)


def _takes_decision(jaxpr: Any, varying: set[Any] | None = None) -> bool:
    """Whether a decision depends on a float derived from the inputs in `varying`, or from any."""
    varying = set(jaxpr.invars if varying is None else varying)
    positive: set[Any] = set()
    equations, _ = needed(jaxpr)
    for equation in equations:
        name = equation.primitive.name
        inputs = [None if isinstance(atom, Literal) else atom for atom in equation.invars]
        if not (moved := varying.intersection(inputs)):
            continue
        varying.update(equation.outvars)
        # `logsumexp` takes the sign of a sum of exponentials, which cannot change.
        if name == "exp" or (name in _KEEPS_SIGN and positive.issuperset(inputs)):
            positive.update(equation.outvars)
        floats = sum(map(is_float, moved))
        is_sign_test = name == "sign" or (name == "ge" and _is_zero(equation.invars[1]))
        is_constant = is_sign_test and inputs[0] in positive
        # A maximum is differentiated by asking which input equals it. Other tests of equality
        # hold at single points, or look for NaN.
        is_constant = is_constant or (name in ("eq", "ne") and floats < 2)
        if floats and is_decision(equation) and not is_constant:
            return True
        for inner in jaxprs_in_params(equation.params):
            pairs = zip(inner.invars[::-1], inputs[::-1], strict=False)
            passed = {mine for mine, theirs in pairs if theirs in moved}
            if _takes_decision(inner, None if name in _LOOPS else passed):
                return True
    return False


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and atom.val == 0
