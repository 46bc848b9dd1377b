"""Time and peak memory as the budget grows, and a data set that stays on disk.

Each measurement runs in a new process, in float64. Memory is the anonymous resident set, which
leaves out the pages of mapped files.
"""

import argparse
import multiprocessing
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

import gdbls_jax as gb
from experiments import common


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    result: Any


def watch(work: Callable[[], gb.Result], rounds: int) -> Usage:
    """The best time of several calls, and the peak over all of them."""
    process, done, peaks, results = psutil.Process(), threading.Event(), [0], []

    def poll() -> None:
        while not done.wait(0.01):
            info = process.memory_info()
            peaks.append(info.rss - getattr(info, "shared", 0))

    threading.Thread(target=poll, daemon=True).start()
    seconds = common.race({"work": lambda: results.append(work())}, rounds)["work"]
    done.set()
    return Usage(seconds, max(peaks) / 1e6, repr(results[-1].status))


def _enable_x64() -> None:
    jax.config.update("jax_enable_x64", True)


def in_new_process(function: Callable[..., Usage], *args: Any) -> Usage:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _enable_x64) as pool:
        return pool.submit(function, *args).result()


def _solve(problem: str, method: str, budget: float) -> Usage:
    arguments, chosen = getattr(gb.problems, problem)()[:3], getattr(gb, method)()
    return watch(
        lambda: gb.minimize(*arguments, budget=budget, method=chosen), 2 if budget > 1e8 else 4
    )


def measure(problem: str, method: str, budget: float) -> Usage:
    return in_new_process(_solve, problem, method, budget)


def _fit_on_disk(gigabytes: float) -> Usage:
    f, _, _, theta_star = gb.problems.poisson_regression()
    theta_star, rng, piece = np.asarray(theta_star), np.random.default_rng(0), 100_000
    rows = int(gigabytes * 1e9 / (8 * 21) / piece + 1) * piece
    with tempfile.TemporaryDirectory() as folder:
        x = np.memmap(Path(folder, "x"), float, "w+", shape=(rows, 20))
        y = np.memmap(Path(folder, "y"), float, "w+", shape=rows)
        for start in range(0, rows, piece):
            x[start : start + piece] = block = rng.uniform(-1, 1, (piece, 20))
            y[start : start + piece] = rng.poisson(np.exp(block @ theta_star))
        fits = []
        usage = watch(lambda: fits.append(gb.fit(f, np.zeros(20), (x, y))) or fits[0], rounds=1)
    off = np.max(np.abs(fits[0].theta - theta_star) / fits[0].stderr)
    return usage._replace(
        result=f"{usage.result}, at most {off:.1f} standard errors from the truth"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4, help="of the data set on disk")
    gigabytes = parser.parse_args().gigabytes
    cases = [
        *(("poisson", "GDBLS", budget) for budget in (1e4, 1e8, 1e9)),
        *(("poisson_regression", "GDBLS", budget) for budget in (1e8, 1e9)),
        *(("poisson", "Streaming", budget) for budget in (1e7, 1e9)),
    ]
    print(common.machine())
    common.print_table(
        ["problem", "method", "budget", "seconds", "peak MB"],
        [(*case, (usage := measure(*case)).seconds, round(usage.megabytes)) for case in cases],
    )
    seconds, megabytes, outcome = in_new_process(_fit_on_disk, gigabytes)
    print(f"fit on {gigabytes} GB on disk: {seconds:.0f} s, {megabytes:.0f} MB, {outcome}")


if __name__ == "__main__":
    main()
