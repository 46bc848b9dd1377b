"""The driver's loop run from the host in short bursts, for a progress bar and Ctrl-C."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from gdbls_jax._core.count import MAX_BUDGET
from gdbls_jax._core.status import RUNNING
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job.job import Job
from gdbls_jax._objective.sums import Workspace
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import eager_options, program_for, run_compiled
from gdbls_jax._run.driver import Driver, Progress
from gdbls_jax._run.ending import finish
from gdbls_jax._run.pipeline import Pipeline
from gdbls_jax._run.room import cache_room
from gdbls_jax._samples.shards import EVERYWHERE, by_device

_BURST_SECONDS = 0.1
_MAX_TRIPS = 64  # trips get longer as the samples grow, so a burst never holds many


class Glimpse(NamedTuple):
    is_running: Any
    spent: Any
    stage: Any
    samples: Any
    grad_norm: Any

    @staticmethod
    def of(driver: Driver, progress: Progress) -> Glimpse:
        report = driver.plan.report(progress.state)
        norm = driver.job.box.grad_norm(report.point.x, report.point.grad)
        return Glimpse(report.status == RUNNING, progress.spent, report.stage, report.samples, norm)

    def describe(self) -> str:
        return f"stage={self.stage}, n={int(self.samples):,}, grad_norm={self.grad_norm:.2e}"


class Watch(NamedTuple):
    stop: threading.Event
    show: Callable[[Glimpse], None]


def _state_specs(job: Job) -> tuple:
    """Each device keeps its own workspace."""
    return EVERYWHERE, by_device(job.settings.mesh)


def _driver(job: Job, is_whole: bool) -> Driver:
    return Driver(job, Pipeline(job) if is_whole else job.plan)


def _start(job: Job, progress: Progress | None, room: Any) -> tuple[Progress, Workspace]:
    def start(job: Job, progress: Progress | None, room: Any) -> tuple[Progress, Workspace]:
        driver = _driver(job, progress is None)
        progress = progress or driver.begin()
        return progress, driver.empty_workspace(progress, room)

    return job.spread(start, _state_specs(job), _state_specs(job))(job, progress, room)


def _burst(job: Job, state: tuple, trips: Array, is_whole: bool) -> tuple[tuple, Glimpse]:
    def advance(job: Job, state: tuple, trips: Array) -> tuple[tuple, Glimpse]:
        driver = _driver(job, is_whole)
        progress, workspace = driver.run(state[0], state[1], trips)
        return (progress, workspace), Glimpse.of(driver, progress)

    specs = _state_specs(job), EVERYWHERE
    return job.spread(advance, specs, specs)(job, state, trips)


def _finish(job: Job, state: tuple[Progress, Workspace]) -> Result:
    return job.spread(lambda job, state: finish(job, *state), (_state_specs(job),))(job, state)


def in_bursts(job: Job, progress: Progress | None, room: Any, watch: Watch) -> tuple:
    """The method's loop from `progress`; without one, the whole solve's."""
    job, trips = jax.device_put(job), 1
    state = run_compiled(_start, job, progress, room, donate=2)
    options = {"donate": 1, "options": eager_options(job), "is_whole": progress is None}
    burst = program_for(_burst, job, state, np.int32(1), **options)  # type: ignore[arg-type]
    while not watch.stop.is_set():
        began = time.perf_counter()
        state, glimpse = burst(*jax.tree.leaves((job, state, np.int32(trips))))
        watch.show(glimpse := jax.device_get(glimpse))
        if not glimpse.is_running:
            break
        pace = _BURST_SECONDS / max(time.perf_counter() - began, 1e-6)
        trips = int(np.clip(trips * min(pace, 2), 1, _MAX_TRIPS))
    return state


def whole_in_bursts(job: Job, watch: Watch) -> Result:
    state = in_bursts(job, None, cache_room(job), watch)
    return run_compiled(_finish, job, state, options=eager_options(job))


def check_host_loop(job: Job, mesh: jax.sharding.Mesh | None) -> None:
    if not is_eager(job):
        raise ValueError(
            "progress=True needs an eager call: it cannot run under jit, vmap or grad. Drop it, "
            "or use gb.replicate for many runs."
        )
    if mesh is not None and len(mesh.local_devices) < mesh.size:
        raise ValueError("progress=True cannot run on a mesh that spans several processes.")


@contextlib.contextmanager
def catching_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event; a second one raises as usual."""
    stop, previous = threading.Event(), signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield stop
        return

    def note(number: int, frame: Any) -> None:
        stop.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, note)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def budget_bar(job: Job) -> Iterator[Watch]:
    check_host_loop(job, job.settings.mesh)
    total = int(job.budget) if int(job.budget) < MAX_BUDGET else None  # fit has no budget to fill
    with catching_interrupt() as stop, tqdm(total=total, unit=" units", unit_scale=True) as bar:

        def show(glimpse: Glimpse) -> None:
            bar.set_postfix_str(glimpse.describe(), refresh=False)
            bar.update(int(glimpse.spent) - bar.n)

        yield Watch(stop, show)
