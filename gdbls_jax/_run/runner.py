"""Run an eager call: start, advance until the run is over, and finish.

Each advance is either one step on the host, in NumPy over small compiled kernels, or a burst of
steps in the compiled loop. A step on the host takes milliseconds longer, but it compiles no
control and uses every core. The call's arguments alone decide which is used, so equal calls give
equal bits:

                                                     the method    the check and the covariance
    `QuasiNewton`, `Streaming` and `fit` on one CPU  host          host
    the same, with thousands of tiny steps           compiled      host
    `DerivativeFree` on one CPU                      host          part of the method
    the paper's methods and `Optax` on one CPU       compiled      host
    `replicate`, a mesh, an accelerator              compiled      compiled

An advance is meant to take a fraction of a second, so that little goes on after Ctrl-C.
"""

from __future__ import annotations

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
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._core.threads import Pool, count_cores, serial_blas
from gdbls_jax._diagnosis.check import Check
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import SampleUse
from gdbls_jax._objective.query import Curvature, Query
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import eager_options, program_for, run_compiled
from gdbls_jax._run.driver import Burst, Driver, Run
from gdbls_jax._run.host import HostEvaluator
from gdbls_jax._run.means import HostDifferences, on_mesh
from gdbls_jax._run.memory import empty_cache
from gdbls_jax._run.progress import Watch
from gdbls_jax._run.results import finish
from gdbls_jax._run.slices import SLICE_OPERATIONS
from gdbls_jax._samples.shards import EVERYWHERE, by_device

_MOST_TINY_STEPS = 5000  # After so many, the host has lost about what compiling the loop costs.
_LIGHT_STATE = 2**21  # A compiled step copies its state, and with more numbers is the slower one.
_BURST_SECONDS = 0.2
_BURST_GROWTH = 16  # The pace of a short burst says little about that of a far longer one.


def run_once(job: Job, use: SampleUse, watch: Watch) -> Result:
    """For `minimize` and `fit`."""
    runner = Runner(job, watch)
    if not runner.is_one_cpu:
        return runner.run()
    with serial_blas(), on_host(), Pool(count_cores(), watch.stop) as pool:
        if not job.plan.takes_gradients:
            return runner.run(host=HostDifferences(runner.stored, pool), tiny_steps=math.inf)
        host = HostEvaluator(job, use.revisited, pool, runner.run_pass)
        host.compile_ahead(lambda: _likely_queries(job, use, runner.start))
        host.shuffle_ahead(use.sure_to_use)
        is_light = sum(leaf.size for leaf in jax.tree.leaves(runner.start.progress)) <= _LIGHT_STATE
        tiny_steps = (_MOST_TINY_STEPS if is_light else math.inf) if use.has_few_steps else 0
        return runner.run(host=host, tiny_steps=tiny_steps)


