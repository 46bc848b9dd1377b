"""The compiled solve: called eagerly, or inside jit, vmap and grad."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap

from gdbls_jax._core.status import Status
from gdbls_jax._job.job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import MOST_PROGRAMS, eager_options, run_compiled
from gdbls_jax._run.ending import finish
from gdbls_jax._run.implicit import differentiable
from gdbls_jax._run.pipeline import make_driver

_kinked: collections.deque[int] = collections.deque(maxlen=MOST_PROGRAMS)  # it only saves time


def _run(job: Job, room: Any) -> tuple[Result, Any]:
    """The cache is returned so that `room` can be donated."""
    driver = make_driver(job)
    progress, workspace = driver.run(*driver.start(room))
    return finish(job, progress, workspace), workspace.cache.chunks


def _run_in(job: Job, room: Any) -> tuple[Result, Any]:
    return job.spread(_run)(job, room)


@functools.lru_cache(maxsize=8)
def _allocator(shape: jax.ShapeDtypeStruct) -> Callable[[], jax.Array]:
    """Memory that nothing has written to, which costs nothing until it is used.

    A run fills a small part of the cache that it might need, but inside a compiled program the
    whole of it has to be zeroed. A callback that leaves its output alone avoids that.
    """
    zeros = jax.jit(lambda: jnp.zeros(shape.shape, shape.dtype))
    if shape.size < 2**19 or not jnp.issubdtype(shape.dtype, jnp.number):
        return zeros
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # it is experimental
        return zeros
    return jax.jit(buffer_callback(lambda context, output: None, shape))


def cache_room(job: Job) -> Any:
    """For an eager call. None where the program has to allocate its own."""
    if not job.settings.on_cpu or job.settings.mesh is not None:
        return None
    shapes = job.settings.tiling.cache_shapes(job.source)
    return jax.tree.map(lambda shape: _allocator(shape)(), shapes)


class EagerSolver:
    """Runs jobs of one shape in turn. They share a cache, since fresh pages are slow to touch."""

    def __init__(self) -> None:
        self.room: Any = None

    def __call__(self, job: Job) -> Result:
        """Most losses that could have kinks show none, so their handling is compiled on demand."""
        model = hash(job.loss.function.program)
        if model not in _kinked:
            result = self._solve(job.with_settings(hopes_smooth=True))
            if np.asarray(result._details.status) != Status.INTERRUPTED:
                return result
            _kinked.append(model)
        return self._solve(job)

    def _solve(self, job: Job) -> Result:
        room = cache_room(job) if self.room is None else self.room
        if room is None:
            return solve(job)
        result, self.room = run_compiled(_run_in, job, room, donate=1, options=eager_options(job))
        return result


def solve(job: Job) -> Result:
    """For any call, traced or not."""
    return run_compiled(solve_inline, job)


@differentiable
def solve_inline(job: Job) -> Result:
    """For the inside of a compiled program.

    On CPU a batched loop is several times slower than its lanes run one after another.
    """

    @jax.jit  # so that a batching rule need not trace the loop again
    def once(job: Job) -> Result:
        return job.spread(lambda job: _run(job, None)[0])(job)

    if job.settings.on_cpu or job.settings.mesh is not None:
        return sequential_vmap(once)(job)

    def in_lockstep(size: int, is_batched: list[Job], job: Job) -> tuple[Result, Any]:
        # A batched loop selects its whole carry on every trip, so lanes redraw and keep no cache.
        axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[0].with_slots(1))
        results = jax.vmap(once, (axes,))(job.with_slots(1))
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(once)
    batchable.def_vmap(in_lockstep)
    return batchable(job)
