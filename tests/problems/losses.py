"""The families of losses, in standard coordinates u, in which the noise has a spread near 1.

A sample z is d + 1 standard normal numbers. Each family draws the numbers of its loss at random,
and gives the minimiser, the Hessian H and the gradient's covariance S there. Those come from
symmetry or from quadrature in NumPy, and never from the library.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
SHARP = 1e-6  # In a quadrature, a bend of this width stands for a kink.


class Numbers(NamedTuple):
    """What a loss reads besides u and z. Every field becomes an array of length d."""

    best: Any = 0.0  # The minimiser.
    width: Any = 1.0  # The width of a bend.
    level: Any = 0.5  # The probability below a quantile.
    offset: Any = 0.0  # The value of the noise at which the bend lies.
    shape: Any = 0.0  # The strength of heteroscedasticity, of heavy tails or of correlation.
    prices: Any = 1.0


class Standard(NamedTuple):
    """A loss and the truth about it."""

    loss: Callable
    numbers: Numbers
    start: np.ndarray
    hessian: np.ndarray
    noise: np.ndarray
    share: float = 1.0  # The share of the samples that carry the curvature.
    is_isotropic: bool = (
        True  # Whether rotating all coordinates but the first gives a like problem.
    )


def _predictor(u: jax.Array, z: jax.Array) -> jax.Array:
    return u[0] + u[1:] @ z[2:]


def _first_column(z: jax.Array) -> Any:
    return z[2] if len(z) > 2 else 0.0


def _regression(rho: Callable, u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    """The spread of the noise grows with one column, so that S is no multiple of H."""
    spread = jnp.exp(p.shape[0] * _first_column(z))
    response = _predictor(p.best, z) + spread * (z[0] - p.offset[0])
    return spread * rho((_predictor(u, z) - response) / spread, p.width[0], p.level[0])


def _stocks(rho: Callable, u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    demand = jnp.exp(0.5 * (p.shape * z[0] + jnp.sqrt(1 - p.shape**2) * z[1:]))
    return p.prices @ rho(u - demand, p.width, p.level)


def _tail_risk(rho: Callable, u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    """Rockafellar and Uryasev's CVaR of a hedged position. The value at risk is u[0]."""
    lost = z[0] + (u[1:] - p.best[1:]) @ z[2:]
    return u[0] + rho(lost - u[0], p.width[0], 0.0) / (1 - p.level[0])


def _smooth_check(r: Any, width: Any, level: Any) -> Any:
    return width * jax.nn.softplus(r / width) - level * r


def _check(r: Any, width: Any, level: Any) -> Any:
    return jnp.maximum(r, 0) - level * r


def _huber(r: Any, width: Any, level: Any) -> Any:
    return jnp.where(abs(r) < width, r**2 / width / 2, abs(r) - width / 2)


