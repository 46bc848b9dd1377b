"""Losses on which a step that trusts sample Hessians would diverge."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import gdbls_jax as gb
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.box import Box, Face
from gdbls_jax._preconditioners.online import Dense
from gdbls_jax._preconditioners.secants import SecantModel, Spread, central_secants
from tests.models import may_be_flagged

MEDIANS = np.array([20, 50, 100, 200, 400.0])


def stock_cost(stock, demand, level, width):
    return jnp.sum(width * jax.nn.softplus((stock - demand) / width) - level * stock)


def demands(key, n):
    return MEDIANS * jnp.exp(0.5 * gb.samplers.normal(key, (n, 5)))


def best_stock(median, level, width):
    """By quadrature; with its standard error at a budget of 1."""
    grid = np.linspace(-8, 8, 40_001)
    weights, demand = special.softmax(-(grid**2) / 2), median * np.exp(0.5 * grid)
    best = optimize.brentq(lambda q: weights @ special.expit((q - demand) / width) - level, 0, 1e4)
    above = special.expit((best - demand) / width)
    return best, (weights @ (above - level) ** 2) ** 0.5 / (weights @ (above * (1 - above)) / width)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "width"), [(0.95, 1.0), (0.7, 1.0), (0.95, 5.0), (0.7, 5.0)])
def test_smoothed_stocks_with_demands_in_the_hundreds(float32, level, width):
    best, errors = np.transpose([best_stock(median, level, width) for median in MEDIANS])
    options = {"budget": 1e5, "method": gb.Streaming(), "covariance": True, "args": (level, width)}
    runs = [gb.minimize(stock_cost, np.zeros(5), demands, key=key, **options) for key in range(20)]
    gaps, stated = (
        np.array(part) for part in zip(*((r.theta - best, r.stderr) for r in runs), strict=True)
    )
    assert all(run.success for run in runs) and np.abs(gaps / stated).max() < 4.5
    assert np.sqrt(1e5 * np.mean((gaps / errors) ** 2)) < 1.15 * (1 + 3 / np.sqrt(2 * gaps.size))


@pytest.mark.slow
def test_a_stream_whose_steps_go_uphill_hands_its_budget_to_quasi_newton(monkeypatch):
    monkeypatch.setattr(Dense, "newton_point", lambda self, x, *_: x + 5)

    def f(theta, z):  # No other test has this loss, so none shares the broken program.
        return jnp.sum(jnp.cosh(theta - z)) / 7

    sampler = lambda key, n: 3 + 0.5 * gb.samplers.normal(key, (n, 2))  # noqa: E731
    result = gb.minimize(
        f, np.zeros(2), sampler, budget=1e5, method=gb.Streaming(), covariance=True
    )
    assert result.success and 5e3 < result.num_samples < 5e4 and result.spent <= 1e5
    assert (np.abs(result.theta - 3) < 4 * 0.52 / result.num_samples**0.5).all()
    assert (np.diff(result.history.spent) > 0).all()


@pytest.mark.parametrize("coupling", [0.0, 0.9])
def test_secants_find_the_model_that_holds(coupling):
    """With no coupling H is diagonal, and unlike S. With it, H is 5 S."""
    rng, ones = np.random.default_rng(0), np.ones(4)
    moment = 0.9 + 0.1 * np.eye(4)
    hessian = 5 * moment if coupling else np.diag([0.01, 1, 30, 1000])
    spread, whitener = Spread(0.8 * ones, ones), np.linalg.inv(np.linalg.cholesky(moment))
    model = SecantModel(np.float64(1), ones, np.ones(5), np.float64(0))
    with on_host():
        for signs in rng.choice([-1.0, 1], (8, 4)):
            steps = 2 * model.directions(signs, signs @ whitener / 2, spread, Face(ones > 0))
            model = model.updated(steps, steps @ hessian, steps @ moment, 1000, spread, 30)
    found = np.diag(model.diagonal) if model.is_diagonal else model.ratio * moment
    np.testing.assert_allclose(found, hessian, rtol=0.02)


def test_a_secant_is_no_longer_than_the_bounds_let_it_be():
    directions, hessian = np.array([[100.0, 0], [0, 0.5]]), np.diag([2.0, 3])
    query = SimpleNamespace(x=np.ones(2), curvature=SimpleNamespace(directions=directions))
    answer = SimpleNamespace(query=query, hessian_times_directions=directions @ hessian)
    with on_host():
        steps, changes = central_secants(answer, Box(np.zeros(2), np.full(2, 4.0)))
    np.testing.assert_allclose(steps, [[4, 0], [0, 1]])
    np.testing.assert_allclose(changes, [[8, 0], [0, 3]])


def mean_stay(rate, z):
    """Of 50 customers of an M/M/1 queue, by Lindley's recursion; plus the cost of the rate."""

    def serve(stay, customer):
        stay = jnp.maximum(stay - customer[0], 0) + customer[1] / rate
        return stay, stay

    return jax.lax.scan(serve, 0 * rate, z)[1].mean() + 0.1 * rate**2


def customers(key, n):
    return jax.random.exponential(key, (n, 50, 2)) / jnp.array([1.5, 1])


@pytest.mark.slow
@may_be_flagged
def test_a_loose_success_of_the_papers_method_points_to_a_better_one(float32):
    z = customers(jax.random.key(99), 20_000)
    mean = jax.jit(lambda rate: jax.vmap(mean_stay, (None, 0))(rate, z).mean())
    best = optimize.minimize_scalar(lambda r: float(mean(r)), bounds=(2, 4)).x
    runs = [gb.minimize(mean_stay, 5.0, customers, budget=1000, key=key) for key in range(12)]
    loose = [run for run in runs if run.success and abs(run.theta - best) > 0.3]
    assert loose and all("would do far better" in run.message for run in loose)
    close = gb.minimize(mean_stay, 5.0, customers, budget=1e5)
    assert abs(close.theta - best) < 0.03 and "better" not in close.message
