"""Whitening, against NumPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gdbls_jax._preconditioners.basis import REFINEMENTS, Basis, whiten


@jax.jit
def refine(x, weights, basis, is_first):
    slopes, noisy = x @ basis.axes, weights[:, None] * x
    moment = (noisy @ basis.axes).T @ (noisy @ basis.axes)
    eps = float(np.finfo(np.float32).eps)
    return whiten(basis, slopes.T @ slopes, moment, (noisy**2).sum(0), is_first, eps)


@given(st.integers(0, 999), st.floats(0, 4.5), st.booleans())
def test_float32_whitens_any_full_rank_columns_and_no_others(seed, digits, is_collinear):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 5)))[0] for rows in (60, 5))
    values = np.logspace(0, -digits, 5) * [1, 1, 1, 1, not is_collinear]
    x, weights = (
        np.float32(left * values @ right * 10 ** rng.uniform(-4, 4, 5)),
        rng.normal(size=60),
    )
    basis = Basis.diagonal(jnp.ones(5, np.float32))
    for count in range(REFINEMENTS + 1):
        found = refine(x, np.float32(weights), basis, count == 0)
        basis = found.basis
        if found.is_resolved:
            break
    assert found.is_resolved and found.is_singular == is_collinear and not found.is_indefinite
    if not is_collinear:
        slopes = x.astype(float) @ np.asarray(basis.axes, float)
        np.testing.assert_allclose(slopes.T @ slopes, np.eye(5), atol=0.02)
        np.testing.assert_allclose(slopes.T * weights**2 @ slopes, np.diag(found.noise), atol=0.05)
