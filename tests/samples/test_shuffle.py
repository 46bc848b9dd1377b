"""The permutation of the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gdbls_jax._core.backend import on_host
from gdbls_jax._samples import shuffle

permute = jax.jit(jax.vmap(shuffle.permute, (0, None, None)), static_argnums=2)


def permutations(count, rows):
    keys = jax.vmap(shuffle.round_keys)(jax.random.split(jax.random.key(0), count))
    return np.asarray(permute(keys, jnp.arange(rows), rows))


@pytest.mark.parametrize("rows", [1, 2, 37, 1024, 1025])
def test_the_shuffle_is_a_permutation(rows):
    assert (np.sort(permutations(20, rows)) == np.arange(rows)).all()


def test_a_shuffled_prefix_varies_as_a_random_sample_does():
    rows, prefix, count = 1000, 100, 2000
    means = permutations(count, rows)[:, :prefix].mean(axis=1)
    error = np.sqrt(np.arange(rows).var() / prefix * (rows - prefix) / (rows - 1))
    assert stats.kstest(means, stats.norm((rows - 1) / 2, error).cdf).pvalue > 1e-4


@given(st.integers(1, 2**31 - 2**21), st.integers(0, 2**31))
def test_positions_of_inverts_the_shuffle(rows, seed):
    keys = np.asarray(shuffle.round_keys(jax.random.key(seed)))
    positions = np.random.default_rng(seed).integers(rows, size=50)
    with on_host():
        found = shuffle.positions_of(keys, shuffle.permute(keys, positions, rows), rows)
    np.testing.assert_array_equal(found, positions)


@given(st.integers(0, 2**63 - 1), st.sampled_from(["threefry2x32", "rbg"]), st.booleans())
def test_the_host_has_the_bits_of_jax(seed, impl, is_partitionable):
    key = jax.random.key(seed, impl=impl)
    with jax.threefry_partitionable(is_partitionable):
        expected = jax.random.bits(key, (4, 2), np.uint32)
        with on_host():
            np.testing.assert_array_equal(shuffle.round_keys(key), expected)
