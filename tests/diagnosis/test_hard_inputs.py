"""Kinds of input that trip optimisers. Wrong with `success` true is the worst outcome."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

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
        assert result.success and result.theta == pytest.approx(np.log(z).mean(), abs=1e-8)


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
