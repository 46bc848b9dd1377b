"""Count how often an accelerator would wait for the host, by running its path on a CPU.

A decision is a conditional, or a test of a loop whose length is not known beforehand. The sampler's
own count too. A sample is counted each time that `f` is evaluated on it, padding included.

    python -m experiments.decisions
"""

from collections.abc import Callable
from typing import Any

import gdbls_jax as gb
from experiments import common
from tests.problems.decisions import Counts, accelerator_path, count


def compare(problem: Any, **options: Any) -> tuple[tuple[Any, Counts], tuple[Any, Counts]]:
    """The accelerator's path, and then the CPU's."""

    def solve(f: Callable) -> gb.Result:
        return gb.minimize(f, problem.theta0, problem.sampler, **options)

    with accelerator_path():
        on_accelerator = count(problem.f, solve)
    return on_accelerator, count(problem.f, solve)


def main() -> None:
    example, logistic = gb.problems.poisson_regression(), gb.problems.logistic_regression()
    cases = {
        "GDBLS, example 2, B = 1e9": (example, gb.GDBLS(), 1e9),
        "Streaming, example 2, B = 1e8": (example, gb.Streaming(), 1e8),
        "QuasiNewton, logistic, B = 1e8": (logistic, gb.QuasiNewton(), 1e8),
    }
    rows = []
    for name, (problem, method, budget) in cases.items():
        (result, counts), (other, on_cpu) = compare(problem, method=method, budget=budget)
        gap = common.errors([result.theta], other.theta) / common.errors([other.theta], problem[3])
        rows.append((name, counts.decisions, counts.samples / on_cpu.samples, gap[0]))
    print(common.machine())
    header = ["", "decisions", "samples, over the CPU's", "gap to the CPU's theta, over its error"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
