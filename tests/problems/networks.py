"""Small neural networks: two regressions, a classifier, and two policies inside simulations."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax import samplers


class Network(NamedTuple):
    f: Callable
    start: Callable[[Array], Any]  # random weights, from a key
    sampler: Callable


def layers(key: Array, *sizes: int) -> list[dict[str, Array]]:
    shapes, keys = itertools.pairwise(sizes), jax.random.split(key, len(sizes) - 1)
    return [
        {"w": jax.random.normal(key, shape) / shape[0] ** 0.5, "b": jnp.zeros(shape[1])}
        for key, shape in zip(keys, shapes, strict=True)
    ]


def forward(layers: list[dict[str, Array]], x: Array, activation: Callable) -> Array:
    for layer in layers[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return (x @ layers[-1]["w"] + layers[-1]["b"])[..., 0]


def regression(activation: Callable, *hidden: int) -> Network:
    def sampler(key: Array, n: int) -> tuple[Array, Array]:
        z = samplers.normal(key, (n, 4))
        return z[:, :3], jnp.sin(2 * z[:, 0]) + z[:, 1] * z[:, 2] / 2 + 0.1 * z[:, 3]

    def f(theta: Any, z: tuple[Array, Array]) -> Array:
        return (forward(theta, z[0], activation) - z[1]) ** 2

    return Network(f, lambda key: layers(key, 3, *hidden, 1), sampler)


def classifier() -> Network:
    """An Equinox module tells apart three arms of a noisy spiral."""

    def sampler(key: Array, n: int) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        arm, radius = samplers.uniform(first, (2, n), maxval=3.0)
        angle = 2 * jnp.pi / 3 * jnp.floor(arm) + 1.5 * radius + 0.4 * samplers.normal(second, n)
        x = radius[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
        return x, jax.nn.one_hot(arm.astype(int), 3)

    def f(module: Any, z: tuple[Array, Array]) -> Array:
        return -jax.nn.log_softmax(module(z[0])) @ z[1]

    return Network(f, lambda key: eqx.nn.MLP(2, 3, 8, 2, key=key), sampler)


def hedge(dates: int = 20, volatility: float = 0.3) -> Network:
    """The squared shortfall of a hedged call. The holding depends on the log price and the time."""

    def sampler(key: Array, n: int) -> Array:
        moves = volatility / dates**0.5 * samplers.normal(key, (n, dates))
        return jnp.cumsum(moves - volatility**2 / dates / 2, axis=1)

    def f(theta: Any, path: Array) -> Array:
        before = jnp.append(0, path[:-1])
        inputs = jnp.stack([before / volatility, 1 - jnp.arange(dates) / dates], axis=1)
        gain = forward(theta["holding"], inputs, jnp.tanh) @ (jnp.exp(path) - jnp.exp(before))
        return (theta["premium"] + gain - jnp.maximum(jnp.exp(path[-1]) - 1, 0)) ** 2

    return Network(f, lambda key: {"holding": layers(key, 2, 16, 1), "premium": 0.0}, sampler)


def inventory(periods: int = 6) -> Network:
    """Holding and shortage costs. The order depends on the stock and on the last demand."""

    def sampler(key: Array, n: int) -> Array:
        return jnp.exp(0.3 * jnp.cumsum(samplers.normal(key, (n, periods)), axis=1))

    def f(theta: Any, demands: Array) -> Array:
        def period(state: Array, demand: Array) -> tuple[Array, Array]:
            left = state[0] + jax.nn.softplus(forward(theta, state, jax.nn.relu)) - demand
            return jnp.stack([jnp.maximum(left, 0), demand]), jnp.maximum(left, -4 * left)

        return jax.lax.scan(period, jnp.array([0.0, 1.0]), demands)[1].mean()

    return Network(f, lambda key: layers(key, 2, 12, 1), sampler)


NETWORKS = {
    "regression, tanh": regression(jnp.tanh, 16),
    "regression, ReLU": regression(jax.nn.relu, 8, 8),
    "classifier, ReLU": classifier(),
    "hedge, tanh": hedge(),
    "inventory, ReLU": inventory(),
}
