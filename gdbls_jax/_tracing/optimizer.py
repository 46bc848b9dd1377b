"""An Optax optimiser as two traced functions of flat vectors.

Like the loss, it is then recognised by what it computes, so that a new `optax.adam(1e-3)` compiles
nothing, and a rate that it closes over may be batched by `vmap`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gdbls_jax._core.arrays import is_key, plain
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import usual_promotion
from gdbls_jax._tracing.program import Traced, trace

_SQUARES = "nu_max", "nu", "exp_avg_sq", "sum_of_squares"  # Optax's names for them
_REFUSALS = TypeError, ValueError, AttributeError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedOptimizer:
    """Its state is a list of plain arrays, which NumPy can hold."""

    init: Traced  # x -> state
    update: Traced  # state, x, gradient, value -> the change of x, the scales or None, state

    @staticmethod
    def of(optimizer: Any, layout: Layout, with_scales: bool) -> TracedOptimizer:
        numbers, like = layout.without_fixed(), []  # `like` gets the optimiser's own state

        def init(x: Array) -> list[Array]:
            state = optimizer.init(numbers.unflatten(x))
            like.append(jax.tree.map(jax.typeof, state))
            return _plain(state)

        def update(arrays: list[Array], x: Array, grad: Array, value: Array) -> tuple:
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
            scales = _scales(state, numbers) if with_scales else None
            return numbers.flatten(parts), scales, _plain(state)

        x, value = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
        try:
            with usual_promotion():
                first = trace(init, (x,), is_differentiated=False)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in first.program.output]
                return TracedOptimizer(first, trace(update, (shapes, x, x, value), False))
        except _REFUSALS as error:
            raise TypeError(
                "optimizer must work from theta, the batch's mean gradient and its loss alone, "
                f"but it failed on those: {error}. For a line search, use gb.QuasiNewton()."
            ) from error

    @property
    def state_shapes(self) -> list[Any]:
        return self.init.program.output


def _scales(state: Any, layout: Layout) -> Array | None:
    """The fourth roots of the squared gradients that an optimiser of Adam's kind keeps."""
    for name in _SQUARES:
        for _, squares in optax.tree.get_all_with_path(state, name):
            leaves = jax.tree.leaves(squares)
            if tuple(map(jnp.shape, leaves)) == layout.shapes:
                roots = jnp.sqrt(jnp.sqrt(layout.flatten(leaves)))
                return jnp.maximum(roots / roots.max(), 1e-3)
    return None


def _plain(state: Any) -> list[Array]:
    return [plain(jnp.asarray(leaf)) for leaf in jax.tree.leaves(state)]


def _restored(leaf: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(leaf, dtype=like.dtype) if is_key(like) else leaf
