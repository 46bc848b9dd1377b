"""An Optax optimiser as traced functions of flat vectors.

Like the loss, it is then recognised by what it computes, so that a new `optax.adam(1e-3)` compiles
nothing, and a rate that it closes over may be batched by `vmap`.
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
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

    init: Traced  # It gives the first state, from x.
    # From the state, x, the gradient and the value, it gives the change of x and the new state.
    update: Traced
    # From the state and x it gives the optimiser's estimate, unless that is x itself.
    estimate: Traced | None
    # This is True for each leaf that is never updated.
    frozen: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(optimizer: Any, layout: Layout, finds_frozen: bool) -> TracedOptimizer:
        numbers, like = layout.without_fixed(), []  # `like` gets the optimiser's own state.

        def init(x: Array) -> list[Array]:
            state = optimizer.init(numbers.unflatten(x))
            like.append(jax.tree.map(jax.typeof, state))
            return _plain(state)

        def step(arrays: list[Array], x: Array, grad: Array, value: Array) -> tuple:
            inputs = numbers.unflatten(grad), _restored(arrays, like[0]), numbers.unflatten(x)
            extras = {"value": value} if _takes_value(optimizer.update) else {}
            updates, state = optimizer.update(*inputs, **extras)
            parts = numbers.parts(updates)
            if tuple(map(jnp.shape, parts)) != layout.shapes:
                raise ValueError("its updates are not shaped like theta")
            return parts, _plain(state)

        def update(*inputs: Any) -> tuple:
            parts, state = step(*inputs)
            return numbers.flatten(parts), state

        def estimate(arrays: list[Array], x: Array) -> Array:
            theta = numbers.unflatten(x)
            for state in _schedule_free_states(_restored(arrays, like[0])):
                theta = _averaged(state, theta)
            return numbers.flatten(numbers.parts(theta))

        x, value = (jax.ShapeDtypeStruct(shape, layout.dtype) for shape in ((layout.size,), ()))
        try:
            with usual_promotion():
                first = trace(init, (x,), is_differentiated=False)
                shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in first.program.output]
                inputs = shapes, x, x, value
                frozen = _frozen_leaves(step, inputs, len(layout.shapes)) if finds_frozen else ()
                mean = trace(estimate, inputs[:2], False) if _schedule_free_states(like) else None
                return TracedOptimizer(first, trace(update, inputs, False), mean, frozen)
        except _REFUSALS as error:
            raise TypeError(
                "optimizer must work from theta, the batch's mean gradient and its loss alone, "
                f"but it failed on those with {error!r}. For a line search, use gb.QuasiNewton()."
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


def _restored(arrays: list[Array], like: Any) -> Any:
    def restore(leaf: Array, kind: Any) -> Array:
        return jax.random.wrap_key_data(leaf, dtype=kind.dtype) if is_key(kind) else leaf

    types, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(restore, arrays, types))


def _takes_value(update: Callable) -> bool:
    parameters = inspect.signature(update).parameters.values()
    return any(each.name == "value" or each.kind == each.VAR_KEYWORD for each in parameters)


def _schedule_free_states(state: Any) -> list[Any]:
    is_one = lambda node: isinstance(node, optax.contrib.ScheduleFreeState)  # noqa: E731
    return list(filter(is_one, jax.tree.leaves(state, is_one)))


def _averaged(state: Any, theta: Any) -> Any:
    """Optax's estimate for the leaves that this state has. A mask may have given it only some."""

    def leaf(y: Array, z: Any) -> Array:
        is_masked = isinstance(z, optax.MaskedNode)
        return y if is_masked else optax.contrib.schedule_free_eval_params(state._replace(z=z), y)

    return jax.tree.map(leaf, theta, state.z)
