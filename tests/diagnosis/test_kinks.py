"""Losses whose gradient jumps, against linear programmes and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats

import gdbls_jax as gb
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._objective.loss import make_loss
from gdbls_jax._objective.query import Moments, Query
from gdbls_jax._objective.terms import Terms, zero_moments
from gdbls_jax._samples.reader import Chunk
from gdbls_jax._samples.tiling import Tiling
from tests.models import may_be_flagged

ROWS = 400


def check_loss(theta, z, level, ridge):
    residual = z[1] - z[0] @ theta
    return jnp.maximum(level * residual, (level - 1) * residual) + ridge * theta @ theta


def table(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(ROWS), rng.random((ROWS, 2)) < 0.4, rng.uniform(18, 80, ROWS)])
    return x, x @ [1, 1, -1, 0.02] + 2 * rng.normal(size=ROWS)


def excess(theta, x, y, level, bounds=(None, None)):
    """Of the loss over the linear programme's, as a share."""
    eye, costs = sparse.eye_array(ROWS), np.repeat([0, level, 1 - level], [4, ROWS, ROWS])
    limits = [bounds] * 4 + [(0, None)] * (2 * ROWS)
    least = optimize.linprog(costs, A_eq=sparse.hstack([x, eye, -eye]), b_eq=y, bounds=limits).fun
    residuals = y - x @ np.asarray(theta, float)
    return np.maximum(level * residuals, (level - 1) * residuals).sum() / least - 1


@pytest.mark.slow
@given(st.integers(0, 2**31), st.sampled_from([0.5, 0.9]), st.booleans())
def test_quantile_regression_reaches_the_linear_programmes_loss(seed, level, is_tied):
    x, y = table(seed)
    y = np.round(y) if is_tied else y
    result = gb.fit(check_loss, np.zeros(4), (x, y), args=(level, 0.0))
    assert result.status == gb.Status.CONVERGED and abs(excess(result.theta, x, y, level)) < 1e-6


@jax.jit
def jitted_fit(data, level, ridge):
    return gb.fit(check_loss, np.zeros(4), data, args=(level, ridge))


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_its_intervals_cover_and_a_small_ridge_leaves_them_alone(level):
    truth, count = np.array([1 + 2 * stats.norm.ppf(level), 1, -1, 0.02]), 100
    plain, ridged = (
        [jitted_fit(table(seed), level, ridge) for seed in range(count)] for ridge in (0.0, 1e-5)
    )
    assert all(run.success for run in plain + ridged)
    covered = np.mean([np.abs(run.theta - truth) < 1.96 * run.stderr for run in plain])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / (2 * count))
    errors = np.array([[run.stderr for run in runs] for runs in (plain, ridged)])
    np.testing.assert_allclose(np.median(errors[1] / errors[0], axis=0), 1, atol=0.1)
    x, spread = (
        table(0)[0],
        2 * np.sqrt(level * (1 - level)) / stats.norm.pdf(stats.norm.ppf(level)),
    )
    exact = spread * np.sqrt(np.diag(np.linalg.inv(x.T @ x)))
    np.testing.assert_allclose(np.median(errors[0], axis=0), exact, rtol=0.2)


@may_be_flagged
def test_collinear_columns_are_named_among_kinks():
    x, y = table(0)
    x[:, 2] = 1 - x[:, 1]
    result = gb.fit(check_loss, np.zeros(4), (x, y), args=(0.5, 0.0))
    assert result.status == gb.Status.NOT_IDENTIFIED
    assert "theta[0], theta[1], theta[2]." in result.message


@pytest.mark.slow
@may_be_flagged
def test_bounds_and_float32_and_a_budget(float32):
    for seed in range(6):
        x, y = table(seed)
        options = {"args": (0.7, 0.0), "bounds": (0, 1.2)}
        result = gb.fit(check_loss, np.zeros(4), (x, y), **options)
        assert result.success and excess(result.theta, x, y, 0.7, (0, 1.2)) < 1e-5
        assert result.theta[2] == 0 and np.isnan(result.stderr[2]) and result.stderr[3] > 0
    for passes in (23, 26, 30):
        short = gb.fit(
            check_loss, np.zeros(4), (x, np.round(y)), budget=2 * ROWS * passes, **options
        )
        gap = excess(short.theta, x, np.round(y), 0.7, (0, 1.2))
        assert short.spent <= 2 * ROWS * passes and (
            gap < 1e-5 or short.status != gb.Status.CONVERGED
        )


@pytest.mark.slow
def test_the_newsvendor_streams_near_the_limit_and_its_intervals_cover(float32):
    problem, count = gb.problems.newsvendor(), 200
    options = {"budget": 3e5, "method": gb.Streaming(), "covariance": True}
    runs = gb.replicate(*problem[:3], replications=count, **options)
    demand = stats.lognorm(1)
    gaps, limit = (
        runs.theta - demand.ppf(2 / 3),
        np.sqrt(2 / 9 / 3e5) / demand.pdf(demand.ppf(2 / 3)),
    )
    assert runs.success.all() and (runs.num_samples > 2.5e5).all()
    assert np.sqrt(np.mean(gaps**2)) < 1.1 * limit * (1 + 3 / np.sqrt(2 * count))
    assert abs(np.mean(np.abs(gaps) < 1.96 * runs.stderr) - 0.95) < 3 * np.sqrt(0.0475 / count)


