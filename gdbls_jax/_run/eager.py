"""An eager call, which compiles as little as it can.

On one CPU the host runs the check and the covariance, and `fit`'s steps too. Any other method runs
in its compiled loop. Elsewhere, and for a requested precision, the whole solve is one program. So
it is for replications, and for a small model that is solved again and again: there the host's
trips would be much of the cost.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._job.job import Job
from gdbls_jax._results.result import Result
from gdbls_jax._run.compiler import MOST_PROGRAMS, eager_options, run_compiled
from gdbls_jax._run.driver import Driver, Progress
from gdbls_jax._run.ending import finish
from gdbls_jax._run.kernels import HostObjective
from gdbls_jax._run.pipeline import Pipeline
from gdbls_jax._run.progress import Glimpse, Watch, in_bursts, whole_in_bursts
from gdbls_jax._run.room import cache_room
from gdbls_jax._run.solve import run_whole, solve
from gdbls_jax._run.threads import Team, cpu_workers, serial_blas
from gdbls_jax._samples.shards import EVERYWHERE, by_device
from gdbls_jax._samples.sources import Cache, sample_bytes

# After so many trips on so little data, the host has lost about what compiling the loop costs.
_HOST_TRIPS, _LITTLE_DATA = 3000, 2**23
_TRIPS_PER_RUN = 10  # what a check on the host costs, with its share of the run's other work


@dataclasses.dataclass
class _Record:
    """What calls like this one have shown. It only saves time."""

    trips: int = 0  # on the host
    has_kinks: bool = False


_records: collections.OrderedDict[int, _Record] = collections.OrderedDict()
_lock = threading.Lock()


def _record(job: Job) -> _Record:
    kind = hash((job.loss.function.program, job.settings, job.source.rows, type(job.plan)))
    with _lock:
        record = _records[kind] = _records.pop(kind, _Record())
        if len(_records) > MOST_PROGRAMS:
            _records.popitem(last=False)
    return record


def _run_method(job: Job, progress: Progress, room: Any) -> tuple[Progress, Cache]:
    driver = Driver(job, job.plan)
    progress, workspace = driver.run(progress, driver.empty_workspace(progress, room))
    return progress, workspace.cache


def _spread(job: Job, *args: Any, task: Callable) -> Any:
    return job.spread(task)(job, *args)


def _in_room(job: Job, room: Any) -> tuple[Result, Any]:
    own = by_device(job.settings.mesh)
    return job.spread(run_whole, (own,), (EVERYWHERE, own))(job, room)


class EagerSolver:
    """Runs one job, with any key. The runs share a cache, since fresh pages are slow to touch."""

    def __init__(
        self,
        job: Job,
        steps_on_host: bool = False,
        watch: Watch | None = None,
        is_one_of_many: bool = False,
    ) -> None:
        self.job, self.watch, self.record, self.room = job, watch, _record(job), None
        self.may_borrow = job.settings.on_cpu and job.settings.mesh is None
        is_little = (job.source.rows or 0) * sample_bytes(job.source) <= _LITTLE_DATA
        is_frequent = is_little and self.record.trips > _HOST_TRIPS and watch is None
        prefers_program = is_one_of_many or is_frequent or job.precision is not None
        self.uses_host = self.may_borrow and not prefers_program
        self.steps_left = (_HOST_TRIPS if is_little else np.inf) if steps_on_host else 0

    def for_thread(self, device: Any = None) -> EagerSolver:
        """One of several that run side by side, on the same stored rows."""
        twin = EagerSolver(self.job, watch=self.watch, is_one_of_many=True)
        twin.stored = jax.device_put(self.stored, device)
        return twin

    @functools.cached_property
    def stored(self) -> Job:
        return self.job.stored(self.may_borrow)

    def __call__(self, **changes: Any) -> Result:
        """Of the job with these fields changed, if it is one of many. Its arrays may be NumPy's."""
        if self.uses_host:
            blas = serial_blas() if self.steps_left else contextlib.nullcontext()
            with blas, on_host(), Team(cpu_workers(self.job)) as team:
                return self._with_host(self.job, team)
        job = dataclasses.replace(self.stored, **changes)
        job = job.with_key(job.key) if "key" in changes else job
        if self.watch is not None:
            return whole_in_bursts(job, self.watch)
        # Most losses that could have kinks show none, so their handling is compiled on demand.
        if not self.record.has_kinks:
            result = self._whole(job.with_settings(hopes_smooth=True))
            if np.asarray(result._details.status) != Status.INTERRUPTED:
                return result
            self.record.has_kinks = True
        return self._whole(job)

    def _whole(self, job: Job) -> Result:
        if (room := self._take_room()) is None:
            return solve(job)
        result, self.room = run_compiled(_in_room, job, room, donate=1, options=eager_options(job))
        return result

    def _with_host(self, job: Job, team: Team) -> Result:
        pipeline, objective = Pipeline(job), HostObjective(job, team)
        checker, stepper = Driver(job, pipeline, objective), Driver(job, job.plan, objective)
        progress = jax.tree.map(_in_jax_type, checker.begin())
        workspace = objective.empty_workspace()
        if not self.record.trips:
            objective.compile_ahead(pipeline.check(progress.state.method).ask(progress.state.walk))
        self.record.trips += _TRIPS_PER_RUN
        if self.steps_left == np.inf:
            objective.shuffle_ahead(job.plan.growth.sure_to_shuffle())  # type: ignore[attr-defined]

        def read(task: Callable, *args: Any) -> Any:
            options = eager_options(job)
            return np.asarray(run_compiled(_spread, self.stored, *args, options=options, task=task))

        def trip(driver: Driver, progress: Progress) -> Progress:
            nonlocal workspace
            after, workspace, _ = driver.trip(progress, workspace)
            self.record.trips += 1
            if self.watch:
                self.watch.show(Glimpse.of(driver, after))
            return _with_types_of(progress, after)

        def take_steps(progress: Progress) -> Progress:
            while job.plan.report(progress.state).status == RUNNING and not self._is_stopped():
                if self.steps_left > 0:
                    progress, self.steps_left = trip(stepper, progress), self.steps_left - 1
                else:
                    objective.windows.borrow(None)  # a cache that is in view cannot be donated
                    progress, cache = self._advance(self.stored.with_key(job.key), progress)
                    objective.windows.borrow(cache)
            return progress

        while not (progress.state.is_done or self._is_stopped()):
            if progress.state.is_solving:
                after = take_steps(progress._replace(state=progress.state.method))
                state = pipeline.after_method(progress.state, after.state)
                progress = _with_types_of(progress, after._replace(state=state))
            else:
                progress = trip(checker, progress)
        self.record.has_kinks |= bool(job.plan.report(progress.state.method).has_met_kink)
        result = finish(job, progress, workspace, read)
        objective.windows.borrow(None)
        return result

    def _is_stopped(self) -> bool:
        return self.watch is not None and self.watch.stop.is_set()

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


def _in_jax_type(leaf: Any) -> Any:
    return xp.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def _with_types_of(before: Any, after: Any) -> Any:
    """A state keeps its types, as in a compiled loop. NumPy would widen some."""
    leaves, structure = jax.tree.flatten(after)
    pairs = zip(jax.tree.leaves(before), leaves, strict=True)
    typed = [new if new is old else xp.asarray(new, old.dtype) for old, new in pairs]
    return jax.tree.unflatten(structure, typed)
