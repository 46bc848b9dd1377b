"""Seeded studies against closed forms, with bounds from the standard error.

In example 1, H = E[X^2] = 2 and S = E[X^2 (1 - Y)^2] = 2, so the limit is sqrt(1 / (2 B)).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from tests.models import may_be_flagged, poisson_loss, poisson_rows

EXAMPLE = gb.problems.poisson()[:3]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "ratio"), [(gb.GDBLS(), 5.5), (gb.QuasiNewton(), 3), (gb.Streaming(), 1.15)]
)
def test_error_and_coverage_on_example_1(float32, method, ratio):
    count = 150
    runs = gb.replicate(*EXAMPLE, replications=count, budget=5e4, method=method, covariance=True)
    assert runs.success.all() and (runs.spent <= 5e4).all()
    assert rms(runs.theta) * np.sqrt(2 * 5e4) < ratio * (1 + 3 / np.sqrt(2 * count))
    lower, upper = runs.confint()
    covered = np.mean((lower < 0) & (upper > 0))
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / count)


@pytest.mark.parametrize("method", [gb.QuasiNewton(), gb.Streaming()])
@given(budget=st.integers(4_000, 65_000), key=st.integers(0, 999))
def test_never_over_budget(method, budget, key):
    with jax.enable_x64(False):
        result = gb.minimize(*EXAMPLE, budget=budget, key=key, method=method, covariance=True)
    assert result.num_samples < result.spent <= budget


@pytest.mark.slow
def test_streaming_needs_no_likeness_of_hessian_and_noise():
    curvatures = np.logspace(0, 3, 4)

    def f(theta, z):
        return jnp.sum(curvatures * theta**2 / 2 - z * theta)

    def sampler(key, n):
        return 1 + gb.samplers.normal(key, (n, 4))

    runs = gb.replicate(f, np.zeros(4), sampler, replications=40, budget=9e4, method=gb.Streaming())
    standardised = (runs.theta * curvatures - 1) * np.sqrt(9e4)
    assert rms(standardised) < 1.15 * (1 + 3 / np.sqrt(2 * standardised.size))


@pytest.mark.slow
def test_streaming_reads_each_row_once():
    x, y = poisson_rows(rows=30_000)
    result = gb.minimize(
        poisson_loss, np.zeros(3), (x, y), budget=3e5, method=gb.Streaming(), covariance=True
    )
    assert result.num_samples == 30_000 and result.spent < 45_000
    inverse = np.linalg.inv(x.T * y @ x)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(inverse)), rtol=0.1)
    assert (np.abs(result.theta - np.array([1, 0.5, -0.3])) < 4 * result.stderr).all()


@pytest.mark.slow
@may_be_flagged
def test_a_far_start_with_wild_gradients_and_a_small_budget(float32):
    f, theta0, sampler, theta_star = gb.problems.poisson_regression()
    medians = []
    for method in (gb.QuasiNewton(), gb.Streaming()):
        runs = gb.replicate(f, theta0, sampler, replications=12, budget=8e3, method=method)
        medians.append(np.median(np.linalg.norm(runs.theta - theta_star, axis=1)))
    assert medians[0] < 0.6 and medians[1] < medians[0] / 2


@pytest.mark.slow
@may_be_flagged
def test_runs_that_leave_on_heavy_tails_are_flagged_and_quasi_newton_recovers(float32):
    problem, options = gb.problems.heavy_tailed()[:3], {"replications": 300, "budget": 3e4}
    paper = gb.replicate(*problem, method=gb.GDBLS(alpha=0.5), **options)
    errors = np.abs(paper.theta)
    assert (errors > 10).sum() >= 2 and not paper.success[errors > 10].any()
    assert paper.success[errors < 0.2].mean() >= 0.99
    recovered = gb.replicate(*problem, method=gb.QuasiNewton(), **options)
    assert (np.abs(recovered.theta) > 10).sum() < (errors > 10).sum()


@pytest.mark.slow
def test_float32_descends_where_values_cannot_show_a_decrease(float32):
    x, y = poisson_rows()
    exact = np.zeros(3)
    for _ in range(30):
        rates = np.exp(x @ exact)
        exact += np.linalg.solve(x.T * rates @ x, x.T @ (y - rates)) / 1.5
    result = gb.minimize(poisson_loss, np.zeros(3), (x, y), budget=1e8, method=gb.SAA())
    # Comparing values alone would stop at the root of the precision, about 1e-3 here.
    np.testing.assert_allclose(result.theta, exact, rtol=0, atol=2e-5)
