"""Solve a shipped problem: `python -m gdbls_jax --help`."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import gdbls_jax as gb
from gdbls_jax._core.threads import count_cores

_LONG_BUDGET = 1e8  # A shorter solve gains less from a mesh than it pays to compile for one.
_PROBLEMS: dict[str, Callable[[], gb.problems.Problem]] = {
    "poisson": gb.problems.poisson,
    "poisson_regression": gb.problems.poisson_regression,
    "heavy_tailed": gb.problems.heavy_tailed,
    "logistic_regression": gb.problems.logistic_regression,
    "newsvendor": gb.problems.newsvendor,
}
_METHODS: dict[str, Callable[[float], Any]] = {
    "gdbls": lambda alpha: gb.GDBLS(alpha),
    "nesterov": lambda alpha: gb.GDBLS(alpha, descent="nesterov"),
    "adaptive": lambda alpha: gb.GDBLS(alpha, descent="adaptive"),
    "saa": lambda alpha: gb.SAA(alpha=alpha),
    "fixed_split": lambda alpha: gb.FixedSplit(2, alpha=alpha),
    "quasi_newton": lambda alpha: gb.QuasiNewton(),
    "streaming": lambda alpha: gb.Streaming(),
    "optax": lambda alpha: gb.Optax(),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m gdbls_jax",
        description="Solve a shipped problem. The exit status is 1 if the run is flagged.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    problems = "the first three are the paper's examples 1 to 3"
    parser.add_argument("--problem", choices=_PROBLEMS, default="poisson", help=problems)
    parser.add_argument(
        "--budget", type=float, default=1e6, help="evaluations; from 1e8 on, on every core"
    )
    parser.add_argument("--method", choices=_METHODS, default="gdbls", help="gdbls is Algorithm 4")
    parser.add_argument("--seed", type=int, default=0, help="of the samples")
    parser.add_argument("--sobol", action="store_true", help="Sobol points, not random draws")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    f, theta0, sampler, theta_star = problem = _PROBLEMS[options.problem]()
    method = _METHODS[options.method](0.5 if options.problem == "heavy_tailed" else 1.0)
    is_spread = options.budget >= _LONG_BUDGET and jax.device_count() > 1
    mesh = jax.make_mesh((jax.device_count(),), ("cores",)) if is_spread else None

    def timed_solve() -> tuple[gb.Result, float]:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=gb.ConvergenceWarning):
            result = gb.minimize(
                f,
                theta0,
                problem.sobol if options.sobol else sampler,
                budget=options.budget,
                key=options.seed,
                method=method,
                mesh=mesh,
            )
        return jax.block_until_ready(result), time.perf_counter() - began

    try:
        _, first_seconds = timed_solve()
    except ValueError as error:
        parser.error(str(error))
    result, seconds = timed_solve()

    print("stage      samples  iterations          spent  tolerance  grad norm      error")
    for stage, row in enumerate(zip(*result.history, strict=True), start=1):
        samples, tolerance, iterations, spent, _, grad_norm, theta = row
        counts = f"{stage:5} {samples:12,} {iterations:11} {spent:14,}"
        distance = np.linalg.norm(theta - theta_star)
        print(f"{counts} {tolerance:10.2e} {grad_norm:10.2e} {distance:10.2e}")
    print(f"\nstatus    {result.status.name}: {result.message}")
    print(f"estimate  {np.array2string(np.asarray(result.theta), precision=5, prefix=' ' * 10)}")
    print(f"error     {np.linalg.norm(result.theta - theta_star):.3g}")
    where = f" on {mesh.size} devices" if mesh else ""
    print(f"time      {seconds:.3f} s ({first_seconds:.1f} s with compilation){where}")
    return 0 if result.success else 1


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", count_cores())
    sys.exit(main())
