"""Linear constraints, against exact answers.

exact       five statistical problems, in both precisions
streaming   a portfolio of 20 assets from a sampler, against the constrained limit
speed       `fit` against SciPy's SLSQP, on the simplex
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from experiments import common
from tests.problems.constraints import EXACT, exact_on_simplex, on_simplex, simplex_rows
from tests.problems.programmes import squared


def exact(_: int) -> None:
    rows = []
    for name, solve in EXACT.items():
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                result, distance = solve()
            rows.append((name, result.theta.dtype, result.status.name, float(distance)))
    common.print_table(["", "type", "status", "distance"], rows)


def streaming(first_seed: int, d: int = 20, aversion: float = 4.0) -> None:
    """Exponential utility of normal returns, fully invested, long only, with two sector caps."""
    risks = np.linspace(0.1, 0.3, d)
    means = 0.02 + 0.25 * risks + 0.025 * np.cos(np.arange(d) * 2.0)
    covariance = np.outer(risks, risks) * (0.3 + 0.7 * np.eye(d))
    root, matrix = (
        np.linalg.cholesky(covariance),
        np.vstack([np.ones(d), np.kron(np.eye(2), np.ones(d // 2))]),
    )
    constraints = LinearConstraint(matrix, [1, -np.inf, -np.inf], [1, 0.55, 0.55])
    best = optimize.minimize(
        lambda w: aversion / 2 * w @ covariance @ w - means @ w,
        np.full(d, 1 / d),
        jac=lambda w: aversion * covariance @ w - means,
        bounds=[(0, None)] * d,
        constraints=[LinearConstraint(matrix[0], 1, 1), LinearConstraint(matrix[1:], ub=0.55)],
        tol=1e-15,
    ).x
    is_held, is_active = best < 1e-9, matrix @ best > constraints.ub - 1e-9
    axes = linalg.null_space(np.vstack([np.eye(d)[is_held], matrix[is_active]]))
    once, twice = (means - k * aversion * covariance @ best for k in (1, 2))  # the tilted means
    inverse = axes @ np.linalg.inv(axes.T @ (covariance + np.outer(once, once)) @ axes) @ axes.T
    spread = np.exp(aversion**2 * best @ covariance @ best) * (covariance + np.outer(twice, twice))
    limit = np.trace(inverse @ spread @ inverse) ** 0.5 / aversion / 1e3
    runs = gb.replicate(
        lambda w, z: jnp.exp(-aversion * w @ z),
        np.zeros(d),
        lambda key, n: means + gb.samplers.normal(key, (n, d)) @ root.T,
        replications=100,
        budget=1e6,
        key=first_seed,
        method=gb.Streaming(),
        covariance=True,
        bounds=(0, None),
        constraints=constraints,
    )
    lower, upper = runs.confint()
    covered = np.mean(((lower <= best) & (best <= upper))[:, ~is_held])
    ratio, flagged = common.rms(common.errors(runs.theta, best)) / limit, np.sum(~runs.success)
    header = ["at zero", "active rows", "error over limit", "95% intervals cover", "flagged"]
    common.print_table(header, [(is_held.sum(), is_active.sum(), ratio, f"{covered:.1%}", flagged)])


def tracking_rows(rows: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Percentage returns of assets with five factors, and of an index that holds most of them."""
    rng = np.random.default_rng(0)
    common_part = rng.normal(size=(rows, 5)) @ (rng.normal(size=(5, d)) + np.eye(5)[:, :1])
    x = 0.5 * (common_part + rng.uniform(0.3, 3, d) * rng.normal(size=(rows, d)))
    return x, x @ (rng.dirichlet(np.ones(d)) * 1.3 - 0.3 / d) + 0.1 * rng.normal(size=rows)


def beside_slsqp(rows: tuple) -> list[float]:
    """SLSQP has the loosest tolerance that comes within 0.02 standard errors."""
    d, best, rows = rows[0].shape[1], exact_on_simplex(*rows), jax.device_put(rows)
    start, options = np.full(d, 1 / d), on_simplex(d)
    both = jax.jit(jax.value_and_grad(lambda t, z: jax.vmap(squared, (None, 0))(t, z).mean()))

    def slsqp(tolerance: float) -> np.ndarray:
        given = options | {"bounds": [(0, None)] * d, "jac": True, "tol": tolerance}
        value = lambda theta: jax.device_get(both(theta, rows))  # noqa: E731
        return optimize.minimize(value, start, options={"maxiter": 1000}, **given).x

    def fit(covariance: bool) -> gb.Result:
        return gb.fit(squared, start, rows, covariance=covariance, **options)

    allowed = 0.02 * np.nanmedian(fit(True).stderr)
    assert abs(fit(False).theta - best).max() < allowed
    tolerance = next(
        t for t in 10.0 ** -np.arange(6, 23, 2) if abs(slsqp(t) - best).max() < allowed
    )
    calls = {0: lambda: slsqp(tolerance), 1: lambda: fit(False), 2: lambda: fit(True)}
    return list(common.race(calls, 5).values())


def speed(_: int) -> None:
    makers = {"columns near unit scale": simplex_rows, "daily returns": tracking_rows}
    with jax.enable_x64(True):
        table = [(name, *beside_slsqp(make(10**5, 100))) for name, make in makers.items()]
    common.print_table(["later calls, s", "SLSQP", "fit", "fit with errors"], table)


def main() -> None:
    studies = {each.__name__: each for each in (exact, streaming, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    for name in options.studies:
        studies[name](options.first_seed)


if __name__ == "__main__":
    main()
