"""Many independent runs of one job, on every core or device, a bounded number at a time.

An eager call on CPU gives each core a thread, with a `Runner` of its own. Otherwise the runs are
mapped inside one program, split over the devices of a mesh.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from gdbls_jax._core.threads import Pool
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import cpu_workers, run_compiled
from gdbls_jax._run.progress import require_eager, watching_runs
from gdbls_jax._run.runner import Runner
from gdbls_jax._run.traced import solve_inline
from gdbls_jax._samples.shards import EVERYWHERE, by_device
from gdbls_jax._samples.sources import sample_bytes
from gdbls_jax._samples.tiling import affordable_slots


def run_many(job: Job, count: int, mesh: Mesh | None, progress: bool, cache_bytes: int) -> Result:
    keys = jax.random.split(job.key, count)
    devices = jax.local_devices() if mesh is None else mesh.local_devices
    eager = is_eager(job)
    if progress:
        require_eager("progress=True", job, mesh)
    if job.settings.mesh is not None:  # The rows are sharded, so each run takes every device.
        if progress:
            return _in_threads(job, keys, [None], progress)
        return run_compiled(_map_runs, job, keys, mesh=None)
    on_cpu = job.settings.on_cpu
    if progress or (eager and on_cpu and mesh is None):
        # CPU devices share the same cores, so threads on one of them use all there is.
        workers = min(count, cpu_workers(job) if on_cpu else len(devices))
        job = _sharing_cache(job, workers, cache_bytes)
        return _in_threads(job, keys, [None] * workers if on_cpu else devices[:workers], progress)
    if mesh is None and eager and len(devices) > 1:
        mesh = Mesh(np.array(devices), ("runs",))
    workers = 1 if mesh is None else len(devices)
    return run_compiled(
        _map_runs, _sharing_cache(job, workers, cache_bytes).stored(), keys, mesh=mesh
    )


def _sharing_cache(job: Job, workers: int, cache_bytes: int) -> Job:
    if (workload := job.settings.workload) is not None:
        share = dataclasses.replace(workload, cache_bytes=int(cache_bytes) // workers)
        return job.with_settings(workload=share)
    slot_bytes = job.settings.tiling.slot_size * sample_bytes(job.source)
    slots = affordable_slots(int(cache_bytes) // workers, slot_bytes, job.settings.on_cpu)
    return job.with_slots(min(job.settings.tiling.slots, slots))


def _map_runs(job: Job, keys: Array, mesh: Mesh | None) -> Result:
    def run_each(job: Job, keys: Array) -> Result:
        one = lambda key: solve_inline(job.with_key(key))  # noqa: E731
        is_in_turn = job.settings.workload is None or job.settings.mesh is not None
        return lax.map(one, keys) if is_in_turn else jax.vmap(one)(keys)

    if mesh is None:
        return run_each(job, keys)

    def run_share(job: Job, keys: Array) -> Result:
        return lax.all_gather(run_each(job, keys), mesh.axis_names, tiled=True)

    padded = keys[jnp.arange(len(keys) + -len(keys) % mesh.size) % len(keys)]
    padded = jax.device_put(padded, NamedSharding(mesh, by_device(mesh)))
    specs: dict[str, Any] = {"in_specs": (EVERYWHERE, by_device(mesh)), "out_specs": EVERYWHERE}
    results = jax.shard_map(run_share, mesh=mesh, check_vma=False, **specs)(job, padded)
    return jax.tree.map(lambda leaf: leaf[: len(keys)], results)


def _in_threads(job: Job, keys: Array, devices: list[Any], progress: bool) -> Result:
    """One thread for each of `devices`, which takes the next run when it is free."""
    words, impl = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)
    results: list[Result] = []
    with watching_runs(job, len(words), progress) as (watch, count), Pool(len(devices)) as pool:
        first = Runner(job, watch)
        runners = [first.copy_for(device) for device in devices]

        def run(word: Any) -> Result:
            runner = runners.pop()
            try:
                return jax.tree.map(np.array, runner.run(jax.random.wrap_key_data(word, impl=impl)))
            finally:
                runners.append(runner)

        def take(result: Result) -> None:
            results.append(result)
            count()

        try:
            pool.in_order(run, list(words), take)
        finally:  # After Ctrl-C or an error, the other threads must end too.
            watch.stop.set()
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *results))
