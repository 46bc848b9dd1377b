"""Thin, degenerate, nearly parallel and very many rows; and optimisers that scale coordinates."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from gdbls_jax._api.constraints import with_constraints
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.linalg import orthogonal_part
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._methods.quasi_newton.dogleg import Step
from tests.models import may_be_flagged, slowly
from tests.problems import programmes

NOISE = np.random.default_rng(0).normal(size=(300, 2))
RETURNS = 0.1 * np.random.default_rng(1).normal(size=(300, 5))
RANKS = np.linspace(0, 1, 5)


def distance(theta, z):
    return jnp.sum((theta - z) ** 2)


def variance(weights, returns):
    return (weights @ returns) ** 2


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.mark.parametrize("slope", [0.5, 0.01, 1e-4])
def test_the_tip_of_a_thin_wedge(slope, either_precision):
    rows = LinearConstraint([[slope, 1], [0, -1]], ub=[slope, 0])
    result = gb.fit(distance, np.array([-2.0, -2]), [2, 0] + 0.1 * NOISE, constraints=rows)
    assert result.success and result.spent < 100 * 300
    np.testing.assert_allclose(result.theta, [1, 0], atol=1e-5)


def test_a_point_within_rounding_of_a_thin_wedges_rows_is_still_short_of_its_tip(float32):
    """The rows |x1 - 100| <= (100 - x0) / 1000 meet at (100, 100), and both touch x."""
    rows = LinearConstraint([[1e-3, 1], [1e-3, -1]], ub=[100.1, -99.9])
    layout, x0 = flatten_start(np.array([0, 100.0]))
    wedge, x = (
        with_constraints(rows, FeasibleSet(None, None), x0, layout)[0],
        np.float32([99.92, 100]),
    )
    with on_host():
        assert wedge.touched(x).normals.any(axis=1).all()
        pushed = wedge.newton_point(x, np.float32([-1, 0]), np.eye(2, dtype=np.float32))
        errors = np.linalg.norm(wedge.rounding_steps(x, None), axis=0)
    np.testing.assert_allclose(pushed, 100, atol=0.015)
    assert 0.5 * 0.08 < errors[0] < 2 * 0.08  # The stated error is about the distance to the tip.


def test_a_corner_whose_bounds_are_given_as_rows(either_precision):
    rows = LinearConstraint([[1, 3], [-1, 0], [0, -1]], ub=[10, 0, 0])
    result = gb.fit(distance, np.zeros(2), [30, 0.3] + 0.3 * NOISE, constraints=rows)
    assert result.success
    np.testing.assert_allclose(result.theta, [10, 0], atol=1e-5)


@pytest.mark.parametrize("is_equality", [True, False])
@pytest.mark.parametrize("spread", [1e-2, 1e-5])
def test_a_return_target_that_is_nearly_the_budget_row(spread, is_equality, either_precision):
    matrix, limits = np.array([np.ones(5), 1 + spread * RANKS]), np.array([1, 1 + 0.7 * spread])
    rows = LinearConstraint(matrix, limits, limits if is_equality else [1, np.inf])
    result = gb.fit(variance, np.zeros(5), RETURNS, constraints=rows)
    # The optimality conditions, with the second row written as RANKS w = 0.7.
    plain = np.array([np.ones(5), RANKS])
    solved = np.linalg.solve(2 * RETURNS.T @ RETURNS / 300, plain.T)
    budget, rank = prices = np.linalg.solve(plain @ solved, [1, 0.7])
    assert result.success
    np.testing.assert_allclose(result.theta, solved @ prices, atol=1e-5)
    np.testing.assert_allclose(
        result.multipliers, [budget - rank / spread, rank / spread], rtol=1e-3
    )
    assert result._details.constraints[1] == pytest.approx(limits, abs=1e-6)


@pytest.mark.slow
def test_traced_rows_that_float32_cannot_tell_apart_are_flagged_by_number(float32):
    def solve(matrix):
        rows = LinearConstraint(np.ones((3, 5)), [-9, 1, 1 + 7e-6], [9, 1, 1 + 7e-6])
        rows.A = matrix
        return gb.minimize(variance, np.zeros(5), RETURNS, budget=1e4, constraints=rows)

    result = jax.jit(solve)(np.array([RANKS, np.ones(5), 1 + 1e-5 * RANKS]))
    assert result.status == gb.Status.INFEASIBLE
    assert "Rows at fault: 1, 2." in result.message and "x64" in result.message


@pytest.mark.parametrize("base", [0, 1])
def test_a_target_just_beyond_the_best_return_is_refused(base, either_precision):
    limits = [1, (base + 0.01) * 1.00001]
    rows = LinearConstraint([np.ones(5), base + 0.01 * RANKS], limits, limits)
    with pytest.raises(ValueError, match=r"no feasible theta.* rows 0, 1"):
        gb.fit(variance, np.zeros(5), RETURNS, bounds=(0, None), constraints=rows)


def test_thousands_of_rows_take_no_memory_for_their_pairs():
    problem = programmes.inside_a_ball(6000)
    tracemalloc.start()
    word, peak = programmes.judge(problem)[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert word == "right" and peak < 6000**2  # That is one byte for each pair.


@pytest.mark.parametrize(
    ("shape", "words"), [((50_000, 50_000), "d = 2,000"), ((10**6, 2000), "limit is 5,000")]
)
def test_a_sparse_matrix_that_is_too_large_is_refused_before_it_is_made_dense(shape, words):
    rows = LinearConstraint(sparse.eye_array(*shape, format="csr"), 0)
    with pytest.raises(ValueError, match=words):
        gb.fit(distance, np.zeros(shape[1]), np.zeros(3), covariance=False, constraints=rows)


@given(st.integers(0, 10**6), st.floats(-4, 0))
def test_a_projection_removes_nearly_parallel_and_repeated_rows(seed, log_angle):
    rng = np.random.default_rng(seed)
    axes, vector = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=5)
    rows = np.array([axes[0], axes[0] + 10**log_angle * axes[1], 3 * axes[0], 0 * axes[0]])
    with on_host():
        rest = orthogonal_part(vector.astype(np.float32), rows.astype(np.float32))
    np.testing.assert_allclose(rest, vector @ axes[2:].T @ axes[2:], atol=3e-6 / 10**log_angle)


@may_be_flagged
def test_a_fit_whose_steps_are_all_rejected_ends(monkeypatch):
    monkeypatch.setattr(Step, "is_acceptable", lambda step: step.rise != step.rise)
    monkeypatch.setattr(Step, "shrinkage", lambda step: 1 + 0 * step.rise)
    result = gb.fit(distance, np.zeros(2), 5 + NOISE)
    assert result.status == gb.Status.NO_PROGRESS and result.spent < 1000 * 2 * 300


def pair(theta, z):
    return (theta["a"] - z[0]) ** 2 + (theta["b"] - z[1]) ** 2


def unequal_noise(key, n):
    return np.array([3, 1]) + np.array([30, 1]) * gb.samplers.normal(key, (n, 2))


def two(first, second):
    return optax.partition({"a": first, "b": second}, {"a": "a", "b": "b"})


def solve_pair(optimizer, a, b):
    options = {"method": gb.Optax(optimizer), "constraints": LinearConstraint([1, 1], ub=0)}
    return gb.minimize(pair, {"a": a, "b": b}, unequal_noise, budget=1e6, **options)


RATE = optax.linear_schedule(0.02, 0, 1e6 // 32)


@pytest.mark.parametrize(
    "optimizer", slowly(optax.adamax(RATE), two(optax.adam(RATE), optax.adam(RATE)))
)
def test_any_optimiser_comes_to_rest_at_the_constrained_minimum(optimizer):
    result = solve_pair(optimizer, -20.0, -20.0)
    # The exact minimiser on these samples has an error of 0.015, and a last iterate twice that.
    assert result.success and abs(result.theta["a"] - 1) < 0.1 and abs(result.theta["b"] + 1) < 0.1


@pytest.mark.slow
@may_be_flagged
def test_a_frozen_leaf_stays_where_it_is():
    optimizer = two(optax.adam(RATE), optax.set_to_zero())
    result = solve_pair(optimizer, -20.0, 2.0)
    assert result.theta["b"] == 2 and result.theta["a"] == pytest.approx(-2)
    with pytest.raises(ValueError, match="would move b, which the optimizer keeps frozen"):
        solve_pair(optimizer, 5.0, 2.0)
