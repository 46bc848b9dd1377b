"""Linear constraints, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from gdbls_jax._api.bounds import flatten_bounds
from gdbls_jax._api.constraints import with_constraints
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._samples import tiling
from tests.models import may_be_flagged, run, slowly
from tests.problems import constraints as cases
from tests.problems import programmes
from tests.problems.programmes import squared

TARGET = np.array([0.9, 0.5, 0.3, -0.4])
BEST = np.array([0.5, 0.35, 0.15, 0])  # its projection, with multipliers 0.15 and 0.25
ROWS = LinearConstraint([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 1, 0]], [1, -np.inf, 0], [1, 0.5, 1])
OPTIONS = {"bounds": (0, None), "constraints": ROWS}
NOISE = np.random.default_rng(0).normal(size=(200, 4))
DATA = TARGET + NOISE - NOISE.mean(axis=0)


def distance(theta, z, shift=0.0):
    return jnp.sum((theta - z - shift) ** 2) / 2


@given(st.integers(0, 10**6))
def test_the_quadratic_programme_finds_a_planted_solution(seed):
    (x, y), options, solution, _ = programmes.programme(seed)
    layout, x0 = flatten_start(np.zeros(len(solution)))
    box = flatten_bounds(options["bounds"], layout)
    polyhedron, start = with_constraints(options["constraints"], box, x0, layout)
    with on_host():
        found = polyhedron.newton_point(start, x.T @ (x @ start - y), x.T @ x)
        assert not polyhedron.violated_rows(start).any()
    assert np.abs((found - solution) * x.std(axis=0)).max() < 1e-7


@pytest.mark.parametrize("is_double", [True, *slowly(False)])
def test_random_programmes(is_double):
    with jax.enable_x64(is_double):
        outcomes = {programmes.judge(programmes.programme(seed, (8,)))[0] for seed in range(12)}
    assert outcomes == {"right", "right, with multipliers"}


@pytest.mark.parametrize(
    "name", ["restricted, in errors", *slowly(*list(cases.EXACT)[1:2], *list(cases.EXACT)[3:])]
)
def test_exact_answers_in_float32(name, float32):
    result, miss = cases.EXACT[name]()
    assert result.success and miss < 1e-3


@pytest.mark.slow
def test_a_loss_with_kinks_and_no_hessian_ends_soon():
    result, excess = cases.cvar()
    assert result.success and excess < 1e-7 and result.spent < 1000 * result.num_samples


def test_the_summary_has_the_active_constraints_and_their_errors():
    result = gb.fit(distance, np.full(4, 7.0), DATA, **OPTIONS)
    np.testing.assert_allclose(result.theta, BEST, atol=1e-9)
    np.testing.assert_allclose(result.multipliers, [-0.15, -0.25, 0], atol=1e-9)
    error = (DATA[:, 1] - DATA[:, 2]).std() / 2 / 200**0.5
    np.testing.assert_allclose(result.stderr, [0, error, error, np.nan], rtol=1e-6)
    lines = [" ".join(line.split()) for line in result.summary().splitlines()]
    assert {"theta[0] 0.5 fixed", "theta[3] 0 on bound"} <= set(lines)
    assert lines[-3:-1] == ["row 0 = 1 -0.15", "row 1 <= 0.5 -0.25"]


def test_a_direction_that_a_constraint_fixes_is_identified():
    rng = np.random.default_rng(0)
    groups = np.arange(90) % 3
    x, y = np.column_stack([np.ones(90), np.eye(3)[groups]]), groups + rng.normal(size=90)
    sum_to_zero = LinearConstraint(sparse.csr_array([[0, 1.0, 1, 1]]), 0, 0)
    result = gb.fit(squared, np.zeros(4), (x, y), constraints=[sum_to_zero, sum_to_zero])
    means = y.reshape(30, 3).mean(axis=0)
    np.testing.assert_allclose(result.theta, np.append(y.mean(), means - y.mean()), atol=1e-6)
    with pytest.warns(gb.ConvergenceWarning, match="not identified"):
        gb.fit(squared, np.zeros(4), (x, y), constraints=LinearConstraint([0, 1, -1, 0], 0, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "slack"),
    [(gb.GDBLS(), 30), (gb.Streaming(), 4), (gb.Optax(), 20), (gb.Optax(optax.adam(0.003)), 30)],
    ids=["GDBLS", "Streaming", "Optax", "Adam"],
)
def test_every_method_stays_within_the_bounds_and_ends_at_the_minimum(method, slack):
    def f(theta, z):  # NaN outside the bounds
        return distance(theta, z) + 0 * jnp.log(jax.lax.stop_gradient(theta) + 1e-300).sum()

    def sampler(key, n):  # unequal noise, which Adam turns into unequal steps
        return TARGET + np.array([1, 0.1, 1.4, 1]) * gb.samplers.normal(key, (n, 4))

    result = gb.minimize(f, np.zeros(4), sampler, budget=2e5, method=method, **OPTIONS)
    assert result.success and abs(result.theta.sum() - 1) < 1e-14 and result.theta[0] < 0.5 + 1e-14
    assert np.abs(result.theta - BEST).max() < slack * 0.7 / 2e5**0.5


@pytest.mark.slow
@pytest.mark.parametrize("is_cpu", [True, False])
def test_under_vmap_an_empty_set_is_flagged(is_cpu, monkeypatch):
    monkeypatch.setattr(tiling, "is_cpu", lambda *_: is_cpu)
    options = {"budget": 1e5, "method": gb.SAA(n=200), "constraints": ROWS}

    def solve(cap):
        return gb.minimize(distance, np.zeros(4), DATA, bounds=(0, cap), **options)

    runs = jax.vmap(solve)(jnp.array([1, 0.2]))
    np.testing.assert_allclose(runs.theta[0], BEST, atol=1e-7)
    assert runs.success.tolist() == [True, False] and run(runs, 1).status == gb.Status.INFEASIBLE


@pytest.mark.slow
@may_be_flagged
def test_derivatives_hold_the_active_constraints():
    def solve(shift):
        return gb.fit(distance, shift, DATA, args=(shift,), covariance=False, **OPTIONS).theta

    expected = np.outer([0, 1, -1, 0], [0, 1, -1, 0]) / 2
    np.testing.assert_allclose(jax.jacrev(solve)(jnp.zeros(4)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (LinearConstraint(np.ones(3), 1, 1), ValueError, "needs 4 columns"),
        ([ROWS, LinearConstraint([1, np.nan, 0, 0], 0)], ValueError, "NaN.* row 3"),
        (LinearConstraint(np.eye(4), [0, 2, 0, 2], 1), ValueError, "rows 1, 3: lb is above ub"),
        ([ROWS, LinearConstraint([1e-9, 0, 0, 0], 6e-10)], ValueError, "meets rows 1, 3"),
        (LinearConstraint(np.ones(4), ub=-1), ValueError, "within the bounds meets row 0"),
        (LinearConstraint(np.zeros(4), 1), ValueError, "meets row 0"),
        (optimize.Bounds(0, 1), TypeError, "got Bounds"),
        ({"type": "eq", "fun": np.sum}, TypeError, "dictionary form"),
    ],
)
def test_bad_constraints_are_refused_with_their_rows(constraints, error, words):
    with pytest.raises(error, match=words):
        gb.fit(distance, np.zeros(4), DATA, bounds=(0, None), constraints=constraints)


def test_l1_is_refused_by_name():
    with pytest.raises(ValueError, match="l1 cannot be combined with constraints"):
        gb.fit(distance, np.zeros(4), DATA, l1=0.1, **OPTIONS)
