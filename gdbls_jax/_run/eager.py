"""An eager call, which compiles as little as it can.

On one CPU the host runs the check and the covariance, and `fit`'s steps too. Any other method runs
in its compiled loop. Elsewhere, and for a requested precision, the whole solve is one program.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.status import Status
from gdbls_jax._job.job import Job
from gdbls_jax._job.tiling import sample_bytes
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import MOST_PROGRAMS, eager_options, run_compiled
from gdbls_jax._run.driver import Driver, Progress
from gdbls_jax._run.ending import finish
from gdbls_jax._run.kernels import HostObjective
from gdbls_jax._run.pipeline import Pipeline
from gdbls_jax._run.progress import Glimpse, Watch, in_bursts, whole_in_bursts
from gdbls_jax._run.room import cache_room
from gdbls_jax._run.solve import run_whole, solve
from gdbls_jax._run.threads import Team, cpu_workers
from gdbls_jax._samples.sources import Cache

# After so many trips on so little data, the host has lost about what compiling the loop costs.
_HOST_TRIPS, _LITTLE_DATA = 3000, 2**23

_kinked: collections.deque[int] = collections.deque(maxlen=MOST_PROGRAMS)  # it only saves time


def _run_method(job: Job, progress: Progress, room: Any) -> tuple[Progress, Cache]:
    driver = Driver(job, job.plan)
    progress, workspace = driver.run(progress, driver.empty_workspace(progress, room))
    return progress, workspace.cache


def _spread(job: Job, *args: Any, task: Callable) -> Any:
    return job.spread(task)(job, *args)


class EagerSolver:
    """Runs one job, with any key. The runs share a cache, since fresh pages are slow to touch."""

    def __init__(self, job: Job, steps_on_host: bool = False, watch: Watch | None = None) -> None:
        self.job, self.watch, self.workers = job, watch, cpu_workers(job)
        is_plain = job.settings.on_cpu and job.settings.mesh is None
        self.uses_host, self.may_borrow = is_plain and job.precision is None, is_plain
        is_little = (job.source.rows or 0) * sample_bytes(job.source) <= _LITTLE_DATA
        self.host_trips = (_HOST_TRIPS if is_little else np.inf) if steps_on_host else 0
        self.room: Any = None

    def for_thread(self, device: Any = None) -> EagerSolver:
        """One of several that run side by side, on the same stored rows."""
        twin = EagerSolver(self.job, watch=self.watch)
        twin.stored, twin.workers = jax.device_put(self.stored, device), 1
        return twin

    @functools.cached_property
    def stored(self) -> Job:
        return self.job.stored(self.may_borrow)

    def __call__(self, **changes: Any) -> Result:
        """Of the job with these fields changed. Its arrays may be NumPy's."""
        if self.uses_host:
            with on_host(), Team(self.workers) as team:
                return self._with_host(changes, team)
        job = dataclasses.replace(self.stored, **changes)
        if self.watch is not None:
            return whole_in_bursts(job, self.watch)
        # Most losses that could have kinks show none, so their handling is compiled on demand.
        if (model := hash(job.loss.function.program)) not in _kinked:
            result = self._whole(job.with_settings(hopes_smooth=True))
            if np.asarray(result._details.status) != Status.INTERRUPTED:
                return result
            _kinked.append(model)
        return self._whole(job)

    def _whole(self, job: Job) -> Result:
        if (room := self._take_room()) is None:
            return solve(job)
        options = eager_options(job)
        result, self.room = run_compiled(
            _spread, job, room, donate=1, options=options, task=run_whole
        )
        return result

    def _with_host(self, changes: dict[str, Any], team: Team) -> Result:
        job = dataclasses.replace(self.job, **changes)
        pipeline, objective = Pipeline(job), HostObjective(job, team)
        driver, workspace = Driver(job, pipeline, objective), objective.empty_workspace()
        progress = driver.begin()
        conform = _conformer(progress)

        def read(task: Callable, *args: Any) -> Any:
            stored = dataclasses.replace(self.stored, **changes)
            return np.asarray(
                run_compiled(_spread, stored, *args, options=eager_options(job), task=task)
            )

        for trips in itertools.count():
            if progress.state.is_done or (self.watch and self.watch.stop.is_set()):
                break
            if progress.state.is_solving and trips >= self.host_trips:
                objective.windows.borrow(None)  # a cache that is in view cannot be donated
                stored = dataclasses.replace(self.stored, **changes)
                after, cache = self._advance(stored, progress._replace(state=progress.state.method))
                progress = after._replace(state=pipeline.after_method(progress.state, after.state))
                objective.windows.borrow(cache)
            else:
                progress, workspace, _ = driver.trip(progress, workspace)
            progress = conform(progress)
            if self.watch:
                self.watch.show(Glimpse.of(driver, progress))
        result = finish(job, progress, workspace, read)
        objective.windows.borrow(None)
        return result

    def _advance(self, job: Job, progress: Progress) -> tuple[Progress, Cache]:
        """The method's own loop, to its end."""
        room = self._take_room()
        if self.watch is not None:
            progress, workspace = in_bursts(job, progress, room, self.watch)
            cache = workspace.cache
        else:
            options = eager_options(job)
            progress, cache = run_compiled(
                _spread, job, progress, room, donate=2, options=options, task=_run_method
            )
        self.room = cache.chunks
        return jax.tree.map(np.asarray, progress), cache

    def _take_room(self) -> Any:
        room, self.room = self.room, None
        return cache_room(self.job) if room is None else room


def _conformer(like: Any) -> Callable[[Any], Any]:
    """Holds a state to its first types, as a compiled loop does. NumPy would widen some."""
    leaves, structure = jax.tree.flatten(like)
    dtypes = [jax.dtypes.canonicalize_dtype(np.result_type(leaf)) for leaf in leaves]
    return lambda state: jax.tree.unflatten(
        structure, map(xp.asarray, jax.tree.leaves(state), dtypes)
    )
