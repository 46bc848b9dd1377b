"""The same loss, hidden from JAX in a callback that gives its value and its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def in_callback(f: Callable, calls: list[int] | None = None) -> Callable:
    """For an array theta. `calls` gains the number of samples in each call of the simulator."""
    jitted = jax.jit(jax.vmap(jax.value_and_grad(f)))

    def simulate(ranks: list[int], structure: Any, *leaves: np.ndarray) -> tuple:
        lead = leaves[0].shape[: leaves[0].ndim - ranks[0]]
        flat = [np.reshape(a, (-1, *a.shape[len(lead) :])) for a in leaves]
        if calls is not None:
            calls.append(len(flat[0]))
        with jax.enable_x64(leaves[0].dtype == np.float64):
            found = jitted(*jax.tree.unflatten(structure, flat))
        return tuple(np.asarray(a).reshape(*lead, *a.shape[1:]) for a in found)

    def forward(*inputs: Any) -> tuple:
        leaves, structure = jax.tree.flatten(inputs)
        ranks, theta = [jnp.ndim(leaf) for leaf in leaves], inputs[0]
        shapes = (jax.ShapeDtypeStruct(shape, theta.dtype) for shape in ((), theta.shape))
        call = lambda *leaves: simulate(ranks, structure, *leaves)  # noqa: E731
        return jax.pure_callback(call, tuple(shapes), *leaves, vmap_method="broadcast_all")

    @jax.custom_vjp
    def hidden(theta: jax.Array, rest: tuple) -> jax.Array:
        return forward(theta, *rest)[0]

    hidden.defvjp(lambda theta, rest: forward(theta, *rest), lambda grad, w: (w * grad, None))
    return lambda theta, *rest: hidden(theta, rest)
