"""An Optax optimiser as two traced functions of flat vectors.

Like the loss, it is then recognised by what it computes, so that a new `optax.adam(1e-3)` compiles
nothing, and a rate that it closes over may be batched by `vmap`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.arrays import is_key, plain
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import usual_promotion
from gdbls_jax._tracing.interpreter import needed
from gdbls_jax._tracing.program import Traced, trace

_REFUSALS = TypeError, ValueError, AttributeError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedOptimizer:
    """Its state is a list of plain arrays, which NumPy can hold."""

    init: Traced  # x -> state
    update: Traced  # state, x, gradient, value -> the change of x, state
    frozen: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # for each leaf

    @staticmethod
    def of(optimizer: Any, layout: Layout, finds_frozen: bool) -> TracedOptimizer:
        numbers, like = layout.without_fixed(), []  # `like` gets the optimiser's own state

        def init(x: Array) -> list[Array]:
            state = optimizer.init(numbers.unflatten(x))
            like.append(jax.tree.map(jax.typeof, state))
            return _plain(state)

        def step(arrays: list[Array], x: Array, grad: Array, value: Array) -> tuple:
            types, structure = jax.tree.flatten(like[0])
            state = jax.tree.unflatten(structure, map(_restored, arrays, types))
            inputs = numbers.unflatten(grad), state, numbers.unflatten(x)
            try:
                updates, state = optimizer.update(*inputs)
            except _REFUSALS:
                updates, state = optimizer.update(*inputs, value=value)
            parts = numbers.parts(updates)
            if tuple(map(jnp.shape, parts)) != layout.shapes:
                raise ValueError("its updates are not shaped like theta")
            return parts, _plain(state)

        def update(*inputs: Any) -> tuple:
            parts, state = step(*inputs)
            return numbers.flatten(parts), state

        x, value = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
        try:
            with usual_promotion():
                first = trace(init, (x,), is_differentiated=False)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in first.program.output]
                inputs = shapes, x, x, value
                frozen = _frozen_leaves(step, inputs, len(layout.shapes)) if finds_frozen else ()
                return TracedOptimizer(first, trace(update, inputs, False), frozen)
        except _REFUSALS as error:
            raise TypeError(
                "optimizer must work from theta, the batch's mean gradient and its loss alone, "
                f"but it failed on those: {error}. For a line search, use gb.QuasiNewton()."
            ) from error

    @property
    def state_shapes(self) -> list[Any]:
        return self.init.program.output


def _frozen_leaves(step: Callable, inputs: tuple, count: int) -> tuple[bool, ...]:
    """Whether each leaf's update depends on none of the inputs, as under `optax.set_to_zero`."""
    jaxpr = jax.make_jaxpr(step)(*inputs).jaxpr
    return tuple(not any(needed(jaxpr, [update])[1]) for update in jaxpr.outvars[:count])


def _plain(state: Any) -> list[Array]:
    return [plain(jnp.asarray(leaf)) for leaf in jax.tree.leaves(state)]


def _restored(leaf: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(leaf, dtype=like.dtype) if is_key(like) else leaf
