"""The whole solve as one program, for a call under `jit`, `vmap` or `grad`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from gdbls_jax._job import Job, precisely
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.driver import Driver
from gdbls_jax._run.implicit import differentiable
from gdbls_jax._run.results import finish


def solve(job: Job) -> Result:
    return run_compiled(solve_inline, job)


@differentiable
def solve_inline(job: Job) -> Result:
    """For the inside of a compiled program.

    Under `vmap`, an accelerator takes the runs in lockstep. On CPU that would be several times
    slower than one run after another.
    """
    if job.settings.workload is None or job.settings.mesh is not None:
        # With `jit`, the batching rule need not trace the loop again.
        return sequential_vmap(jax.jit(lambda job: job.spread(_run_whole)(job)))(job)
    return _in_lockstep(job, ())


def _run_whole(job: Job, lanes: tuple[str, ...] = ()) -> Result:
    driver = Driver(job, job.evaluator())
    run = driver.start()
    with job.tracing_loop(lanes):
        run = driver.advance(run, (driver.zero_sums(run), job.cache_shapes().zeros()))[0]
    return finish(job, run, lambda function, *args: function(job, *args))


class _Batch(NamedTuple):
    """One `vmap` around the solve."""

    size: int
    axes: list[int | None]  # Each leaf of the job has one.


def _in_lockstep(job: Job, batches: tuple[_Batch, ...]) -> Result:
    """Inside these `vmap`s, innermost first. One more joins them, in groups that fit in memory."""
    leaves, structure = jax.tree.flatten(job)
    lanes = math.prod(batch.size for batch in batches)
    names = tuple(f"gdbls_lanes_{depth}" for depth in range(len(batches)))

    def run_lane(*leaves: Any) -> Result:
        job = jax.tree.unflatten(structure, leaves).with_lanes(lanes)
        return precisely(_run_whole)(job, names)

    run_all = run_lane
    for name, batch in zip(names, batches, strict=True):
        run_all = jax.vmap(run_all, tuple(batch.axes), axis_name=name, axis_size=batch.size)

    def join(size: int, is_batched: list[bool], *leaves: Any) -> tuple[Result, Any]:
        assert job.settings.workload is not None
        groups = math.ceil(size / max(1, job.settings.workload.most_lanes // lanes))
        batch = _Batch(math.ceil(size / groups), [0 if each else None for each in is_batched])

        def run_group(members: Array | slice) -> Result:
            own = [a[members] if each else a for a, each in zip(leaves, is_batched, strict=True)]
            return _in_lockstep(jax.tree.unflatten(structure, own), (*batches, batch))

        if groups == 1:
            results = run_group(slice(None))
        else:  # The last group is filled up with the first runs.
            members = jnp.arange(groups * batch.size, dtype=jnp.int32).reshape(groups, -1) % size
            results = jax.tree.map(
                lambda leaf: leaf.reshape(groups * batch.size, *leaf.shape[2:])[:size],
                lax.map(run_group, members),
            )
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(run_all)
    batchable.def_vmap(join)
    return batchable(*leaves)