PATHS = [[0, 3, 10], [0, 4, 7, 11], [1, 5, 7, 11], [1, 6, 9, 12], [2, 8, 9, 12], [0, 4, 9, 12]]


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.SAA(), gb.QuasiNewton(), gb.Streaming()])
def test_a_project_network(float32, method):
    paths = np.array([np.isin(np.arange(13), path) for path in PATHS], float)

    def cost(means, luck):
        return jnp.max(paths @ (means * luck)) + jnp.sum(1 / means)

    def sampler(key, n):
        return jax.random.exponential(key, (n, 13))

    options = {"budget": 1e6, "method": method, "bounds": (0.01, None)}
    runs = gb.replicate(cost, np.full(13, 8.0), sampler, replications=6, **options)
    luck, best = np.random.default_rng(0).exponential(size=(100_000, 13)), np.ones(13)
    for _ in range(30):  # at the minimum, a task's share of the critical path is 1 / t^2
        shares = np.mean(paths[np.argmax(luck * best @ paths.T, axis=1)] * luck, axis=0)
        best = (best * shares**-0.5) ** 0.5
    assert runs.success.all()
    np.testing.assert_allclose(runs.theta, np.tile(best, (6, 1)), rtol=0.1)


@pytest.mark.slow
@may_be_flagged
def test_a_lasso_written_into_f():
    def lasso(theta, z):
        return (z[1] - z[0] @ theta) ** 2 / 2 + 0.2 * jnp.abs(theta).sum()

    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 12)) + rng.normal(size=(ROWS, 1))
    y = x[:, :3] @ [1, -2, 0.5] + rng.normal(size=ROWS)
    exact = np.zeros(12)
    for _ in range(5000):  # proximal gradient
        exact -= 0.05 * x.T @ (x @ exact - y) / ROWS
        exact -= np.clip(exact, -0.01, 0.01)
    result = gb.fit(lasso, np.zeros(12), (x, y))
    assert result.success and (exact == 0).sum() > 5
    np.testing.assert_allclose(result.theta, exact, atol=5e-4)
    descent = gb.minimize(lasso, np.zeros(12), (x, y), budget=1e7)
    assert np.abs(descent.theta - exact).max() < 0.02 or "fit can" in descent.message


@pytest.mark.slow
def test_a_traced_call_agrees_with_an_eager_one_and_has_no_derivative():
    def solve(ridge):
        return gb.fit(check_loss, np.zeros(4), table(0), args=(0.5, ridge)).theta

    theta, slope = jax.jit(lambda ridge: jax.jvp(solve, (ridge,), (1.0,)))(1e-3)
    np.testing.assert_allclose(theta, solve(1e-3), atol=1e-4)
    assert np.isnan(slope).all()


def test_slight_kinks_are_told_from_those_that_make_the_curvature():
    def f(theta, z):
        return z[0] * jnp.exp(theta).sum() + z[1] * jnp.abs(theta).sum()

    loss = make_loss(f, flatten_start(np.zeros(100))[0], jnp.zeros(2), ())[0]
    lower = -np.random.default_rng(0).random(100)
    tiling = Tiling(chunk=1, slots=1, pieces=1, buckets=False, devices=1, axes=())
    moments = Moments(True, segment=jnp.stack([lower, lower + 1]))
    query = Query(lower, ZERO, Count.of(1), moments=moments)

    @jax.jit
    def found(z):
        terms = Terms(
            loss, FeasibleSet(None, None), tiling, query, Chunk(z[None], np.int32(0), jnp.ones(1))
        )
        return terms.add_moments(zero_moments(query)).kinks > 0

    assert found(jnp.array([1.0, 0.0])).tolist() == [False, False]
    assert found(jnp.array([1.0, 0.2])).tolist() == [True, False]
    # Each of a hundred kinks is slight, but there is nothing else.
    assert found(jnp.array([0.0, 0.2])).tolist() == [True, True]


def test_the_kinks_of_a_homogeneous_loss_are_found_from_a_start_at_its_minimum():
    returns = np.random.default_rng(0).normal(0.01, [0.02, 0.04, 0.08], (20_000, 3))

    def cvar(theta, row):
        return theta[0] + jnp.maximum(-theta[1:] @ row - theta[0], 0) / 0.05

    invested = optimize.LinearConstraint([0, 1, 1, 1], 1, 1)
    first = gb.fit(cvar, np.ones(4) / 3, returns, constraints=invested)
    again = gb.fit(cvar, first.theta, returns, constraints=invested)
    assert again.success
    np.testing.assert_allclose(again.stderr, first.stderr, rtol=0.3)
