"""`DerivativeFree`, `blackbox` and `evaluate`, one table each. Runs are in float32.

An error is the root mean square over all runs, flagged or not. See `tests.problems.simulators` for
the losses that jump, and for the best difference.
"""

import argparse
import functools
import multiprocessing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common
from tests.problems.simulators import HELD_OUT, SIMULATORS

FIRST_KEY, METHOD = 1000, gb.DerivativeFree()


def solve_all(problem: Any, budget: float, runs: int, **options: Any) -> gb.Result:
    options |= {"budget": budget, "method": METHOD, "covariance": True}
    keys = range(FIRST_KEY, FIRST_KEY + runs)
    each = [gb.minimize(problem.f, problem.theta0, problem.sampler, key=k, **options) for k in keys]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _row_of(name: str, runs: int, factors: list[float]) -> tuple:
    """In units of theta and of the loss that are drawn from 1e-2 to 1e2."""
    common.ignore_flags()
    problem, rng = SIMULATORS[name](), np.random.default_rng(len(name))
    d, cells = problem.guess.size, []
    problem = problem.rescaled(10 ** rng.uniform(-2, 2, d), 10 ** rng.uniform(-2, 2))
    budget = 1e5 if d <= 5 else 1e6
    for factor in factors:
        found = solve_all(problem, factor * budget, runs, bounds=problem.bounds)
        errors = problem.distances(found.theta) / problem.best_difference(factor * budget)
        z = np.asarray(abs(found.theta - problem.best) / found.stderr)[found.success]
        flagged = f"{np.mean(~found.success):.1%}"
        if factor < 1:
            cells.append(f"{np.nanmax(z, initial=0):.1f}, {flagged}")
        else:
            cells += [common.rms(errors), f"{np.mean(z < 1.96):.1%}", flagged]
    return name + " (held out)" * (name in HELD_OUT), d, f"{budget:.0e}", *cells


def jumps(runs: int) -> None:
    row_of = functools.partial(_row_of, runs=runs, factors=[1, 0.1, 0.01])
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(row_of, SIMULATORS, 1)
    header = ["", "d", "B", "over the best difference", "cover", "flagged"]
    header += [f"at B / {k}: worst success in errors, flagged" for k in (10, 100)]
    common.print_table(header, rows)


def rates(runs: int) -> None:
    budgets, rows = (1e5, 1e6, 1e7), []
    for name in ("poisson", "newsvendor"):
        problem = getattr(gb.problems, name)()
        found = [solve_all(problem, budget, runs) for budget in budgets]
        errors = [common.rms(common.errors(each.theta, problem.theta_star)) for each in found]
        slope = np.polyfit(np.log(budgets), np.log(errors), 1)[0]
        rows.append((name, *errors, slope, sum(np.sum(~each.success) for each in found)))
    common.print_table(["error", *(f"B = {b:.0e}" for b in budgets), "slope", "flagged"], rows)


def _first_call(method: str) -> float:
    problem, options = gb.problems.newsvendor()[:3], {"budget": 1e5, "covariance": True}
    return common.seconds(lambda: gb.minimize(*problem, method=getattr(gb, method)(), **options))


def overhead(_: int) -> None:
    def simulate(theta: np.ndarray, rng: np.random.Generator) -> float:
        return (theta[0] - rng.random()) ** 2 + (theta[1] - 1) ** 2

    def bare(calls: int) -> float:
        return sum(simulate(start, np.random.default_rng(2**63 + k)) for k in range(calls))

    rows, start = [], np.array([3.0, 2.0])
    given = gb.blackbox(simulate), start, jax.random.split
    for budget in (1000, 10_000, 100_000):
        solve = functools.partial(gb.minimize, *given, budget=budget, method=METHOD)
        calls = int(solve().spent)
        times = common.race({"ours": solve, "bare": functools.partial(bare, calls)})
        ours, alone = (1e6 * time / calls for time in times.values())
        rows.append((budget, alone, ours - alone))
    common.print_table(["B", "a call and its generator, microseconds", "ours beyond that"], rows)
    names = "DerivativeFree", "QuasiNewton"
    laps = [[common.in_new_process(_first_call, name) for name in names] for _ in range(3)]
    common.print_table([f"first call of {name}, s" for name in names], [np.median(laps, axis=0)])


def _peak(samples: float) -> tuple[float, float, float]:
    sampler = lambda key, n: gb.samplers.uniform(key, (n,))  # noqa: E731
    found = gb.evaluate(lambda theta, u: theta + u, 0.0, sampler, samples=samples)
    return samples, common.resident_bytes() / 1e6, float((found.value - 0.5) / found.stderr)


def means(_: int, runs: int = 4000) -> None:
    """Of exp(u) for uniform u, from 1,024 samples."""
    sources = {
        "draws": lambda key: lambda key, n: jax.random.uniform(key, (n, 1)),
        "Sobol points": lambda key: gb.Sobol(1),
        "data": lambda key: jax.random.uniform(key, (1024, 1)),
    }

    def covered(source: Any) -> str:
        def one(key: jax.Array) -> gb.Estimate:
            return gb.evaluate(
                lambda a, u: jnp.exp(a * u[0]), 1.0, source(key), samples=1024, key=key
            )

        lower, upper = jax.lax.map(one, jax.random.split(jax.random.key(0), runs)).confint()
        return f"{np.mean((lower < np.e - 1) & (np.e - 1 < upper)):.1%}"

    common.print_table([f"cover on {name}" for name in sources], [map(covered, sources.values())])
    rows = [common.in_new_process(_peak, samples) for samples in (1e7, 1e9)]
    common.print_table(["samples", "peak MB", "error over the stated"], rows)


STUDIES = {study.__name__: study for study in (jumps, rates, overhead, means)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    for study in options.studies or STUDIES:
        STUDIES[study](options.runs)
