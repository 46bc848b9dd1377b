"""Trace the user's sampler, and check what it returns."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._samples.sources import Drawn
from gdbls_jax._tracing.program import trace


def trace_sampler(sampler: Callable, key: Array, n: int) -> Drawn:
    def draw(key: Array) -> Any:
        samples = sampler(key, n)
        leaves = jax.tree.leaves_with_path(samples)
        if not leaves:
            raise ValueError(f"sampler(key, {n}) returned no arrays; got {samples!r}.")
        for path, leaf in leaves:
            if np.shape(leaf)[:1] != (n,):
                place = f" at {jax.tree_util.keystr(path)}" if path else ""
                raise ValueError(
                    f"sampler(key, {n}) returned a leaf of shape {np.shape(leaf)}{place}; every "
                    "leaf needs a leading axis of length n. To draw one sample per key, wrap "
                    "the function in jax.vmap."
                )
            if isinstance(leaf, np.ndarray) and (leaf != leaf[0]).any():
                raise ValueError(
                    f"sampler(key, {n}) returned a NumPy array, which would be the same in every "
                    "block. Draw with jax.random and the key, or pass the samples as a Dataset."
                )
        return jax.tree.map(jnp.asarray, samples)

    traced = trace(draw, (jax.ShapeDtypeStruct((), key.dtype),), is_differentiated=False)
    jaxpr = traced.program.jaxpr
    uses_key = any(variable is jaxpr.invars[-1] for eqn in jaxpr.eqns for variable in eqn.invars)
    if not uses_key and any(np.size(constant) >= n for constant in traced.constants):
        message = "sampler ignores its key, so every block of samples is the same."
        warnings.warn(f"{message} Draw with jax.random, or pass a Dataset.", stacklevel=5)
    return Drawn(traced, n)
