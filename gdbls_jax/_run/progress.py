"""A progress bar, Ctrl-C and `callback=`. The runner serves them between short bursts of steps."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from tqdm.auto import tqdm

from gdbls_jax._core.backend import on_host
from gdbls_jax._core.count import MAX_BUDGET
from gdbls_jax._core.status import RUNNING
from gdbls_jax._core.threads import interruptibly
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.driver import Progress, Run
from gdbls_jax._run.results import finish

_CALLBACK_SECONDS = 1.0


class Snapshot(NamedTuple):
    spent: int
    stage: int
    samples: int
    grad_norm: float

    @staticmethod
    def of(job: Job, progress: Progress) -> Snapshot:
        report = job.plan.report(progress.state)
        norm = job.box.grad_norm(report.point.x, report.point.grad)
        return Snapshot(int(progress.spent), int(report.stage), int(report.samples), float(norm))

    def describe(self) -> str:
        return f"stage={self.stage}, n={self.samples:,}, grad_norm={self.grad_norm:.2e}"


class Watch(NamedTuple):
    stop: threading.Event  # Setting this ends the run early.
    show: Callable[[Run], None] | None = None

    def unless_stopped(self, function: Callable, *args: Any) -> Any:
        """`function(*args)`, or None if Ctrl-C sets `stop` first. Without `show`, Ctrl-C raises."""
        if self.show is None:
            return function(*args)
        return interruptibly(lambda: function(*args), self.stop)


def require_eager(option: str, job: Job, mesh: jax.sharding.Mesh | None) -> None:
    if not is_eager(job):
        raise ValueError(
            f"{option} needs an eager call: under jit, vmap or grad the whole run is one compiled "
            "loop, which never returns to Python. Drop it, or use gb.replicate for many runs."
        )
    if mesh is not None and len(mesh.local_devices) < mesh.size:
        raise ValueError(f"{option} cannot run on a mesh that spans several processes.")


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
def watching(job: Job, has_bar: bool, callback: Callable[[Result], Any] | None) -> Iterator[Watch]:
    """With a bar or a callback, Ctrl-C ends the run and does not raise."""
    if not has_bar and callback is None:
        yield Watch(threading.Event())
        return
    require_eager("progress=True" if has_bar else "callback=", job, job.settings.mesh)
    # By default `fit` has no budget, and so its bar has no end.
    total = int(job.budget) if int(job.budget) < MAX_BUDGET else None
    options: dict[str, Any] = {"unit": " units", "unit_scale": True, "disable": not has_bar}
    with catching_interrupt() as stop, tqdm(total=total, **options) as bar:
        call_back = callback and _when_due(job, callback, stop)

        def show(run: Run) -> None:
            snapshot = Snapshot.of(job, run.progress)
            bar.set_postfix_str(snapshot.describe(), refresh=False)
            bar.update(snapshot.spent - bar.n)
            if call_back:
                call_back(run)

        yield Watch(stop, show)


@contextlib.contextmanager
def watching_runs(job: Job, total: int, has_bar: bool) -> Iterator[tuple[Watch, Callable]]:
    """For several threads. The second item counts one more run as done."""
    if not has_bar:
        yield Watch(threading.Event()), lambda: None
        return
    with catching_interrupt() as stop, tqdm(total=total, unit=" runs") as bar:

        def show(run: Run) -> None:
            with bar.get_lock():
                bar.set_postfix_str(Snapshot.of(job, run.progress).describe(), refresh=False)
                bar.update(0)

        def count() -> None:
            with bar.get_lock():
                bar.update(not stop.is_set())

        yield Watch(stop, show), count


def _when_due(job: Job, callback: Callable, stop: threading.Event) -> Callable[[Run], None]:
    """Call back when a stage is over, and when a second has passed since the last time."""
    last_stage, last_time, was_running = 1, None, True

    def call_back(run: Run) -> None:
        nonlocal last_stage, last_time, was_running
        stage = job.plan.report(run.progress.state).stage
        is_running = bool(run.progress.status == RUNNING)
        last_time = last_time or time.perf_counter()  # The time to compile does not count.
        is_late = time.perf_counter() - last_time >= _CALLBACK_SECONDS
        if stage > last_stage or (is_late if is_running else was_running):
            result = jax.device_put(finish(job, run, None, is_interrupted=True))
            try:
                with on_host(False):  # It may start a solve of its own.
                    callback(result)
            except StopIteration:
                stop.set()
            last_stage, last_time = stage, time.perf_counter()
        was_running = is_running

    return call_back
