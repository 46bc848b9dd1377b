"""`DerivativeFree` on SimOpt's models, through `blackbox`, beside SimOpt's own solvers.

SimOpt is the test bed of Eckman, Henderson, Shashaani and their contributors. These are its
problems with continuous variables and only bounds, at their own starts and budgets. Its solvers
have their default settings, so ASTRO-DF uses a model's gradient where there is one. Each answer is
judged by its objective on the same fresh samples.

    pip install ".[experiments,simopt]"
    python -m experiments.simopt_models
"""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import gdbls_jax as gb
from experiments import common

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # The same numbers, sooner.

MODELS = "CNTNEWS MM1 EXAMPLE PARAMESTI SSCONT IRONORECONT AMBULANCE DYNAMNEWS SAN FIXEDSAN"
PEERS = {"ASTRO-DF": "ASTRODF", "Nelder-Mead": "NELDMD", "SPSA": "SPSA"}
OURS, FRESH = "DerivativeFree", 400


@functools.cache
def problem_and_loss(name: str) -> tuple[Any, Callable]:
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    problem = problem_directory[f"{name}-1"]()

    def simulate(theta: np.ndarray, rng: np.random.Generator) -> float:
        seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(theta.tolist()), problem)
        solution.attach_rngs([MRG32k3a(tuple(seed)) for seed in seeds], copy=False)
        problem.simulate(solution)
        return -problem.minmax[0] * solution.objectives[0, 0]

    return problem, gb.blackbox(simulate)


def answers(name: str, solver: str, runs: int) -> np.ndarray:
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import run_solver

    problem, f = problem_and_loss(name)
    if solver in PEERS:
        table = run_solver(solver_directory[PEERS[solver]](), problem, runs, n_jobs=1)[0]
        return np.array(table.groupby("mrep")["solution"].last().tolist(), float)
    given = problem.factors["initial_solution"], problem.lower_bounds, problem.upper_bounds
    start, *bounds = (np.array(each, float) for each in given)
    options = {"budget": problem.factors["budget"], "method": gb.DerivativeFree()}
    solve = functools.partial(gb.minimize, f, start, jax.random.split, bounds=tuple(bounds))
    return np.array([solve(key=key, **options).theta for key in range(runs)])


def objectives(name: str, solver: str, runs: int) -> np.ndarray:
    """Of each run's answer, or of the start, as a loss."""
    common.ignore_flags()
    problem, f = problem_and_loss(name)
    start = np.array([problem.factors["initial_solution"]], float)
    with jax.enable_x64(True):
        thetas = start if solver == "start" else answers(name, solver, runs)
        values = [gb.evaluate(f, theta, jax.random.split, samples=FRESH).value for theta in thetas]
    return np.array(values)


def compared(found: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], str]:
    """Each solver's runs as shares of the starting gap; and how ours stands to the best peer.

    The gap ends at the best mean of any solver. Level means within two standard errors, or 1%.
    """
    (start,), solvers = found["start"], (OURS, *PEERS)
    least = min(found[solver].mean() for solver in solvers)
    left = {solver: (found[solver] - least) / (start - least) for solver in solvers}
    ours, best = left[OURS], min((left[peer] for peer in PEERS), key=np.mean)
    gap = ours.mean() - best.mean()
    slack = max(2 * np.sqrt((ours.var(ddof=1) + best.var(ddof=1)) / len(ours)), 0.01)
    return left, "ahead" if gap < -slack else "level" if gap <= slack else "behind"


def draw(shares: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure((8, 3.8), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(shares))
    for k, solver in enumerate((OURS, *PEERS)):
        runs = np.array([left[solver] for left in shares.values()])
        errors = 2 * runs.std(axis=1, ddof=1) / runs.shape[1] ** 0.5
        means = np.minimum(runs.mean(axis=1), 1.1)
        ax.errorbar(places + (k - 1.5) / 6, means, errors, fmt="o", label=solver)
    ax.set_xticks(places, list(shares), rotation=30, ha="right")
    ax.set(ylabel="share of the starting gap left, capped at 1.1", ylim=(-0.1, 1.15))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, shares, rows = parser.parse_args(), {}, []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in MODELS.split():
            solvers = OURS, *PEERS, "start"
            found = pool.starmap(objectives, [(name, each, options.runs) for each in solvers], 1)
            shares[name], word = compared(dict(zip(solvers, found, strict=True)))
            rows.append((name, *(f"{left.mean():.3f}" for left in shares[name].values()), word))
    common.print_table(["share of the gap left", OURS, *PEERS, "against the best"], rows)
    draw(shares, options.out / "simopt.png")


if __name__ == "__main__":
    main()
