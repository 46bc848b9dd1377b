"""The same loss, hidden from JAX in a callback that gives its value and its gradient.

The check should judge it as it judges the plain one. The callback also counts how often a simulator
is really run, with the padding of chunks and the check included.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb

_BATCH = 1024


def in_callback(f: Callable) -> Callable:
    """For an array theta. It suits `fit`, which calls it from the host."""
    jitted = jax.jit(jax.vmap(jax.value_and_grad(f)))

    def batched(*inputs: Any) -> tuple:
        """Every call of the jitted function has one shape, so that it is compiled once."""
        count, parts = len(inputs[0]), []
        with jax.enable_x64(inputs[0].dtype == np.float64):
            for first in range(0, count, _BATCH):
                rows = np.minimum(first + np.arange(_BATCH), count - 1)
                parts.append(jitted(*jax.tree.map(lambda leaf, rows=rows: leaf[rows], inputs)))
        return tuple(np.concatenate(each)[:count] for each in zip(*parts, strict=True))

    return _as_loss(batched)


def _as_loss(batched: Callable) -> Callable:
    """`batched` gives values and gradients. All of its inputs have a leading axis of samples."""

    def simulate(ranks: tuple, structure: Any, *leaves: np.ndarray) -> tuple:
        lead = leaves[0].shape[: leaves[0].ndim - ranks[0]]
        flat = [np.asarray(a).reshape(-1, *a.shape[len(lead) :]) for a in leaves]
        found = batched(*jax.tree.unflatten(structure, flat))
        return tuple(np.asarray(a).reshape((*lead, *a.shape[1:])) for a in found)

    # A new callback on each call would be compiled anew.
    simulator = functools.cache(lambda *known: functools.partial(simulate, *known))

    def forward(*inputs: Any) -> tuple:
        leaves, structure = jax.tree.flatten(inputs)
        ranks, theta = tuple(map(jnp.ndim, leaves)), inputs[0]
        shapes = (jax.ShapeDtypeStruct(shape, theta.dtype) for shape in ((), theta.shape))
        call = simulator(ranks, structure)
        return jax.pure_callback(call, tuple(shapes), *leaves, vmap_method="broadcast_all")

    @jax.custom_vjp
    def hidden(theta: jax.Array, rest: tuple) -> jax.Array:
        return forward(theta, *rest)[0]

    hidden.defvjp(lambda theta, rest: forward(theta, *rest), lambda grad, w: (w * grad, None))
    return lambda theta, *rest: hidden(theta, rest)


def real_evaluations(method: Any, d: int, budget: float, seeds: range) -> float:
    """The most over the budget, on a smooth loss and on ones with kinks, a jump or no minimum."""
    calls: list[int] = []

    def batched(theta: np.ndarray, z: np.ndarray, kind: np.ndarray) -> tuple:
        calls.append(len(z))
        r = theta - z
        with np.errstate(all="ignore"):
            falling = np.exp(-theta) * z**2
        cases = (r**2, 2 * r), (abs(r), np.sign(r)), (r**2 + (r > 0), 2 * r), (falling, -falling)
        values, grads = cases[int(kind[0])]
        return values.sum(axis=1), grads

    f, most = _as_loss(batched), 0
    for kind, seed in itertools.product(range(4), seeds):
        calls.clear()
        sampler = lambda key, n: 1 + gb.samplers.normal(key, (n, d))  # noqa: E731
        options = {"budget": budget, "method": method, "key": seed, "args": (float(kind),)}
        jax.block_until_ready(gb.minimize(f, np.zeros(d), sampler, **options))
        most = max(most, sum(calls))
    return most / budget
