"""Invariants of the small parts: exact counts and the row permutation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gdbls_jax import _shuffle
from gdbls_jax._count import CEILING, Count

NUMBERS = st.integers(0, 2**53)


@jax.jit
def arithmetic(a, b):
    return a + b, a.minimum(b), (a + b) - b, a % (b + Count.of(1)), a * 3, a * 1_000_003, a <= b


@given(NUMBERS, NUMBERS)
def test_counts_are_exact_with_x64_off(a, b):
    with jax.enable_x64(False):
        *results, is_ordered = arithmetic(Count.of(a), Count.of(b // 2))
    b //= 2
    for result, exact in zip(
        results, [a + b, min(a, b), a, a % (b + 1), 3 * a, 1_000_003 * a], strict=True
    ):
        assert int(result) == exact or (exact > CEILING - 2**24 and int(result) > 2**53)
    assert is_ordered == (a <= b)


permute = jax.jit(jax.vmap(_shuffle.permute, (0, None, None)), static_argnums=2)


def permutations(count, rows):
    keys = jax.vmap(_shuffle.round_keys)(jax.random.split(jax.random.key(0), count))
    return np.asarray(permute(keys, jnp.arange(rows), rows))


@pytest.mark.parametrize("rows", [1, 2, 37, 1024, 1025])
def test_the_shuffle_is_a_permutation(rows):
    assert (np.sort(permutations(20, rows)) == np.arange(rows)).all()


def test_a_shuffled_prefix_varies_as_a_random_sample_does():
    rows, prefix, count = 1000, 100, 2000
    means = permutations(count, rows)[:, :prefix].mean(axis=1)
    error = np.sqrt(np.arange(rows).var() / prefix * (rows - prefix) / (rows - 1))
    assert stats.kstest(means, stats.norm((rows - 1) / 2, error).cdf).pvalue > 1e-4
