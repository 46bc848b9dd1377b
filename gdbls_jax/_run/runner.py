"""Run an eager call: start, advance until the run is over, and finish.

Each advance is either one step on the host, in NumPy over small compiled kernels, or many steps in
the compiled loop. A step on the host takes a millisecond longer, but compiles no control. The
call's arguments alone decide which is used, so equal calls give equal bits:

                                          the method    the check and the covariance
    `fit` on one CPU                      host          host
    `minimize` on one CPU                 compiled      host
    `replicate`, a mesh, an accelerator   compiled      compiled

A progress bar or a callback asks for a few steps at a time. The compiled loop is at first a lean
one, which leaves out what a run seldom needs, such as the handling of kinks. If the run does need
that, it goes on from where it was in the full program.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._core.threads import Pool, count_cores, serial_blas
from gdbls_jax._diagnosis.check import DONE, Check
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import SampleUse
from gdbls_jax._objective.query import Moments, Query
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import eager_options, program_for, run_compiled
from gdbls_jax._run.driver import Driver, Run
from gdbls_jax._run.host import HostEvaluator
from gdbls_jax._run.memory import empty_cache
from gdbls_jax._run.progress import Watch
from gdbls_jax._run.results import finish
from gdbls_jax._samples.shards import EVERYWHERE, by_device
from gdbls_jax._samples.sources import sample_bytes

# After so many steps on so little data, the host has lost about what compiling the loop costs.
_MOST_HOST_STEPS, _LITTLE_DATA = 3000, 2**23
_PROBED_SAMPLES = 64  # for a kink near the start; one that they miss costs only time
_BURST_SECONDS = 0.1  # between two updates of a progress bar
_MOST_BURST_STEPS = 64  # steps get longer as the samples grow, so a burst never holds many


def run_once(job: Job, use: SampleUse, is_fit: bool, watch: Watch | None) -> Result:
    """For `minimize` and `fit`."""
    runner = Runner(job, watch)
    if not runner.is_one_cpu:
        return runner.run()
    is_little = (job.source.rows or 0) * sample_bytes(job.source) <= _LITTLE_DATA
    host_steps = (_MOST_HOST_STEPS if is_little else math.inf) if is_fit else 0
    with (
        serial_blas() if is_fit else contextlib.nullcontext(),
        on_host(),
        Pool(count_cores()) as pool,
    ):
        host = HostEvaluator(job, pool, runner.run_pass)
        if job.settings.covariance or not use.checks_itself:
            host.compile_ahead(lambda: _first_query_of_check(job, runner.start))
        if is_fit and not is_little:
            host.shuffle_ahead(use.sure_to_use)
        return runner.run(host=host, host_steps=host_steps)


class Runner:
    """Runs one job, with any key. Its runs share the cache's memory, as new pages are slow."""

    def __init__(self, job: Job, watch: Watch | None = None) -> None:
        self.job, self.watch = job, watch
        self.is_one_cpu = job.settings.on_cpu and job.settings.mesh is None
        self.device: Any = None
        self.chunks: Any = None
        self.programs: dict[bool, Callable] = {}
        with on_host():
            self.start = self.placed_start = Driver(job).start()

    @functools.cached_property
    def stored(self) -> Job:
        """With its rows where a compiled program can read them."""
        return self.job.stored(may_borrow=self.is_one_cpu)

    @functools.cached_property
    def has_kink_near_start(self) -> bool:
        """If so the run will meet one, and a lean program would be compiled in vain."""
        job = self.job
        if not (job.can_kink and self.is_one_cpu):
            return False
        with on_host(), Pool(1) as pool:
            x = job.box.clip(job.x0)
            shift = signs(0, x.shape, x.dtype) * np.maximum(abs(x), 1)
            moments = Moments(np.True_, segment=job.box.clip(x + np.stack([-shift, shift])))
            stop = Count.of(min(_PROBED_SAMPLES, job.source.rows or _PROBED_SAMPLES))
            host = HostEvaluator(job, pool, self.run_pass)
            return bool(host.answer(Query(x, ZERO, stop, moments=moments), True, None)[0].has_kink)

    def copy_for(self, device: Any) -> Runner:
        """For another thread, on the same stored rows."""
        twin = copy.copy(self)
        twin.has_kink_near_start = self.has_kink_near_start
        twin.stored, twin.device = jax.device_put(self.stored, device), device
        twin.chunks, twin.programs = None, {}
        if self.job.settings.mesh is None:  # once, and not for each of its runs
            twin.placed_start = jax.device_put(self.start, device)
        return twin

    def run(self, key: Array | None = None, host: Any = None, host_steps: float = 0) -> Result:
        """The arrays of the result are NumPy's."""
        job, watch = self.job, self.watch
        key = job.key if key is None else key
        with on_host():
            driver, run, loop = Driver(job, host), self.start, None
            while driver.is_running(run) and not (watch and watch.stop.is_set()):
                is_solving = run.progress.status == RUNNING
                if host is not None and (not is_solving or host_steps > 0):
                    run, host_steps = driver.step(run, None)[0], host_steps - int(is_solving)
                else:
                    loop = loop or _CompiledLoop(self, key, host)
                    run = loop.advance(run, driver)
                if watch:
                    watch.show(run)
            self.chunks = loop.workspace[1].chunks if loop else self.chunks
            run_pass = functools.partial(self.run_pass, key=key)
            return finish(job, run, run_pass, is_interrupted=bool(driver.is_running(run)))

    def run_pass(self, function: Callable, *args: Any, key: Array | None = None) -> Any:
        """`function(job, *args)` as a compiled program, for a further pass over the samples."""
        job = self.stored.with_key(self.job.key if key is None else key)
        found = run_compiled(_on_mesh, job, *args, options=eager_options(job), task=function)
        return jax.tree.map(np.asarray, found)

    def compile(self) -> None:
        """Once, before several threads would each do it. A run that is over takes no time."""
        with on_host():
            progress, state = self.start
            over = Run(
                progress._replace(status=xp.int32(Status.CONVERGED)),
                state._replace(phase=xp.int32(DONE)),
            )
            loop = _CompiledLoop(self, self.job.key, None)
            loop.advance(over, Driver(self.job))
            self.chunks = loop.workspace[1].chunks


