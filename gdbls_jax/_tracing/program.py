"""Closure conversion: a user's function as a program and the arrays that it closes over.

The function is traced on every call. Programs are equal if they compute the same, derivatives
included, and then share a compilation. The arrays become arguments of the compiled solver, so
they may change, or be batched or differentiated.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, primitives

from gdbls_jax._tracing.fingerprint import Fingerprint
from gdbls_jax._tracing.interpreter import evaluate, rewrite, shapes_of


class Program:
    """A jaxpr that holds no array."""

    def __init__(self, closed: Any, output: Any, is_differentiated: bool) -> None:
        inputs = [*closed.constvars, *closed.invars]
        debug_info = closed.debug_info.with_unknown_names()
        self.jaxpr = Jaxpr([], inputs, closed.outvars, closed.eqns, closed.effects, debug_info)
        self.output = output  # It holds the shapes and dtypes.
        self.fingerprint = Fingerprint(self.jaxpr)
        self.rules = self.fingerprint.rules if is_differentiated else []
        self._key = self.fingerprint, jax.tree.structure(output)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._key, self.rules) == (other._key, other.rules)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A callable pytree, whose leaves are the arrays that the function closed over."""

    constants: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        inputs = [*self.constants, *jax.tree.leaves(args)]
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.output), leaves)


def trace(function: Callable, shapes: tuple, is_differentiated: bool = True) -> Traced:
    """Trace `function` on arguments of these shapes. A sampler is not differentiated."""
    # Accelerators would otherwise round float32 matrix products to fewer bits.
    with jax.default_matmul_precision("highest"), _off_the_mesh():
        # The lambda is new, so JAX cannot answer from its own cache of traces.
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        if any(map(_hides_arrays, closed.eqns)):
            # Those calls are written out, so that their arrays become the caller's.
            inline = jax.make_jaxpr(lambda *a: rewrite(closed, a, evaluate, _hides_arrays))
            closed = inline(*shapes_of(closed.invars))
    # While its own wrapper of a NumPy array lives, JAX misses changes made to the array in place.
    constants = [np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return Traced(constants, Program(closed, output, is_differentiated))


def _hides_arrays(equation: Any) -> bool:
    """Whether it calls a jitted function that closes over arrays."""
    if equation.primitive is not primitives.jit_p:
        return False
    inner = equation.params["jaxpr"]
    return bool(inner.consts) or any(map(_hides_arrays, inner.eqns))


def _off_the_mesh() -> contextlib.AbstractContextManager:
    """What is traced under `jax.set_mesh` could not run inside a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
