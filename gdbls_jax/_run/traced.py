"""The whole solve as one program, for a call under `jit`, `vmap` or `grad`."""

import functools
from typing import Any

import jax
from jax.custom_batching import custom_vmap, sequential_vmap

from gdbls_jax._job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.driver import Driver
from gdbls_jax._run.implicit import differentiable
from gdbls_jax._run.results import finish, first_bad_index


def _run_whole(job: Job) -> Result:
    evaluator = job.evaluator()
    driver = Driver(job, evaluator)
    run = driver.start()
    run, _ = driver.advance(run, (driver.zero_sums(run), evaluator.reader.empty_cache()))
    return finish(job, run, functools.partial(first_bad_index, job))


def solve(job: Job) -> Result:
    return run_compiled(solve_inline, job)


@differentiable
def solve_inline(job: Job) -> Result:
    """For the inside of a compiled program.

    On CPU a batched loop is several times slower than its lanes run one after another.
    """

    @jax.jit  # so that a batching rule need not trace the loop again
    def once(job: Job) -> Result:
        return job.spread(_run_whole)(job)

    if job.settings.on_cpu or job.settings.mesh is not None:
        return sequential_vmap(once)(job)

    def in_lockstep(size: int, is_batched: list[Job], job: Job) -> tuple[Result, Any]:
        # A batched loop selects its whole carry at every step, so lanes redraw and keep no cache.
        axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[0].with_slots(1))
        results = jax.vmap(once, (axes,))(job.with_slots(1))
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(once)
    batchable.def_vmap(in_lockstep)
    return batchable(job)
