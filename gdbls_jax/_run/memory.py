"""Memory for the cache of an eager call, which is allocated outside the compiled loop and donated.

A run fills a small part of the cache that it might need, but a compiled program would zero all of
it. On CPU, memory that nothing has written to costs nothing until it is used.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from gdbls_jax._core.arrays import is_key
from gdbls_jax._job import Job
from gdbls_jax._samples.cache import Cache
from gdbls_jax._samples.shards import by_device

_LARGE = 2**19  # Fewer numbers take less time to zero than an allocator takes to compile.


def empty_cache(job: Job, chunks: Any, device: Any) -> Cache:
    """`chunks` is the memory of an earlier run's cache, or None."""
    if chunks is not None and job.settings.mesh is None:
        slots = len(jax.tree.leaves(chunks)[0])
        return Cache(chunks, np.zeros(slots, np.int32))  # type: ignore[arg-type]
    shapes, mesh = job.cache_shapes(), job.settings.mesh

    def allocate(shape: Any, allocator: Callable) -> jax.Array:
        if mesh is None:
            return jax.device_put(allocator(shape)(), device) if device else allocator(shape)()
        parts = []
        for each in mesh.local_devices:
            with jax.set_mesh(None), jax.default_device(each):
                parts.append(jax.device_put(allocator(shape)(), each))
        whole = mesh.size * shape.shape[0], *shape.shape[1:]
        sharding = NamedSharding(mesh, by_device(mesh))
        return jax.make_array_from_single_device_arrays(whole, sharding, parts)

    if chunks is None:
        allocator = _untouched if job.settings.on_cpu else _zeros
        chunks = jax.tree.map(lambda shape: allocate(shape, allocator), shapes.chunks)
    return Cache(chunks, allocate(shapes.held, _zeros))


@functools.lru_cache(maxsize=8)
def _zeros(shape: jax.ShapeDtypeStruct) -> Callable[[], jax.Array]:
    if is_key(shape) or shape.size >= _LARGE:
        return jax.jit(lambda: jnp.zeros(shape.shape, shape.dtype))
    return lambda: jax.device_put(np.zeros(shape.shape, shape.dtype), may_alias=False)


@functools.lru_cache(maxsize=8)
def _untouched(shape: jax.ShapeDtypeStruct) -> Callable[[], jax.Array]:
    """By a callback that leaves its output alone."""
    if is_key(shape) or shape.size < _LARGE or shape.dtype == bool:
        return _zeros(shape)
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # JAX may drop it, since it is experimental.
        return _zeros(shape)
    return jax.jit(buffer_callback(lambda context, output: None, shape))