def logistic(u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    event = jax.scipy.special.ndtr(z[0]) < jax.nn.sigmoid(_predictor(p.best, z))
    return jax.nn.softplus(_predictor(u, z)) - event * _predictor(u, z)


def poisson(u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    """The response has the right mean and a log-normal spread."""
    response = jnp.exp(_predictor(p.best, z) + 0.7 * z[0] - 0.7**2 / 2)
    return jnp.exp(_predictor(u, z)) - response * _predictor(u, z)


def utility(u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    return jnp.exp(-u @ (p.best + z[1:]))


def heavy_tailed(u: jax.Array, z: jax.Array, p: Numbers) -> jax.Array:
    """The noise has Tukey's h distribution, whose moments are finite below the order 1 / h."""
    return (_predictor(u - p.best, z) - z[0] * jnp.exp(p.shape[0] * z[0] ** 2 / 2)) ** 2 / 2


squares = partial(_regression, lambda r, *_: r**2 / 2)
pseudo_huber = partial(_regression, lambda r, width, _: jnp.sqrt(width**2 + r**2))
cauchy = partial(_regression, lambda r, width, _: jnp.log1p((r / width) ** 2))
welsch = partial(_regression, lambda r, width, _: -jnp.exp(-((r / width) ** 2)))
huber = partial(_regression, _huber)
smooth_quantile, quantile = partial(_regression, _smooth_check), partial(_regression, _check)
smooth_stocks, stocks = partial(_stocks, _smooth_check), partial(_stocks, _check)
smooth_tail_risk, tail_risk = partial(_tail_risk, _smooth_check), partial(_tail_risk, _check)

# The losses of one tuple share a compiled program.
KINKED = quantile, huber, stocks, tail_risk
SMOOTH = (
    *(squares, logistic, poisson, utility, heavy_tailed, pseudo_huber, cauchy, welsch),
    *(smooth_quantile, smooth_stocks, smooth_tail_risk),
)

# The first and second derivatives of the symmetric losses, in the residual over the width.
_DERIVATIVES: dict[Callable, Callable] = {
    squares: lambda t: (t, 1 + 0 * t),
    huber: lambda t: (np.clip(t, -1, 1), 1.0 * (abs(t) < 1)),
    pseudo_huber: lambda t: (t * (1 + t**2) ** -0.5, (1 + t**2) ** -1.5),
    cauchy: lambda t: (2 * t / (1 + t**2), 2 * (1 - t**2) / (1 + t**2) ** 2),
    welsch: lambda t: (2 * t * np.exp(-(t**2)), (2 - 4 * t**2) * np.exp(-(t**2))),
}


def _grid(width: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Residuals, which lie closest together within the bend, and their trapezoidal weights."""
    residuals = width * np.sinh(np.linspace(-1, 1, 3001) * np.arcsinh(reach / width))
    return residuals, np.gradient(residuals)


def _normal(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _log_normal(x: np.ndarray, mean: Any = 0.0, spread: float = 0.5) -> np.ndarray:
    x = np.maximum(x, 1e-300)
    return _normal((np.log(x) - mean) / spread) / spread / x


class Bend(NamedTuple):
    """Where a smoothed quantile of some noise lies, and the moments of its loss there."""

    position: float
    curvature: float
    variance: float
    share: float

    @staticmethod
    def of(density: Callable, width: float, level: float) -> "Bend":
        residuals, steps = _grid(width, 30)
        above = special.expit(residuals / width)
        position = optimize.brentq(
            lambda q: (density(q - residuals) * steps) @ above - level, -9, 20, xtol=1e-12
        )
        masses, curvatures = density(position - residuals) * steps, above * (1 - above) / width
        in_bend = 1 if width == SHARP else (masses @ curvatures) ** 2 / (masses @ curvatures**2)
        variance = masses @ (above - level) ** 2
        return Bend(position, masses @ curvatures, variance, min(in_bend, level, 1 - level))


def _weighted_columns(weight: Callable, d: int) -> np.ndarray:
    """E[w x x'], for x = (1, z_1, ...) and a weight w that depends on z_1 alone."""
    grid = np.linspace(-9, 9, 721)  # A strong signal makes the weight too narrow for `NODES`.
    nodes, masses = grid * (d > 1), _normal(grid) * np.gradient(grid)
    moments = [masses @ (weight(nodes) * nodes**k) for k in range(3)]
    matrix = moments[0] * np.eye(max(d, 2))
    matrix[:2, :2] = [moments[:2], moments[1:]]
    return matrix[:d, :d]


def _vector(rng: np.random.Generator, d: int, length: float) -> np.ndarray:
    vector = rng.normal(size=d)
    return length * vector / np.linalg.norm(vector)


def _width(rng: np.random.Generator, loss: Callable, size: Any = None) -> Any:
    """From a thousandth of the noise's spread to all of it."""
    widths = 10 ** rng.uniform(-3, 0, size)
    return 0 * widths + SHARP if loss in (quantile, stocks, tail_risk) else widths


def _draw_regression(loss: Callable, rng: np.random.Generator, d: int) -> Standard:
    is_convex = loss not in (cauchy, welsch)
    width = 1.0 if loss is squares else _width(rng, loss) if is_convex else rng.uniform(1.5, 3)
    level, shape = rng.uniform(0.05, 0.95), rng.uniform(0, 0.6)
    if loss in _DERIVATIVES:
        residuals, steps = _grid(width, 9)
        slopes, curvatures = _DERIVATIVES[loss](residuals / width)
        masses, unit = _normal(residuals) * steps, 1 if is_convex else 1 / width
        share = (masses @ curvatures) ** 2 / (masses @ curvatures**2)
        bend = Bend(0, masses @ curvatures * unit / width, masses @ slopes**2 * unit**2, share)
    else:
        bend = Bend.of(_normal, width, level)
    best = _vector(rng, d, 10 ** rng.uniform(0, 2) if is_convex else rng.uniform(0.5, 2))
    hessian = bend.curvature * _weighted_columns(lambda z: np.exp(-shape * z), d)
    numbers = Numbers(best, width, level, bend.position, shape)
    return Standard(loss, numbers, np.zeros(d), hessian, bend.variance * np.eye(d), bend.share)


def _draw_glm(
    loss: Callable, intercepts: tuple, rng: np.random.Generator, d: int, slopes: tuple = (0.2, 1)
) -> Standard:
    intercept, slope = rng.uniform(*intercepts), rng.uniform(*slopes)

    def curvature(z: np.ndarray) -> np.ndarray:
        eta = intercept + slope * z
        return np.exp(eta) if loss is poisson else special.expit(eta) * special.expit(-eta)

    hessian = noise = _weighted_columns(curvature, d)
    if loss is poisson:
        noise = np.expm1(0.7**2) * _weighted_columns(lambda z: curvature(z) ** 2, d)
    best, start = np.r_[intercept, slope, np.zeros(d)][:d], _vector(rng, d, rng.choice([0, 3]))
    share = hessian[0, 0] if loss is logistic else 1.0
    return Standard(loss, Numbers(best), start, hessian, noise, share)


def _draw_stocks(loss: Callable, tails: tuple, rng: np.random.Generator, d: int) -> Standard:
    """`tails` is the range of the probability of a shortage."""
    widths = 0.5 * _width(rng, loss, d if rng.random() < 0.5 else 1) * np.ones(d)
    widths = np.maximum(widths, SHARP)
    levels, common = 1 - np.exp(rng.uniform(*np.log(tails), d)), rng.uniform(0, 0.8)
    prices = 10 ** (rng.uniform(-1, 1, d) * rng.choice([0, 1]))
    bends = [Bend.of(_log_normal, *pair) for pair in zip(widths, levels, strict=True)]
    given_common = []  # The mean slope of each product, at each value of the common factor.
    for bend, width, level in zip(bends, widths, levels, strict=True):
        residuals, steps = _grid(width, 30)
        law = 0.5 * common * NODES[:, None], 0.5 * np.sqrt(1 - common**2)
        masses = _log_normal(bend.position - residuals, *law) * steps
        given_common.append(masses @ (special.expit(residuals / width) - level))
    best, curvatures, variances, shares = np.transpose(bends)
    noise = np.array(given_common) * WEIGHTS @ np.transpose(given_common)
    np.fill_diagonal(noise, variances)
    numbers = Numbers(best, widths, levels, shape=common, prices=prices)
    matrices = np.diag(prices * curvatures), np.outer(prices, prices) * noise
    start = np.full(d, rng.choice([0, 0, 30]))
    return Standard(loss, numbers, start, *matrices, shares.min(), is_isotropic=False)


def _draw_tail_risk(loss: Callable, rng: np.random.Generator, d: int) -> Standard:
    width, level = _width(rng, loss), rng.uniform(0.8, 0.98)
    bend, tail = Bend.of(_normal, width, level), 1 - level
    best = np.r_[bend.position, _vector(rng, d, 10 ** rng.uniform(-0.5, 1))[1:]]
    noise = np.diag(np.r_[bend.variance, np.full(d - 1, bend.variance + tail**2)]) / tail**2
    hessian = bend.curvature / tail * np.eye(d)
    return Standard(loss, Numbers(best, width, level), np.zeros(d), hessian, noise, bend.share)


def _draw_utility(rng: np.random.Generator, d: int) -> Standard:
    best = _vector(rng, d, rng.uniform(0.2, 1))
    hessian, noise = np.exp(-best @ best / 2) * np.eye(d), np.eye(d) + np.outer(best, best)
    return Standard(utility, Numbers(best), _vector(rng, d, rng.choice([0, 2])), hessian, noise)


def _draw_heavy_tailed(rng: np.random.Generator, d: int) -> Standard:
    h = rng.uniform(0.25, 0.45)
    numbers = Numbers(_vector(rng, d, 10 ** rng.uniform(0, 2)), shape=h)
    return Standard(heavy_tailed, numbers, np.zeros(d), np.eye(d), (1 - 2 * h) ** -1.5 * np.eye(d))


CONVEX: dict[str, Callable[[np.random.Generator, int], Standard]] = {
    "squares": partial(_draw_regression, squares),
    "logistic": partial(_draw_glm, logistic, (-2, 2)),
    "poisson": partial(_draw_glm, poisson, (-2, 4)),
    "rare_events": partial(_draw_glm, logistic, (stats.logistic.ppf(1e-3), -3)),
    "strong_signal": partial(_draw_glm, logistic, (-2, 2), slopes=(3, 10)),
    "utility": _draw_utility,
    "pseudo_huber": partial(_draw_regression, pseudo_huber),
    "smooth_quantile": partial(_draw_regression, smooth_quantile),
    "smooth_stocks": partial(_draw_stocks, smooth_stocks, (0.03, 0.8)),
    "rare_shortages": partial(_draw_stocks, smooth_stocks, (1e-3, 0.03)),
    "smooth_tail_risk": partial(_draw_tail_risk, smooth_tail_risk),
    "huber": partial(_draw_regression, huber),
    "quantile": partial(_draw_regression, quantile),
    "stocks": partial(_draw_stocks, stocks, (0.01, 0.8)),
    "tail_risk": partial(_draw_tail_risk, tail_risk),
}
FAMILIES = CONVEX | {
    "heavy_tails": _draw_heavy_tailed,
    "cauchy": partial(_draw_regression, cauchy),
    "welsch": partial(_draw_regression, welsch),
}


def of_families(names: list[str]) -> tuple[Callable, ...]:
    """Their losses, each once. A program that holds no others is quicker to compile."""
    rng = np.random.default_rng(0)
    return tuple(dict.fromkeys(FAMILIES[name](rng, 1).loss for name in names))
