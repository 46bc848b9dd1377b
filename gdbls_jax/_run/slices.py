"""Add up a range of samples from the host, on every core.

The range is cut into shares that depend on the query alone, and threads take them in turn. Their
sums are joined in order and in float64, so the number of cores changes no bit. A long range is done
in slices of a fraction of a second, between which the runner can show progress or stop.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from gdbls_jax._core.threads import Pool

SHARES = 32  # A range has about so many, so that the cores end together.
# These count operations. A smaller share does not repay a thread, and a larger slice delays Ctrl-C.
LEAST_SHARE, SLICE_OPERATIONS = 2**20, 2**27


def in_slices(
    pool: Pool,
    add_up: Callable[[tuple[int, int]], Any],
    join: Callable[[Any, Any], Any],
    shares: Iterator[tuple[int, int]],
    stop: int,
    per_slice: int,
    workers: int,
) -> Iterator[Any]:
    """Yields None after each slice of so many shares, and the total once they reach `stop`."""
    total = None

    def take(found: Any) -> None:
        nonlocal total
        total = found if total is None else join(total, found)

    while some := list(itertools.islice(shares, per_slice)):
        threads = min(workers, len(some))
        pool.in_order(add_up, some, take, backlog=threads, workers=threads)
        yield total if some[-1][1] == stop else None