class Runner:
    """Runs one job, with any key. Its runs share the cache's memory, as new pages are slow."""

    def __init__(self, job: Job, watch: Watch) -> None:
        self.job, self.watch = job, watch
        self.is_one_cpu = job.settings.on_cpu and job.settings.mesh is None
        self.device: Any = None
        self.program: Any = None
        self.workspace: Any = None  # This stays on the devices between bursts.
        self.burst = SLICE_OPERATIONS / (job.loss.operations + job.source.operations)
        # Several processes must all end a burst at the same step, so none may go by its own clock.
        if (mesh := job.settings.mesh) is not None and len(mesh.local_devices) < mesh.size:
            self.burst = math.inf
        with on_host():
            self.start = self.placed_start = Driver(job).start()

    @functools.cached_property
    def stored(self) -> Job:
        """The job, with its rows where a compiled program can read them."""
        return self.job.stored(may_borrow=self.is_one_cpu)

    def copy_for(self, device: Any) -> Runner:
        """A runner for another thread, on the same stored rows."""
        twin = copy.copy(self)
        twin.stored, twin.device = jax.device_put(self.stored, device), device
        if self.job.settings.mesh is None:  # It is placed once, and not for each of its runs.
            twin.placed_start = jax.device_put(self.start, device)
        return twin

    def run(self, key: Array | None = None, host: Any = None, tiny_steps: float = 0) -> Result:
        """The arrays of the result are NumPy's."""
        job, watch = self.job, self.watch
        key = job.key if key is None else key
        with on_host():
            driver, run, under_way, keyed = Driver(job, host), self.start, None, None
            while driver.is_running(run) and not watch.stop.is_set():
                is_solving = run.progress.status == RUNNING
                if host is not None and (not is_solving or host.tiny_queries < tiny_steps):
                    if keyed is not None and job.source.rows is None:
                        host.windows.adopt(self.workspace[1])
                    self.workspace = keyed = None
                    stepped = watch.unless_stopped(driver.step, run, under_way, driver.ask(run))
                    run, under_way = stepped or (run, None)
                else:
                    is_first, keyed = keyed is None, keyed or self.stored.with_key(key)
                    part = run if host is None else run._replace(check=None)
                    part = watch.unless_stopped(self._advance, keyed, part, is_first) or part
                    run = part if host is None else run._replace(progress=part.progress)
                if watch.show:
                    watch.show(run)
            run_pass = functools.partial(self.run_pass, key=key)
            return finish(job, run, run_pass, is_interrupted=bool(driver.is_running(run)))

    def run_pass(self, function: Callable, *args: Any, key: Array | None = None) -> Any:
        """`function(job, *args)` as a compiled program, for a further pass over the samples."""
        job = self.stored.with_key(self.job.key if key is None else key)
        found = run_compiled(on_mesh, job, *args, options=eager_options(job), task=function)
        return jax.tree.map(np.asarray, jax.block_until_ready(found))

    def _advance(self, job: Job, run: Run, is_first: bool) -> Run:
        """One burst of the compiled loop. The next one's length follows from this one's pace."""
        if is_first:
            sums, cache = self.workspace or (run_compiled(_zero_sums, job, run), None)
            self.workspace = sums, empty_cache(job, cache and cache.chunks, self.device)
        burst = Burst(np.float32(self.burst), np.bool_(self.watch.show is not None))
        args = job, self.placed_start if run is self.start else run, self.workspace, burst
        began, leaves = time.perf_counter(), jax.tree.leaves(args)
        if self.program is None:
            self.program = program_for(_burst, *args, donate=2, options=eager_options(job))
        # This wait hears Ctrl-C, and that of `np.asarray` does not. It can be long: a burst that
        # has to draw its samples is far slower than the last one, if that read them from the cache.
        run, self.workspace, work = jax.block_until_ready(self.program(*leaves))
        if self.burst < math.inf:
            pace = float(np.asarray(work)) / (time.perf_counter() - began)
            self.burst = max(min(pace * _BURST_SECONDS, self.burst * _BURST_GROWTH), 1)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], run)


def _burst(job: Job, run: Run, workspace: tuple, burst: Burst) -> tuple[Run, tuple, Array]:
    def advance(job: Job, *args: Any) -> tuple[Run, tuple, Array]:
        with job.tracing_loop():
            return Driver(job, job.evaluator()).advance(*args)

    specs = EVERYWHERE, by_device(job.settings.mesh), EVERYWHERE
    return job.spread(advance, specs, specs)(job, run, workspace, burst)


def _zero_sums(job: Job, run: Run) -> Any:
    def zeros(job: Job, run: Run) -> Any:
        return Driver(job, job.evaluator()).zero_sums(run)

    return job.spread(zeros, outs=by_device(job.settings.mesh))(job, run)


def _likely_queries(job: Job, use: SampleUse, start: Run) -> list[Query]:
    """Queries like those that the host will have to answer. Only their form matters."""
    one = Count.of(1)
    queries = []
    if use.has_few_steps:  # The first query has every part that the later ones will want.
        query: Any = Driver(job).ask(start)
        queries.append(query._replace(moments=query.moments._replace(is_wanted=xp.True_)))
        if (curvature := query.curvature) is not None:
            widths = curvature.widths + 1 if use.takes_secants else None
            kinds = [xp.False_] * (curvature.directions is not None)
            for is_matrix in kinds + [xp.True_] * (curvature.is_matrix is not None):
                wanted = Curvature(one, is_matrix, curvature.directions, widths)
                queries.append(query._replace(curvature=wanted))
    if job.settings.covariance or not use.checks_itself:
        estimate = start.check.estimate._replace(samples=one)
        check = Check.of(job, start.check._replace(estimate=estimate))
        first = check.smooth or check.comparison
        queries.append(first.ask(first.init()))
    return queries
