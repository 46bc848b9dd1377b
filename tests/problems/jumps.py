"""Losses that jump, and continuous ones that look as if they might.

Each has one parameter, and a sample is a uniform number u and a standard normal e. They share one
program.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

import gdbls_jax as gb


def _newsvendor(t: jax.Array, e: jax.Array) -> jax.Array:
    return t + 3 * jnp.maximum(jnp.exp(e / 2) - t, 0)


def _huber(r: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5)


JUMPING: dict[str, Callable] = {
    "a price": lambda t, u, e: -t * (-jnp.log(u) > t),
    "a fee for running out": lambda t, u, e: _newsvendor(t, e) + 5.0 * (jnp.exp(e / 2) > t),
    "a small fee": lambda t, u, e: _newsvendor(t, e) + 0.1 * (jnp.exp(e / 2) > t),
    "a rare, large fee": lambda t, u, e: (t - u) ** 2 + 300.0 * (e > t + 2.3),
    "a jump in the latent": lambda t, u, e: (t + e) ** 2 / 2 + 3.0 * (t + e <= 0),
    "a discrete latent": lambda t, u, e: (t - e) ** 2 / 2 - 2.0 * (u < jax.nn.sigmoid(t)),
    "an indicator alone": lambda t, u, e: 1.0 * (jnp.abs(e + 1 - t) > 1),
    "floor": lambda t, u, e: (t - e) ** 2 + jnp.floor(t + 4 * u),
    "ceil": lambda t, u, e: t + 2 * jnp.ceil(jnp.maximum(jnp.exp(e / 2) - t, 0)) + t**2 / 9,
    "round": lambda t, u, e: (jnp.round(t + e) - 2) ** 2 + t**2 / 2,
    "argmax": lambda t, u, e: t**2 + jnp.array([0.0, 2, 1])[jnp.stack([t + e, u, -t]).argmax()],
    "sign": lambda t, u, e: (t - e) ** 2 + jnp.sign(t - u + 0.5) / 4,
    "lax.cond": lambda t, u, e: lax.cond(t + e > 0, lambda: (t - u) ** 2, lambda: t**2 + 1),
}
CONTINUOUS: dict[str, Callable] = {
    "Huber": lambda t, u, e: _huber(3 * e + 1 - t),
    "pinball by an indicator": lambda t, u, e: (e - t) * (0.9 - (e < t)),
    "an indicator of the data": lambda t, u, e: (t - e) ** 2 + 5.0 * (e > 0) * t,
    "a jump that is far off": lambda t, u, e: (t - e) ** 2 + 5.0 * (jnp.abs(e - t) > 20),
    "a wall that is near": lambda t, u, e: jnp.where(t > 0, (t - e - 0.2) ** 2, 1e6),
    "a steep sigmoid": lambda t, u, e: _huber(t - e) + jax.nn.sigmoid(300 * (e - t)) / 20,
    "a triangle wave": lambda t, u, e: (t - e) ** 2 + jnp.abs(t + u - jnp.round(t + u)),
    "Huber, coarsely rounded": lambda t, u, e: _huber((3000 + t) - (3000 + e)),
}
LOSSES = JUMPING | CONTINUOUS


def loss(theta: jax.Array, z: tuple, kind: jax.Array) -> jax.Array:
    branches = [lambda *a, f=f: f(*a).astype(theta.dtype) for f in LOSSES.values()]
    return lax.switch(kind.astype(int), branches, theta, *z)


def sampler(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    keys = jax.random.split(key)
    return gb.samplers.uniform(keys[0], n), gb.samplers.normal(keys[1], n)
