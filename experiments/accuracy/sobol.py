"""Sobol points beside random draws, in float32. Errors are over the limit for random draws.

accuracy    `Streaming` at B = 1e6: errors, intervals and flags
budgets     the same errors from B = 1e4 to 1e7
methods     `GDBLS` and `QuasiNewton`, and `Streaming` on an ELBO
precision   the budget that `precision=` takes
speed       against `samplers.uniform` with the same transform
"""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import gdbls_jax as gb
from experiments import common, kinks


class Case(NamedTuple):
    f: Any
    theta0: Any
    points: gb.Sobol
    theta_star: Any
    limit: float  # at a budget of 1

    def draws(self, key: jax.Array, n: int) -> Any:
        return jax.vmap(self.points.transform)(gb.samplers.uniform(key, (n, self.points.dim)))


def shipped(problem: gb.problems.Problem, limit: float | None = None) -> Case:
    limit = limit or common.limit_constant(problem)
    return Case(problem.f, problem.theta0, problem.sobol, problem.theta_star, limit)


def portfolio(assets: int = 10, aversion: float = 3.0) -> Case:
    """Exponential utility of normal returns."""
    means, risks = np.linspace(0.02, 0.1, assets), np.linspace(0.1, 0.3, assets)
    covariance = np.outer(risks, risks) * (0.3 + 0.7 * np.eye(assets))
    root, best = np.linalg.cholesky(covariance), np.linalg.solve(covariance, means) / aversion
    # H is a^2 F C, and S is a^2 F^2 exp(q) (C + m m'), where q = m' C^-1 m.
    inverse = np.linalg.inv(covariance)
    variance = np.exp(means @ inverse @ means) * (np.trace(inverse) / aversion**2 + best @ best)

    def f(weights: jax.Array, returns: jax.Array) -> jax.Array:
        return jnp.exp(-aversion * weights @ returns)

    points = gb.Sobol(assets, lambda u: means + root @ ndtri(u))
    return Case(f, np.zeros(assets), points, best, variance**0.5)


def many_dimensions(dim: int = 300, d: int = 5) -> Case:
    """A regression in which every column, and the noise, turns on 50 coordinates at once."""
    best = np.linspace(-1, 1, d)

    def transform(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = ndtri(jnp.clip(u.reshape(-1, d + 1).sum(axis=0) % 1, 1e-6, 1 - 1e-6))
        return z[1:], z[1:] @ best + z[0]

    points = gb.Sobol(dim, transform)
    return Case(lambda theta, z: (z[0] @ theta - z[1]) ** 2, np.zeros(d), points, best, d**0.5)


def elbo(groups: int = 10) -> Case:
    """Mean-field normals for log rates with a standard normal prior, each from a Poisson count."""
    counts, theta0 = np.arange(1.0, groups + 1), np.zeros(2 * groups)

    def f(theta: jax.Array, noise: jax.Array) -> jax.Array:
        z = theta[:groups] + jnp.exp(theta[groups:]) * noise
        return jnp.sum(jnp.exp(z) - counts * z + z**2 / 2 - theta[groups:])

    means, variances = np.log(counts), 1 / (1 + counts)
    for _ in range(100):  # to where the exact ELBO is stationary
        rates = np.exp(means + variances / 2)
        means, variances = means - (rates - counts + means) / (rates + 1), 1 / (1 + rates)
    best = np.append(means, np.log(variances) / 2)
    sampler = lambda key, n: gb.samplers.normal(key, (n, groups))  # noqa: E731
    limit = common.limit_constant(gb.problems.Problem(f, theta0, sampler, best))
    return Case(f, theta0, gb.Sobol(groups, ndtri), best, limit)


CASES = {
    "example 1": functools.cache(lambda: shipped(gb.problems.poisson())),
    "newsvendor": functools.cache(lambda: shipped(*kinks.newsvendor())),
    "portfolio": functools.cache(portfolio),
    "example 2": functools.cache(lambda: shipped(gb.problems.poisson_regression())),
    "300 dimensions": functools.cache(many_dimensions),
}
HELPED = list(CASES)[:3]
STREAMING = gb.Streaming()


def helped(names: list[str]) -> list[str]:
    """Those of few dimensions, where Sobol points gain most."""
    return [name for name in names if name in HELPED]


def study(case: Case, source: Any, runs: int, **options: Any) -> tuple[gb.Result, float]:
    options = {"budget": 1e6, "method": STREAMING, "key": 2026} | options
    results = gb.replicate(case.f, case.theta0, source, replications=runs, **options)
    error = common.rms(common.errors(results.theta, case.theta_star))
    return results, error * options["budget"] ** 0.5 / case.limit


def accuracy(names: list[str], runs: int) -> None:
    rows = []
    for name in names:
        case = CASES[name]()
        results, ratio = study(case, case.points, runs, covariance=True)
        stated = common.rms(common.errors(results.stderr, 0)) * 1e3 / case.limit
        drawn = "" if name in HELPED else study(case, case.draws, runs)[1]
        covered = f"{common.coverage(results, case.theta_star):.1%}"
        rows.append((name, ratio, drawn, covered, stated / ratio, np.sum(~results.success)))
    header = ["", "Sobol", "random draws", "95% intervals cover", "stated over true", "flagged"]
    common.print_table(header, rows)


def budgets(names: list[str], runs: int) -> None:
    cases, sizes = {name: CASES[name]() for name in helped(names)}, (1e4, 1e5, 1e7)
    rows = [
        (name, *(study(c, c.points, runs, budget=b)[1] for b in sizes)) for name, c in cases.items()
    ]
    common.print_table(["", *(f"B = {budget:.0e}" for budget in sizes)], rows)


def methods(names: list[str], runs: int) -> None:
    pairs = [(n, CASES[n](), m) for n in helped(names) for m in (gb.GDBLS(), gb.QuasiNewton())]
    rows = []
    for name, case, method in [*pairs, ("ELBO", elbo(), STREAMING)]:
        both = [study(case, source, runs, method=method) for source in (case.points, case.draws)]
        flagged = (np.sum(~results.success) for results, _ in both)
        rows.append((name, type(method).__name__, both[0][1], both[1][1], *flagged))
    common.print_table(["", "method", "Sobol", "random draws", "flagged", "with draws"], rows)


def precision(names: list[str], runs: int) -> None:
    case = CASES["example 1"]()
    results = study(case, case.points, runs, budget=1e9, precision=case.limit / 1e7**0.5)[0]
    spent, covered = results.spent / 1e7, common.coverage(results, case.theta_star)
    row = float(np.median(spent)), float(spent.max()), f"{covered:.1%}", np.sum(~results.success)
    common.print_table(["median spent over 1e7", "most", "95% intervals cover", "flagged"], [row])


def speed(names: list[str], runs: int) -> None:
    rows = []
    for name in helped(names):
        case = CASES[name]()
        solve = functools.partial(gb.minimize, case.f, case.theta0, budget=1e6, method=STREAMING)
        sources = {"Sobol": case.points, "draws": case.draws}
        calls = {kind: functools.partial(solve, source) for kind, source in sources.items()}
        first, later = common.race(calls, 1), common.race(calls, 3)
        rows.append((name, first["Sobol"] / first["draws"], later["Sobol"] / later["draws"]))
    common.print_table(["time over that with draws", "first call", "later calls"], rows)


def main() -> None:
    studies = {each.__name__: each for each in (accuracy, budgets, methods, precision, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    for name in options.studies:
        studies[name](options.cases, options.runs)


if __name__ == "__main__":
    main()
