"""The one pool of threads. XLA and NumPy release the GIL while they compute."""

from __future__ import annotations

import _thread
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import threadpoolctl

from gdbls_jax._core.backend import on_host, xp

# All that JAX lets a `with` block set for one thread, such as `jax.enable_x64`.
_SETTINGS = [each for each in vars(jax).values() if isinstance(each, type(jax.default_device))]
_NEVER = threading.Event()  # Nothing sets it.
_POLL_SECONDS = 0.1


def count_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Pool(ThreadPoolExecutor):
    """Its threads have the caller's settings. None starts until there is work for more than one."""

    def __init__(self, workers: int, stop: threading.Event = _NEVER) -> None:
        super().__init__(workers)
        self.workers, self.stop = workers, stop

    def __exit__(self, error: Any, *_: Any) -> None:
        """Ctrl-C must not wait for a compilation in the background."""
        self.shutdown(wait=error is None and not self.stop.is_set(), cancel_futures=True)

    def in_background(self, function: Callable[[], Any]) -> None:
        """Work that only saves time later, and so is skipped if there is no spare core."""
        if self.workers > 1:
            self.submit(_with_settings(function))

    def in_order(
        self,
        function: Callable,
        items: Sequence[Any],
        take: Callable,
        backlog: int | None = None,
        workers: int | None = None,
    ) -> None:
        """Call `take(function(item))` for each item, with only `take` in order.

        The caller works too, and each thread fetches its own next item: handing them out would
        cost a quarter of the time. A thread waits while over `backlog` results are held.
        At most so many `workers` take part.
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
                        while len(ready) > (backlog or len(items)) and not has_failed:
                            turn.wait()
            except BaseException:
                with turn:
                    has_failed = True
                    turn.notify_all()
                raise

        helpers = [
            self.submit(_with_settings(work))
            for _ in range(min(workers or self.workers, len(items)) - 1)
        ]
        work()
        for helper in helpers:
            if not helper.cancel():  # It may still be queued behind work in the background.
                helper.result()


def interruptibly(function: Callable[[], Any], stop: threading.Event = _NEVER) -> Any:
    """Its result, or None if `stop` is set first. Another thread runs it, while this one waits."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_settings(function))
    pool.shutdown(wait=False)
    while not (wait([future], timeout=_POLL_SECONDS).done or stop.is_set()):
        pass
    return future.result() if future.done() else None


@contextlib.contextmanager
def hearing_ctrl_c() -> Iterator[None]:
    """Repeat a Ctrl-C that Python has dropped.

    It drops any exception that is raised in a callback of the garbage collector. JAX has such a
    callback, which runs often while a loss is traced.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = sys.unraisablehook

    def repeat(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:  # Raised here, it would be dropped again.
            threading.Timer(_POLL_SECONDS, _thread.interrupt_main).start()
        else:
            previous(dropped)

    sys.unraisablehook = repeat
    try:
        yield
    finally:
        sys.unraisablehook = previous


def _with_settings(function: Callable[[], Any]) -> Callable[[], Any]:
    """For another thread, with the settings that would otherwise stay in this one."""
    values, is_host = [setting.value for setting in _SETTINGS], xp.is_host

    def carried() -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            stack.enter_context(on_host(is_host))
            return function()

    return carried


_blas = functools.cache(lambda: threadpoolctl.ThreadpoolController().select(user_api="blas"))
# Each call under way has one, and the first holds the caller's setting.
_blas_limits: list[Any] = []
_blas_lock = threading.Lock()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. After each product its others spin, on cores that a pool needs."""
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()
