"""Bounds, against SciPy's bounded least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import gdbls_jax as gb
from tests.models import squared_loss

_rng = np.random.default_rng(0)
X = _rng.normal(size=(20_000, 5)) + _rng.normal(size=(20_000, 1))
Y = X @ [1, -1, 0.5, 2, 0] + _rng.normal(size=20_000)
LOWER, UPPER = np.array([-np.inf, -0.5, 0, 0, -1]), np.array([np.inf, 1, 1, 1.5, 1])
OUTSIDE = []


@jax.jit  # or its callback would be a new one in every trace
def watched(theta, z, lower, upper):
    is_outside = ((theta < lower) | (theta > upper)).any()
    # Differences map over theta, which runs both branches, so the callback must test it again.
    record = lambda: jax.debug.callback(lambda flag: OUTSIDE.extend([1] * int(flag)), is_outside)  # noqa: E731
    jax.lax.cond(is_outside, record, lambda: None)
    return squared_loss(theta, z)


def solve(method, lower, upper, budget):
    options = {"bounds": (lower, upper), "args": (lower, upper), "covariance": True}
    result = gb.minimize(watched, np.full(5, 9.0), (X, Y), budget=budget, method=method, **options)
    jax.effects_barrier()
    assert result.success and not OUTSIDE
    return result


@given(st.integers(0, 999))
def test_quasi_newton_matches_scipy_in_any_box(seed):
    lower, upper = np.sort(np.random.default_rng(seed).uniform(-2, 2.5, (2, 5)), axis=0)
    expected = lsq_linear(X, Y, (lower, upper), method="bvls").x
    result = solve(gb.QuasiNewton(), lower, upper, 1e9)
    assert (np.abs(result.theta - expected) <= 0.01 * np.nan_to_num(result.stderr) + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        *(gb.GDBLS(descent=rule) for rule in ("backtracking", "nesterov", "adaptive")),
        gb.SAA(),
        gb.FixedSplit(2),
        gb.Streaming(),
    ],
)
def test_every_method_agrees_to_within_its_errors(method):
    result, expected = solve(method, LOWER, UPPER, 3e5), lsq_linear(X, Y, (LOWER, UPPER)).x
    np.testing.assert_array_equal(result.theta[np.array([1, 3])], [-0.5, 1.5])
    free = np.array([0, 2, 4])
    assert (np.abs(result.theta - expected)[free] < 4 * result.stderr[free]).all()
    assert np.isnan(result.stderr[1]) and result.summary().count("on bound") == 2


@pytest.mark.slow
def test_bounds_that_are_never_touched_change_nothing():
    wide = solve(gb.GDBLS(), np.full(5, -1e4), np.full(5, 1e4), 3e5)
    plain = gb.minimize(squared_loss, np.full(5, 9.0), (X, Y), budget=3e5)
    np.testing.assert_allclose(wide.theta, plain.theta, atol=1e-12)


@pytest.mark.slow
def test_a_pytree_bound_keeps_a_variance_positive():
    def f(theta, z):
        return jnp.log(theta["variance"]) + (z - theta["mean"]) ** 2 / theta["variance"]

    z, lower = Y[:500], {"mean": None, "variance": 1e-6}
    result = gb.fit(f, {"mean": 0, "variance": -1}, z, bounds=(lower, None))
    assert result.success
    assert abs(result.theta["mean"] - z.mean()) < 0.01 * result.stderr["mean"]
    assert abs(result.theta["variance"] - z.var()) < 0.01 * result.stderr["variance"]
