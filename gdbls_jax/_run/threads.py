"""Threads that run compiled programs side by side. XLA releases the GIL while it computes."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import threadpoolctl

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.validation import unguarded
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


_blas = functools.cache(lambda: threadpoolctl.ThreadpoolController().select(user_api="blas"))
_blas_limits: list[Any] = []  # one for each call under way; the first has the caller's setting
_blas_lock = threading.Lock()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """After each of NumPy's larger products its threads spin, on the cores that the sums need."""
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


class Team(ThreadPoolExecutor):
    """It starts no thread until there is work for more than one."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self.workers = workers

    def in_order(self, function: Callable, items: Sequence[Any], take: Callable) -> None:
        """`take(function(item))` for each, with only `take` in order.

        The caller works too, and threads serve themselves: to hand out each item and collect its
        result would cost a quarter of the time. Few results are held, since they may be large.
        """
        numbers, turn = iter(range(len(items))), threading.Condition()
        ready: dict[int, Any] = {}
        taken, has_failed = 0, False

        def work() -> None:
            nonlocal taken, has_failed
            try:
                while not has_failed and (number := next(numbers, None)) is not None:
                    result = function(items[number])
                    with turn:
                        ready[number] = result
                        while taken in ready:
                            take(ready.pop(taken))
                            taken += 1
                        turn.notify_all()
                        while len(ready) > self.workers and not has_failed:
                            turn.wait()
            except BaseException:
                with turn:
                    has_failed = True
                    turn.notify_all()
                raise

        helpers = [self.submit(as_here(work)) for _ in range(min(self.workers, len(items)) - 1)]
        work()
        for helper in helpers:
            helper.result()
