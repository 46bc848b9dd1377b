"""Losses with kinks and a smooth mean, whose limits are known in closed form or by simulation."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse, stats

import gdbls_jax as gb
from experiments import common


def newsvendor() -> tuple[gb.problems.Problem, float]:
    """Each problem comes with its limit at a budget of 1."""
    problem = gb.problems.newsvendor()
    return problem, (2 / 9) ** 0.5 / stats.lognorm(1).pdf(float(problem.theta_star))


def quantile_regression(level: float = 0.75, d: int = 10) -> tuple[gb.problems.Problem, float]:
    """Raw, correlated columns, and noise that grows with the first of them."""
    scales = np.logspace(0, 2, d - 1)
    slopes = np.linspace(-1, 1, d - 1) / scales

    def sampler(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
        keys = jax.random.split(key)
        u = gb.samplers.uniform(keys[0], (n, d))
        x = (u[:, 1:] + u[:, :1]) * scales
        y = 1 + x @ slopes + (0.5 + x[:, 0]) * gb.samplers.normal(keys[1], n)
        return jnp.column_stack([jnp.ones(n), x]), y

    def f(theta: jax.Array, z: tuple) -> jax.Array:
        return check_loss(theta, z, level)

    q = stats.norm.ppf(level)
    theta_star = np.r_[1 + 0.5 * q, slopes] + q * (np.arange(d) == 1)
    x = np.asarray(sampler(jax.random.key(2**31), 10**6)[0], float)
    inverse = np.linalg.inv(x.T / (0.5 + x[:, 1]) @ x / len(x) * stats.norm.pdf(q))
    variance = level * (1 - level) * np.trace(inverse @ (x.T @ x / len(x)) @ inverse)
    return gb.problems.Problem(f, jnp.zeros(d), sampler, jnp.asarray(theta_star)), variance**0.5


def cvar(level: float = 0.95, assets: int = 10) -> tuple[gb.problems.Problem, float]:
    """Theta is the value at risk, then all weights but the last; they add up to 1."""
    means, risks = np.linspace(0.02, 0.1, assets), np.linspace(0.1, 0.3, assets)
    covariance = np.outer(risks, risks) * (0.3 + 0.7 * np.eye(assets))
    root, q = np.linalg.cholesky(covariance), stats.norm.ppf(level)

    def sampler(key: jax.Array, n: int) -> jax.Array:
        return means + gb.samplers.normal(key, (n, assets)) @ root.T

    def f(theta: jax.Array, returns: jax.Array) -> jax.Array:
        lost = -returns[-1] - (returns[:-1] - returns[-1]) @ theta[1:]
        return theta[0] + jnp.maximum(lost - theta[0], 0) / (1 - level)

    def moments(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = jnp.append(theta[1:], 1 - theta[1:].sum())
        return -means @ weights, jnp.sqrt(weights @ covariance @ weights)

    def mean_loss(theta: jax.Array) -> jax.Array:
        (mean, spread), normal = moments(theta), jax.scipy.stats.norm
        gap = (mean - theta[0]) / spread
        return theta[0] + spread * (normal.pdf(gap) + gap * normal.cdf(gap)) / (1 - level)

    start = np.r_[0, np.full(assets - 1, 1 / assets)]
    with jax.enable_x64(True):
        hessian = jax.jit(jax.hessian(mean_loss))
        both = jax.jit(jax.value_and_grad(mean_loss))
        best = optimize.minimize(
            both, start, jac=True, hess=hessian, method="trust-exact", tol=1e-10
        ).x
        assert abs(best[0] - np.dot(moments(best), [1, q])) < 1e-6
        grads = jax.vmap(jax.grad(f), (None, 0))(best, sampler(jax.random.key(2**31), 10**6))
        steps = np.linalg.solve(hessian(best), np.asarray(grads).T)
    problem = gb.problems.Problem(f, jnp.asarray(start), sampler, jnp.asarray(best))
    return problem, float(np.sqrt(np.sum(steps**2) / 10**6))


def check_loss(theta: jax.Array, z: tuple, level: Any) -> jax.Array:
    residual = z[1] - z[0] @ theta
    return jnp.maximum(level * residual, (level - 1) * residual)


def least_check_loss(x: np.ndarray, y: np.ndarray, level: float) -> tuple[float, np.ndarray]:
    """And where it is, by the linear programme."""
    (n, d), eye = x.shape, sparse.eye_array(len(x))
    costs = np.r_[np.zeros(d), np.full(n, level), np.full(n, 1 - level)] / n
    bounds = [(None, None)] * d + [(0, None)] * (2 * n)
    found = optimize.linprog(costs, A_eq=sparse.hstack([x, eye, -eye]), b_eq=y, bounds=bounds)
    return found.fun, found.x[:d]


def streams(runs: int, budget: float) -> None:
    rows = []
    for make in (newsvendor, cvar, quantile_regression):
        problem, limit = make()
        options = {"budget": budget, "method": gb.Streaming(), "covariance": True, "key": 2026}
        found = gb.replicate(*problem[:3], replications=runs, **options)
        error = common.rms(common.errors(found.theta, problem.theta_star)) * budget**0.5 / limit
        covered = common.coverage(found, problem.theta_star)
        rows.append((make.__name__, error, f"{covered:.1%}", np.sum(~found.success)))
    header = [
        f"Streaming, B = {budget:.0e}, {runs} runs",
        "error over limit",
        "coverage",
        "flagged",
    ]
    common.print_table(header, rows)


def fits() -> None:
    rows, rng = [], np.random.default_rng(0)
    for n, d in ((60, 3), (1000, 10), (5000, 30)):
        for x64 in (False, True):
            gaps, passes, solved = [], [], 0
            for level, is_tied in 3 * [(0.5, False), (0.9, False), (0.5, True), (0.9, True)]:
                x = rng.normal(size=(n, d)) * np.logspace(0, 2, d)
                x[:, : d // 2 + 1 + is_tied * d // 4] = (
                    rng.random((n, d // 2 + 1 + is_tied * d // 4)) < 0.4
                )
                x[:, 0] = 1
                y = x @ (rng.normal(size=d) / np.abs(x).max(axis=0)) + 2 * rng.standard_t(4, n)
                y = np.round(y) if is_tied else y
                with jax.enable_x64(x64):
                    fitted = gb.fit(check_loss, np.zeros(d), (x, y), args=(level,))
                residuals = y - x @ np.asarray(fitted.theta, float)
                loss = np.mean(np.maximum(level * residuals, (level - 1) * residuals))
                gaps.append(loss / least_check_loss(x, y, level)[0] - 1)
                passes.append(fitted.spent / 2 / n)
                solved += fitted.status == gb.Status.CONVERGED
            precision = "float64" if x64 else "float32"
            rows.append((f"{n} by {d}", precision, f"{solved} of 12", max(gaps), np.median(passes)))
    header = ["quantile regression", "precision", "converged", "worst excess loss", "median passes"]
    common.print_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--budget", type=float, default=1e6)
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    streams(options.runs, options.budget)
    fits()
