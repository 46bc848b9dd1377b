"""Many independent runs of one job, on every core or device, a bounded number at a time."""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from tqdm.auto import tqdm

from gdbls_jax._core.checks import is_eager, unguarded
from gdbls_jax._core.count import ZERO
from gdbls_jax._job.job import EVERYWHERE, Job
from gdbls_jax._job.tiling import sample_bytes
from gdbls_jax._objective.sweep import AXIS
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.progress import Glimpse, HostLoop, catching_interrupt, check_host_loop
from gdbls_jax._run.solve import EagerSolver, solve_inline
from gdbls_jax._samples.sources import Drawn
from gdbls_jax._samples.storage import count_cores

_ACCELERATOR_BATCH_BYTES = 2**29
_FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd"}
_LAPACK = _FACTORISATIONS | {"triangular_solve", "tridiagonal", "tridiagonal_solve"}


def run_many(job: Job, count: int, mesh: Mesh | None, progress: bool, cache_bytes: int) -> Result:
    keys = jax.random.split(job.key, count)
    devices = jax.local_devices() if mesh is None else mesh.local_devices
    eager = is_eager(job)
    if progress:
        check_host_loop(job, mesh)
    on_cpu = job.settings.on_cpu
    if progress or (eager and on_cpu and mesh is None):
        # CPU devices share the same cores, so threads on one of them use all there is.
        workers = min(count, _cpu_workers(job) if on_cpu else len(devices))
        job = _sharing_cache(job, workers, cache_bytes)
        pool = _Threads(job, keys, [None] if on_cpu else devices[:workers], workers)
        return pool.run_with_bar() if progress else pool.run()
    if mesh is None and eager and len(devices) > 1:
        mesh = Mesh(np.array(devices), (AXIS,))
    workers = 1 if mesh is None else len(devices)
    return run_compiled(_map_runs, _sharing_cache(job, workers, cache_bytes), keys, mesh=mesh)


def _cpu_workers(job: Job) -> int:
    """A batch of factorisations blocks one of XLA's threads until the others have done it.

    With such a run on every thread, all would wait for ever.
    """
    traced = [job.loss.function, *([job.source.sampler] if isinstance(job.source, Drawn) else [])]
    factorises = any(function.program.fingerprint.primitives & _LAPACK for function in traced)
    return max(1, count_cores() // 2) if factorises else count_cores()


def _chunk_bytes(job: Job) -> int:
    return job.settings.tiling.slot_size * sample_bytes(job.source)


def _sharing_cache(job: Job, workers: int, cache_bytes: int) -> Job:
    slots = max(1, int(cache_bytes) // workers // _chunk_bytes(job))
    return job.with_slots(min(job.settings.tiling.slots, slots))


def _map_runs(job: Job, keys: Array, mesh: Mesh | None) -> Result:
    def run_each(job: Job, keys: Array) -> Result:
        lanes = min(len(keys), max(1, _ACCELERATOR_BATCH_BYTES // _chunk_bytes(job)))
        one = lambda key: solve_inline(dataclasses.replace(job, key=key))  # noqa: E731
        return lax.map(one, keys, batch_size=None if job.settings.on_cpu else lanes)

    if mesh is None:
        return run_each(job, keys)

    def run_share(job: Job, keys: Array) -> Result:
        return lax.all_gather(run_each(job, keys), AXIS, tiled=True)

    padded = keys[jnp.arange(len(keys) + -len(keys) % mesh.size) % len(keys)]
    specs: dict[str, Any] = {"in_specs": (EVERYWHERE, PartitionSpec(AXIS)), "out_specs": EVERYWHERE}
    results = jax.shard_map(run_share, mesh=mesh, check_vma=False, **specs)(job, padded)
    return jax.tree.map(lambda leaf: leaf[: len(keys)], results)


class _Threads:
    """Each thread takes the next run when it is free; XLA releases the GIL while it computes."""

    def __init__(self, job: Job, keys: Array, devices: list[Any], workers: int) -> None:
        self.jobs = [jax.device_put(job, device) for device in devices]
        self.workers, self.stop = workers, threading.Event()
        self.words, self.impl = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)

    def run(self) -> Result:
        solvers = [EagerSolver() for _ in range(self.workers)]
        # A run with nothing to spend compiles the solve; threads would each do that again.
        solvers[0](dataclasses.replace(self.jobs[0], budget=ZERO))
        return _stack(self._map(solvers))

    def run_with_bar(self) -> Result:
        loops, count = [HostLoop(job) for job in self.jobs], len(self.words)
        with catching_interrupt() as self.stop, tqdm(total=count, unit=" runs") as bar:

            def show(glimpse: Glimpse) -> None:
                with bar.get_lock():
                    bar.set_postfix_str(glimpse.describe(), refresh=False)
                    bar.update(int(not glimpse.is_running))

            done = self._map([functools.partial(x.run, stop=self.stop, show=show) for x in loops])
            if any(result is None for result in done):
                unstarted = jax.device_get(loops[0].run(self.jobs[0], self.stop, show))
                done = [unstarted if result is None else result for result in done]
        return _stack(done)

    def _map(self, runners: Sequence[Callable[[Job], Result]]) -> list[Any]:
        results: list[Any] = [None] * len(self.words)
        pending, x64 = iter(range(len(results))), jax.dtypes.canonicalize_dtype(float) == np.float64

        def work(worker: int) -> None:
            job, runner = self.jobs[worker % len(self.jobs)], runners[worker % len(runners)]
            with jax.enable_x64(x64), unguarded():  # such settings stay in their thread
                while not self.stop.is_set() and (index := next(pending, None)) is not None:
                    key = jax.random.wrap_key_data(self.words[index], impl=self.impl)
                    result = runner(dataclasses.replace(job, key=key))
                    results[index] = jax.tree.map(np.array, result)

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
