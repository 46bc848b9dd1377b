"""The accelerator's path, run on a CPU, against the CPU's own."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from gdbls_jax._core.backend import on_accelerator
from gdbls_jax._core.count import ZERO
from gdbls_jax._objective.query import Query, Values
from gdbls_jax._objective.terms import Terms
from gdbls_jax._objective.tolerances import ROUNDINGS
from gdbls_jax._samples import tiling, workload
from gdbls_jax._samples.reader import Chunk
from tests.models import poisson_loss
from tests.problems import decisions
from tests.problems.decisions import accelerator_path

KEYS = jax.random.split(jax.random.key(7), 6)
START = np.zeros(3)


def sampler(key, n):
    x = gb.samplers.uniform(key, (n, 3), minval=-1.0)
    return x, jnp.exp(x.sum(axis=1)) * 2 * gb.samplers.uniform(jax.random.fold_in(key, 1), (n,))


def many_rows(count=60_000):
    return jax.tree.map(np.asarray, sampler(KEYS[0], count))


def assert_same_on_both_paths(solve, *inputs):
    with accelerator_path():
        found = solve(*inputs)
    expected = solve(*inputs)
    assert np.all(expected.success) and np.all(found.success)
    np.testing.assert_array_equal(found.spent, expected.spent)
    np.testing.assert_array_equal(found.num_samples, expected.num_samples)
    np.testing.assert_allclose(found.theta, expected.theta, rtol=0, atol=1e-8)
    if expected.covariance is not None:
        np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-6)


@pytest.mark.slow
def test_streaming_in_lockstep():
    """The cache is too small for the samples, so slots are drawn again."""
    options = {"budget": 2e6, "method": gb.Streaming(), "covariance": True, "cache_bytes": 2**20}
    solve = lambda key: gb.minimize(poisson_loss, START, sampler, key=key, **options)  # noqa: E731
    assert_same_on_both_paths(jax.vmap(solve), KEYS)


@pytest.mark.slow
def test_nested_vmaps_run_in_groups_that_fit_in_memory(monkeypatch):
    monkeypatch.setattr(workload.Workload, "most_lanes", 4)

    def solve(key, start):
        return gb.minimize(poisson_loss, start, sampler, budget=1e5, key=key)

    nested = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    assert_same_on_both_paths(nested, KEYS[:5], np.stack([START, START + 1]))


@pytest.mark.slow
def test_fit_with_clusters_bounds_and_a_progress_bar():
    options = {"clusters": np.arange(60_000) % 500, "bounds": (None, 0.9), "progress": True}
    assert_same_on_both_paths(lambda: gb.fit(poisson_loss, START, many_rows(), **options))


@pytest.mark.slow
def test_a_mesh():
    options = {"budget": 3e6, "mesh": jax.make_mesh((3,), ("devices",))}
    assert_same_on_both_paths(lambda: gb.minimize(poisson_loss, START, sampler, **options))


@pytest.mark.slow
def test_decisions_grow_with_the_steps_and_not_with_the_samples():
    """There are about 120 blocks, which the CPU's path reads in 5,000 chunks."""
    options = {"budget": 1e7, "method": gb.Streaming()}
    with accelerator_path():
        result, counts = decisions.count(
            poisson_loss, lambda f: gb.minimize(f, START, sampler, **options)
        )
    assert result.success and np.abs(result.theta - 1).max() < 0.005
    assert counts.decisions <= 2400
    assert result.num_samples <= counts.samples <= 2.75 * result.num_samples


def test_the_values_of_a_long_chunk_add_up_to_within_rounding():
    z = np.random.default_rng(0).normal(0.7, 1, 2**21).astype(np.float32)
    loss, x = types.SimpleNamespace(each=lambda x, z: x[0] * z), np.ones(1, np.float32)
    query = Query(x, ZERO, ZERO, values=Values(x[None], 1))
    sizes = types.SimpleNamespace(is_cheap=False)

    def sums(z, weights):
        with on_accelerator(()):
            return Terms(loss, None, sizes, query, Chunk(z, 0, weights)).first_order()

    at_x, *_, at_other = np.asarray(jax.jit(sums)(z, np.ones_like(z)), float)
    rounding = ROUNDINGS * np.finfo(np.float32).eps * np.abs(z).sum(dtype=float)
    np.testing.assert_allclose([at_x, at_other], z.sum(dtype=float), rtol=0, atol=rounding)


def test_the_path_follows_the_device_that_does_the_work(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu = jax.devices("cpu")[0]
    assert not tiling.is_cpu(None, jnp.zeros(1))
    assert tiling.is_cpu(None, jax.device_put(np.zeros(1), cpu))
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert tiling.is_cpu(None)
    cards = types.SimpleNamespace(devices=np.array([types.SimpleNamespace(platform="gpu")]))
    with jax.default_device(cpu):
        assert not tiling.is_cpu(cards)


@given(st.integers(10, 50), st.integers(2, 14), st.integers(1, 10**5), st.integers(1, 20))
def test_sizes_fit_in_memory_at_any_budget(log_budget, log_width, lanes, copies):
    width, samples = 2**log_width, 2**log_budget
    sizes = samples, samples // 8, samples, 256, copies * width, width, 2 * width, 5 * width
    work = workload.Workload(*sizes, cache_bytes=2**30)
    work = dataclasses.replace(work, lanes=min(lanes, work.most_lanes))
    assert all(work.slot_size % size == 0 for size in (work.block, *work.chunks))
    cache = work.slots * work.slot_size * work.kept_bytes
    busy = max(work.slot_size * work.drawing_bytes, work.chunks[-1] * work.gradient_bytes)
    assert work.lanes * (cache + busy) <= 2e9
