"""The compiled solve: one at a time, or under vmap."""

from typing import Any

import jax
from jax.custom_batching import custom_vmap, sequential_vmap

from gdbls_jax._implicit import differentiable
from gdbls_jax._job import Job
from gdbls_jax._pipeline import finish, make_driver
from gdbls_jax._result import Result


def run(job: Job) -> Result:
    def from_start_to_end(job: Job) -> Result:
        driver = make_driver(job)
        return finish(job, *driver.run(*driver.start()))

    return job.spread(from_start_to_end)(job)


_traced_once = jax.jit(run)


@custom_vmap
def _in_lockstep(job: Job) -> Result:
    return _traced_once(job)


@_in_lockstep.def_vmap
def _batch(size: int, is_batched: list[Job], job: Job) -> tuple[Result, Any]:
    # A batched loop selects its whole carry on every trip, so lanes redraw and keep no cache.
    axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[0].with_slots(1))
    results = jax.vmap(_traced_once, (axes,))(job.with_slots(1))
    return results, jax.tree.map(lambda _: True, results)


_in_turn = sequential_vmap(_traced_once)


@jax.jit
@differentiable
def solve(job: Job) -> Result:
    """On CPU a batched loop is several times slower than its lanes run one after another."""
    settings = job.settings
    return _in_turn(job) if settings.on_cpu or settings.mesh is not None else _in_lockstep(job)
