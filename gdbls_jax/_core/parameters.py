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

    def broadcast(self, tree: Any, name: str) -> Any:
        """The flat vector from a number, or from a pytree with a leaf for each part of theta."""
        tree, shapes = as_arrays(tree, name), self.shapes
        problem = f"{name} must be a scalar or a pytree like theta0"
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(tree, self._numbered()))
        except ValueError:
            found = jax.tree.structure(tree)
            raise ValueError(f"{problem}, {self.structure}; got {found}.") from None
        xp = jnp if is_traced(leaves) else np
        try:
            filled = [xp.broadcast_to(b, s) for b, s in zip(leaves, shapes, strict=True)]
        except ValueError:
            given = tuple(leaf.shape for leaf in leaves)
            raise ValueError(f"{problem}, with shapes {shapes}; got {given}.") from None
        return self.flatten(filled)

    def require(self, flat: Any, is_valid: Any, rule: str) -> None:
        """Raise for the first coordinate that breaks the rule, unless the values are traced."""
        if not is_traced(flat) and not is_valid.all():
            index = np.argmin(is_valid)
            raise ValueError(f"{rule}, but {self.names()[index]} is {flat[index]}.")

    def _numbered(self) -> Any:
        return jax.tree.unflatten(self.structure, range(len(self.shapes)))

    def names(self) -> list[str]:
        return [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "theta")
            + (str(list(index)) if index else "")
            for path, leaf in jax.tree.leaves_with_path(self._numbered())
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
    layout.require(flat, abs(flat) < np.inf, f"{name} must be finite")
    return layout, flat
