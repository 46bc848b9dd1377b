"""Memory for the cache of an eager call on CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdbls_jax._job.job import Job


def cache_room(job: Job) -> Any:
    """None where the program has to allocate its own."""
    if not job.settings.on_cpu or job.settings.mesh is not None:
        return None
    shapes = job.settings.tiling.cache_shapes(job.source)
    return jax.tree.map(lambda shape: _allocator(shape)(), shapes)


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
