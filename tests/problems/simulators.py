"""Losses that jump, each with its mean in closed form or by quadrature, for `DerivativeFree`.

The yardstick is the best difference: the error of one Newton step from the true minimum, with the
true Hessian, by central differences on common samples at their best widths, with the whole budget.
Errors are measured in the norm of that Hessian, which has no units.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats


@dataclasses.dataclass(frozen=True)
class Simulator:
    f: Callable
    theta0: np.ndarray
    sampler: Callable
    mean: Callable  # F, in NumPy.
    guess: np.ndarray  # It is near the minimiser, and so gives the units.
    bounds: Any = None

    @functools.cached_property
    def best(self):
        options = {"method": "BFGS", "jac": "3-point", "options": {"gtol": 1e-9}}
        size = abs(self.mean(self.guess))
        scaled = lambda u: self.mean(u * self.guess) / size  # noqa: E731
        return self.guess * optimize.minimize(scaled, np.ones(self.guess.size), **options).x

    @functools.cached_property
    def hessian(self):
        steps = np.diag(2e-3 * self.guess)
        corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]

        def mixed(a, b):
            return sum(i * j * self.mean(self.best + i * a + j * b) for i, j in corners) / 4

        return np.array([[mixed(a, b) for a in steps] for b in steps]) / np.outer(
            *[steps.sum(0)] * 2
        )

    def distances(self, thetas):
        gaps = np.asarray(thetas, float) - self.best
        return np.sqrt(np.sum(gaps @ self.hessian * gaps, axis=-1))

    @functools.cached_property
    def _differences(self):
        """For each of many widths: each slope's bias, and the slopes of some samples."""
        samples, found = self.sampler(jax.random.key(2**30), 40_000), []
        values = jax.jit(jax.vmap(lambda theta: jax.vmap(self.f, (None, 0))(theta, samples)))
        for share in np.geomspace(0.005, 0.9, 24):
            widths = share * abs(self.guess)
            ups, downs = self.best + np.diag(widths), self.best - np.diag(widths)
            biases = np.array(
                [self.mean(a) - self.mean(b) for a, b in zip(ups, downs, strict=True)]
            )
            found.append(
                (biases / (2 * widths), (values(ups) - values(downs)) / (2 * widths[:, None]))
            )
        return tuple(np.array(part) for part in zip(*found, strict=True))

    def best_difference(self, budget):
        (biases, slopes), d = self._differences, self.guess.size
        n, inverse, each = budget / (2 * d), np.linalg.inv(self.hessian), np.arange(d)
        chosen = np.argmin(biases**2 + slopes.var(axis=2) / n, axis=0)
        bias, noise = biases[chosen, each], np.atleast_2d(np.cov(slopes[chosen, each])) / n
        return np.sqrt(np.sum(inverse * noise) + bias @ inverse @ bias)

    def rescaled(self, units, loss):
        """With theta and the loss in other units."""
        bounds = self.bounds and tuple(
            side if side is None else side * units for side in self.bounds
        )
        return Simulator(
            lambda theta, z: loss * self.f(theta / units, z),
            self.theta0 * units,
            self.sampler,
            lambda theta: loss * self.mean(theta / units),
            self.guess * units,
            bounds,
        )


def _normals(d):
    return lambda key, n: jax.random.normal(key, (n, d))


def price():
    """A customer buys if the product is worth its price to her. It costs 8 to make."""
    return Simulator(
        lambda p, z: jnp.sum((8 - p) * (30 * jnp.exp(0.4 * z) > p)),
        np.array([12.0]),
        _normals(1),
        lambda p: np.sum((8 - p) * stats.norm.sf(np.log(np.maximum(p, 1e-9) / 30) / 0.4)),
        np.array([27.0]),
    )


def fees(medians=(100.0,), start=2.5):
    """Stock costs 1 for each median of demand, and running out costs a fee of 4."""
    medians = np.array(medians)
    return Simulator(
        lambda q, z: jnp.sum(q / medians + 4.0 * (medians * jnp.exp(0.3 * z) > q)),
        start * medians,
        _normals(len(medians)),
        lambda q: np.sum(q / medians + 4 * stats.norm.sf(np.log(q / medians) / 0.3)),
        1.6 * medians,
        (0.0, None),
    )


def competing_prices(units=(1.0,) * 5):
    """Each customer takes the best of a firm's products, or none: the logit model."""
    units = np.array(units)
    worths, costs = np.linspace(2.5, 3.5, len(units)), np.linspace(1, 2, len(units))

    def f(prices, noise):
        margins = jnp.append(prices / units - costs, 0)
        return -margins[jnp.argmax(jnp.append(worths - prices / units, 0) + noise)]

    def mean(prices):
        odds = np.exp(worths - prices / units)
        return -(prices / units - costs) @ odds / (1 + odds.sum())

    sampler = lambda key, n: jax.random.gumbel(key, (n, len(units) + 1))  # noqa: E731
    return Simulator(f, 2.5 * units, sampler, mean, (costs + 2.6) * units)


