"""Derivatives of the solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdbls_jax as gb
from tests.models import squared_loss

_rng = np.random.default_rng(0)
X = _rng.normal(size=(300, 3)) * [1, 3, 300]
Y = X @ [1, -0.5, 0.01] + _rng.normal(size=300)
PENALTIES = jnp.array([0.5, 2.0, 1.0])


def ridge(theta, z, penalties):
    return squared_loss(theta, z) + penalties @ theta**2


def closed_form(penalties):
    theta = jnp.linalg.solve(X.T @ X / len(Y) + jnp.diag(penalties), X.T @ Y / len(Y))
    return theta, jnp.mean((Y - X @ theta) ** 2) + penalties @ theta**2


def fit(penalties=PENALTIES, data=(X, Y), **options):
    return gb.fit(ridge, np.zeros(3), data, args=(penalties,), **options)


def through_args(penalties):
    result = fit(penalties, covariance=False)
    return result.theta, result.value


def through_closure(penalties):
    result = gb.fit(lambda theta, z: ridge(theta, z, penalties), np.zeros(3), (X, Y))
    return result.theta, result.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "solution"), [(jax.jacfwd, through_args), (jax.jacrev, through_closure)]
)
def test_ridge_regression(derivative, solution):
    ours, exact = jax.jit(derivative(solution))(PENALTIES), derivative(closed_form)(PENALTIES)
    for got, expected in zip(ours, exact, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.slow
def test_through_minimize_with_a_sampler_vmap_and_a_bound():
    # The minimiser is E[z] / (1 + penalty), unless the bound holds it.
    def solution(penalty):
        def f(theta, z):
            return jnp.sum((theta - z) ** 2 + penalty * theta**2)

        def sampler(key, n):
            return 2 + gb.samplers.normal(key, (n, 2))

        bounds = (None, np.array([9, 0.1]))
        return gb.minimize(f, np.zeros(2), sampler, budget=1e5, bounds=bounds).theta.sum()

    penalties = jnp.array([0.0, 1.0, 3.0])
    slopes = jax.vmap(jax.grad(solution))(penalties)
    np.testing.assert_allclose(slopes, -2 / (1 + penalties) ** 2, rtol=4 / (2 * np.sqrt(2000)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda s: fit(data=(X, s * Y)).theta[0], "the data"),
        (lambda s: fit(bounds=(-s, s)).theta[0], "bounds"),
        (lambda s: fit(s * PENALTIES).stderr[0], "covariance"),
        (lambda s: fit(s * PENALTIES).grad_norm, "grad_norm"),
        (lambda s: fit(s * PENALTIES).history.value[0], "history"),
        (jax.grad(lambda s: fit(s * PENALTIES).theta[0]), "a derivative"),
    ],
)
def test_an_unsupported_derivative_raises(function, cause):
    with pytest.raises(NotImplementedError, match=cause):
        jax.eval_shape(jax.grad(function), 1.0)


@pytest.mark.slow
def test_a_flagged_run_has_nan_derivatives():
    y = Y.copy()
    y[0] = np.nan
    slopes = jax.grad(lambda p: fit(p, (X, y), covariance=False).theta[0])(PENALTIES)
    assert np.isnan(slopes).all()
