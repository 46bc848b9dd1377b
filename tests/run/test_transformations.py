"""jit, vmap and replicate against single runs; and what compiles again."""

import functools
import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gdbls_jax as gb
from gdbls_jax._samples import tiling
from tests.methods import transcription
from tests.models import assert_same_run, may_be_flagged, poisson_loss, poisson_rows, run

EXAMPLE = gb.problems.poisson()[:3]
KEYS = jax.random.split(jax.random.key(7), 4)


def ridge(theta, z, penalty):
    return poisson_loss(theta, z) + penalty * theta @ theta


@pytest.fixture(params=["cpu", "accelerator"])
def platform(request, monkeypatch):
    """The accelerator's path, with wide chunks and a batched loop, runs on a CPU too."""
    if request.param == "accelerator":
        monkeypatch.setattr(tiling, "is_cpu", lambda *_: False)


@pytest.mark.slow
@may_be_flagged
def test_vmap_over_everything_at_once_and_a_failing_lane(platform):
    x, y = (np.stack(leaves) for leaves in zip(*map(poisson_rows, range(4)), strict=True))
    x[2, :50, 1] = np.nan
    starts, penalties = np.linspace(-1, 1, 12).reshape(4, 3), np.linspace(0, 1, 4)

    def lane(key, start, data, penalty, extra):
        def f(theta, z, penalty):
            return ridge(theta, z, penalty + extra)

        return gb.minimize(f, start, data, budget=2e5, key=key, args=(penalty,))

    runs = jax.jit(jax.vmap(lane))(KEYS, starts, (x, y), penalties, penalties)
    assert runs.success.tolist() == [True, True, False, True]
    assert "row 0" in runs.message[2] and np.isfinite(runs.theta).all()
    for i, key in enumerate(KEYS):
        options = {"budget": 2e5, "key": key, "args": (2 * penalties[i],)}
        assert_same_run(run(runs, i), gb.minimize(ridge, starts[i], (x[i], y[i]), **options))


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.Streaming()])
def test_the_solve_lowers_for_cuda_without_callbacks(method, monkeypatch):
    monkeypatch.setattr(tiling, "is_cpu", lambda *_: False)
    problem = gb.problems.poisson_regression()[:3]

    def solve(key):
        return gb.minimize(*problem, budget=1e8, key=key, method=method, covariance=True).stderr

    text = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(KEYS).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert "stablehlo.while" in text and not any("callback" in target for target in targets)
    products = [
        line for line in text.splitlines() if "dot_general" in line and "= stablehlo" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_run_i_of_replicate_is_the_single_run_with_key_i():
    runs = gb.replicate(*EXAMPLE, replications=4, budget=1e6, key=7)
    assert runs.theta.shape == runs.spent.shape == (4,) and len(set(runs.theta.tolist())) == 4
    for i, key in enumerate(KEYS):
        assert_same_run(run(runs, i), gb.minimize(*EXAMPLE, budget=1e6, key=key), atol=0)


def test_drawn_vectors_follow_the_transcription_on_the_documented_blocks():
    def sampler(key, n):
        x = gb.samplers.uniform(key, (n, 3), minval=-1.0)
        return x, gb.samplers.poisson(jax.random.fold_in(key, 1), jnp.exp(x.sum(axis=1)))

    draw = jax.jit(lambda k: sampler(jax.random.fold_in(KEYS[0], k), 128))
    x, y = (np.concatenate(leaves) for leaves in zip(*map(draw, range(400)), strict=True))
    result = gb.minimize(
        poisson_loss, np.zeros(3), sampler, budget=9e4, key=KEYS[0], covariance=True
    )
    theta, spent, *_ = transcription.algorithm_4((x, y), np.zeros(3), 90_000, gb.GDBLS())
    np.testing.assert_allclose(result.theta, theta, rtol=0, atol=1e-9)
    assert result.spent == spent

    n = int(result.num_samples)
    rates = np.exp(x[:n] @ theta)
    influences = np.linalg.solve(x[:n].T * rates @ x[:n] / n, x[:n].T * (rates - y[:n]))
    step = influences.mean(axis=1)
    expected = np.cov(influences, bias=True) / n + np.outer(step, step)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-8)


def test_keys_of_either_style_and_seeds_agree():
    keys = (5, np.int64(5), jax.random.key(5), jax.random.PRNGKey(5))
    assert len({float(gb.minimize(*EXAMPLE, budget=1e6, key=key).theta) for key in keys}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("cache_bytes", [0, 100_000])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**31 - 1))
def test_the_cache_changes_no_result(cache_bytes, seed):
    small = gb.minimize(*EXAMPLE, budget=1e6, key=seed, cache_bytes=cache_bytes)
    assert_same_run(small, gb.minimize(*EXAMPLE, budget=1e6, key=seed), atol=0)


def test_new_keys_data_starts_and_args_compile_nothing(compilations):
    def solve(seed):
        options = {"budget": 2e5, "key": seed, "args": (0.1 * seed,)}
        return gb.minimize(ridge, np.full(3, seed / 9), poisson_rows(seed), **options)

    solve(0)
    compilations.clear()
    assert len({float(solve(seed).value) for seed in range(1, 6)}) == 5
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.slow
@may_be_flagged
def test_each_block_is_drawn_once_and_small_budgets_do_little_real_work():
    drawn, evaluated = [], []

    @functools.partial(jax.jit, static_argnums=1)
    def sampler(key, n):
        jax.debug.callback(
            lambda words: drawn.append(tuple(words.tolist())), jax.random.key_data(key)
        )
        return EXAMPLE[2](key, n)

    @jax.jit
    def f(theta, z):
        jax.debug.callback(lambda _: evaluated.append(1), z[0])
        return EXAMPLE[0](theta, z)

    for key in range(8):
        drawn.clear()
        evaluated.clear()
        gb.minimize(f, 1.0, sampler, budget=1000, key=key)
        jax.effects_barrier()
        assert len(drawn) == len(set(drawn)) == 4
        assert 100 < len(evaluated) <= 3000


def test_memory_does_not_grow_with_the_budget():
    def largest_array(budget, **options):
        jaxpr = jax.make_jaxpr(lambda key: gb.minimize(*EXAMPLE, budget=budget, key=key, **options))
        pending, sizes = [jaxpr(KEYS[0]).jaxpr], []
        while pending:
            for equation in pending.pop().eqns:
                sizes += [variable.aval.size for variable in equation.outvars]
                pending += jax.extend.core.jaxprs_in_params(equation.params)
        return max(sizes)

    assert largest_array(1e4) < 10_000
    assert largest_array(1e12, cache_bytes=2**20) <= 2**16
    assert largest_array(1e12, method=gb.Streaming()) < 2**19


@pytest.mark.parametrize("method", [gb.GDBLS(descent="adaptive"), gb.Streaming()])
def test_it_traces_under_strict_promotion(method):
    def solve(theta0):
        f, _, sampler, _ = gb.problems.poisson_regression(3)
        options = {"method": method, "covariance": True, "bounds": (-5, 5), "budget": 1e6}
        return gb.minimize(lambda t, z: f(t, z) + jnp.abs(t[0]), theta0, sampler, **options).theta

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(solve, jnp.ones(3)).dtype == np.float64
