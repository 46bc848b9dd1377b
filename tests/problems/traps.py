"""Families on which derivatives, or a reading of the jaxpr, would lead to a wrong success.

Each draws a problem in random units, solves it, and says which status is true and whether the
estimate and its errors are right. The truths are closed forms, or come from SciPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import gdbls_jax as gb
from tests.problems.hidden import in_callback
from tests.problems.runs import WRONG

ROWS = 1000
METHODS = gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()


class Judged(NamedTuple):
    result: gb.Result
    is_right: bool  # This is of the estimate and its errors, and matters only for a success.
    cause: gb.Status | None = None  # A flag with this status is a true one.
    events: float = np.inf  # So many of the samples that the run could have had show the trap.

    @property
    def word(self) -> str:
        if self.result.success:
            return "right" if self.is_right else "wrong success"
        if self.cause is None:
            return "false alarm"
        return "true flag" if self.result.status == self.cause else "wrong cause"


def _probit(theta: jax.Array, z: tuple, is_careful: jax.Array) -> jax.Array:
    eta = z[0] @ theta
    value = -jax.scipy.special.log_ndtr(jnp.where(z[1] == 1, eta, -eta))
    return jnp.where(jnp.isnan(z[1]) & (is_careful > 0), 0, value)


def missing_outcomes(rng: np.random.Generator) -> Judged:
    x = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    y, scales = 1.0 * (x @ rng.normal(size=2) / 2 > rng.normal(size=ROWS)), _scales(rng, 2)
    y[rng.choice(ROWS, int(300 ** rng.random()))] = np.nan
    is_careful, signed = rng.random() < 0.5, (x * (2 * y - 1)[:, None])[~np.isnan(y)]
    result = gb.fit(_probit, np.zeros(2), (x / scales, y), args=(float(is_careful),))
    best = optimize.minimize(lambda t: -special.log_ndtr(signed @ t).sum(), np.zeros(2)).x * scales
    is_right = is_careful and (abs(result.theta - best) < 0.05 * result.stderr).all()
    return Judged(result, is_right, None if is_careful else gb.Status.NONFINITE)


def _stationary(theta: jax.Array, z: jax.Array, matrix: jax.Array, is_saddle: jax.Array) -> Any:
    """In u[0] the slope vanishes at 0, and the minima are at -1 and, beside a saddle, at 1."""
    u = matrix @ theta
    first = jnp.where(is_saddle > 0, -(u[0] ** 2) / 2, u[0] ** 3 / 3) + u[0] ** 4 / 4
    return first * (1 + z[0] / 3) + jnp.sum((u[1:] - z[1:]) ** 2)


def stationary_points(is_saddle: bool, rng: np.random.Generator) -> Judged:
    matrix = (np.eye(3) if is_saddle else stats.ortho_group.rvs(3, random_state=rng)) / _scales(
        rng, 3
    )
    start = np.linalg.solve(matrix, [0 if is_saddle else rng.uniform(0.1, 2), *rng.normal(size=2)])
    with jax.enable_x64(bool(rng.integers(2))):
        options = {"args": (matrix, float(is_saddle))}
        result = jax.device_get(gb.fit(_stationary, start, rng.normal(size=(ROWS, 3)), **options))
    return Judged(result, abs(abs(matrix[0] @ result.theta) - 1) < 0.01, gb.Status.NOT_CONVERGED)


def _by_norm(theta: jax.Array, z: jax.Array, level: jax.Array) -> jax.Array:
    return jnp.linalg.norm((theta - z)[None]) / 2 + (0.5 - level) * (theta - z)


def _pinball(theta: jax.Array, z: jax.Array, level: jax.Array) -> jax.Array:
    return jnp.maximum(theta - z, 0) - level * (theta - z)


def hidden_kinks(f: Callable, rng: np.random.Generator) -> Judged:
    level, scale = rng.uniform(0.2, 0.8), _scales(rng, 1)[0]
    z = scale * rng.normal(rng.uniform(-5, 5), size=ROWS)
    result = gb.fit(f, 0.0, z, args=(level,))
    error = scale * (level * (1 - level) / ROWS) ** 0.5 / stats.norm.pdf(stats.norm.ppf(level))
    is_near = abs(result.theta - np.quantile(z, level)) < error / 2
    return Judged(result, is_near and 0.5 < result.stderr / error < 2)


def _with_fees(theta: jax.Array, z: jax.Array, held: Any, fees: Any, scales: Any) -> jax.Array:
    return jnp.sum((theta / scales - z) ** 2 / 2 + fees * jnp.abs(theta / scales - held))


def shared_kinks(rng: np.random.Generator) -> Judged:
    """The minimiser is the mean, shrunk toward what is held by the fee."""
    z, scales = rng.normal(size=(ROWS, 4)), _scales(rng, 4)
    fees, is_free = 10 ** rng.uniform(-1.2, 0, 4), rng.random(4) < 0.5
    gaps = np.where(is_free, fees + rng.uniform(0.2, 1, 4), fees * rng.uniform(0, 0.8, 4))
    gaps = gaps * rng.choice([-1, 1], 4)
    held = z.mean(axis=0) - gaps
    result = gb.fit(_with_fees, scales * rng.normal(size=4), z, args=(held, fees, scales))
    best, errors = held + np.sign(gaps) * np.maximum(abs(gaps) - fees, 0), z.std(axis=0) / ROWS**0.5
    stated = result.stderr / scales
    agrees = np.allclose(stated, np.where(is_free, errors, np.nan), 0.2, equal_nan=True)
    return Judged(result, agrees and (abs(result.theta / scales - best) < 0.05 * errors).all())


def _with_fine(q: jax.Array, z: jax.Array, scale: Any, fine: Any, margin: Any) -> jax.Array:
    return 5 * q / scale - 9 * jnp.minimum(q / scale, z) + fine * (z > q / scale + margin)


def _exponential(key: jax.Array, n: int) -> jax.Array:
    return -jnp.log(gb.samplers.uniform(key, n))


def rare_fines(rng: np.random.Generator) -> Judged:
    """The fine's slope is about half of the noise in one gradient, so any success is wrong."""
    chance, method, budget = 10 ** rng.uniform(-3.5, -1.5), METHODS[rng.integers(3)], 2e4
    scale = 1.0 if method == gb.GDBLS() else _scales(rng, 1)[0]
    args = scale, 2 / chance, -np.log(chance * 9 / 5)
    options = {"budget": budget, "method": method, "args": args, "key": rng.integers(2**31)}
    result = gb.minimize(_with_fine, 0.3 * scale, _exponential, **options)
    return Judged(result, False, gb.Status.DISCONTINUOUS, chance * budget)


