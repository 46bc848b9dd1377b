"""Ordinary losses whose derivatives, or whose jaxprs, tell a false story about the estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from jax import lax
from jax.scipy.special import log_ndtr, ndtr
from scipy import optimize, stats
from scipy.optimize import LinearConstraint
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gdbls_jax as gb
from tests.models import may_be_flagged, slowly, squared_loss
from tests.problems.hidden import in_callback

pytestmark = may_be_flagged


def probit(theta, z):
    return -jnp.where(z[1] == 1, log_ndtr(z[0] @ theta), log_ndtr(-z[0] @ theta))


def test_missing_outcomes_behind_a_comparison(float32):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.normal(size=500)])
    y = 1.0 * (x @ [0.3, 1] + rng.normal(size=500) > 0)
    is_missing = (rng.random(500) < 0.3) & (np.arange(500) > 5)
    gappy = np.where(is_missing, np.nan, y)
    result = gb.fit(probit, np.zeros(2), (x, gappy))
    assert result.status == gb.Status.NONFINITE and f"row {is_missing.argmax()}," in result.message

    def careful(theta, z):
        """It leaves out the missing outcomes, and never reads the last column."""
        return jnp.where(jnp.isnan(z[1]), 0, probit(theta, z))

    result = gb.fit(careful, np.zeros(2), (x, gappy, np.full(500, np.nan)))
    expected = sm.Probit(y[~is_missing], x[~is_missing]).fit(disp=False)
    assert result.success and (abs(result.theta - expected.params) < 0.02 * expected.bse).all()


def skew_normal(theta, y):
    u = (y - theta[0]) * jnp.exp(-theta[1])
    return theta[1] + u**2 / 2 - log_ndtr(theta[2] * u)


@pytest.mark.parametrize("shape", [-1.0, *slowly(-3.0)])
def test_an_inflection_is_no_minimum(shape):
    y = np.log(sm.datasets.engel.load().data["income"].to_numpy())
    result = gb.fit(skew_normal, np.array([y.mean(), np.log(y.std()), shape]), y)
    assert not result.success or abs(result.theta[2] - stats.skewnorm.fit(y)[0]) < 0.02
    assert result.success or result.status == gb.Status.NOT_CONVERGED


def by_window(r):
    return lax.reduce_window(jnp.stack([r, -r]), -np.inf, lax.max, (2,), (1,), "VALID")[0]


@pytest.mark.slow
@pytest.mark.parametrize("size", [lambda r: jnp.linalg.norm(r[None]), by_window])
def test_a_kink_that_shows_no_comparison(float32, size):
    z = 1 + np.random.default_rng(0).normal(size=2001)
    plain, hidden = (
        gb.fit(lambda t, z, size=size: size(t - z) + 0.1 * t**2, 0.0, z) for size in (jnp.abs, size)
    )
    # The curvature is twice the density, plus that of the square.
    exact = (1 - (0.2 * plain.theta) ** 2) ** 0.5 / (2 * stats.norm.pdf(plain.theta, 1) + 0.2)
    assert hidden.success and float(hidden.stderr) == pytest.approx(float(plain.stderr), rel=0.05)
    assert float(hidden.stderr) == pytest.approx(float(exact) / 2001**0.5, rel=0.25)


@pytest.mark.slow
def test_a_newsvendor_in_a_callback(float32):
    def cost(q, d):
        return 5 * q - 9 * jnp.minimum(q, d)

    demand = np.random.default_rng(0).exponential(100, 3000)
    plain, hidden = (gb.fit(f, 10.0, demand) for f in (cost, in_callback(cost)))
    assert hidden.success and abs(hidden.theta - np.quantile(demand, 4 / 9)) < 0.1 * plain.stderr
    assert float(hidden.stderr) == pytest.approx(float(plain.stderr), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [squared_loss, lambda theta, z: jnp.abs(z[1] - z[0] @ theta)])
def test_collinear_columns_in_a_callback(float32, loss):
    """The error of the differences must not pass for curvature."""
    hidden, rng = in_callback(loss), np.random.default_rng(0)
    for _ in range(3):
        dummy, column = rng.random(500) < 0.3, 30 + rng.normal(size=500)
        x = np.column_stack([np.ones(500), dummy, 1 - dummy, column])
        y = dummy + column + rng.normal(size=500)
        assert gb.fit(hidden, np.zeros(4), (x, y)).status == gb.Status.NOT_IDENTIFIED
        x[:, 2] = rng.random(500) < 0.5
        assert gb.fit(hidden, np.zeros(4), (x, y)).success


def portfolio(seed=0):
    rng = np.random.default_rng(seed)
    market = rng.normal(size=(1000, 1)) * rng.uniform(0.005, 0.015, 8)
    return np.linspace(0, 3e-3, 8) + market + 0.015 * rng.normal(size=(1000, 8))


@pytest.mark.slow
def test_a_coordinate_on_a_kink_that_all_rows_share_is_held(float32):
    def loss(w, r):
        return 5 * (r @ w) ** 2 - r @ w + 5e-4 * jnp.abs(w - 1 / 8).sum()

    returns, simplex = portfolio(), LinearConstraint(np.ones(8), 1, 1)
    first, second = (
        gb.fit(loss, start, returns, bounds=(0, None), constraints=simplex)
        for start in (np.full(8, 1 / 8), np.eye(8)[0])
    )
    w = np.asarray(first.theta, float)
    is_free = (abs(w - 1 / 8) > 1e-4) & (w > 0)
    assert first.success and second.success and 1 < is_free.sum() < (w > 0).sum()
    # This is the sandwich along the face on which the other weights stay.
    axes = np.eye(8)[:, is_free] @ np.diff(np.eye(is_free.sum()), axis=1)
    influence = axes @ np.linalg.solve(10 * axes.T @ returns.T @ returns @ axes / 1000, axes.T)
    scores = (10 * returns @ w - 1)[:, None] * returns @ influence
    expected = np.where(is_free, scores.std(axis=0) / 1000**0.5, np.nan)
    for result in (first, second):
        np.testing.assert_allclose(result.stderr, expected, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_an_ordered_probit_whose_hessian_alone_is_nan(float32, is_traced):
    def loss(theta, z):
        cuts = jnp.concatenate([jnp.array([-np.inf]), theta[1:], jnp.array([np.inf])])
        eta = theta[0] * z[0]
        return -jnp.log(ndtr(cuts[z[1] + 1] - eta) - ndtr(cuts[z[1]] - eta))

    rng = np.random.default_rng(0)
    x = rng.normal(size=800)
    y = np.digitize(0.7 * x + rng.normal(size=800), [-0.5, 0.8])
    fit = lambda start: gb.fit(loss, start, (x, y))  # noqa: E731
    result = (jax.jit(fit) if is_traced else fit)(np.array([0.0, -1, 1]))
    expected = OrderedModel(y, x[:, None]).fit(method="newton", disp=False, cov_type="HC0")
    assert result.success
    np.testing.assert_allclose(result.theta[:2], expected.params[:2], atol=1e-3)
    np.testing.assert_allclose(result.stderr[:2], expected.bse[:2], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()])
def test_a_rare_fine(float32, method):
    def cost(q, d, fine):
        return 5 * q - 9 * jnp.minimum(q, d) + fine * (d > q + 500)

    def demand(key, n):
        return 100 * jax.random.exponential(key, (n,))

    options = {"replications": 20, "budget": 1e4, "method": method}
    fined, free = (gb.replicate(cost, 30.0, demand, args=(a,), **options) for a in (5e4, 0.0))
    assert np.sum(fined.success) <= 2 and np.sum(free.success) >= 19
    assert "rarer than about 1 in" in free.message[np.argmax(free.success)]


@pytest.mark.slow
def test_a_precision_is_not_met_on_a_sample_that_is_tiny_beside_the_cap(float32):
    def sampler(key, n):
        u, v = gb.samplers.uniform(key, (2, n))
        return u + 500 * (v < 0.001)

    options = {"replications": 10, "budget": 1e8, "method": gb.Streaming(), "precision": 0.02}
    runs = gb.replicate(lambda t, z: (t - z) ** 2, 0.0, sampler, **options)
    assert runs.success.all() and (abs(runs.theta - 1) < 4 * 0.02).all()
    assert all("precision" in text and "budget" not in text for text in runs.message)


def test_rows_whose_gradients_are_all_alike_give_no_errors(float32):
    y = np.random.default_rng(0).exponential(size=300)

    def criterion(theta, row, y):
        return (jnp.mean(y) - theta) ** 2 + (jnp.mean(y**2) - 2 * theta**2) ** 2

    with pytest.warns(gb.ConvergenceWarning, match="every sample has the same gradient"):
        result = gb.fit(criterion, 0.5, y, args=(y,))
    best = optimize.minimize_scalar(lambda t: float(criterion(t, 0, y)), bounds=(0.5, 2)).x
    assert np.isnan(result.stderr) and abs(result.theta - best) < 1e-3


def weibull(theta, z):
    u = jnp.exp(theta[1]) * (jnp.log(z[0]) - theta[0])
    return jnp.exp(u) - z[1] * (theta[1] + u)


def weibull_by_powers(theta, z):
    scale, shape = jnp.exp(theta)
    return (z[0] / scale) ** shape - z[1] * (
        theta[1] - theta[0] + (shape - 1) * jnp.log(z[0] / scale)
    )


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("loss", [weibull, weibull_by_powers])
def test_a_shape_that_grows_until_it_overflows_runs_away(x64, loss):
    times = np.array([13.0, 14, 20, 25, 31, 47.5])
    with jax.enable_x64(x64):
        result = gb.fit(loss, np.zeros(2), (times, 1.0 * (times == times.max())))
    assert result.status == gb.Status.RUNAWAY


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [False, True])
def test_what_the_optimiser_has_frozen_is_held(float32, covariance):
    def loss(theta, z):
        return (theta["free"] - z[0]) ** 2 + (theta["frozen"] - z[1]) ** 2

    z = np.random.default_rng(0).normal(size=(2000, 2)) + np.array([1, 5])
    adam = optax.adam(optax.linear_schedule(0.05, 0, 1000))
    parts, start = {"free": adam, "frozen": optax.set_to_zero()}, {"free": 0.0, "frozen": 0.0}
    method = gb.Optax(optax.partition(parts, {name: name for name in parts}))
    result = gb.minimize(loss, start, z, budget=32_000, method=method, covariance=covariance)
    assert result.success and result.theta["frozen"] == 0 and abs(result.theta["free"] - 1) < 0.1
    if covariance:
        assert np.isnan(result.stderr["frozen"])
        assert float(result.stderr["free"]) == pytest.approx(2000**-0.5, rel=0.2)
