"""The whole solve as one compiled program, which also works inside jit, vmap and grad."""

from typing import Any

import jax
from jax.custom_batching import custom_vmap, sequential_vmap

from gdbls_jax._job.job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.driver import Driver
from gdbls_jax._run.ending import finish
from gdbls_jax._run.implicit import differentiable
from gdbls_jax._run.pipeline import Pipeline


def run_whole(job: Job, room: Any) -> tuple[Result, Any]:
    """The cache is returned so that `room` can be donated."""
    driver = Driver(job, Pipeline(job))
    progress = driver.begin()
    progress, workspace = driver.run(progress, driver.empty_workspace(progress, room))
    return finish(job, progress, workspace), workspace.cache.chunks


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
        return job.spread(lambda job: run_whole(job, None)[0])(job)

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
