"""`Means` over a long range of samples, from the host and on every core; see `slices.py`."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.threads import Pool
from gdbls_jax._job import Job
from gdbls_jax._objective.query import Means, Query
from gdbls_jax._run.compiler import cpu_workers, eager_options, program_for
from gdbls_jax._run.slices import LEAST_SHARE, SHARES, SLICE_OPERATIONS, in_slices


def means_in_slices(
    task: Callable, job: Job, inputs: Any, start: int, stop: int, pool: Pool, evaluations: int = 1
) -> Iterator[Means | None]:
    """None after each slice, and at last the means. The job's rows must be `stored`.

    `task(job, inputs, samples)` gives the means over one share, for which it evaluates the loss so
    many times on each sample; see `means_over`.
    """
    chunk = job.settings.tiling.chunk * job.settings.tiling.devices
    work = evaluations * job.loss.operations + job.source.operations
    length = min(max(LEAST_SHARE / work, (stop - start) / SHARES), SLICE_OPERATIONS / work)
    length = max(int(length) // chunk, 1) * chunk
    ends = itertools.chain([start], range(start - start % length + length, stop, length), [stop])
    shares, in_file_order = itertools.pairwise(ends), np.bool_(stop - start == job.source.rows)
    args = job, inputs, (ZERO, ZERO, in_file_order)
    program = program_for(on_mesh, *args, options=eager_options(job), task=task)
    program = functools.partial(program, *jax.tree.leaves((job, inputs)))

    def add_up(share: tuple[int, int]) -> Means:
        found = program(*(Count.of(end).words for end in share), in_file_order)
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), found)

    is_shared = stop - start > length and job.settings.on_cpu and job.settings.mesh is None
    workers = min(pool.workers, cpu_workers(job)) if is_shared and not job.loss.has_callback else 1
    per_slice = workers * max(int(SLICE_OPERATIONS / (length * work)), 1)
    return in_slices(pool, add_up, Means.joined, shares, stop, per_slice, workers)


def all_at_once(*args: Any) -> Any:
    """The last item of `means_in_slices`."""
    return collections.deque(means_in_slices(*args), maxlen=1)[0]


def on_mesh(job: Job, *args: Any, task: Callable) -> Any:
    return job.spread(task)(job, *args)


def _differences(job: Job, query: Query, samples: tuple) -> Means:
    return job.evaluator().over(query, samples)  # type: ignore[attr-defined]


class HostDifferences:
    """It answers as `HostEvaluator` does, for a method that takes no gradients."""

    tiny_queries = 0

    def __init__(self, job: Job, pool: Pool) -> None:
        self.job, self.pool = job, pool

    def answer(self, query: Any, is_granted: Any, under_way: Any, most: None) -> tuple:
        if not is_granted:
            return None, True, None
        points, ends = query.differences.weights[:, 0].size, (int(query.start), int(query.stop))
        args = _differences, self.job, query, *ends, self.pool, points
        slices = under_way or means_in_slices(*args)
        if (means := next(slices)) is None:
            return None, False, slices
        return jax.tree.map(lambda leaf: leaf.astype(query.x.dtype), means), True, None
