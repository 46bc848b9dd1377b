"""`evaluate` and its `Estimate`, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gdbls_jax as gb
from gdbls_jax._core.backend import on_host
from gdbls_jax._objective.query import GROUPS, Means

ROWS = np.random.default_rng(0).normal(size=(5001, 2)) @ [[1, 0.5], [0, 2]]


def parts(theta, z):
    return {"is_over": z[0] > theta, "shifted": z + theta}


def normals(key, n):
    return jax.random.normal(key, (n,))


def test_data_gives_the_sample_mean_and_students_interval():
    found = gb.evaluate(parts, 0.5, ROWS)
    columns = np.column_stack([ROWS[:, 0] > 0.5, ROWS + 0.5])
    np.testing.assert_allclose(found.value["shifted"], columns.mean(axis=0)[1:])
    np.testing.assert_allclose(found.covariance, np.cov(columns.T) / len(ROWS))
    expected = stats.ttest_1samp(columns[:, 0], 0).confidence_interval(0.9)
    assert [end["is_over"] for end in found.confint(0.9)] == pytest.approx(list(expected))
    assert "shifted[1]" in found.summary() and "F(3, 5,000)" in found.summary()
    traced = jax.jit(jax.vmap(lambda theta: gb.evaluate(parts, theta, ROWS)))(jnp.array([0, 0.5]))
    np.testing.assert_allclose(traced.stderr["shifted"][1], found.stderr["shifted"])
    assert traced.confint()[0]["shifted"].shape == (2, 2)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=40), st.data())
def test_joined_means_are_those_of_all_the_samples(values, data):
    def means(part):
        counts, by_group = np.zeros(GROUPS), np.zeros((GROUPS, 1))
        counts[0], by_group[0] = len(part), np.mean(part)
        return Means(counts, by_group, np.array([len(part) * np.var(part)]))

    cut = data.draw(st.integers(1, len(values) - 1))
    with on_host():
        joined = means(values[:cut]).joined(means(values[cut:]))
        assert joined.mean == pytest.approx([np.mean(values)], abs=1e-9)
        assert joined.covariance(1) == pytest.approx([stats.sem(values) ** 2], abs=1e-9)


def test_a_large_mean_does_not_swamp_a_small_spread_in_float32(float32):
    def evaluate(key):
        return gb.evaluate(lambda theta, z: theta + z, 1e3, normals, samples=4e6, key=key)

    for found in (evaluate(1), jax.jit(evaluate)(1)):
        assert found.stderr == pytest.approx(1 / 2000, rel=0.02)
        assert abs(found.value - 1e3) < 4 / 2000


def test_sobol_points_take_their_errors_from_the_scrambles():
    def evaluate(key):
        return gb.evaluate(lambda a, u: jnp.exp(a * u[0]), 1.0, gb.Sobol(1), samples=1024, key=key)

    found = jax.vmap(evaluate)(jnp.arange(400))
    lower, upper = found.confint()
    assert np.mean((lower < np.e - 1) & (np.e - 1 < upper)) > 0.95 - 3 * (0.0475 / 400) ** 0.5
    assert np.std(found.value) == pytest.approx(float(found.stderr.mean()), rel=0.15)
    assert found.stderr.mean() < 0.001


def test_its_draws_are_not_those_of_a_solve_with_the_same_key():
    first_block = normals(jax.random.fold_in(jax.random.key(0), 0), 32)
    found = gb.evaluate(lambda _, z: jnp.isin(z, first_block), 0.0, normals, samples=32)
    assert found.value == 0 == found.stderr


def test_a_long_value_has_errors_but_no_matrix():
    found = gb.evaluate(lambda a, z: a * z[0], np.arange(2001.0), ROWS[:50])
    assert found.covariance is None and "..." in found.summary()
    np.testing.assert_allclose(found.stderr, np.arange(2001) * stats.sem(ROWS[:50, 0]))


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="needs samples="):
        gb.evaluate(parts, 0.0, normals)
    with pytest.raises(ValueError, match="over the 5,001"):
        gb.evaluate(parts, 0.0, ROWS, samples=6000)
    with pytest.raises(ValueError, match="at least 16"):
        gb.evaluate(parts, 0.0, gb.Sobol(2), samples=8)
    with pytest.raises(TypeError, match="real arrays"):
        gb.evaluate(lambda theta, z: None, 0.0, ROWS)
    with pytest.warns(gb.ConvergenceWarning, match="NaN"):
        gb.evaluate(lambda theta, z: jnp.log(z[0]), 0.0, ROWS)
    with pytest.warns(gb.ConvergenceWarning, match="out of range"):
        gb.evaluate(lambda theta, k: theta[k], np.ones(2), np.arange(3))
