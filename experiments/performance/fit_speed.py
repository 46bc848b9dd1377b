"""`fit` beside its peers on rows of example 2, in float64.

Each peer gets the loosest of a ladder of tolerances that puts every coefficient within 0.01
standard errors of the exact minimiser. Times are warm. JAX peers start with their data on the
device and the others from NumPy arrays; `fit` and Optax are timed both ways.
"""

import argparse
import functools
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import glum
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
from scipy import signal
from sklearn.linear_model import PoissonRegressor

import gdbls_jax as gb
from experiments import common

TOLERANCES = [10.0**-k for k in range(-1, 12)]
f = gb.problems.poisson_regression().f


def draw(rows: int, d: int, raw: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Past d = 20 the coefficients shrink, so that the rates keep their spread.

    `raw` mixes the same columns: neighbours correlate at 0.9, and scales run from 1 to 1,000.
    """
    theta = np.asarray(gb.problems.poisson_regression(d).theta_star) * min(1, (20 / d) ** 0.5)
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (rows, d))
    x[:, 0] = rng.poisson(1, rows)
    y = rng.poisson(np.exp(x @ theta)).astype(float)
    if raw:
        x = np.ascontiguousarray(signal.lfilter([1], [1, -0.9], x) * np.logspace(0, 3, d))
    return x, y


def newton(x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact minimiser, from a point near it, and its sandwich standard errors."""
    for _ in range(3):
        rates = np.exp(x @ theta)
        inverse = np.linalg.inv(x.T * rates @ x)
        theta = theta - inverse @ (x.T @ (rates - y))
    return theta, np.sqrt(np.diag(inverse @ (x.T * (rates - y) ** 2 @ x) @ inverse))


def mean_loss(theta: jax.Array, data: Any) -> jax.Array:
    return jax.vmap(f, (None, 0))(theta, data).mean()


@jax.jit
def optax_lbfgs(data: Any, tolerance: float) -> jax.Array:
    solver, loss = optax.lbfgs(), functools.partial(mean_loss, data=data)

    def step(carry: tuple) -> tuple:
        theta, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(theta, state=state)
        updates, state = solver.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
        return theta + updates, state

    def goes_on(carry: tuple) -> jax.Array:
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < 500) & (jnp.linalg.norm(grad) > tolerance))

    theta = jnp.zeros(data[0].shape[1])
    return jax.lax.while_loop(goes_on, step, (theta, solver.init(theta)))[0]


@jax.jit
def optimistix_bfgs(data: Any, tolerance: float) -> jax.Array:
    solver, start = optimistix.BFGS(tolerance, tolerance), jnp.zeros(data[0].shape[1])
    return optimistix.minimise(mean_loss, solver, start, data, max_steps=2000, throw=False).value


def peers(data: Any, on_device: Any) -> dict[str, Callable[[float], Any]]:
    def sklearn(solver: str, tol: float) -> np.ndarray:
        model = PoissonRegressor(alpha=0, fit_intercept=False, solver=solver, tol=tol, max_iter=500)
        return model.fit(*data).coef_

    def with_glum(tol: float) -> np.ndarray:
        options = {"alpha": 0, "fit_intercept": False, "gradient_tol": tol}
        return glum.GeneralizedLinearRegressor(family="poisson", **options).fit(*data).coef_

    return {
        "Optax L-BFGS": functools.partial(optax_lbfgs, on_device),
        "Optimistix BFGS": functools.partial(optimistix_bfgs, on_device),
        "scikit-learn lbfgs": functools.partial(sklearn, "lbfgs"),
        "scikit-learn newton-cholesky": functools.partial(sklearn, "newton-cholesky"),
        "glum": with_glum,
    }


def fit(data: Any, covariance: bool = False) -> jax.Array:
    return gb.fit(f, np.zeros(data[0].shape[1]), data, covariance=covariance).theta


def distance_from_exact(data: Any) -> Callable[[Any], float]:
    """In standard errors."""
    exact, errors = newton(*data, np.asarray(fit(data)))
    return lambda theta: float(np.max(np.abs(theta - exact) / errors))


def loosest(solve: Callable[[float], Any], distance: Callable[[Any], float]) -> float:
    """By bisection on the ladder. The last rung is taken if none is accurate enough."""
    loose, tight = -1, len(TOLERANCES) - 1
    while tight - loose > 1:
        middle = (loose + tight) // 2
        is_accurate = distance(solve(TOLERANCES[middle])) <= 0.01
        loose, tight = (loose, middle) if is_accurate else (middle, tight)
    return TOLERANCES[tight]


