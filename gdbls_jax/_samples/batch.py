"""Many samples in one pytree. Each leaf has them along its first axis, unless it is `Columns`."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

_NARROW = 64  # Longer vectors vectorise well enough by themselves.


class Columns(NamedTuple):
    """Short vectors, one per column: arithmetic then vectorises across samples."""

    array: Any


def is_narrow(shape: tuple[int, ...]) -> bool:
    """Whether samples of this shape are better kept as `Columns`."""
    return len(shape) == 1 and shape[0] <= _NARROW


def sample_axes(batch: chex.ArrayTree) -> Any:
    """For `jax.vmap`."""
    is_columns = lambda node: isinstance(node, Columns)  # noqa: E731
    return jax.tree.map(lambda n: Columns(1) if is_columns(n) else 0, batch, is_leaf=is_columns)


def padded(batch: chex.ArrayTree, keep: Array, filler: Array) -> chex.ArrayTree:
    """With sample number `filler` in the place of each that is not kept."""

    def pad(leaf: Array, axis: int) -> Array:
        kept = lax.broadcast_in_dim(keep, leaf.shape, (axis,))
        return lax.select(
            kept, leaf, jnp.broadcast_to(lax.dynamic_index_in_dim(leaf, filler, axis), leaf.shape)
        )

    return jax.tree.map(pad, batch, sample_axes(batch))


def part(batch: chex.ArrayTree, first: Array, size: int) -> chex.ArrayTree:
    """`size` consecutive samples."""

    def cut(leaf: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(leaf, first, size, axis, allow_negative_indices=False)

    return jax.tree.map(cut, batch, sample_axes(batch))


def halves(batch: chex.ArrayTree) -> chex.ArrayTree:
    """The even and the odd samples, along a new first axis."""

    def split(leaf: Array, axis: int) -> Array:
        return jnp.stack([lax.slice_in_dim(leaf, first, None, 2, axis) for first in (0, 1)])

    return jax.tree.map(split, batch, sample_axes(batch))
