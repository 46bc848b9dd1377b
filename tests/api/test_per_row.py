"""`frequencies=` and `clusters=`, against statsmodels."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from tests.models import may_be_flagged, one_of, poisson_loss, poisson_rows, squared_loss

LOSS, KINDS = one_of(squared_loss, poisson_loss)
MODELS = {squared_loss: sm.OLS, poisson_loss: sm.Poisson}
ROWS, START = 3000, np.zeros(3)


def fit(kind, data, **options):
    return gb.fit(LOSS, START, data, args=(KINDS[kind],), **options)


def reference(kind, x, y, clusters=None):
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(clusters)[0]}}
        if clusters is not None
        else {"cov_type": "HC0"}
    )
    return MODELS[kind](y, x).fit(disp=False, **options)


def assert_agrees(result, expected):
    assert result.status == gb.Status.CONVERGED
    assert (np.abs(result.theta - expected.params) < 0.01 * expected.bse).all()
    np.testing.assert_allclose(result.stderr, expected.bse, rtol=1e-3)


def panel(seed, firms=50):
    """Shuffled, with clusters of unequal sizes that share part of x and of the noise."""
    rng = np.random.default_rng(seed)
    firm = rng.choice(firms, ROWS, p=rng.dirichlet(np.full(firms, 20)))
    x = rng.normal(size=(ROWS, 2)) + rng.normal(size=(firms, 2))[firm]
    x = np.column_stack([np.ones(ROWS), x])
    means = np.exp(x @ [1, 0.2, -0.1]) * rng.gamma(10, 0.1, firms)[firm]
    return x, rng.poisson(means).astype(float), firm


@pytest.mark.parametrize("kind", MODELS)
def test_clusters_with_text_labels(kind):
    x, y, firm = panel(0)
    labels = np.array([f"firm {k}" for k in firm])
    result = fit(kind, (x, y), clusters=labels)
    assert_agrees(result, reference(kind, x, y, labels))
    assert "3,000 observations in 50 clusters" in result.summary()
    assert "Caution" not in result.summary()
    assert "Caution" in fit(kind, (x, y), clusters=firm % 8).summary()


def test_labels_of_any_kind():
    x, y, firm = panel(1)
    text, expected = pd.Series(firm).map("f{}".format), reference(squared_loss, x, y, firm)
    mixed = [(k, "a") if k % 3 == 0 else str(k) if k % 3 == 1 else k for k in firm.tolist()]
    days = pd.Series(pd.to_datetime(firm, unit="D"))
    for labels in (text, text.astype("category"), pl.Series(list(text)), mixed, days, firm + 2**60):
        assert_agrees(fit(squared_loss, (x, y), clusters=labels), expected)


@given(st.integers(2, ROWS), st.integers(1, 4))
def test_clusters_of_any_sizes(count, skew):
    x, y = poisson_rows()
    labels = (np.random.default_rng(count).random(ROWS) ** skew * count).astype(int)
    assert_agrees(fit(squared_loss, (x, y), clusters=labels), reference(squared_loss, x, y, labels))


@pytest.mark.slow
def test_clustered_intervals_cover():
    truth, runs = np.array([1, 0.2, -0.1]), 400
    covered, solve = [], jax.jit(lambda data, firm: fit(poisson_loss, data, clusters=firm))
    for x, y, firm in map(panel, range(runs)):
        lower, upper = solve((x, y), firm).confint()
        covered.append((lower < truth) & (truth < upper))
    assert 0.92 < np.mean(covered) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("mean", "kept"), [(1, 1), (300, 0.7), (50, 0.02)])
def test_frequencies_are_repeated_rows(kind, mean, kept):
    (x, y), rng = poisson_rows(), np.random.default_rng(1)
    counts = rng.poisson(mean * rng.exponential(size=ROWS)) * (rng.random(ROWS) < kept)
    expected = reference(kind, np.repeat(x, counts, 0), np.repeat(y, counts))
    x[counts == 0] = np.nan
    result = fit(kind, (x, y), frequencies=counts)
    assert_agrees(result, expected)
    assert f"{counts.sum():,} observations" in result.summary()


@pytest.mark.slow
@may_be_flagged
def test_both_together_under_jit_and_vmap():
    x, y, firm = panel(2)
    counts = np.random.default_rng(0).poisson(2, (4, ROWS)) * (firm > 4)
    labels = np.tile(firm, (4, 1))
    counts[2, 17], labels[3] = -1, 7
    solve = jax.jit(jax.vmap(lambda w, c: fit(poisson_loss, (x, y), frequencies=w, clusters=c)))
    runs = solve(counts, labels)
    for k in range(2):
        repeated = (np.repeat(array, counts[k], 0) for array in (x, y, firm))
        assert_agrees(jax.tree.map(lambda a, k=k: a[k], runs), reference(poisson_loss, *repeated))
    assert not runs.success[2] and "row 17" in runs.message[2]
    assert np.isnan(runs.stderr[3]).all() and "single cluster" in runs.message[3]


@pytest.mark.slow
def test_rows_left_out_by_a_budget_count_as_noise():
    """The frequencies pin the full fit down, so a run's error is all in its choice of rows."""
    x, y = poisson_rows(rows=40_000)
    counts, truth = np.full(len(y), 10**6), np.linalg.lstsq(x, y)[0]
    runs = [fit(squared_loss, (x, y), frequencies=counts, budget=6e4, key=k) for k in range(60)]
    assert all(run.num_samples < len(y) for run in runs)
    assert 0.7 < np.std([(run.theta - truth) / run.stderr for run in runs]) < 1.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frequencies": [1, -2, 1, 1]}, "row 1 is -2"),
        ({"frequencies": [1, 1, None, 1]}, "row 2 is missing"),
        ({"frequencies": pd.Series([1, 1, 1, None], dtype="Int64")}, "row 3 is missing"),
        ({"frequencies": np.zeros(4)}, "all 0"),
        ({"frequencies": np.ones(5)}, r"frequencies .* each of the 4 rows"),
        ({"frequencies": 2}, r"frequencies .* each of the 4 rows"),
        ({"frequencies": pd.Series(1, [3, 2, 1, 0])}, "frequencies .* different orders"),
        ({"clusters": ["a", "b", np.nan, "a"]}, "missing label, first in row 2"),
        ({"clusters": pd.Series(["a", None, "b", "b"], dtype="string")}, "first in row 1"),
        ({"clusters": np.array([1, 1, 2, np.nan])}, "first in row 3"),
        ({"clusters": np.ma.masked_equal([1, 0, 2, 2], 0)}, "first in row 1"),
        ({"clusters": ["a"] * 4}, "single cluster"),
        ({"clusters": [1, 1, 2, 2], "frequencies": [1, 1, 0, 0]}, "single cluster"),
        ({"clusters": [1, 2, 3]}, r"clusters .* each of the 4 rows"),
        ({"clusters": np.ones((4, 2))}, r"clusters .* each of the 4 rows"),
        ({"clusters": pd.Series([1, 1, 2, 2], [3, 2, 1, 0])}, "clusters .* different orders"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, pd.Series([1.0, 2, 3, 5]), **options)
