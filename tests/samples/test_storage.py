"""Large arrays arrive intact, whether they are copied or read where they lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gdbls_jax._samples.sources import Rows
from gdbls_jax._samples.storage import Borrowed, store


def test_large_arrays_arrive_intact():
    array = np.asfortranarray(np.random.default_rng(0).random((2**20 + 1, 3)))
    np.testing.assert_array_equal(store(array, may_borrow=True), array)


@jax.jit
def read(rows, indices, firsts):
    return rows.take(indices), jax.lax.map(lambda first: rows.run_of(first, 16), firsts)


@pytest.mark.parametrize("shape", [(2**21 + 3,), (2**19, 3, 2)])
def test_a_borrowed_array_gives_every_row_at_any_alignment(shape):
    n, memory = shape[0], np.arange(np.prod(shape) + 8.0)
    indices, firsts = np.r_[:20, n - 20 : n], np.r_[:12, n - 28 : n - 15]
    for offset in range(8):
        array = memory[offset : offset + np.prod(shape)].reshape(shape)
        stored = store(array, may_borrow=True)
        assert isinstance(stored, Borrowed)
        taken, runs = read(Rows(stored, n, False), jnp.int32(indices), jnp.int32(firsts))
        np.testing.assert_array_equal(taken, array[indices])
        np.testing.assert_array_equal(runs, array[firsts[:, None] + np.arange(16)])
