"""`l1=`, against scikit-learn and against the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor

import gdbls_jax as gb
from tests.models import logistic_loss

ROWS, COLUMNS = 200, 8


def half_square(theta, row):
    return (row[1] - row[0] @ theta["slopes"] - theta["intercept"]) ** 2 / 2


def table(seed, columns=COLUMNS):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, columns)) + 0.7 * rng.normal(size=(ROWS, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return x, 3 + x[:, :4] @ [2, -1, 0.5, -0.2] + rng.normal(size=ROWS)


def lasso(x, y, strength, **options):
    start = {"intercept": 0.0, "slopes": np.zeros(x.shape[1])}
    return gb.fit(half_square, start, (x, y), l1={"intercept": 0, "slopes": strength}, **options)


def assert_matches(found, expected):
    np.testing.assert_array_equal(found == 0, expected == 0)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@given(st.integers(0, 100), st.floats(0.001, 3))
def test_the_lasso_and_its_errors(seed, strength):
    x, y = table(seed)
    result, expected = lasso(x, y, strength), Lasso(strength, tol=1e-12).fit(x, y)
    assert_matches(result.theta["slopes"], expected.coef_)
    residuals, kept = y - expected.predict(x), np.r_[True, expected.coef_ != 0]
    loss = np.mean(residuals**2) / 2 + strength * np.abs(expected.coef_).sum()
    np.testing.assert_allclose(result.value, loss, rtol=1e-8)
    design = np.column_stack([np.ones(ROWS), x])[:, kept]
    scores = design * residuals[:, None]
    steps = np.linalg.solve(design.T @ design, (scores - scores.mean(axis=0)).T)
    covariance = np.asarray(result.covariance)
    np.testing.assert_allclose(covariance[kept][:, kept], steps @ steps.T, atol=1e-6)
    assert np.isnan(covariance[~kept]).all()
    assert result.summary().count("at zero") == np.sum(~kept)
    np.testing.assert_array_equal(result.history.theta["slopes"][-1], result.theta["slopes"])


@pytest.mark.slow
def test_more_columns_than_rows(float32):
    x, y = table(0, 1000)
    for strength in (0.3, 0.05):
        expected = Lasso(strength, tol=1e-12, max_iter=10**5).fit(x, y).coef_
        assert_matches(lasso(x, y, strength, covariance=False).theta["slopes"], expected)


@pytest.mark.slow
def test_logistic_on_sparse_rows_with_frequencies_and_clusters():
    (x, y), rng = table(1, 40), np.random.default_rng(0)
    x, counts = sparse.csr_matrix(x * (np.abs(x) > 1)), rng.poisson(2, ROWS)
    exact = {"solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    model = LogisticRegression(C=100 / counts.sum(), l1_ratio=1, fit_intercept=False, **exact)
    expected = model.fit(x, y > 3, sample_weight=counts).coef_[0]
    options = {"l1": 0.01, "frequencies": counts, "clusters": np.arange(ROWS) // 4}
    result = gb.fit(logistic_loss, np.zeros(40), (x, y > 3), **options)
    assert_matches(result.theta, expected)
    np.testing.assert_array_equal(np.isnan(result.stderr), expected == 0)


@pytest.mark.slow
def test_with_bounds():
    x, y = table(2)
    lower, upper = np.r_[-9, -0.3, -1, 0.1, 0, -1, -1, -2], np.r_[1, 2, 2, 2, 2, 2, 2, -0.2]
    bounds = tuple({"intercept": None, "slopes": side} for side in (lower, upper))
    theta = lasso(x, y, 0.1, bounds=bounds).theta
    slopes = np.asarray(theta["slopes"])
    ahead = slopes + x.T @ (y - x @ slopes - theta["intercept"]) / ROWS
    shrunk = np.sign(ahead) * np.maximum(np.abs(ahead) - 0.1, 0)
    assert_matches(slopes, np.clip(shrunk, lower, upper))
    assert (slopes == 0).any() and (slopes == lower).any() and (slopes == upper).any()


@pytest.mark.slow
def test_with_kinks():
    x, y = table(3)
    expected = QuantileRegressor(alpha=0.05, fit_intercept=False).fit(x, y - 3).coef_
    result = gb.fit(
        lambda t, z: jnp.abs(z[1] - z[0] @ t) / 2,
        np.zeros(COLUMNS),
        (x, y - 3),
        l1=0.05,
        covariance=False,
    )
    least = np.mean(np.abs(y - 3 - x @ expected)) / 2 + 0.05 * np.abs(expected).sum()
    np.testing.assert_allclose(result.value, least, rtol=1e-5)
    np.testing.assert_array_equal(result.theta == 0, expected == 0)


@pytest.mark.slow
def test_derivatives_along_a_path():
    (x, y), strengths = table(4), np.array([0.02, 0.4, -1])

    def total(strength):
        result = lasso(x, y, strength)
        return result.theta["slopes"].sum(), result.success

    slopes, successes = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(strengths)
    for strength, slope in zip(strengths[:2], slopes[:2], strict=True):
        signs = np.sign(Lasso(strength, tol=1e-12).fit(x, y).coef_)
        kept = x[:, signs != 0]
        expected = -np.linalg.solve(kept.T @ kept / ROWS, signs[signs != 0]).sum()
        np.testing.assert_allclose(slope, expected, rtol=1e-6)
    assert successes.tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"l1": 0.2}, {"bounds": (0, None)}], ids=str)
def test_a_wide_stream_finds_the_zeros(option, float32):
    d, budget = 100, 2e4
    slopes = np.r_[2, 1, np.full(d - 2, -0.1)]
    best = np.maximum(slopes - option.get("l1", 0), 0)

    def sampler(key, n):
        z = gb.samplers.normal(key, (n, d + 1))
        return z[:, 1:], z[:, 1:] @ slopes + z[:, 0]

    options = {"budget": budget, "method": gb.Streaming(), "replications": 10, **option}
    runs = gb.replicate(lambda t, z: (z[1] - z[0] @ t) ** 2 / 2, np.zeros(d), sampler, **options)
    limit = np.sqrt(2 * (1 + np.sum((slopes - best) ** 2)) / budget)
    assert np.sqrt(np.mean(np.sum((runs.theta - best) ** 2, axis=1))) < 2.5 * limit
    assert np.mean(runs.theta[:, 2:] == 0) > 0.99


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"l1": [0.1, -1]}, r"l1 must be finite and not negative, but theta\[1\] is -1"),
        ({"l1": np.nan}, "l1 must be finite"),
        ({"l1": np.ones(3)}, "l1 must be a scalar or a pytree like theta0"),
        ({"l1": 0.1, "method": gb.GDBLS()}, "l1 needs method=gb.Streaming"),
    ],
)
def test_bad_input(options, cause):
    options = {"method": gb.QuasiNewton(), "budget": 1e4, **options}
    with pytest.raises(ValueError, match=cause):
        gb.minimize(lambda t, z: jnp.sum((t - z) ** 2), np.zeros(2), np.ones(5), **options)
