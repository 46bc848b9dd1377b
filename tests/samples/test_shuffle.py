"""The permutation of the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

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
