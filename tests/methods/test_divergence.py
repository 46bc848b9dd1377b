"""Losses on which a step that trusts sample Hessians would diverge."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import gdbls_jax as gb
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.batch import Preconditioner
from gdbls_jax._preconditioners.finite_differences import better_widths
from gdbls_jax._preconditioners.online import Dense
from gdbls_jax._preconditioners.secants import SecantModel, Spread, central_secants
from gdbls_jax._preconditioners.shrinkage import SampleMatrices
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


@pytest.mark.slow
def test_a_stream_recovers_from_a_pilot_whose_curvature_has_collapsed(monkeypatch, float32):
    sound = Dense.of

    def collapsed(pilot):
        """Its sample Hessians claim a hundred-thousandth of the curvature."""
        basis = Basis(pilot.basis.axes * 300, pilot.basis.dual / 300)
        noise, none = pilot.noise * 300**2, 0 * pilot.shrinkage
        return sound(pilot._replace(basis=basis, noise=noise, shrinkage=none))

    monkeypatch.setattr(Dense, "of", staticmethod(collapsed))
    best, errors = np.transpose([best_stock(median, 0.9, 1.0) for median in MEDIANS])

    def f(stock, demand):  # No other test has this loss, so none shares the broken program.
        return stock_cost(stock, demand, 0.9, 1.0) / 7

    options = {"budget": 1e5, "method": gb.Streaming()}
    runs = [gb.minimize(f, np.zeros(5), demands, key=key, **options) for key in range(10)]
    ratios = np.array([run.theta - best for run in runs]) / errors * 1e5**0.5
    assert all(run.success for run in runs)
    assert np.sqrt(np.mean(ratios**2)) < 1.25 * (1 + 3 / np.sqrt(2 * ratios.size))


@pytest.mark.parametrize("flat", [0.0, 1e-7])
def test_hessians_that_agree_on_a_flat_direction_do_not_replace_the_model(flat):
    """Eight samples may all have missed a bend. Halves that agree on some curvature have not."""
    eye, spread = np.eye(2), Spread(np.ones(2), np.ones(2))
    with on_host():
        missed, seen = (
            SampleMatrices(eye, 8.0, np.stack([np.diag([1, least])] * 2), 8.0).shrunk(eye, spread)
            for least in (flat, 0.01)
        )
    assert missed[0][1, 1] > 0.3 and seen[0][1, 1] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("truth", "samples", "is_refuted"), [(50, 100, True), (1, 100, False), (50, 1e-3, False)]
)
def test_a_secant_refutes_sample_hessians_only_beyond_chance(truth, samples, is_refuted):
    with on_host():
        dense = Dense.of(Preconditioner.identity(np.zeros(2), True))  # M and S are the identity.
        dense = dense._replace(model=dense.model._replace(diagonal=np.full(2, 50.0)))
        steps = np.array([[1.0, 0]])
        assert dense._refutes(steps, truth * steps, np.array([samples])) == is_refuted


@pytest.mark.parametrize("factor", [1 / 6, 1, 6])
def test_a_measurement_corrects_the_widths_of_its_own_differences(factor):
    """With H = 2 and gradients of size 1, on 1,000 samples, the slope should change by 0.15."""
    eye, ones = np.eye(2), np.ones(2)
    answer = SimpleNamespace(
        query=SimpleNamespace(axes=eye),
        second_moment=eye,
        absolute_slopes=ones,
        samples=1000.0,
        hessian_samples=1000.0,
        hessian_times_axes=np.stack([2 * eye] * 2),
    )
    with on_host():
        np.testing.assert_allclose(better_widths(answer, 0.075 * factor * ones, 1e-16), 0.075)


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
        steps, changes = central_secants(answer, FeasibleSet(np.zeros(2), np.full(2, 4.0)))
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
