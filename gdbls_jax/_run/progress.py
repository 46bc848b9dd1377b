"""A progress bar, and Ctrl-C. The runner shows it a `Snapshot` between short bursts of steps."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from tqdm.auto import tqdm

from gdbls_jax._core.count import MAX_BUDGET
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job import Job
from gdbls_jax._run.driver import Progress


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
    stop: threading.Event  # set to end the run early
    show: Callable[[Snapshot], None]


def require_eager(job: Job, mesh: jax.sharding.Mesh | None) -> None:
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
    require_eager(job, job.settings.mesh)
    total = int(job.budget) if int(job.budget) < MAX_BUDGET else None  # fit has no budget to fill
    with catching_interrupt() as stop, tqdm(total=total, unit=" units", unit_scale=True) as bar:

        def show(snapshot: Snapshot) -> None:
            bar.set_postfix_str(snapshot.describe(), refresh=False)
            bar.update(snapshot.spent - bar.n)

        yield Watch(stop, show)


@contextlib.contextmanager
def runs_bar(total: int) -> Iterator[tuple[Watch, Callable[[], None]]]:
    """For several threads. The second item counts one more run as done."""
    with catching_interrupt() as stop, tqdm(total=total, unit=" runs") as bar:

        def show(snapshot: Snapshot) -> None:
            with bar.get_lock():
                bar.set_postfix_str(snapshot.describe(), refresh=False)
                bar.update(0)

        def count() -> None:
            with bar.get_lock():
                bar.update()

        yield Watch(stop, show), count
