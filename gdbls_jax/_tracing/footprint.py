"""Estimate from its jaxpr how much memory a function needs for each sample, and how much work.

A variable is live from the equation that makes it to the last that reads it, and the estimate is
the largest total of live variables. XLA fuses many of them away, so it errs on the high side.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

# The work of a loop or a callback cannot be seen. Too high a guess only cuts the work finer.
_UNKNOWN_ITERATIONS, _CALLBACK_OPERATIONS = 8, 2**24


def count_operations(jaxpr: Any) -> float:
    """Each equation counts for one operation per element of its largest array."""

    def count(equation: Any) -> float:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if "callback" in name:
            return _CALLBACK_OPERATIONS
        if not inner:
            atoms = *equation.invars, *equation.outvars
            return max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)
        repeats = _UNKNOWN_ITERATIONS if name == "while" else 1
        repeats = equation.params["length"] if name == "scan" else repeats
        return repeats * max(map(count_operations, inner))

    return sum(map(count, jaxpr.eqns))


def bytes_per_sample(function: Callable, shapes_for: Callable[[int], tuple]) -> int:
    """`shapes_for(n)` gives the arguments for n samples. What they all share is left out."""
    few, many = (peak_bytes(jax.make_jaxpr(function)(*shapes_for(n)).jaxpr) for n in _SIZES)
    return max(1, (many - few) // (_SIZES[1] - _SIZES[0]))


_SIZES = 2**20, 2**21  # With so many samples, the peak is where their own variables have theirs.


def peak_bytes(jaxpr: Any) -> int:
    live = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
    peak = total = sum(map(_bytes, live))
    for equation in reversed(jaxpr.eqns):
        read = {atom for atom in equation.invars if not isinstance(atom, Literal)}
        total += sum(map(_bytes, read - live))
        live |= read
        # An inner jaxpr's inputs and outputs are counted already.
        inner = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, total + max(0, inner - sum(map(_bytes, [*read, *equation.outvars]))))
        total -= sum(map(_bytes, live.intersection(equation.outvars)))
        live.difference_update(equation.outvars)
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
