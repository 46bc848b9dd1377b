"""Statistical targets that take too many runs for the test suite, one table each.

Runs are in float32, JAX's default, unless a table says otherwise. No run is left out of a mean.
"""

import argparse
import functools
import itertools
from typing import Any

import jax
import numpy as np

import gdbls_jax as gb
from experiments import common, more_problems

STANDARD = {
    "example 1": gb.problems.poisson,
    "example 2": gb.problems.poisson_regression,
    "logistic": gb.problems.logistic_regression,
}
FURTHER = {
    "robust regression": more_problems.robust_regression,
    "newsvendor": more_problems.newsvendor,
    "newsvendor, ten times the demand": functools.partial(more_problems.newsvendor, 10),
}
METHODS = {"GDBLS": gb.GDBLS(), "QuasiNewton": gb.QuasiNewton(), "Streaming": gb.Streaming()}


def study(
    make: Any, method: Any, budget: float, runs: int, x64: bool = False, **options: Any
) -> tuple:
    """Each run's error, whether it was flagged, and the coverage if there are intervals."""
    with jax.enable_x64(x64):
        problem = make()
        result = gb.replicate(
            *problem[:3], replications=runs, budget=budget, key=2026, method=method, **options
        )
        covered = common.coverage(result, problem.theta_star) if options.get("covariance") else None
        return common.errors(result.theta, problem.theta_star), ~np.asarray(result.success), covered


@functools.cache
def limit_constant(make: Any, blocks: int = 250) -> float:
    return common.limit_constant(make(), blocks)


def over_limit(make: Any, errors: np.ndarray, budget: float) -> float:
    return common.rms(errors) * budget**0.5 / limit_constant(make)


def precision(runs: int = 40) -> None:
    make = STANDARD["example 2"]
    single, double = (study(make, gb.GDBLS(), 1e8, runs, x64)[0].mean() for x64 in (False, True))
    header = [f"GDBLS, example 2, B = 1e8, {runs} runs", "float32", "float64", "ratio"]
    common.print_table(header, [("mean error", single, double, single / double)])


def heavy_tails(runs: int = 1000) -> None:
    rows = []
    for name, method in {**METHODS, "GDBLS": gb.GDBLS(alpha=0.5)}.items():
        errors, flagged, _ = study(gb.problems.heavy_tailed, method, 1e6, runs)
        far, near = errors > 10, errors < 0.2
        rows.append(
            (name, np.median(errors), far.sum(), flagged[far].sum(), f"{flagged[near].mean():.1%}")
        )
    header = [
        f"example 3, B = 1e6, {runs} runs",
        "median error",
        "errors over 10",
        "of those, flagged",
    ]
    common.print_table([*header, "flagged among errors under 0.2"], rows)


def coverage(runs: int = 1000) -> None:
    rows = []
    for (problem, make), (name, method) in itertools.product(STANDARD.items(), METHODS.items()):
        is_costly = problem == "logistic" or (problem, name) == ("example 2", "Streaming")
        count = max(runs // 5, 1) if is_costly else runs
        errors, flagged, covered = study(make, method, 1e6, count, covariance=True)
        error = over_limit(make, errors, 1e6)
        rows.append((problem, name, count, error, f"{covered:.1%}", flagged.sum()))
    header = ["B = 1e6", "method", "runs", "error over limit", "coverage", "flagged"]
    common.print_table(header, rows)


def streaming_error(make: Any, x64: bool, budget: float, runs: int) -> str:
    errors, flagged, _ = study(make, gb.Streaming(), budget, runs, x64)
    of_all, of_rest = (over_limit(make, some, budget) for some in (errors, errors[~flagged]))
    if not flagged.any():
        return f"{of_all:.3g}"
    return f"{of_all:.3g}; {of_rest:.3g} without the {flagged.sum()} flagged"


def streaming(problems: dict[str, Any], precisions: tuple[bool, ...], runs: int) -> None:
    rows = []
    for problem, make in problems.items():
        for x64 in precisions:
            cells = (streaming_error(make, x64, budget, runs) for budget in (1e6, 1e7))
            rows.append((problem, "float64" if x64 else "float32", *cells))
    header = [f"Streaming's error over limit, {runs} runs", "precision", "B = 1e6", "B = 1e7"]
    common.print_table(header, rows)


def small_budgets(runs: int = 200) -> None:
    rows = []
    for problem, make in STANDARD.items():
        for budget in (1e4, 1e5):
            pair = (study(make, m, budget, runs)[0] for m in (gb.Streaming(), gb.QuasiNewton()))
            rows.append((problem, f"{budget:.0e}", *(over_limit(make, e, budget) for e in pair)))
    common.print_table(
        [f"error over limit, {runs} runs", "budget", "Streaming", "QuasiNewton"], rows
    )


def wide(runs: int = 10) -> None:
    """Many coordinates share the error, so a few runs measure it well."""
    rows = []
    for d, budget, names in (500, 1e7, ("Streaming", "QuasiNewton")), (1000, 1e6, ("Streaming",)):
        make = functools.partial(gb.problems.logistic_regression, d)
        limit = limit_constant(make, 40) / budget**0.5
        for name in names:
            errors, flagged, _ = study(make, METHODS[name], budget, runs)
            rows.append((d, f"{budget:.0e}", name, common.rms(errors) / limit, flagged.sum()))
    header = [f"logistic, {runs} runs: d", "budget", "method", "error over limit", "flagged"]
    common.print_table(header, rows)


def requested_precision(runs: int = 200) -> None:
    rows = []
    for (name, make), wanted in zip(STANDARD.items(), (0.005, 0.003, 0.03), strict=True):
        problem, options = make(), {"method": gb.Streaming(), "precision": wanted, "key": 2026}
        ends = gb.replicate(*problem[:3], replications=runs, budget=1e9, **options)
        least = common.limit_variances(problem).max() / wanted**2
        covered, worst = common.coverage(ends, problem.theta_star), np.max(ends.stderr) / wanted
        spent, flagged = np.median(ends.spent) / least, np.sum(~ends.success)
        rows.append((name, wanted, float(worst), f"{covered:.1%}", spent, flagged))
    header = [f"{runs} runs", "precision", "worst error over it", "coverage", "spent over least"]
    common.print_table([*header, "flagged"], rows)


TABLES: dict[str, Any] = {
    "wide": wide,
    "requested_precision": requested_precision,
    "precision": precision,
    "heavy_tails": heavy_tails,
    "coverage": coverage,
    "small_budgets": small_budgets,
    "streaming": lambda runs=100: streaming(STANDARD, (False, True), runs),
    # One coordinate makes up most of their error, so 100 runs would leave it uncertain by 7%.
    "further": lambda runs=400: streaming(FURTHER, (False,), runs),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--runs", type=int, help="by default, each table has its own number")
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    for table in options.tables:
        TABLES[table](options.runs) if options.runs else TABLES[table]()
