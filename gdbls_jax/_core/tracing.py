"""Turn a user's function into a pytree: a fixed program, and the arrays that it closes over.

Those arrays become arguments of the compiled solver, so they may be batched or differentiated.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from gdbls_jax._core.checks import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Compared by identity: one Program is one compilation of the solver."""

    jaxpr: Any
    output: Any  # shapes and dtypes

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(_primitives(self.jaxpr))


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    constants: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.output), leaves)


_traces: dict[int, dict[Hashable, tuple[Traced, dict[str, Any]]]] = {}


def trace(user: Callable, wrapped: Callable, shapes: tuple, variant: Hashable) -> Traced:
    """Trace `wrapped(*shapes)`, which depends on the function `user` and on `variant` alone.

    The trace is reused while `user` lives and the variables that it reads keep their values.
    """
    leaves, structure = jax.tree.flatten(shapes)
    method = getattr(user, "__func__", None)
    key = (method, variant, structure, tuple(leaves), jax.dtypes.canonicalize_dtype(float))
    known, before = _traces_of(getattr(user, "__self__", user)), _variables(user)
    if key in known:
        traced, variables = known[key]
        if all(before.get(name) == value for name, value in variables.items()):
            return traced
    # Accelerators would otherwise round float32 matrix products to fewer bits.
    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(wrapped, return_shape=True)(*shapes)
    traced = Traced(list(closed.consts), Program(closed.jaxpr, output))
    if not is_traced(traced):
        # What the function itself writes, such as a call counter, is not one of its inputs.
        after = _variables(user)
        known[key] = traced, {name: v for name, v in before.items() if after.get(name) == v}
    return traced


def _traces_of(owner: Any) -> dict:
    if id(owner) not in _traces:
        try:
            weakref.finalize(owner, _traces.pop, id(owner), None)
        except TypeError:
            return {}
        _traces[id(owner)] = {}
    return _traces[id(owner)]


def _variables(function: Any, depth: int = 3) -> dict[str, Any]:
    """A snapshot of what a callable reads besides its arguments."""
    found: dict[str, Any] = {}
    if isinstance(function, types.FunctionType):
        scope = function.__globals__
        found = {name: scope[name] for name in _names(function.__code__) if name in scope}
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                found[name] = cell.cell_contents
    elif isinstance(function, functools.partial):
        found = {"function": function.func, "bound": (function.args, function.keywords)}
    elif isinstance(function, types.MethodType):
        found = {**getattr(function.__self__, "__dict__", {}), "": function.__func__}
    elif not isinstance(function, types.ModuleType | type):
        found = getattr(function, "__dict__", {})
    return {name: _snapshot(value, depth) for name, value in found.items()}


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)


def _snapshot(value: Any, depth: int) -> Any:
    if isinstance(value, int | float | str | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray) and value.size <= 4096:
        return value.shape, value.tobytes()
    if isinstance(value, np.ndarray | jax.Array):
        return id(value), _Same(value)
    if depth == 0:
        return id(value)
    if isinstance(value, dict | list | tuple) and len(value) <= 256:
        items = value.values() if isinstance(value, dict) else value
        return [_snapshot(item, depth - 1) for item in items]
    is_pure = str(getattr(value, "__module__", "")).split(".")[0] in ("jax", "numpy", "gdbls_jax")
    return id(value), None if is_pure else _variables(value, depth - 1)


class _Same:
    """Tells an array from a later one at the same address, without keeping it alive."""

    def __init__(self, array: Any) -> None:
        self.reference = weakref.ref(array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.reference() is other.reference()
