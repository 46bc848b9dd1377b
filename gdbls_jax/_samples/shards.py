"""Rows that stay on the devices of a mesh, each of which holds one run of them.

The sample sequence is the one that a single device would use. Each device takes from any range of
it the rows that it holds, so sorted or unlike shards bias no stage, and only sums need to cross.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gdbls_jax._core.count import Count
from gdbls_jax._core.validation import is_traced
from gdbls_jax._samples import shuffle
from gdbls_jax._samples.sources import Rows

EVERYWHERE = PartitionSpec()


def by_device(mesh: Mesh | None) -> PartitionSpec:
    return EVERYWHERE if mesh is None else PartitionSpec(mesh.axis_names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shards(Rows):
    """Under `shard_map`, `data` is one device's, and rows are numbered from its first."""

    mesh: Mesh = dataclasses.field(metadata={"static": True})

    is_short = False

    @staticmethod
    def of(rows: Rows, mesh: Mesh) -> Shards:
        data = jax.tree.map(functools.partial(_split, mesh=mesh), rows.data)
        return Shards(data, rows.rows, rows.shuffle, mesh)

    @property
    def held(self) -> int:
        return self.rows // self.mesh.size

    def ordered(self, key: Array) -> Shards:
        """Its `order` is where in the shuffled sequence each device's rows come, ascending."""
        positions = _positions(key, self.rows, self.mesh) if self.shuffle else None
        return dataclasses.replace(self, order=positions)

    def local(self, position: Count, in_file_order: Array) -> Count:
        """How many of this device's rows come before a position in the sequence."""
        place = position.minimum(Count.of(self.rows)).split(1)[0]
        before = jnp.clip(place - self.first_row(), 0, self.held)
        if self.shuffle:
            shuffled = jnp.searchsorted(self.order, place).astype(jnp.int32)
            before = jnp.where(in_file_order, before, shuffled)
        return Count.of_int32(before)

    def is_odd(self, places: Array, in_file_order: Array) -> Array:
        """Whether these local samples have odd positions in the whole sequence."""
        positions = places + self.first_row()
        if self.shuffle:
            shuffled = self.order.at[places].get(mode="clip")
            positions = jnp.where(in_file_order, positions, shuffled)
        return positions & 1 == 1

    def shuffled(self, seed: Array, places: Array) -> Array:
        return super().shuffled(seed, self.order[places]) - self.first_row()

    def first_of(self, row: Array) -> Array:
        first = lax.pmin(
            jnp.where(row < 0, self.rows, row + self.first_row()), self.mesh.axis_names
        )
        return jnp.where(first < self.rows, first, -1)

    def first_row(self) -> Array:
        """Of this device."""
        return lax.axis_index(self.mesh.axis_names) * self.held


def is_split_by_row(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return False
    # That holds even over a mesh of one device.
    is_named = any(getattr(leaf.sharding, "spec", ())[:1])
    return is_named or leaf.sharding.shard_shape(leaf.shape)[0] < len(leaf)


def specs_of(tree: Any) -> Any:
    """For `shard_map`."""
    is_shards = lambda node: isinstance(node, Shards)  # noqa: E731
    return jax.tree.map(
        lambda n: by_device(n.mesh) if is_shards(n) else EVERYWHERE, tree, is_leaf=is_shards
    )


def _split(leaf: Any, mesh: Mesh) -> Array:
    if isinstance(leaf, np.ndarray):
        leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("=")), copy=False)
    return jax.device_put(leaf, NamedSharding(mesh, by_device(mesh)))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _positions(key: Array, rows: int, mesh: Mesh) -> Array:
    def of_own_rows(keys: Array) -> Array:
        held = rows // mesh.size
        own = lax.axis_index(mesh.axis_names) * held + jnp.arange(held, dtype=jnp.int32)
        return lax.sort(shuffle.positions_of(keys, own, rows), is_stable=False)

    specs: dict[str, Any] = {"in_specs": EVERYWHERE, "out_specs": by_device(mesh)}
    return jax.shard_map(of_own_rows, mesh=mesh, check_vma=False, **specs)(shuffle.round_keys(key))
