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
from jax.sharding import PartitionSpec
from tqdm.auto import tqdm

from gdbls_jax._core.checks import is_eager
from gdbls_jax._core.count import MAX_BUDGET
from gdbls_jax._core.status import RUNNING
from gdbls_jax._job.job import EVERYWHERE, Job
from gdbls_jax._objective.sums import Workspace
from gdbls_jax._objective.sweep import AXIS
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import eager_options, program_for, run_compiled
from gdbls_jax._run.driver import Progress
from gdbls_jax._run.ending import finish
from gdbls_jax._run.pipeline import make_driver
from gdbls_jax._run.solve import cache_room

_BURST_SECONDS = 0.1
_MAX_TRIPS = 64  # trips get longer as the samples grow, so a burst never holds many
_STATE = (EVERYWHERE, PartitionSpec(AXIS))  # each device keeps its own workspace


class Glimpse(NamedTuple):
    is_running: Any
    spent: Any
    stage: Any
    samples: Any
    grad_norm: Any

    def describe(self) -> str:
        return f"stage={self.stage}, n={int(self.samples):,}, grad_norm={self.grad_norm:.2e}"


def _start(job: Job, room: Any) -> tuple[Progress, Workspace]:
    return job.spread(lambda job, room: make_driver(job).start(room), outs=_STATE)(job, room)


def _burst(job: Job, state: tuple[Progress, Workspace], trips: Array) -> tuple[tuple, Glimpse]:
    def advance(job: Job, state: tuple[Progress, Workspace], trips: Array) -> tuple[tuple, Glimpse]:
        driver = make_driver(job)
        progress, workspace = driver.run(*state, trips)
        report = driver.plan.report(progress.state)
        norm = job.box.grad_norm(report.point.x, report.point.grad)
        glimpse = Glimpse(
            report.status == RUNNING, progress.spent, report.stage, report.samples, norm
        )
        return (progress, workspace), glimpse

    ins = (EVERYWHERE, _STATE, EVERYWHERE)
    return job.spread(advance, ins, (_STATE, EVERYWHERE))(job, state, trips)


def _finish(job: Job, state: tuple[Progress, Workspace]) -> Result:
    return job.spread(lambda job, state: finish(job, *state), (EVERYWHERE, _STATE))(job, state)


class HostLoop:
    """Compiled up front, so that an interrupt never waits for a compilation."""

    def __init__(self, job: Job) -> None:
        state = run_compiled(_start, job, cache_room(job), donate=1)

        def compile_now(function: Callable, *args: Any, donate: int | None = None) -> Callable:
            program = program_for(function, *args, donate=donate, options=eager_options(job))
            compiled = program.lower(*jax.tree.leaves(args)).compile()
            return lambda *args: compiled(*jax.tree.leaves(args))

        self._burst = compile_now(_burst, job, state, np.int32(1), donate=1)
        self._finish = compile_now(_finish, job, state)

    def run(self, job: Job, stop: threading.Event, show: Callable[[Glimpse], None]) -> Result:
        state, trips = run_compiled(_start, job, cache_room(job), donate=1), 1
        while not stop.is_set():
            began = time.perf_counter()
            state, glimpse = self._burst(job, state, np.int32(trips))
            glimpse = jax.device_get(glimpse)
            show(glimpse)
            if not glimpse.is_running:
                break
            pace = _BURST_SECONDS / max(time.perf_counter() - began, 1e-6)
            trips = int(np.clip(trips * min(pace, 2), 1, _MAX_TRIPS))
        return jax.block_until_ready(self._finish(job, state))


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


def solve_with_bar(job: Job) -> Result:
    check_host_loop(job, job.settings.mesh)
    job, budget = jax.device_put(job), int(job.budget)
    loop = HostLoop(job)
    total = budget if budget < MAX_BUDGET else None  # fit has no budget to fill
    with catching_interrupt() as stop, tqdm(total=total, unit=" units", unit_scale=True) as bar:

        def show(glimpse: Glimpse) -> None:
            bar.set_postfix_str(glimpse.describe(), refresh=False)
            bar.update(int(glimpse.spent) - bar.n)

        return loop.run(job, stop, show)