def compare(data: tuple[np.ndarray, np.ndarray], names: Sequence[str] = ()) -> None:
    """With the peers in `names`, or all of them."""
    rows, d = data[0].shape
    on_device = jax.block_until_ready(jax.device_put(data))
    first_call = common.seconds(lambda: fit(data))
    distance = distance_from_exact(data)
    contestants: dict[str, Callable[[], Any]] = {
        "`fit`": lambda: fit(data),
        "`fit`, data on the device": lambda: fit(on_device),
    }
    if d <= 2000:
        contestants["`fit` with covariance"] = lambda: fit(data, covariance=True)
    for name, solve in peers(data, on_device).items():
        if names and name not in names:
            continue
        tolerance = loosest(solve, distance)
        contestants[f"{name}, {tolerance:g}"] = functools.partial(solve, tolerance)
        if name == "Optax L-BFGS":
            contestants[f"{name}, from NumPy"] = functools.partial(optax_lbfgs, data, tolerance)
    estimates: dict[str, Any] = {}

    def run(name: str) -> Any:
        estimates[name] = contestants[name]()
        return estimates[name]

    times = common.race({name: functools.partial(run, name) for name in contestants}, rounds=2)
    print(f"{rows:,} rows, d = {d}; the first call of fit takes {first_call:.1f} s")
    common.print_table(
        ["solver, tolerance", "seconds", "over `fit`", "standard errors off"],
        [(n, t, t / times["`fit`"], distance(estimates[n])) for n, t in times.items()],
    )


def scale(rows: int) -> None:
    sets = {str(n): draw(n, 20) for n in (rows, 10 * rows)}
    small, large = common.race({n: functools.partial(fit, d) for n, d in sets.items()}).values()
    print(
        f"{rows:,} rows take {small:.2f} s; ten times as many take {large / small:.1f} times that"
    )


def width(rows: int) -> None:
    """Ridge regression in float32, each width in a process of its own."""
    context, table = multiprocessing.get_context("spawn"), []
    for d in (2_000, 20_000):
        with context.Pool(1) as pool:
            table.append((d, *pool.apply(_at_width, (rows, d))))
    table.append(("ratio", *(np.divide(table[1][1:], table[0][1:]))))
    common.print_table(
        [f"d, on {rows:,} rows", "fit (s)", "one pass (s)", "peak MB", "data MB"], table
    )


def _at_width(rows: int, d: int) -> tuple[float, ...]:
    rng = np.random.default_rng(0)
    x = rng.random((rows, d), np.float32)
    x -= 0.5
    x /= 1 + (d / rows) ** 0.5  # the largest curvature is then the same at any width
    data = x, x[:, :10].sum(axis=1) + rng.standard_normal(rows, np.float32)

    def ridge(theta: jax.Array, z: Any) -> jax.Array:
        return (z[1] - z[0] @ theta) ** 2 + 0.1 * theta @ theta

    def solve() -> gb.Result:
        result = gb.fit(ridge, np.zeros(d, np.float32), data, covariance=False)
        assert result.success
        return result

    seconds = common.race({"fit": solve})["fit"]
    megabytes = common.resident_bytes() / 1e6
    one_pass = jax.jit(jax.grad(lambda theta, z: jax.vmap(ridge, (None, 0))(theta, z).mean()))
    on_device = jax.device_put(data)
    times = common.race({"pass": lambda: one_pass(jnp.zeros(d, np.float32), on_device)})
    return seconds, times["pass"], megabytes, x.nbytes / 1e6


# On the hard tables a ladder of tolerances would take the other peers hours.
STUDIES: dict[str, Callable[[int], None]] = {
    "narrow": lambda rows: compare(draw(rows, 20)),
    "wide": lambda rows: compare(draw(rows // 20, 500)),
    "raw": lambda rows: compare(draw(rows // 20, 500, raw=True), ["scikit-learn newton-cholesky"]),
    "wider": lambda rows: compare(draw(rows // 100, 5000), ["Optax L-BFGS"]),
    "rows": scale,
    "columns": lambda rows: width(rows // 200),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--rows", type=int, default=2_000_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # peers warn at tolerances that they cannot reach
    print(common.machine())
    for study in options.studies or STUDIES:
        STUDIES[study](options.rows)
