"""Theta as users write it, a pytree, and as the methods see it: one vector."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.arrays import as_arrays
from gdbls_jax._core.checks import is_traced


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of theta sits in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, leaves: list[Any]) -> Any:
        xp = jnp if is_traced(leaves) else np
        return xp.concatenate([xp.asarray(leaf).astype(self.dtype).ravel() for leaf in leaves])

    def unflatten(self, flat: Any) -> chex.ArrayTree:
        """The last axis becomes theta's leaves; leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def names(self) -> list[str]:
        numbered = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        return [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
            + (str(list(index)) if index else "")
            for path, leaf in jax.tree.leaves_with_path(numbered)
            for index in np.ndindex(self.shapes[leaf])
        ]


def flatten_start(theta0: Any, name: str = "theta0") -> tuple[Layout, Array]:
    """The widest float among the leaves is the working dtype, float32 at least."""
    leaves, structure = jax.tree.flatten(as_arrays(theta0, name))
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{name} has no elements; it needs at least one number.")
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    is_double = not floats or any(dtype.itemsize == 8 for dtype in floats)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves), np.dtype(dtype))
    flat = layout.flatten(leaves)
    if not is_traced(flat) and not np.isfinite(flat).all():
        index = np.argmin(np.isfinite(flat))
        raise ValueError(f"{name} must be finite, but {layout.names()[index]} is {flat[index]}.")
    return layout, flat
