"""Sobol points against SciPy's, their strata, and solves on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import ndtri
from scipy import stats

import gdbls_jax as gb
from gdbls_jax import __main__
from gdbls_jax._samples import sobol, tiling
from tests.models import run

points = jax.jit(sobol.block_of_points, static_argnums=(2, 3))


@pytest.mark.filterwarnings("ignore:The balance properties")
@pytest.mark.parametrize(("dim", "first"), [(1, 0), (40, 0), (1200, 2**16 - 64), (12, 2**22 - 64)])
def test_unscrambled_they_are_scipys(dim, first):
    engine = stats.qmc.Sobol(dim, scramble=False, bits=32)
    expected = engine.random(64)
    if first:
        expected = engine.fast_forward(first - 64).random(64)
    words = sobol._reversed(sobol.reversed_points(jnp.uint32(first), 64, dim))
    np.testing.assert_array_equal(words.T / 2**32, expected)


@given(st.integers(0, 2**31), st.integers(0, 2**24 - 1), st.integers(0, 8))
def test_each_scrambled_sequence_keeps_its_strata(seed, block, bits):
    u = np.asarray(points(jax.random.key(seed), block, 4096, 5)).reshape(5, 256, 16)
    assert (np.sort(np.floor(256 * u), axis=1) == np.arange(256)[:, None]).all()
    boxes = np.floor(u[0] * 2**bits) * 2 ** (8 - bits) + np.floor(u[1] * 2 ** (8 - bits))
    assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).all()


def test_they_are_uniform_and_do_not_depend_on_the_block():
    key = jax.random.key(0)
    small = np.hstack([points(key, block, 8, 300) for block in range(32, 40)])
    np.testing.assert_array_equal(small, points(key, 4, 64, 300))
    assert stats.kstest(small[:, :16].ravel(), "uniform").pvalue > 0.001


def test_no_coordinate_is_0_or_1(float32, monkeypatch):
    monkeypatch.setattr(sobol, "_scrambled", lambda bits, seed, _: 0 * (bits + seed) - (seed & 1))
    u = sobol.block_of_points(jax.random.key(0), jnp.int32(0), 16, 2)
    assert (u.min(), u.max()) == (2.0**-24, 1 - 2.0**-24) and np.isfinite(ndtri(u)).all()


def test_limits_and_bad_input_are_named():
    f = lambda theta, u: (theta - u[0]) ** 2  # noqa: E731
    with pytest.raises(ValueError, match="21,201"):
        gb.Sobol(30_000)
    with pytest.raises(TypeError, match="transform must be a function"):
        gb.Sobol(2, "normal")
    with pytest.raises(ValueError, match="limit of 68,719,476,736"):
        gb.minimize(f, 0.0, gb.Sobol(1), budget=1e12)
    with pytest.raises(ValueError, match="returned None"):
        gb.minimize(f, 0.0, gb.Sobol(1, lambda u: None), budget=1e4)
    with pytest.raises(TypeError, match=r"use gb\.minimize"):
        gb.fit(f, 0.0, gb.Sobol(1))


def test_the_errors_are_the_scatter_between_scrambles():
    method = gb.SAA(n=1024)
    f = lambda theta, u: jnp.sum((theta - u**2) ** 2) / 4  # noqa: E731
    result = gb.minimize(f, np.zeros(2), gb.Sobol(2), budget=2e5, method=method, covariance=True)
    means = (np.asarray(points(jax.random.key(0), 0, 1024, 2)) ** 2).reshape(2, 64, 16).mean(axis=1)
    np.testing.assert_allclose(result.theta, means.mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(result.covariance, np.cov(means) / 16, rtol=1e-4)
    margin = stats.t(15).ppf(0.975) * result.stderr
    np.testing.assert_allclose(result.confint()[1], result.theta + margin)
    assert "16 scrambles" in result.summary()


@pytest.mark.slow
def test_a_stream_beats_the_limit_and_covers(float32):
    problem, options = gb.problems.poisson(), {"budget": 1e9, "method": gb.Streaming()}
    runs = gb.replicate(*problem[:2], problem.sobol, replications=100, precision=2e-4, **options)
    lower, upper = runs.confint()
    assert runs.success.all() and np.sum((lower <= 0) & (upper >= 0)) >= 95 - 3 * 2.2
    draws_needed = 0.5 / 2e-4**2  # H = S = 2
    assert runs.spent.max() < draws_needed / 20


@pytest.mark.slow
@pytest.mark.parametrize("place", ["mesh", "accelerator"])
def test_they_are_the_same_everywhere_and_have_derivatives(place, monkeypatch):
    def solve(key, shift, **options):
        f = lambda theta, z: (theta - z[0] - shift) ** 2 / 2  # noqa: E731
        options |= {"budget": 1e5, "key": key, "bounds": (0, 9), "covariance": True}
        return gb.minimize(f, 0.0, gb.Sobol(1, jnp.exp), **options)

    expected = solve(1, 1.0)
    if place == "mesh":
        mesh = jax.make_mesh((3,), ("cores",))
        value = lambda shift: (lambda r: (r.theta, r))(solve(1, shift, mesh=mesh))  # noqa: E731
        with jax.set_mesh(mesh):
            slope, found = jax.jit(jax.grad(value, has_aux=True))(1.0)
        assert slope == pytest.approx(1)
    else:
        monkeypatch.setattr(tiling, "is_cpu", lambda *_: False)
        found = run(jax.vmap(solve, (0, None))(jnp.arange(2), 1.0), 1)
    assert found.theta == pytest.approx(float(expected.theta), abs=1e-12)
    assert found.stderr == pytest.approx(float(expected.stderr))


@pytest.mark.parametrize("name", sorted(__main__._PROBLEMS))
def test_a_problems_transform_has_its_samplers_distribution(name):
    problem, n = __main__._PROBLEMS[name](), 4096
    source = problem.sobol
    u = np.random.default_rng(0).uniform(size=(n, source.dim))
    both = (
        jax.jit(jax.vmap(source.transform))(u),
        jax.jit(problem.sampler, static_argnums=1)(jax.random.key(0), n),
    )
    ours, theirs = (np.column_stack(jax.tree.leaves(samples)) for samples in both)
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4
    assert (
        np.abs(
            np.corrcoef(stats.rankdata(ours, axis=0).T)
            - np.corrcoef(stats.rankdata(theirs, axis=0).T)
        ).max()
        < 5 * (2 / n) ** 0.5
    )


def test_the_command_line_takes_the_problems_points(monkeypatch):
    def refuse(f, theta0, source, **options):
        raise InterruptedError(source)

    monkeypatch.setattr(gb, "minimize", refuse)
    with pytest.raises(InterruptedError, match=r"Sobol\(dim=2"):
        __main__.main(["--sobol"])


@pytest.mark.parametrize("rate", [0, 1, 9.5, 10.5, 30, 1e4])
def test_poisson_quantiles(rate):
    u = (np.arange(10**6) + 0.5) / 10**6
    for lam in (rate, np.array(rate, float)):
        counts = np.asarray(gb.samplers.poisson_quantile(u, lam))
        values = np.unique(counts)
        reached = np.searchsorted(counts, values, "right") / len(u)
        assert np.abs(reached - stats.poisson(rate).cdf(values)).max() < (
            2e-5 if rate > 10 else 1e-6
        )
    assert np.isnan(gb.samplers.poisson_quantile(0.5, -1.0 - rate))


@pytest.mark.parametrize(
    "distribution", [stats.t(1.5), stats.gamma(0.7, scale=3), stats.nbinom(3, 0.1)]
)
def test_quantiles_of_scipys_distributions(distribution):
    u = np.append(np.random.default_rng(0).uniform(size=1000), [2.0**-33, 1 - 2.0**-33])
    found = jax.jit(lambda u: gb.samplers.quantile(u, distribution))(u)
    np.testing.assert_allclose(found, distribution.ppf(u), rtol=5e-6, atol=1e-6)
    with pytest.raises(TypeError, match=r"stats\.gamma\(2\)"):
        gb.samplers.quantile(0.5, "gamma")
