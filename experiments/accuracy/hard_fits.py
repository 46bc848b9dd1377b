"""`fit` on public tables in float32, on wide models, and on NIST's nonlinear regressions."""

import argparse
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import sparse, special
from scipy.sparse.linalg import spsolve
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import gdbls_jax as gb
from experiments import common

FAMILIES: dict[str, tuple[Callable, Any]] = {
    "normal": (lambda theta, z: (z[1] - z[0] @ theta) ** 2, sm.families.Gaussian()),
    "logistic": (gb.problems.logistic_regression().f, sm.families.Binomial()),
    "Poisson": (gb.problems.poisson_regression().f, sm.families.Poisson()),
}


def public_tables() -> Iterator[tuple[str, str, Any, Any]]:
    for name in ("longley", "scotland", "copper", "cpunish", "randhie"):
        table = getattr(sm.datasets, name).load_pandas()
        yield (
            name,
            "Poisson" if name in ("cpunish", "randhie") else "normal",
            table.exog,
            table.endog,
        )
    firms = sm.datasets.grunfeld.load_pandas().data
    yield "grunfeld", "normal", firms[["value", "capital", "year"]], firms["invest"]
    x, y = datasets.load_breast_cancer(return_X_y=True)
    yield "breast cancer", "logistic", x[:, :10], y
    yield "diabetes", "normal", *datasets.load_diabetes(return_X_y=True, scaled=False)


def tables() -> None:
    rows = []
    for name, family, x, y in public_tables():
        x, y = sm.add_constant(np.asarray(x, float)), np.asarray(y, float)
        reference = sm.GLM(y, x, FAMILIES[family][1]).fit(cov_type="HC0", tol=1e-12)
        result = gb.fit(FAMILIES[family][0], np.zeros(x.shape[1]), (x, y))
        off = np.max(np.abs(np.asarray(result.theta) - reference.params) / reference.bse)
        miss = np.max(np.abs(np.asarray(result.stderr) / reference.bse - 1))
        rows.append((name, result.status.name, off, f"{miss:.2%}"))
    common.print_table(["float32", "status", "standard errors off", "errors off HC0"], rows)


def digits() -> tuple:
    x, y = datasets.load_digits(return_X_y=True)
    x, n = sm.add_constant(x, has_constant="add"), len(y)

    def f(theta: jax.Array, z: Any) -> jax.Array:
        logits = z[0] @ theta
        return jax.nn.logsumexp(logits) - logits[z[1]] + jnp.sum(theta**2) / (2 * n)

    def total(theta: np.ndarray) -> float:
        return np.sum(theta**2) / 2 - special.log_softmax(x @ theta, axis=1)[np.arange(n), y].sum()

    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return f, (x, y), total, model.fit(x, y).coef_.T


def groups(count: int = 5000, n: int = 100_000) -> tuple:
    """Ridge Poisson regression, with group sizes that follow Zipf's law."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, count + 1)
    group, x = rng.choice(count, n, p=chances / chances.sum()), sm.add_constant(rng.normal(size=n))
    y = 1.0 * rng.poisson(np.exp(x @ [0.5, 0.3] + rng.normal(0, 0.7, count)[group]))

    def f(theta: jax.Array, z: Any) -> jax.Array:
        log_rate = z[0] @ theta[-2:] + theta[z[1]]
        return jnp.exp(log_rate) - z[2] * log_rate + theta[:-2] @ theta[:-2] / (2 * n)

    dummies = sparse.csr_array((np.ones(n), (np.arange(n), group)), (n, count))
    design, ridge = sparse.hstack([dummies, x]).tocsr(), sparse.diags(np.r_[np.ones(count), 0, 0])
    # With the two full columns last, elimination in this order fills nothing in.
    solve = functools.partial(spsolve, permc_spec="NATURAL")
    best = solve((design.T @ design + ridge).tocsc(), design.T @ np.log(y + 0.5))
    for _ in range(15):
        rates = np.exp(design @ best)
        hessian = design.T @ sparse.diags(rates) @ design + ridge
        best -= solve(hessian.tocsc(), design.T @ (rates - y) + ridge @ best)

    def total(theta: np.ndarray) -> float:
        return np.sum(np.exp(design @ theta) - y * (design @ theta)) + theta @ (ridge @ theta) / 2

    return f, (x, group, y), total, best


def wide() -> None:
    rows = []
    for make in (digits, groups):
        f, data, total, best = make()
        for x64 in (False, True):
            with jax.enable_x64(x64):
                result = gb.fit(f, np.zeros(best.shape), data)
                gap = total(np.asarray(result.theta, float)) - total(best)
                rows.append((make.__name__, result.theta.dtype, result.status.name, gap))
    common.print_table(["model", "type", "status", "total loss over the reference"], rows)


def read_nist(path: Path) -> tuple:
    """The loss, the rows, two starts, and the certified values, deviations and loss."""
    lines = path.read_text().splitlines()
    formula = re.search(r"^ *y +=(.*?)\+ *e *$", "\n".join(lines[:40]), re.DOTALL | re.MULTILINE)
    text = " ".join(formula[1].translate(str.maketrans("[]", "()")).split())
    code = compile(re.sub(r"b(\d+)", r"b[\1 - 1]", text), path.name, "eval")
    table = np.array([s.split()[2:] for s in lines[40:60] if re.match(r" *b\d+ *=", s)], float)
    squares = next(float(s.split()[-1]) for s in lines if s.startswith("Residual Sum"))

    def f(b: jax.Array, z: jax.Array) -> jax.Array:
        return (z[0] - eval(code, {**vars(jnp), "b": b, "x": z[1]})) ** 2

    return f, np.loadtxt(lines[60:]), table.T[:2], *table.T[2:], squares


def nist(folder: Path) -> None:
    def outcomes(path: Path) -> Iterator[str]:
        f, data, starts, certified, deviations, squares = read_nist(path)
        for start in starts:
            result = gb.fit(f, start, data, covariance=False)
            is_near = (np.abs(result.theta - certified) <= 0.05 * deviations).all()
            is_solved = is_near or result.value * len(data) <= squares * (1 + 1e-6) + 1e-24
            yield f"{'solved' if is_solved else 'missed'}, {result.status.name}"

    with jax.enable_x64(True):
        rows = [(path.stem, *outcomes(path)) for path in sorted(folder.glob("*.dat"))]
    common.print_table(["NIST", "start 1", "start 2"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="a folder of NIST's .dat files, to run instead")
    folder = parser.parse_args().nist
    common.ignore_flags()
    print(common.machine())
    if folder:
        nist(folder)
    else:
        tables()
        wide()
