"""Whether the rows are split between the devices of a mesh, and what cannot be done then."""

import warnings
from typing import Any

import jax
from jax.sharding import Mesh

from gdbls_jax._core import validation
from gdbls_jax._samples.shards import Shards, is_split_by_row
from gdbls_jax._samples.sources import Rows


def placed(rows: Rows, mesh: Mesh | None, per_row: dict[str, Any]) -> Rows:
    """As shards, if they come so. Traced rows may, for all that can be told."""
    leaves = jax.tree.leaves(rows.data)
    split = list(filter(is_split_by_row, leaves))
    if mesh is None and split:
        mesh = getattr(split[0].sharding, "mesh", None)
    if mesh is None:
        return rows
    if any(leaf.sharding.device_set != set(mesh.devices.flat) for leaf in split):
        raise ValueError("data is sharded over other devices than those of mesh.")
    given = [name for name, value in per_row.items() if value is not None]
    if split and given:
        raise ValueError(
            f"{given[0]}= does not work with data that is sharded by row. Give every device all "
            "of the data, as NumPy arrays or a memory map."
        )
    if not (rows.on_disk or rows.rows % mesh.size or given):
        return Shards.of(rows, mesh) if split or validation.is_traced(leaves) else rows
    if split:
        cause = "a leaf is on disk" if rows.on_disk else f"{mesh.size} does not divide its rows"
        warnings.warn(f"Every device gets a copy of the sharded data, since {cause}.", stacklevel=5)
    return rows
