"""Memory for the cache of an eager call on CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from gdbls_jax._job.job import Job
from gdbls_jax._samples.shards import by_device


def cache_room(job: Job) -> Any:
    """None where the program has to allocate its own."""
    if not job.settings.on_cpu:
        return None
    shapes, mesh = job.settings.tiling.cache_shapes(job.source), job.settings.mesh
    if mesh is None:
        return jax.tree.map(lambda shape: _allocator(shape)(), shapes)
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(shapes)):
        return None

    def on_each(shape: jax.ShapeDtypeStruct) -> jax.Array:
        parts = []
        for device in mesh.local_devices:
            with jax.set_mesh(None), jax.default_device(device):
                parts.append(_allocator(shape)())
        whole = mesh.size * shape.shape[0], *shape.shape[1:]
        sharding = NamedSharding(mesh, by_device(mesh))
        return jax.make_array_from_single_device_arrays(whole, sharding, parts)

    return jax.tree.map(on_each, shapes)


@functools.lru_cache(maxsize=8)
def _allocator(shape: jax.ShapeDtypeStruct) -> Callable[[], jax.Array]:
    """Memory that nothing has written to, which costs nothing until it is used.

    A run fills a small part of the cache that it might need, but inside a compiled program the
    whole of it has to be zeroed. A callback that leaves its output alone avoids that.
    """
    zeros = jax.jit(lambda: jnp.zeros(shape.shape, shape.dtype))
    if jnp.issubdtype(shape.dtype, jax.dtypes.prng_key):
        return zeros
    if shape.size < 2**19 or shape.dtype == bool:  # this way compiles nothing
        return lambda: jax.device_put(np.zeros(shape.shape, shape.dtype), may_alias=False)
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # it is experimental
        return zeros
    return jax.jit(buffer_callback(lambda context, output: None, shape))