class _CompiledLoop:
    """The compiled part of one run, and what that keeps on the devices between calls."""

    def __init__(self, runner: Runner, key: Array, host: HostEvaluator | None) -> None:
        self.runner, self.host, stored = runner, host, runner.stored
        self.job = stored.with_key(key)
        # The paper's methods have no code for kinks, so alone they have only one program.
        is_alone = host is not None and not stored.settings.is_scale_free
        if is_alone or not runner.has_kink_near_start:
            self.job = self.job.lean()
        cache, runner.chunks = empty_cache(stored, runner.chunks, runner.device), None
        self.workspace: tuple = None, cache
        self.steps = None if runner.watch is None else np.int32(1)

    def advance(self, whole: Run, driver: Driver) -> Run:
        run = whole if self.host is None else whole._replace(check=None)
        if self.job.settings.is_lean and driver.needs_full_program(run):
            self.job = self.job.with_settings(is_lean=False)
            self.workspace = None, self.workspace[1]
        job, programs = self.job, self.runner.programs
        if self.steps is not None and self.workspace[0] is None:
            self.workspace = run_compiled(_zero_sums, job, run), self.workspace[1]
        args = (
            job,
            self.runner.placed_start if run is self.runner.start else run,
            self.workspace,
            self.steps,
        )
        if job.settings.is_lean not in programs:
            programs[job.settings.is_lean] = program_for(
                _advance, *args, donate=2, options=eager_options(job)
            )
        if self.host is not None:
            self.host.windows.borrow(None)  # a cache that NumPy has a view of cannot be donated
        began = time.perf_counter()
        run, self.workspace = programs[job.settings.is_lean](*jax.tree.leaves(args))
        leaves, structure = jax.tree.flatten(run)
        run = jax.tree.unflatten(structure, [np.asarray(leaf)[()] for leaf in leaves])
        if self.steps is not None:
            pace = _BURST_SECONDS / max(time.perf_counter() - began, 1e-6)
            self.steps = np.int32(np.clip(self.steps * min(pace, 2), 1, _MOST_BURST_STEPS))
        if self.host is None:
            return run
        self.host.windows.borrow(self.workspace[1])
        return whole._replace(progress=run.progress)


def _advance(job: Job, run: Run, workspace: tuple, steps: Array | None) -> tuple[Run, tuple]:
    """Only a run that may stop in the middle of an evaluation needs to keep its sums."""

    def advance(job: Job, run: Run, workspace: tuple, steps: Array | None) -> tuple[Run, tuple]:
        driver, (sums, cache) = Driver(job, job.evaluator(in_slices=steps is not None)), workspace
        with job.tracing_loop():
            run, after = driver.advance(run, (sums or driver.zero_sums(run), cache), steps)
        return run, (sums and after[0], after[1])

    own = by_device(job.settings.mesh)
    return job.spread(advance, (EVERYWHERE, own, EVERYWHERE), (EVERYWHERE, own))(
        job, run, workspace, steps
    )


def _zero_sums(job: Job, run: Run) -> Any:
    def zeros(job: Job, run: Run) -> Any:
        return Driver(job, job.evaluator()).zero_sums(run)

    return job.spread(zeros, outs=by_device(job.settings.mesh))(job, run)


def _on_mesh(job: Job, *args: Any, task: Callable) -> Any:
    return job.spread(task)(job, *args)


def _first_query_of_check(job: Job, start: Run) -> Any:
    """Of any estimate: only the form of the query matters."""
    estimate = start.check.estimate._replace(samples=Count.of(1))
    check = Check.of(job, start.check._replace(estimate=estimate))
    first = check.smooth or check.comparison
    return first.ask(first.init())
