"""The README's picture: error against budget on example 2, beside averaged stochastic gradient."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import gdbls_jax as gb
from experiments import common, efficiency

BUDGETS = np.array([1e4, 3e4, 1e5, 3e5, 1e6, 3e6])
RATES = np.array([1e-2, 1e-3, 1e-4], np.float32)
FAILED = 10.0  # an error over this is drawn here


def typical_error(thetas: np.ndarray, problem: gb.problems.Problem) -> float:
    return np.median(np.fmin(common.errors(thetas, problem.theta_star), FAILED))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    common.ignore_flags()
    make = gb.problems.poisson_regression
    problem, figure = make(), Figure((8, 3.8), layout="constrained")
    ax = figure.subplots()

    def by_sgd(budget: float) -> list[float]:
        draws = int(budget) // (efficiency.BATCH * efficiency.STEPS_PER_DRAW)
        keys = jax.random.split(jax.random.key(1), options.runs)
        runs = [efficiency.run_peers(make, ("SGD",), {"SGD": RATES}, draws, k)["SGD"] for k in keys]
        return [typical_error(thetas, problem) for thetas in np.stack(runs, axis=1)]

    by_rate = np.transpose([by_sgd(budget) for budget in BUDGETS])
    for rate, errors, color in zip(RATES, by_rate, ("C3", "C1", "C5"), strict=True):
        ax.plot(BUDGETS, errors, ".--", color=color, label=f"SGD, rate {rate:g}")
    for name, method, source, color in (
        ("GDBLS(), untuned", gb.GDBLS(), problem.sampler, "C0"),
        ("Streaming(), untuned", gb.Streaming(), problem.sampler, "C2"),
        ("Streaming() on Sobol points", gb.Streaming(), problem.sobol, "C4"),
    ):
        settings = {"replications": options.runs, "method": method}
        runs = [gb.replicate(*problem[:2], source, budget=b, **settings) for b in BUDGETS]
        errors = [typical_error(run.theta, problem) for run in runs]
        ax.plot(BUDGETS, errors, "o-", color=color, linewidth=2, label=name)
    ax.plot(
        BUDGETS, common.limit_constant(problem) / BUDGETS**0.5, "k:", label="limit for random draws"
    )
    ax.set(xscale="log", yscale="log", xlabel="budget (evaluations)")
    ax.set(
        ylabel=f"median error, capped at {FAILED:g}", title="Poisson regression, 20 coefficients"
    )
    figure.legend(loc="outside right center", frameon=False)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "overview.png", dpi=100)


if __name__ == "__main__":
    main()
