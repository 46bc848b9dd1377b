"""Threads that run compiled programs side by side. XLA releases the GIL while it computes."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.checks import unguarded
from gdbls_jax._job.job import Job
from gdbls_jax._samples.sources import Drawn
from gdbls_jax._samples.storage import count_cores

_FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd"}
_LAPACK = _FACTORISATIONS | {"triangular_solve", "tridiagonal", "tridiagonal_solve"}


def cpu_workers(job: Job) -> int:
    """A batch of factorisations blocks one of XLA's threads until the others have done it.

    With such a program on every thread, all would wait for ever.
    """
    traced = [job.loss.function, *([job.source.sampler] if isinstance(job.source, Drawn) else [])]
    factorises = any(function.program.fingerprint.primitives & _LAPACK for function in traced)
    return max(1, count_cores() // 2) if factorises else count_cores()


def as_here(function: Callable) -> Callable:
    """For another thread, with the settings that would otherwise stay in this one."""
    x64, is_host = jax.dtypes.canonicalize_dtype(float) == np.float64, xp.is_host

    def carried(*args: Any) -> Any:
        with jax.enable_x64(x64), unguarded(), on_host(is_host):
            return function(*args)

    return carried


class Team(ThreadPoolExecutor):
    """It starts no thread until there is work for more than one."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self.workers = workers

    def in_order(self, function: Callable, items: Sequence[Any]) -> Iterator[Any]:
        """Few results are held at a time, since they may be large."""
        if self.workers == 1 or len(items) == 1:
            yield from map(function, items)
            return
        pending: collections.deque[Future] = collections.deque()
        function = as_here(function)
        for item in items:
            pending.append(self.submit(function, item))
            if len(pending) > 2 * self.workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
