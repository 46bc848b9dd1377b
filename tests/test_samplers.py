"""The samplers against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from gdbls_jax import problems, samplers
from gdbls_jax.samplers import _poisson, _uniform

DRAWS, LEVEL = 100_000, 1e-4
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
draw_poisson = jax.jit(samplers.poisson, static_argnums=(2, 3))


def fits_poisson(counts, rate):
    reference = stats.poisson(rate)
    edges = np.unique(reference.ppf([1e-3, *np.linspace(0.02, 0.98, 25), 1 - 1e-3]))
    expected = np.diff(reference.cdf(edges), prepend=0, append=1) * len(counts)
    observed = np.bincount(np.searchsorted(edges, np.asarray(counts)), minlength=len(expected))
    return stats.chisquare(observed, expected).pvalue > LEVEL


def test_the_cipher_is_threefry():
    key, counters = np.array([123, 2**32 - 5], np.uint32), jnp.arange(8, dtype=jnp.uint32)
    ours = jnp.concatenate(_uniform.threefry(jnp.asarray(key), counters[:4], counters[4:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


def test_the_vectorised_functions_are_accurate():
    x = np.linspace(-0.5, 0.5, 1001)
    np.testing.assert_allclose(_uniform.sin_pi(jnp.asarray(x)), np.sin(np.pi * x), atol=1e-15)
    u = np.logspace(-16, 3, 1001)
    np.testing.assert_allclose(_uniform.log(jnp.asarray(u)), np.log(u), rtol=1e-15, atol=1e-15)
    k = jnp.arange(60.0)
    masses = _poisson._mass(k, jnp.full(60, 17.5), k - 17.5)
    np.testing.assert_allclose(masses, stats.poisson(17.5).pmf(k), rtol=1e-12)


@both_precisions
def test_poisson(dtype):
    for seed, rate in enumerate([0.01, 1, 9.99, 10, 10.01, 37.5, 1e3, 1e6]):
        assert fits_poisson(draw_poisson(jax.random.key(seed), float(rate), DRAWS, dtype), rate)
    for rate in (1, 10):
        assert fits_poisson(
            jax.jit(lambda k, r=rate: samplers.poisson(k, r, DRAWS, dtype))(jax.random.key(9)), rate
        )


@both_precisions
def test_poisson_keeps_mixed_and_bad_rates_apart(dtype):
    rates = np.tile([0, 2, 50, 1e4, np.inf, np.nan, -1, 3], DRAWS // 8)
    counts = np.reshape(draw_poisson(jax.random.key(0), rates, DRAWS, dtype), (-1, 8)).T
    assert (counts[0] == 0).all() and np.isnan(counts[4:7]).all()
    assert all(fits_poisson(counts[i], rates[i]) for i in (1, 2, 3, 7))
    assert abs(np.corrcoef(counts[2], counts[3])[0, 1]) < 4 / np.sqrt(DRAWS / 8)


@both_precisions
def test_continuous_samplers(dtype):
    key = jax.random.PRNGKey(1)
    uniform = jax.jit(lambda: samplers.uniform(key, DRAWS, dtype, -1, 3))()
    assert uniform.dtype == dtype and stats.kstest(uniform, stats.uniform(-1, 4).cdf).pvalue > LEVEL
    normal = np.asarray(jax.jit(lambda: samplers.normal(key, (2, DRAWS), dtype))())
    assert stats.kstest(normal.ravel(), stats.norm.cdf).pvalue > LEVEL
    assert stats.kstest(np.sum(normal**2, axis=0), stats.chi2(2).cdf).pvalue > LEVEL
    draw_t = jax.jit(lambda df: samplers.t(key, df, DRAWS, dtype))
    for df in (0.7, 1.501, 30.0, np.inf):
        assert stats.kstest(draw_t(df), stats.t(df).cdf).pvalue > LEVEL
    assert np.isnan(draw_t(-1.0)).all()


@pytest.mark.parametrize(
    "problem",
    [
        problems.poisson(),
        problems.poisson_regression(5),
        problems.heavy_tailed(5),
        problems.logistic_regression(5),
    ],
)
def test_the_mean_gradient_vanishes_at_theta_star(problem):
    @jax.jit
    def gradients(key):
        return jax.vmap(jax.grad(problem.f), (None, 0))(
            problem.theta_star, problem.sampler(key, DRAWS)
        )

    grads = np.asarray(gradients(jax.random.key(0)))
    assert (np.abs(grads.mean(axis=0)) < 4 * grads.std(axis=0) / np.sqrt(DRAWS)).all()


def test_an_eager_draw_equals_a_traced_one_and_compiles_once(compilations):
    def draw(key):
        return samplers.normal(key, 7), samplers.uniform(key, (7, 3))

    draw(jax.random.key(0))
    compilations.clear()
    drawn = draw(jax.random.key(1))
    assert not compilations
    for eager, traced in zip(drawn, jax.jit(draw)(jax.random.key(1)), strict=True):
        np.testing.assert_allclose(eager, traced, rtol=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3, loc=0.1),
        stats.binom(20, 0.3, -2.5),
        stats.zipf(5),
        stats.rv_discrete(values=([0, 0.25, 0.5, 2.5], [0.1, 0.2, 0.3, 0.4])),
        stats.rv_discrete(values=([0, 0.25, 0.5, 2.5], [0.1, 0.2, 0.3, 0.4]))(loc=1),
    ],
)
def test_discrete_quantiles_that_are_not_whole_numbers(law):
    u = np.linspace(0.003, 0.997, 54)
    np.testing.assert_allclose(samplers.quantile(u, law), law.ppf(u))


def test_a_table_is_made_once_and_a_heavy_tail_is_refused(monkeypatch):
    first = samplers.quantile(0.3, stats.gamma(2.25))
    monkeypatch.setattr(type(stats.gamma), "_ppf", None)
    assert samplers.quantile(0.3, stats.gamma(2.25)) == first
    with pytest.raises(ValueError, match="spreads over more than"):
        samplers.quantile(0.3, stats.zipf(2))
