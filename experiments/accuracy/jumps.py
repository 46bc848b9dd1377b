"""Losses that jump near the minimum must not succeed; others like them must not be flagged.

Any success of a loss that jumps is counted as wrong, wherever it ends.
"""

import argparse

import numpy as np

import gdbls_jax as gb
from experiments import common
from tests.problems.jumps import JUMPING, LOSSES, loss, sampler


def solve(name: str, method: object, runs: int, budget: float = 1e5, key: int = 0) -> gb.Result:
    options = {"budget": budget, "method": method, "args": (float(list(LOSSES).index(name)),)}
    return gb.replicate(loss, 0.3, sampler, replications=runs, key=key, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    common.ignore_flags()
    methods, rows = (gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()), []
    for name in LOSSES:
        statuses = [np.asarray(solve(name, method, runs).status) for method in methods]
        counts = [
            (np.sum(s <= gb.Status.CONVERGED), np.sum(s == gb.Status.DISCONTINUOUS))
            for s in statuses
        ]
        rows.append((name, name in JUMPING, *("{}, {}".format(*pair) for pair in counts)))
    print(f"Of {runs} runs, how many succeed, and how many are called discontinuous.")
    common.print_table(["", "jumps", *(type(method).__name__ for method in methods)], rows)


if __name__ == "__main__":
    main()
