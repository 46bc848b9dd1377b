"""Hessian-vector products, in the best way that the loss's derivative rules allow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gdbls_jax._tracing.fingerprint import Fingerprint

_Map = Callable[[Array], Array]


def hessian_product(grad: _Map, x: Array, model: Fingerprint) -> _Map:
    """Forward over reverse; else reverse over reverse; else differences of the gradient."""
    if not model.rules:
        return _forward(grad, x)
    for way in (_forward, _reverse):
        try:
            traced = jax.make_jaxpr(lambda x, way=way: way(grad, x)(x))(x)
        except (TypeError, ValueError, NotImplementedError):
            continue
        # Forward mode leaves this in the place of a custom_vjp, and fails only when compiled.
        if "custom_lin" not in Fingerprint(traced).primitives:
            return way(grad, x)
    return _differences(grad, x)


def _forward(grad: _Map, x: Array) -> _Map:
    return jax.linearize(grad, x)[1]


def _reverse(grad: _Map, x: Array) -> _Map:
    pull_back = jax.vjp(grad, x)[1]
    return lambda vector: pull_back(vector)[0]


def _differences(grad: _Map, x: Array) -> _Map:
    """For a backward rule that cannot itself be differentiated, such as a loop or a callback."""
    sizes = jnp.abs(x) + 0.01 * jnp.where(x.any(), jnp.abs(x).max(), 1)

    def product(vector: Array) -> Array:
        reach = jnp.max(jnp.abs(vector) / sizes)
        step = jnp.finfo(x.dtype).eps ** (1 / 3) / jnp.where(reach > 0, reach, 1)
        return (grad(x + step * vector) - grad(x - step * vector)) / (2 * step)

    return product
