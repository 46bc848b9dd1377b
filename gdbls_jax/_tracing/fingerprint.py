"""Structural equality of jaxprs, so that a model that is traced again reuses its compiled program.

Two jaxprs are equal if they have the same equations, wired alike, and the same constants bit for
bit. The names of variables do not count. A custom derivative rule is Python code that the jaxpr
only points to, so two rules are compared by tracing the derivatives that they give.
"""

from __future__ import annotations

import functools
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from gdbls_jax._core.arrays import is_key
from gdbls_jax._tracing.interpreter import evaluate, shapes_of

# JAX keeps a custom derivative as Python code, which only differentiating can look into.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}

_nested: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


class Fingerprint:
    """A hashable description of a jaxpr.

    Attributes:
        rules: Its custom derivative rules, which `==` leaves out.
        primitives: The names of all the primitives that it uses, at any depth.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.rules: list[Rule] = []
        self.primitives: set[str] = set()
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        places = {variable: place for place, variable in enumerate(inputs)}

        def read(atoms: list[Any]) -> tuple:
            return tuple(
                (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else places[atom]
                for atom in atoms
            )

        steps = []
        for number, equation in enumerate(jaxpr.eqns):
            name, params = equation.primitive.name, dict(equation.params)
            self.primitives.add(name)
            if code := [
                ByIdentity(params.pop(key)) for key in _RULES.get(name, ()) if key in params
            ]:
                self.rules.append(Rule(equation, code))
            described = self._describe(params)
            steps.append((equation.primitive, read(equation.invars), described, equation.ctx))
            places |= {out: (number, i) for i, out in enumerate(equation.outvars)}  # type: ignore[misc]
        constants = tuple(map(_contents, getattr(jaxpr, "consts", ())))
        self._key = (tuple(v.aval for v in inputs), constants, tuple(steps), read(jaxpr.outvars))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._key == other._key

    def _describe(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            # Most of these are JAX's own functions, which it traces only once.
            if (inner := _nested.get(value)) is None:
                inner = _nested[value] = Fingerprint(value)
            self.rules += inner.rules
            self.primitives |= inner.primitives
            return inner
        if isinstance(value, dict):
            return tuple((key, self._describe(item)) for key, item in value.items())
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self._describe, value))
        if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
            return _contents(value)
        try:
            hash(value)
        except TypeError:
            return ByIdentity(value)
        return value, type(value).__name__


class Rule:
    """A custom derivative. Equal if it is the same code, or traces alike to the second order."""

    def __init__(self, equation: Any, code: list[ByIdentity]) -> None:
        self.equation, self.code = equation, code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and (self.code == other.code or self.traced == other.traced)

    @functools.cached_property
    def traced(self) -> Hashable:
        """What it computes at the time when this is first read."""
        return self._trace(orders=2)

    def _trace(self, orders: int) -> Hashable:
        equation = self.equation
        if equation.params["symbolic_zeros"]:  # It may branch on which inputs vary.
            return object()
        places = [
            place
            for place, atom in enumerate(equation.invars)
            if place >= equation.params["num_consts"]
            and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        ]

        def differentiate(inputs: list[Any], changes: list[Any]) -> Any:
            def call(changed: list[Any]) -> list[Any]:
                given = dict(enumerate(inputs)) | dict(zip(places, changed, strict=True))
                outputs = evaluate(equation, list(given.values()))
                return [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]

            point = [inputs[place] for place in places]
            if is_forward:
                return jax.jvp(call, (point,), (changes,))
            outputs, pull_back = jax.vjp(call, point)
            return outputs, pull_back(changes)

        # Tangents and cotangents are inputs of their own, or a da b would look like an a db.
        is_forward = equation.primitive.name == "custom_jvp_call"
        changed = [equation.invars[place] for place in places] if is_forward else equation.outvars
        changed = [atom for atom in changed if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
        try:
            shapes = shapes_of(equation.invars), shapes_of(changed)
            found = Fingerprint(jax.make_jaxpr(differentiate)(*shapes))
        except Exception:  # A rule may raise anything, and the solve reports it if it matters.
            return object()
        return found, tuple(rule._trace(orders - 1) for rule in found.rules if orders > 1)


class ByIdentity:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def _contents(value: Any) -> Hashable:
    """Bit for bit, so that NaN equals itself and the two zeros differ."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and is_key(value):
        return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
