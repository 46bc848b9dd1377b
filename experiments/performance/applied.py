"""`fit` with an L1 penalty, sparse rows and clusters, beside scikit-learn and glum."""

import argparse
import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special
from sklearn.linear_model import Lasso, LogisticRegression

import gdbls_jax as gb
from experiments import common

TOLERANCES = [10.0**-k for k in range(1, 13)]


def squared_loss(theta: Any, z: Any) -> jax.Array:
    return (z[1] - z[0] @ theta["slopes"] - theta["intercept"]) ** 2 / 2


def logistic_loss(theta: Any, z: Any, ridge: float | None = None) -> jax.Array:
    logit = z[0] @ theta["slopes"] + theta["intercept"]
    penalty = 0 if ridge is None else ridge * theta["slopes"] @ theta["slopes"] / 2
    return jax.nn.softplus(logit) - z[1] * logit + penalty


def zeros(d: int) -> dict[str, Any]:
    return {"slopes": np.zeros(d), "intercept": 0}


def loosest(solve: Callable[[float], Any], is_accurate: Callable[[Any], bool]) -> float:
    return next((t for t in TOLERANCES if is_accurate(solve(t))), TOLERANCES[-1])


def l1(rows: int, d: int, strength: float, is_logistic: bool) -> None:
    """Each peer has the loosest tolerance that gives the support, and coefficients to 1e-3."""
    import glum

    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, d)) + 0.5 * rng.normal(size=(rows, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    signal = x[:, :10] @ rng.normal(size=10)
    y = rng.binomial(1, special.expit(signal)) if is_logistic else rng.normal(signal)

    def with_sklearn(tol: float) -> np.ndarray:
        model = Lasso(strength, tol=tol, max_iter=10**5)
        if is_logistic:
            options = {"l1_ratio": 1, "solver": "saga", "max_iter": 10**5, "random_state": 0}
            model = LogisticRegression(C=1 / (rows * strength), tol=tol, **options)
        return model.fit(x, y).coef_.ravel()

    def with_glum(tol: float) -> np.ndarray:
        options = {"family": "binomial" if is_logistic else "normal", "gradient_tol": tol}
        return (
            glum.GeneralizedLinearRegressor(alpha=strength, l1_ratio=1, **options).fit(x, y).coef_
        )

    def fit(data: Any, strength: float) -> gb.Result:
        loss = logistic_loss if is_logistic else squared_loss
        penalty = {"slopes": strength, "intercept": 0}
        return gb.fit(loss, zeros(d), data, l1=penalty, covariance=False)

    def with_fit(fit: Callable = fit) -> np.ndarray:
        result = fit((x, y), strength)
        assert result.success
        return np.asarray(result.theta["slopes"])

    exact, first_call = with_sklearn(1e-10), common.seconds(with_fit)

    def gaps(slopes: np.ndarray) -> tuple[float, int]:
        return float(np.abs(slopes - exact).max()), int(np.sum((slopes == 0) != (exact == 0)))

    contestants: dict[str, Callable[[], Any]] = {"`fit`": with_fit}
    contestants["`fit` under `jit`"] = functools.partial(with_fit, jax.jit(fit))
    for name, solve in {"scikit-learn": with_sklearn, "glum": with_glum}.items():
        tolerance = loosest(solve, lambda slopes: gaps(slopes)[0] <= 1e-3 and not gaps(slopes)[1])
        contestants[f"{name}, {tolerance:g}"] = functools.partial(solve, tolerance)
    print(f"{rows:,} by {d:,}, {np.count_nonzero(exact)} non-zero; first call {first_call:.1f} s")
    common.print_table(
        ["solver, tolerance", "seconds", "largest gap", "zeros that differ"],
        [(name, t, *gaps(contestants[name]())) for name, t in common.race(contestants).items()],
    )


def sparse_rows(is_uneven: bool, rows: int = 200_000, d: int = 50_000) -> tuple[Any, np.ndarray]:
    """About 30 entries a row. If uneven, as in text: a few rows and columns are far fuller."""
    rng = np.random.default_rng(0)
    lengths = rng.poisson(30, rows)
    if is_uneven:
        lengths[rng.choice(rows, 20)] = 5_000
    columns = (d * rng.random(lengths.sum()) ** (3 if is_uneven else 1)).astype(np.int32)
    starts = np.append(0, lengths.cumsum())
    x = sparse.csr_matrix((rng.normal(size=len(columns)), columns, starts), (rows, d))
    x.sum_duplicates()
    return x, rng.binomial(1, special.expit(x @ rng.normal(0, 0.3, d))).astype(float)


def _sparse_ridge(is_uneven: bool, x64: bool) -> None:
    """scikit-learn has the loosest tolerance that comes within 0.01 of the least total loss."""
    jax.config.update("jax_enable_x64", x64)
    x, y = sparse_rows(is_uneven)

    def total(slopes: Any, intercept: Any) -> float:
        slopes = np.asarray(slopes, float)
        logits = x @ slopes + float(intercept)
        return float(np.sum(np.logaddexp(0, logits) - y * logits) + slopes @ slopes / 2)

    def with_fit() -> float:
        result = gb.fit(logistic_loss, zeros(x.shape[1]), (x, y), args=(1 / len(y),))
        assert result.success
        return total(**result.theta)

    def with_sklearn(tol: float) -> float:
        model = LogisticRegression(C=1, tol=tol, max_iter=10**4).fit(x, y)
        return total(model.coef_[0], model.intercept_[0])

    first_call, least = common.seconds(with_fit), with_sklearn(1e-9)
    tolerance = loosest(with_sklearn, lambda loss: loss - least <= 0.01)
    contestants = {
        "`fit`": with_fit,
        f"scikit-learn, {tolerance:g}": functools.partial(with_sklearn, tolerance),
        "scikit-learn, its default": functools.partial(with_sklearn, 1e-4),
    }
    losses: dict[str, float] = {}
    timed = {n: lambda n=n: losses.update({n: contestants[n]()}) for n in contestants}
    times = common.race(timed, rounds=2)
    megabytes = common.resident_bytes() / 1e6
    print(f"{is_uneven=}, {x64=}: first call {first_call:.1f} s, peak {megabytes:.0f} MB")
    common.print_table(
        ["solver, tolerance", "seconds", "total loss over the least"],
        [(name, t, losses[name] - least) for name, t in times.items()],
    )


def sparse_ridge() -> None:
    """Each in a process of its own, for its peak memory."""
    for is_uneven, x64 in (False, True), (True, False):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(_sparse_ridge, (is_uneven, x64))


def clusters(runs: int = 2000, count: int = 50, size: int = 20) -> None:
    """Half the variance of the column, and of the noise, is shared within a cluster."""
    labels = np.repeat(np.arange(count), size)

    def covers(key: jax.Array, **options: Any) -> jax.Array:
        shared, own = jax.random.split(key)
        x, noise = jax.random.normal(shared, (2, count))[:, labels] + jax.random.normal(
            own, (2, len(labels))
        )
        bounds = gb.fit(squared_loss, zeros(1), (x[:, None], x + noise), **options).confint()
        return jnp.squeeze((bounds[0]["slopes"] <= 1) & (bounds[1]["slopes"] >= 1))

    keys = jax.random.split(jax.random.key(0), runs)
    shares = [
        (name, float(jax.jit(jax.vmap(functools.partial(covers, **options)))(keys).mean()))
        for name, options in {"with": {"clusters": labels}, "without": {}}.items()
    ]
    common.print_table(["`clusters=`", f"95% intervals cover, over {runs:,} runs"], shares)


STUDIES: dict[str, Callable[[], None]] = {
    "lasso": lambda: l1(200, 1000, 0.05, is_logistic=False),
    "logistic": lambda: l1(5000, 200, 0.005, is_logistic=True),
    "sparse": sparse_ridge,
    "clusters": clusters,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # peers warn at tolerances that they cannot reach
    print(common.machine())
    for study in parser.parse_args().studies or STUDIES:
        STUDIES[study]()