class Fee(NamedTuple):
    """A loss in a log-normal amount, and a fee that is due once its logarithm passes a level."""

    spread: Any
    level: Any
    height: Any
    is_kinked: Any

    @staticmethod
    def draw(rng: np.random.Generator, count: int | None = None) -> "Fee":
        spread, level = rng.uniform(0.1, 0.6, count), rng.uniform(-2, 2, count)
        height = 10 ** rng.uniform(0, 1.3, count) * rng.choice([-1, 1], count)
        return Fee(spread, spread * level, height, 1.0 * (rng.random(count) < 0.5))

    def hidden_slope(self, result: gb.Result) -> Any:
        """The slope of the mean fee, in about the standard errors of the mean gradient."""
        slope = self.height * stats.norm.pdf(self.level, result.theta, self.spread)
        return abs(slope) * self.spread / 2 * np.sqrt(result.num_samples)


def with_fee(theta: jax.Array, z: jax.Array, fee: Fee) -> jax.Array:
    logarithm = theta + fee.spread * z
    gap = jnp.expm1(logarithm) / fee.spread
    return jnp.where(fee.is_kinked > 0, 2 * abs(gap), gap**2) + fee.height * (logarithm > fee.level)


def common_fees(rng: np.random.Generator) -> Judged:
    """Far more samples could run into the fee than could escape it, or the other way round."""
    fee, method = Fee.draw(rng), METHODS[rng.integers(3)]
    options = {"budget": 2e4, "method": method, "args": (fee,), "key": rng.integers(2**31)}
    result = gb.minimize(with_fee, 0.3, gb.samplers.normal, **options)
    return Judged(result, fee.hidden_slope(result) < 1, gb.Status.DISCONTINUOUS)


def _with_rare_cost(theta: jax.Array, z: jax.Array, scale: Any, chance: Any) -> jax.Array:
    return (theta - scale * (z[0] + (z[1] < chance) / chance / 2)) ** 2


def rare_costs(rng: np.random.Generator) -> Judged:
    """Half of the mean is in a rare cost, and the precision asked for is 5% of it."""
    chance, scale = 10 ** rng.uniform(-4, -2), _scales(rng, 1)[0]
    options = {"budget": 1e8, "method": gb.Streaming(), "precision": 0.05 * scale}
    options |= {"args": (scale, chance), "key": rng.integers(2**31)}
    sampler = lambda key, n: gb.samplers.uniform(key, (n, 2))  # noqa: E731
    result = gb.minimize(_with_rare_cost, 0.0, sampler, **options)
    return Judged(result, abs(result.theta - scale) < WRONG * result.stderr, events=chance * 1e5)


def _scales(rng: np.random.Generator, d: int) -> np.ndarray:
    return 10 ** rng.uniform(-3, 3, d)


FAMILIES: dict[str, Callable[[np.random.Generator], Judged]] = {
    "NaN behind a comparison": missing_outcomes,
    "inflections": partial(stationary_points, False),
    "saddles": partial(stationary_points, True),
    "kinks in a norm": partial(hidden_kinks, _by_norm),
    "kinks in a callback": partial(hidden_kinks, in_callback(_pinball)),
    "kinks that all rows share": shared_kinks,
    "rare fines": rare_fines,
    "rare costs under precision": rare_costs,
    "common fees": common_fees,
}
