"""Many independent runs of one job, on every core or device, a bounded number at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from tqdm.auto import tqdm

from gdbls_jax._core.count import ZERO
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job.job import Job
from gdbls_jax._job.tiling import affordable_slots
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.eager import EagerSolver
from gdbls_jax._run.progress import Glimpse, Watch, catching_interrupt, check_host_loop
from gdbls_jax._run.solve import solve_inline
from gdbls_jax._run.threads import as_here, cpu_workers
from gdbls_jax._samples.shards import EVERYWHERE, by_device
from gdbls_jax._samples.sources import sample_bytes

_ACCELERATOR_BATCH_BYTES = 2**29


def run_many(job: Job, count: int, mesh: Mesh | None, progress: bool, cache_bytes: int) -> Result:
    keys = jax.random.split(job.key, count)
    devices = jax.local_devices() if mesh is None else mesh.local_devices
    eager = is_eager(job)
    if progress:
        check_host_loop(job, mesh)
    if job.settings.mesh is not None:  # the rows are sharded, so each run takes every device
        if progress:
            return _Threads(job, keys, [None]).run_with_bar()
        return run_compiled(_map_runs, job, keys, mesh=None)
    on_cpu = job.settings.on_cpu
    if progress or (eager and on_cpu and mesh is None):
        # CPU devices share the same cores, so threads on one of them use all there is.
        workers = min(count, cpu_workers(job) if on_cpu else len(devices))
        job = _sharing_cache(job, workers, cache_bytes)
        pool = _Threads(job, keys, [None] * workers if on_cpu else devices[:workers])
        return pool.run_with_bar() if progress else pool.run()
    if mesh is None and eager and len(devices) > 1:
        mesh = Mesh(np.array(devices), ("runs",))
    workers = 1 if mesh is None else len(devices)
    return run_compiled(
        _map_runs, _sharing_cache(job, workers, cache_bytes).stored(), keys, mesh=mesh
    )


def _chunk_bytes(job: Job) -> int:
    return job.settings.tiling.slot_size * sample_bytes(job.source)


def _sharing_cache(job: Job, workers: int, cache_bytes: int) -> Job:
    slots = affordable_slots(int(cache_bytes) // workers, _chunk_bytes(job), job.settings.on_cpu)
    return job.with_slots(min(job.settings.tiling.slots, slots))


def _map_runs(job: Job, keys: Array, mesh: Mesh | None) -> Result:
    def run_each(job: Job, keys: Array) -> Result:
        lanes = min(len(keys), max(1, _ACCELERATOR_BATCH_BYTES // _chunk_bytes(job)))
        one = lambda key: solve_inline(job.with_key(key))  # noqa: E731
        is_in_turn = job.settings.on_cpu or job.settings.mesh is not None
        return lax.map(one, keys, batch_size=None if is_in_turn else lanes)

    if mesh is None:
        return run_each(job, keys)

    def run_share(job: Job, keys: Array) -> Result:
        return lax.all_gather(run_each(job, keys), mesh.axis_names, tiled=True)

    padded = keys[jnp.arange(len(keys) + -len(keys) % mesh.size) % len(keys)]
    padded = jax.device_put(padded, NamedSharding(mesh, by_device(mesh)))
    specs: dict[str, Any] = {"in_specs": (EVERYWHERE, by_device(mesh)), "out_specs": EVERYWHERE}
    results = jax.shard_map(run_share, mesh=mesh, check_vma=False, **specs)(job, padded)
    return jax.tree.map(lambda leaf: leaf[: len(keys)], results)


class _Threads:
    """Each thread takes the next run when it is free."""

    def __init__(self, job: Job, keys: Array, devices: list[Any]) -> None:
        self.job, self.devices, self.workers = job, devices, len(devices)
        self.stop = threading.Event()
        self.words, self.impl = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)

    def run(self) -> Result:
        return _stack(self._map(EagerSolver(self.job)))

    def run_with_bar(self) -> Result:
        with catching_interrupt() as self.stop, tqdm(total=len(self.words), unit=" runs") as bar:

            def show(glimpse: Glimpse) -> None:
                with bar.get_lock():
                    bar.set_postfix_str(glimpse.describe(), refresh=False)
                    bar.update(0)

            def count() -> None:
                with bar.get_lock():
                    bar.update()

            solver = EagerSolver(self.job, watch=Watch(self.stop, show), is_one_of_many=True)
            done = self._map(solver, count)
            if any(result is None for result in done):
                unstarted = jax.device_get(solver())
                done = [unstarted if result is None else result for result in done]
        return _stack(done)

    def _map(self, solver: EagerSolver, count: Callable[[], None] = lambda: None) -> list[Any]:
        results: list[Any] = [None] * len(self.words)
        pending = iter(range(len(results)))
        solvers = [solver.for_thread(device) for device in self.devices]
        # A run with nothing to spend compiles the loop; threads would each do that again.
        solvers[0](budget=ZERO)

        @as_here
        def work(worker: int) -> None:
            while not self.stop.is_set() and (index := next(pending, None)) is not None:
                key = jax.random.wrap_key_data(self.words[index], impl=self.impl)
                results[index] = jax.tree.map(np.array, solvers[worker](key=key))
                count()

        with ThreadPoolExecutor(self.workers) as pool:
            futures = [pool.submit(work, worker) for worker in range(self.workers)]
            try:
                # Waking now and then lets Python run its signal handlers.
                while wait(futures, timeout=0.1).not_done:
                    for future in futures:
                        if future.done():
                            future.result()
            finally:
                self.stop.set()
        for future in futures:
            future.result()
        return results


def _stack(results: list[Result]) -> Result:
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *results))