def inventory(demand=100.0, setup=150.0, shortage=9.0, periods=6):
    """Below s, order up to S. Demand is exponential, and a run starts in the steady state."""

    def f(policy, uniforms):
        (low, high), demands = policy, -demand * jnp.log(uniforms[1:])

        def period(stock, sold):
            left = stock - sold
            cost = jnp.maximum(left, -shortage * left) + setup * (left < low)
            return jnp.where(left < low, high, left), cost

        first = jnp.minimum(low + uniforms[0] * (jnp.maximum(high - low, 0) + demand), high)
        return jax.lax.scan(period, first, demands)[1].mean()

    def mean(policy):
        low, high = min(policy), policy[1]
        held = lambda y: y - demand + (1 + shortage) * demand * np.exp(-y / demand)  # noqa: E731
        total = lambda y: y**2 / 2 / demand - y - (1 + shortage) * demand * np.exp(-y / demand)  # noqa: E731
        return (setup + held(high) + total(high) - total(low)) / (1 + (high - low) / demand)

    sampler = lambda key, n: jax.random.uniform(key, (n, periods + 1), minval=1e-7)  # noqa: E731
    return Simulator(
        f, np.array([300.0, 700.0]), sampler, mean, np.array([130.0, 300.0]), (0.0, None)
    )


def bermudan(spot=36.0, strike=40.0, rate=0.08, volatility=0.25, dates=4):
    """A put is exercised on the first date on which the share is below that date's level."""
    drift, spread = (rate - volatility**2 / 2) / dates, volatility / dates**0.5
    discounts = np.exp(-rate * np.arange(1, dates + 1) / dates)

    def f(levels, z):
        path = spot * jnp.exp(jnp.cumsum(drift + spread * z))
        stops = path < jnp.append(levels, strike)
        return -((strike - path) * discounts * stops)[jnp.argmax(stops)]

    def mean(levels):
        nodes, weights = np.polynomial.legendre.leggauss(80)
        logs, masses, total = np.log([spot]), np.ones(1), 0.0
        for level, discount in zip(np.log([*levels, strike]), discounts, strict=True):
            gaps = (level - logs - drift) / spread
            share = np.exp(logs + drift + spread**2 / 2) * stats.norm.cdf(gaps - spread)
            total += discount * masses @ (strike * stats.norm.cdf(gaps) - share)
            half = (np.log(spot) + 7 * volatility - level) / 2
            above = level + half * (1 + nodes)
            masses = (
                half * weights * (stats.norm.pdf(above[:, None], logs + drift, spread) @ masses)
            )
            logs = above
        return -total

    return Simulator(f, np.full(dates - 1, 38.0), _normals(dates), mean, np.full(dates - 1, 35.0))


def advertising():
    """Spending raises the rate of a Poisson number of sales, so the law depends on theta."""
    rate = lambda x, ops: 6 * (1 - ops.exp(-x / 2000))  # noqa: E731
    return Simulator(
        lambda x, key: x[0] - 1000 * jax.random.poisson(key, rate(x[0], jnp)),
        np.array([500.0]),
        jax.random.split,
        lambda x: x[0] - 1000 * rate(x[0], np),
        np.array([2200.0]),
        (0.0, None),
    )


def ambulance_base():
    """A call from one of three towns is missed if it is over 6 km away. The north is in metres."""
    towns, units = np.array([[10.0, 10], [14, 11], [11, 16]]), np.array([1, 1000])
    shares = np.array([0.5, 0.3, 0.2])

    def sampler(key, n):
        first, second = jax.random.split(key)
        chosen = jax.random.choice(first, towns, (n,), p=shares)
        return chosen + 2.5 * jax.random.normal(second, (n, 2))

    def mean(base):
        return shares @ stats.ncx2.sf(
            36 / 2.5**2, 2, np.sum((base / units - towns) ** 2, 1) / 2.5**2
        )

    f = lambda base, call: 1.0 * (jnp.sum((base / units - call) ** 2) > 36)  # noqa: E731
    return Simulator(f, np.array([6.0, 15000]), sampler, mean, np.array([11.0, 11500]))


def screening():
    """Flag a patient if a marker is over a line in age. A miss costs three times a false alarm."""

    def f(line, z):
        is_flagged = 5 + z[1] > line[0] + line[1] * 10 * z[0]
        is_ill = z[1] + 0.5 * z[0] + 0.6 * z[2] > 1
        return 3.0 * (is_ill & ~is_flagged) + (is_flagged & ~is_ill)

    def mean(line):
        ages, by_age = np.polynomial.hermite_e.hermegauss(40)
        nodes, weights = np.polynomial.legendre.leggauss(60)
        cuts = np.clip(line[0] - 5 + 10 * line[1] * ages, -9, 9)[:, None]
        markers = cuts + (9 - cuts) * (1 + nodes) / 2
        ill = stats.norm.cdf((markers + 0.5 * ages[:, None] - 1) / 0.6)
        flagged = (stats.norm.pdf(markers) * (1 - 4 * ill) * (9 - cuts) / 2) @ weights
        return flagged @ by_age / by_age.sum() + 3 * stats.norm.sf(1 / 1.61**0.5)

    return Simulator(f, np.array([5.0, 0.0]), _normals(3), mean, np.array([5.6, -0.05]))


DEVELOPED_ON = {
    "a price": price,
    "a fee": fees,
    "three fees": lambda: fees((0.02, 3.0, 5000.0)),
    "five competing prices": competing_prices,
    "an (s, S) inventory": inventory,
    "a Bermudan put": bermudan,
    "advertising": advertising,
}
# No rule of the method was chosen with these in view.
HELD_OUT = {
    "an ambulance base": ambulance_base,
    "a screening rule": screening,
    "ten competing prices": lambda: competing_prices(np.geomspace(1e-2, 1e3, 10)),
}
SIMULATORS = DEVELOPED_ON | HELD_OUT
