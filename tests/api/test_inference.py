"""`Result.delta`, `covariance="hessian"`, `lags=` and `per_row=False`, against plain NumPy."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import gdbls_jax as gb
from gdbls_jax._restated.sandwich import _long_run_sum
from tests.problems import series

X, Y = map(np.float64, series.autocorrelated(jax.random.key(0), 5000))
BEST = np.linalg.lstsq(X, Y)[0]
SCORES = X * (Y - X @ BEST)[:, None]


def squares(beta, row):
    return (row[1] - row[0] @ beta) ** 2 / 2


def bartlett(scores, lags):
    products = [scores[k:].T @ scores[: len(scores) - k] for k in range(lags + 1)]
    return products[0] + sum((1 - k / (lags + 1)) * (p + p.T) for k, p in enumerate(products) if k)


def newey_west(lags):
    inverse = np.linalg.inv(X.T @ X)
    return inverse @ bartlett(SCORES, lags) @ inverse


def assert_close(found, expected, rtol=5e-3):
    roots = np.diag(expected) ** 0.5
    np.testing.assert_allclose(
        found / roots / roots[:, None], expected / roots / roots[:, None], atol=rtol
    )


@functools.cache
def plain():
    return gb.fit(squares, pd.Series(0.0, ["level", "slope"]), (X, Y))


@given(st.integers(1, 30), st.integers(0, 29), st.sampled_from([3, 16]))
def test_moving_sums_are_bartletts_kernel_whatever_the_chunks(rows, lags, size):
    scores, lags = SCORES[:rows], lags % rows
    with jax.disable_jit():
        found = _long_run_sum(lambda k: scores[np.asarray(k)], rows, lags, size, BEST)
    np.testing.assert_allclose(found, bartlett(scores, lags), rtol=1e-9, atol=1e-9)


def test_newey_west_takes_the_rows_in_order():
    result = gb.fit(squares, np.zeros(2), (X, Y), lags=12)
    assert_close(result.covariance, newey_west(12))
    assert "Newey-West covariance with 12 lags" in pickle.loads(pickle.dumps(result)).summary()
    assert "sandwich covariance" in plain().summary()


def test_classical_errors_count_the_frequencies():
    counts = np.arange(len(X)) % 3
    result = gb.fit(squares, np.zeros(2), (X, Y), covariance="hessian", frequencies=counts)
    assert_close(result.covariance, np.linalg.inv(X.T * counts @ X))
    assert "classical" in result.summary()


def test_a_garch_has_the_sandwich_of_its_rows():
    returns = series.garch_returns(700)
    options = {"args": (1.0,), "bounds": series.GARCH_BOUNDS, "per_row": False}
    result = gb.fit(series.garch, series.GARCH_START, returns, **options)
    scores = jax.jit(jax.jacfwd(series.garch))(result.theta, returns, 1.0)
    hessian = jax.jit(jax.hessian(lambda theta: series.garch(theta, returns, 1.0).sum()))
    inverse = np.linalg.inv(hessian(result.theta))
    assert result.success and result.num_samples == 700
    assert (abs(inverse @ scores.sum(axis=0)) < 0.02 * result.stderr).all()
    assert_close(result.covariance, inverse @ scores.T @ scores @ inverse)


@pytest.mark.slow
def test_equal_shares_of_a_total_have_classical_errors_and_no_sandwich():
    def shares(beta, data):
        return jnp.full(len(X), squares(beta, data).mean())

    solve = functools.partial(gb.fit, shares, np.zeros(2), (X, Y), per_row=False)
    assert_close(solve(covariance="hessian").covariance, np.linalg.inv(X.T @ X))
    with pytest.warns(gb.ConvergenceWarning, match="covariance is invalid"):
        assert np.isnan(solve().stderr).all()


@pytest.mark.slow
def test_a_cox_model_has_the_inverse_information_and_names_a_bad_row():
    data = series.cox_data(*series.lifetimes(300, 2))
    solve = functools.partial(gb.fit, series.cox, np.zeros(2), per_row=False, covariance="hessian")
    result, information = solve(data), 0
    for last in data["last"][data["event"] > 0]:
        x = data["x"][: last + 1]
        information += np.cov(x.T, aweights=np.exp(x @ result.theta), ddof=0)
    assert_close(result.covariance, np.linalg.inv(information))
    data["event"][123] = np.nan
    with pytest.warns(gb.ConvergenceWarning, match="is row 123"):
        assert solve(data).status == gb.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("per_row", [True, False])
def test_lags_work_with_outer(per_row):
    def moments(beta, row):
        return row[0] * (row[1] - row[0] @ beta)[..., None]

    result = gb.fit(moments, np.zeros(2), (X, Y), outer=lambda m: m @ m, lags=7, per_row=per_row)
    assert_close(result.covariance, newey_west(7))


@pytest.mark.slow
def test_they_work_under_jit_and_vmap_and_leave_the_derivative():
    def solve(y):
        result = gb.fit(squares, np.zeros(2), (X, y), lags=3, per_row=False)
        return result.theta, result.delta(jnp.sum).stderr

    errors = jax.jit(jax.vmap(solve))(np.stack([Y, 2 * Y]))[1]
    np.testing.assert_allclose(errors, np.array([1, 2]) * newey_west(3).sum() ** 0.5, rtol=1e-3)

    def slope(scale):
        return gb.fit(lambda beta, row: squares(beta / scale, row), BEST, (X, Y), lags=3).theta[1]

    np.testing.assert_allclose(jax.grad(slope)(1.5), BEST[1], rtol=1e-3)


def test_delta_gives_a_ratio_its_error_and_keeps_labels():
    (level, slope), covariance = plain().theta, np.asarray(plain().covariance)
    found = plain().delta(lambda beta: {"root": -beta[0] / beta[1], "slope": beta[1]})
    jacobian = np.array([[-1 / slope, level / slope**2], [0, 1]])
    np.testing.assert_allclose(found.covariance, jacobian @ covariance @ jacobian.T, rtol=1e-9)
    assert "\nroot " in found.summary() and "\nlevel " in plain().delta(jnp.exp).summary()
    assert "level" not in plain().delta(jnp.flip).summary()
    gap = np.array([level - 1, slope - 2])
    p = stats.chi2.sf(gap @ np.linalg.solve(covariance, gap), 2)
    assert f"p = {p:.3g}" in plain().delta(lambda beta: beta - np.array([1, 2])).summary()


def test_delta_works_on_each_run_of_a_batch_and_under_jit():
    runs = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plain())
    runs = dataclasses.replace(runs, theta=runs.theta * np.array([[1], [2]]))
    found = jax.jit(lambda runs: runs.delta(lambda beta: beta[1] ** 2))(runs)
    np.testing.assert_allclose(found.stderr, 2 * runs.theta[:, 1] * runs.stderr[:, 1])


def test_a_function_of_a_held_coordinate_has_no_error_and_clusters_keep_students_t():
    bounds, clusters = ([-np.inf, -np.inf], [0, np.inf]), np.arange(len(X)) % 6
    result = gb.fit(squares, np.zeros(2), (X, Y), bounds=bounds, clusters=clusters)
    found = result.delta(lambda beta: jnp.stack([beta[0] ** 2, beta.sum(), 3 * beta[1]]))
    np.testing.assert_allclose(found.stderr, [np.nan, np.nan, 3 * result.stderr[1]])
    np.testing.assert_allclose(found.confint()[0][2], 3 * result.confint()[0][1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 2, "clusters": Y > 0}, "lags cannot be combined with clusters"),
        ({"lags": 2, "covariance": "hessian"}, 'lags cannot be combined with covariance="hessian"'),
        ({"lags": 5000}, "fewer than the 5,000 rows"),
        ({"lags": -1}, "lags"),
        ({"covariance": "robust"}, 'True, False or "hessian"'),
        ({"covariance": "hessian", "outer": abs}, "cannot be combined with outer"),
        ({"per_row": False, "frequencies": Y**2}, "per_row=False cannot be combined with frequ"),
        ({"per_row": False, "data": (sparse.csr_array(X), Y)}, "with sparse data"),
        ({"per_row": False, "f": lambda *a: squares(*a).sum()}, "one loss for each of the 5,000"),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        gb.fit(**{"f": squares, "theta0": np.zeros(2), "data": (X, Y)} | options)
