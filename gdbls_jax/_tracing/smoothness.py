"""Prove from its jaxpr that a loss has no jump, or no kink, which is a jump in its gradient.

A function is continuous if theta passes only through operations that are known to be. That is a
dataflow analysis of the jaxpr of the loss, or of its gradient. It only saves work: any other loss
is searched, so one that is wrongly suspected, such as Huber's, loses nothing but time.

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

from gdbls_jax._tracing.interpreter import (
    evaluate,
    interpret,
    is_plain_call,
    needed,
    rewrite,
    shapes_of,
)

_LOOPS = {"scan", "while"}
_COPIES = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "transpose", "copy"}
_KEEPS_SIGN = _COPIES | {"reduce_sum", "add"}
_KEEPS_INFINITY = _KEEPS_SIGN | {"sub", "neg", "mul", "div", "select_n", "concatenate"}
_SMOOTH = _KEEPS_INFINITY | set(
    """add_any all_gather asinh atan atanh bessel_i0e bessel_i1e cholesky complex conj
    conv_general_dilated cos cosh cumlogsumexp cumprod cumsum digamma dot_general dynamic_slice
    dynamic_update_slice erf erf_inv erfc exp exp2 expm1 fft gather igamma igamma_grad_a igammac
    imag integer_pow is_finite lgamma log log1p logistic lu pad polygamma psum random_gamma real
    reduce_prod reduce_window_sum regularized_incomplete_beta rev scatter scatter-add
    sharding_constraint sin sinh slice sparse_rows_product split square stack stop_gradient tan tanh
    tile triangular_solve unstack zeta""".split()  # noqa: SIM905
)
# The gradient of one of these holds a comparison.
_WITH_KINKS = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort"}
# These are continuous, but their gradient divides by zero, as that of a norm does.
_ROOTS = {"acos", "acosh", "asin", "cbrt", "pow", "rsqrt", "sqrt"}


def can_jump(jaxpr: Any, place: int) -> bool:
    """Whether the first output can jump as input number `place` moves."""
    return _is_discontinuous(jaxpr, place, lambda function, _: function, _ROOTS)


def can_kink(jaxpr: Any, place: int, is_forward: bool = False) -> bool:
    """Whether the gradient of the first output, in input number `place`, can jump."""
    return _is_discontinuous(jaxpr, place, jax.jacfwd if is_forward else jax.grad, set())


def _is_discontinuous(jaxpr: Any, place: int, transform: Callable, roots: set[str]) -> bool:
    def traced(run: Callable) -> Any:
        function = transform(lambda *inputs: run(jaxpr, inputs)[0], place)
        return jax.make_jaxpr(function)(*shapes_of(jaxpr.invars)).jaxpr

    remover = _DomainTestRemover()
    plain = traced(remover.run)
    if remover.has_removed_a_mask:
        plain = traced(functools.partial(interpret, apply=evaluate))
    return _may_jump(plain, _SMOOTH | _WITH_KINKS | roots, {plain.invars[place]})


def run_without_rejection(jaxpr: Any, inputs: Any) -> list[Any]:
    """With a log-normal draw of the same mean and variance in the place of each gamma draw.

    JAX draws those by rejection, so they jump as their shape moves. Their gradient is that of the
    quantile function, which has no bias, so such jumps must not be found.
    """

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name != "random_gamma":
            return evaluate(equation, operands)
        keys, shape = operands
        normals = jax.vmap(lambda key: jax.random.normal(key, (), shape.dtype))(keys.ravel())
        variance = jnp.log1p(1 / shape)
        logs = jnp.log(shape) - variance / 2 + variance**0.5 * normals.reshape(keys.shape)
        return [logs if equation.params["log_space"] else jnp.exp(logs)]

    return rewrite(jaxpr, inputs, apply, is_plain_call)


class _DomainTestRemover:
    """Evaluates a jaxpr with each `where(test, value, inf or nan)` replaced by `value`."""

    def __init__(self) -> None:
        # Both map ids to the values, which keeps the ids from being reused.
        self.infinities: dict[int, Any] = {}  # These constants are not finite.
        self.tested: dict[int, Any] = {}  # A failed test would make these values infinite.
        # A masked softmax turns its infinities back into numbers, so its test must stay.
        self.has_removed_a_mask = False

    def run(self, jaxpr: Any, inputs: Any) -> list[Any]:
        return rewrite(jaxpr, inputs, self._apply, is_plain_call)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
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


def _may_jump(jaxpr: Any, continuous: set[str], varying: set[Any] | None = None) -> bool:
    """Whether another operation reads a float that depends on those inputs, or on any."""
    varying = set(jaxpr.invars if varying is None else varying)
    positive: set[Any] = set()
    equations, _ = needed(jaxpr)
    for equation in equations:
        name, nested = equation.primitive.name, list(jaxprs_in_params(equation.params))
        inputs = [None if isinstance(atom, Literal) else atom for atom in equation.invars]
        if not (moved := varying.intersection(inputs)):
            continue
        varying.update(equation.outvars)
        # `logsumexp` takes the sign of a sum of exponentials, which cannot change.
        if name == "exp" or (name in _KEEPS_SIGN and positive.issuperset(inputs)):
            positive.update(equation.outvars)
        floats = sum(map(_is_float, moved))
        is_sign_test = name == "sign" or (name == "ge" and _is_zero(equation.invars[1]))
        is_harmless = (is_sign_test or name in _ROOTS) and inputs[0] in positive
        # A maximum is differentiated by asking which input equals it. Other tests of equality
        # hold at single points, or look for NaN.
        is_harmless = is_harmless or (name in ("eq", "ne") and floats < 2)
        # Sorted keys are continuous, but not what is carried along with them.
        is_discrete = name == "sort" and len(equation.outvars) > 1
        is_discrete |= name == "convert_element_type" and not _is_float(equation.outvars[0])
        if floats and not (is_harmless or nested or (name in continuous and not is_discrete)):
            return True
        for inner in nested:
            pairs = zip(inner.invars[::-1], inputs[::-1], strict=False)
            passed = {mine for mine, theirs in pairs if theirs in moved}
            if _may_jump(inner, continuous, None if name in _LOOPS else passed):
                return True
    return False


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and atom.val == 0
