"""Kinds of input that trip optimisers. Wrong with `success` true is the worst outcome."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import gdbls_jax as gb
from tests.models import logistic_loss, may_be_flagged, one_of, poisson_loss, squared_loss

pytestmark = may_be_flagged

PAPER = [gb.GDBLS(), gb.GDBLS(exhaust_last=True), gb.SAA(), gb.FixedSplit(2)]
SCALE_FREE = [gb.QuasiNewton(), gb.Streaming()]
ROWS = 200


def naive_logistic_loss(theta, z, scale, shift):
    p = 1 / (1 + jnp.exp(-z[0] * theta))
    return -z[1] * jnp.log(p) - (1 - z[1]) * jnp.log(1 - p)


def affine_loss(theta, z, scale, shift):
    return scale * (theta - z[0]) ** 2 + shift


def log_loss(theta, z, scale, shift):
    return (theta - jnp.log(z[0])) ** 2


REGRESSION = one_of(squared_loss, poisson_loss, logistic_loss)
SCALAR = one_of(naive_logistic_loss, affine_loss, log_loss)


def each_method(f, theta0, data, methods=(*PAPER, *SCALE_FREE), budget=3e5, args=(1.0, 0.0)):
    """Models of one size share their compilations."""
    (loss, kinds), args = (REGRESSION, ()) if f in REGRESSION[1] else (SCALAR, args)
    options = {"budget": budget, "args": (kinds[f], *args), "covariance": True}
    return [gb.minimize(loss, theta0, data, method=method, **options) for method in methods]


def fit(f, theta0, data, **options):
    return gb.fit(REGRESSION[0], theta0, data, args=(REGRESSION[1][f],), **options)


def with_intercept(column):
    return np.column_stack([np.ones(len(column)), column])


def poisson_reference(x, y):
    return sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13)


def errors_off(result, reference):
    return np.max(np.abs(result.theta - reference.params) / reference.bse)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [0.0, 0.5, -1.0])
def test_a_covariate_in_the_thousands(intercept):
    rng = np.random.default_rng(0)
    x = with_intercept(rng.uniform(0, 3000, ROWS))
    y = rng.poisson(np.exp(x @ [intercept, 0.001])).astype(float)
    reference = poisson_reference(x, y)
    fitted = fit(poisson_loss, np.zeros(2), (x, y))
    assert fitted.success and errors_off(fitted, reference) < 0.01
    for result in each_method(poisson_loss, np.zeros(2), (x, y)):
        assert not result.success or errors_off(result, reference) < 1


def test_a_poisson_group_whose_counts_are_all_zero():
    group = np.arange(ROWS) < 30
    y = np.where(group, 0.0, np.random.default_rng(0).poisson(3, ROWS))
    for x in (with_intercept(group), with_intercept(~group)):
        for result in each_method(poisson_loss, np.zeros(2), (x, y)):
            assert result.status == gb.Status.RUNAWAY
            assert "no finite minimum" in result.message
            assert np.isfinite(result.theta).all() and np.isnan(result.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_separable_classes(x64):
    column = np.resize([-2.0, -1, 1, 2], ROWS)
    data = with_intercept(column), 1.0 * (column > 0)
    with jax.enable_x64(x64):
        for result in each_method(logistic_loss, np.zeros(2), data):
            assert result.status == gb.Status.RUNAWAY
            assert np.isfinite(result.theta).all()


@pytest.mark.slow
def test_an_unstable_logistic_loss_backtracks_past_nan(float32):
    rng = np.random.default_rng(0)
    x = 100 * rng.normal(size=(ROWS, 1))
    y = (rng.random(ROWS) < 1 / (1 + np.exp(-x[:, 0] / 100))).astype(float)
    reference = sm.Logit(y, x).fit(disp=0)
    for result in each_method(naive_logistic_loss, 0.0, (x[:, 0], y)):
        assert result.success and errors_off(result, reference) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_scale_and_level_of_the_loss(x64):
    z = 3 + np.random.default_rng(0).normal(size=ROWS)
    error = z.std() / np.sqrt(ROWS)
    with jax.enable_x64(x64):
        for args in [(1e-8, 0.0), (1.0, 0.0), (1e8, 0.0), (1.0, 1e4)]:
            for result in each_method(affine_loss, 0.0, (z, z), SCALE_FREE, args=args):
                assert result.success and abs(result.theta - z.mean()) < 0.01 * error
            for result in each_method(affine_loss, 0.0, (z, z), PAPER, args=args):
                assert result.success == (args[0] >= 1)
                assert not result.success or abs(result.theta - z.mean()) < error
        stuck = each_method(affine_loss, 0.0, (z, z), PAPER[:1], args=(1e-8, 0.0))[0]
        assert stuck.status == gb.Status.NO_PROGRESS


@pytest.mark.slow
def test_a_huge_budget_ends_at_once_and_so_does_a_restart(float32):
    rng = np.random.default_rng(0)
    x = with_intercept(rng.normal(size=ROWS))
    y = x @ [1, 2] + rng.normal(size=ROWS)
    reference = sm.OLS(y, x).fit()
    for method in (*PAPER, *SCALE_FREE):
        start = np.zeros(2)
        for _ in range(2):
            (result,) = each_method(squared_loss, start, (x, y), [method], 1e15)
            assert result.success and result.history.iterations.sum() < 300
            assert errors_off(result, reference) < (2 if method == gb.GDBLS() else 0.01)
            start = result.theta


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_collinear_columns_are_flagged_and_unequal_scales_are_not(x64):
    column, other, noise = np.random.default_rng(0).normal(size=(3, ROWS))
    y = column + other + noise * (1 + np.abs(column))
    with jax.enable_x64(x64):
        collinear = np.column_stack([column, 0.3 * column])
        for result in each_method(squared_loss, np.zeros(2), (collinear, y)):
            assert result.status == gb.Status.NOT_IDENTIFIED
            assert "not identified" in result.message and np.isnan(result.stderr).all()
        x = np.column_stack([column, 1e4 * other])
        reference = sm.OLS(y, x).fit(cov_type="HC0")
        for result in each_method(squared_loss, np.zeros(2), (x, y), SCALE_FREE):
            assert result.success and errors_off(result, reference) < 0.01
            np.testing.assert_allclose(result.stderr, reference.bse, rtol=0.01)
        for result in each_method(squared_loss, np.zeros(2), (x, y), PAPER):
            assert not result.success or errors_off(result, reference) < 1


def test_errors_do_not_shrink_as_rows_are_reused():
    column, noise = np.random.default_rng(0).normal(size=(2, ROWS))
    x, y = with_intercept(column), 1 + column + noise * np.abs(column)
    reference = sm.OLS(y, x).fit(cov_type="HC0")
    for result in each_method(squared_loss, np.zeros(2), (x, y), PAPER[1:] + SCALE_FREE, 1e8):
        assert result.num_samples == ROWS
        np.testing.assert_allclose(result.stderr, reference.bse, rtol=0.01)


def test_padding_never_reaches_the_loss():
    z = np.random.default_rng(0).exponential(size=ROWS)  # not a whole number of chunks
    for result in each_method(log_loss, 1.0, (z, z)):
        # The paper's tolerance may end a run short of the minimum, but its mean is of these rows.
        assert result.success and abs(result.theta - np.log(z).mean()) < result.stderr
        assert abs(result.value - np.mean((result.theta - np.log(z)) ** 2)) < 1e-8


def rare_category(rows=50_000):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), np.arange(rows) < 5])
    return x, rng.poisson(np.exp(x @ [0.5, 0.3, 1.0])).astype(float)


@pytest.mark.slow
def test_sorted_rows_and_a_rare_category():
    x, y = rare_category()
    reference, order = poisson_reference(x, y), np.argsort(y)
    for key, data in enumerate([(x, y), *[(x[order], y[order])] * 6]):
        result = fit(poisson_loss, np.zeros(3), data, key=key)
        assert result.success and errors_off(result, reference) < 0.01
        np.testing.assert_allclose(result.stderr, reference.bse, rtol=0.01)
    # Part of the rows gives wider errors than all do, and the errors must still cover the fit.
    for result in each_method(poisson_loss, np.zeros(3), data, PAPER, budget=3e6):
        is_covered = np.abs(result.theta - reference.params) < 4 * result.stderr
        assert not result.success or is_covered.all()


@pytest.mark.slow
def test_a_nan_row_is_named_even_if_the_run_never_reaches_it():
    x, y = rare_category()
    x[12_345, 1] = np.nan
    arguments, unreached = (poisson_loss, np.zeros(3), (x, y)), gb.SAA(n=100)
    results = each_method(*arguments, [*PAPER, unreached], budget=3e6)
    for result in [*results, fit(*arguments), *each_method(*arguments, [gb.Streaming()])]:
        assert result.status == gb.Status.NONFINITE and "row 12345" in result.message
        assert np.isfinite(result.theta).all()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2**31, 10**15])
def test_exact_accounting_past_int32(float32, budget):
    f, theta0, sampler, _ = gb.problems.poisson()
    cost = gb.Cost(value=1_000_003, grad=999_983)
    method = gb.GDBLS(max_stages=3, exhaust_last=True)
    result = gb.minimize(f, theta0, sampler, budget=budget, method=method, cost=cost)
    n = int(result.num_samples)
    assert 0 <= budget - int(result.spent) < n * cost.value
    for samples, spent in zip(
        result.history.samples, np.diff(result.history.spent, prepend=0), strict=True
    ):
        units, rest = divmod(int(spent), int(samples))
        assert rest == 0
        assert any((units - grads * cost.grad) % cost.value == 0 for grads in range(1, 200))


def test_coefficients_that_one_cluster_determines_have_no_error():
    rng = np.random.default_rng(0)
    groups, y = np.arange(600) % 6, rng.normal(size=600)
    x = np.column_stack([np.eye(6)[groups], 2 + rng.normal(size=600)])
    result = fit(squared_loss, np.zeros(7), (x, y), clusters=groups)
    expected = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    assert np.isnan(result.stderr[:6]).all() and "single row or cluster" in result.message
    np.testing.assert_allclose(result.stderr[6], expected.bse[6], rtol=1e-3)
    np.testing.assert_allclose(np.array(result.confint())[:, 6], expected.conf_int()[6], atol=1e-3)
    np.testing.assert_allclose(result.to_frame()["P>|z|"].iloc[6], expected.pvalues[6], atol=0.01)
    traced = jax.jit(gb.Result.confint)(result)
    np.testing.assert_allclose(traced, result.confint(), rtol=1e-5)
    # With two clusters, one of which is treated, each mean rests on one.
    x[:, :6] = np.column_stack([np.ones(600), groups % 2, rng.normal(size=(600, 4))])
    result = fit(squared_loss, np.zeros(7), (x, y), clusters=groups % 2)
    assert np.isnan(result.stderr).tolist() == [True, True] + [False] * 5


@pytest.mark.slow
def test_rounding_that_is_small_beside_the_errors_is_no_failure(float32):
    table = sm.datasets.star98.load()
    shares = np.asarray(table.endog)[:, 0] / np.asarray(table.endog).sum(axis=1)
    x, y = with_intercept(table.exog).astype(np.float32), 1.0 * (shares > np.median(shares))
    reference = sm.GLM(y, x.astype(float), sm.families.Binomial()).fit(cov_type="HC0", tol=1e-13)
    for seed in range(12):  # each order of the rows rounds as another processor might
        order = np.random.default_rng(seed).permutation(len(y))
        result = fit(logistic_loss, np.zeros(21), (x[order], y[order]))
        assert result.success and errors_off(result, reference) < 0.06


def test_theta_does_not_wander_along_a_flat_direction():
    rng = np.random.default_rng(0)
    u = rng.random(500)
    bumps = np.exp(-(((u[:, None] - np.linspace(0, 1, 12)) / 0.1) ** 2))
    x, y = (
        with_intercept(bumps / bumps.sum(axis=1)[:, None]),
        rng.poisson(np.exp(1 + np.sin(6 * u))),
    )
    result = fit(poisson_loss, np.zeros(13), (x, y))
    assert result.status == gb.Status.NOT_IDENTIFIED and np.abs(result.theta).max() < 5
    np.testing.assert_allclose(x @ result.theta, np.log(poisson_reference(x, y).mu), atol=0.01)


def test_a_location_that_runs_into_the_least_observation_is_named():
    def weibull(theta, z):
        u = (z - theta["location"]) / theta["scale"]
        return u ** theta["shape"] - jnp.log(
            theta["shape"] / theta["scale"] * u ** (theta["shape"] - 1)
        )

    for seed in range(3):
        rows = 5 + 2 * np.random.default_rng(seed).weibull(0.8, 200)
        result = gb.fit(weibull, {"shape": 1.0, "scale": 1.0, "location": 4.0}, rows)
        assert result.status == gb.Status.AT_EDGE and "At the edge: location." in result.message


@pytest.mark.slow
def test_newsvendors_of_very_different_sizes():
    medians, runs = np.array([2, 50, 400, 2000]), 100
    best = medians * np.exp(stats.norm.ppf(2 / 3) / 2)
    found = gb.replicate(
        lambda t, z: jnp.sum(t + 3 * jnp.maximum(z - t, 0)),
        np.ones(4),
        lambda key, n: medians * jnp.exp(gb.samplers.normal(key, (n, 4)) / 2),
        replications=runs,
        budget=1e5,
        method=gb.Streaming(),
        bounds=(0, None),
        covariance=True,
    )
    lower, upper = found.confint()
    coverage = np.mean((lower < best) & (best < upper), axis=0)
    assert np.sum(~found.success) <= 2 and (coverage > 0.9 - 3 * (0.09 / runs) ** 0.5).all()
    assert np.abs(found.theta / best - 1)[found.success].max() < 0.03
