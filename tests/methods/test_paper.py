"""The paper's methods against a NumPy transcription, and their invariants."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gdbls_jax as gb
from tests.methods import transcription
from tests.models import may_be_flagged, poisson_loss, poisson_rows, slowly

pytestmark = may_be_flagged

DATA, START = poisson_rows(), np.array([0.5, -1.0, 1.0])
BUDGETS = st.integers(5_000, 99_999)  # one block size, so one compilation
COSTS = st.builds(gb.Cost, st.integers(1, 4), st.integers(1, 4))
OPTIONS = st.builds(
    gb.GDBLS,
    alpha=st.floats(0.3, 1),
    delta=st.floats(0.8, 0.96),
    max_stages=st.sampled_from([1, 3, 10_000]),
    kappa=st.floats(0.2, 2),
    tau=st.floats(0.05, 3),
    beta=st.floats(0.2, 0.9),
    min_samples=st.integers(20, 200),
)


def solve(budget, method, cost=None, data=DATA, f=poisson_loss, start=START):
    source = gb.Dataset(data, shuffle=False)
    return gb.minimize(f, start, source, budget=budget, method=method, cost=cost or gb.Cost())


def assert_matches(result, theta, spent, stages, moved):
    np.testing.assert_allclose(result.theta, theta, rtol=0, atol=1e-9)
    assert (result.spent, result.num_stages, result.last_moving_stage) == (spent, stages, moved)


@pytest.mark.parametrize("descent", ["backtracking", *slowly("nesterov", "adaptive")])
@settings(max_examples=60)
@given(BUDGETS, OPTIONS, COSTS)
def test_gdbls_equals_the_transcription(descent, budget, method, cost):
    method = dataclasses.replace(method, descent=descent)
    expected = transcription.algorithm_4(DATA, START, budget, method, cost.value, cost.grad)
    assert_matches(solve(budget, method, cost), *expected)


@pytest.mark.parametrize("cost", [gb.Cost(1, 1), gb.Cost(3, 1), gb.Cost(1, 3)])
def test_a_budget_may_end_anywhere_in_a_line_search(cost):
    for budget in range(4_000, 8_000, 50):
        theta, left = transcription.algorithm_3(
            transcription.Poisson(*DATA, 100), START, budget, 0, 0.7, cost.value, cost.grad
        )
        result = solve(budget, gb.SAA(n=100, beta=0.7), cost)
        assert_matches(result, theta, budget - left, 1, 1)


@given(st.integers(4_000, 12_000), st.floats(0.3, 1), st.sampled_from([0, 0.01]), COSTS)
def test_saa_equals_the_transcription(budget, alpha, tol, cost):
    n = math.ceil(budget ** ((1 + alpha) / (1 + 3 * alpha)))
    model = transcription.Poisson(*DATA, n)
    theta, left = transcription.algorithm_3(model, START, budget, tol, 0.5, cost.value, cost.grad)
    if n * (cost.grad + 2 * cost.value) <= budget:
        result = solve(budget, gb.SAA(alpha=alpha, tol=tol), cost)
        assert_matches(result, theta, budget - left, 1, (theta != START).any())


def test_exhaust_last_spends_the_rest_on_the_last_stage():
    method = gb.GDBLS(delta=0.6, max_stages=3, exhaust_last=True)
    result = solve(90_000, method)
    assert_matches(result, *transcription.algorithm_4(DATA, START, 90_000, method))
    assert result.history.tolerance[-1] == 0


@pytest.mark.parametrize(
    ("shares", "alpha"), [((0.5, 0.5), 1), ((0.1, 0.2, 0.7), 1), ((0.4, 0.6), 0.7)]
)
def test_fixed_split_equals_the_transcription(shares, alpha):
    theta, spent = transcription.fixed_split(DATA, START, 9_001, shares, alpha, 0.6)
    result = solve(9_001, gb.FixedSplit(len(shares), shares, alpha, beta=0.6))
    np.testing.assert_allclose(result.theta, theta, rtol=0, atol=1e-9)
    assert result.spent == spent


def cauchy_loss(theta, z):
    return 20 * jnp.log1p((z[1] - z[0] @ theta) ** 2)


@pytest.mark.parametrize(
    ("f", "model"), [(poisson_loss, transcription.Poisson), (cauchy_loss, transcription.Cauchy)]
)
def test_subsampled_searches_on_large_samples_equal_the_transcription(f, model):
    data = poisson_rows(rows=150_000)
    for budget, delta, beta in [(4e6, 0.95, 0.5), (9e6, 0.6, 0.5), (2e7, 0.8, 0.8)]:
        method = gb.GDBLS(delta=delta, beta=beta)
        result = solve(budget, method, data=data, f=f)
        assert result.num_samples > 20_000
        assert_matches(result, *transcription.algorithm_4(data, START, budget, method, model=model))


def test_searches_with_too_many_parameters_for_a_model_equal_the_transcription():
    rng, start, method = np.random.default_rng(0), np.zeros(70), gb.GDBLS(delta=0.8)
    x = rng.uniform(-0.3, 1, (60_000, 70))
    data = x, rng.poisson(np.exp(x @ rng.normal(0, 0.1, 70))).astype(float)
    result = solve(8e6, method, data=data, start=start)
    assert result.history.iterations[result.history.samples > 8192].sum() > 20
    assert_matches(result, *transcription.algorithm_4(data, start, 8e6, method))


@given(BUDGETS, OPTIONS, COSTS, st.booleans())
def test_never_over_budget(budget, method, cost, exhaust):
    result = solve(budget, dataclasses.replace(method, exhaust_last=exhaust), cost)
    assert 0 < result.spent <= budget
    assert result.history.spent[-1] == result.spent
    assert (np.diff(result.history.spent) > 0).all()


@pytest.mark.parametrize("descent", ["backtracking", *slowly("nesterov")])
@settings(max_examples=5)
@given(seed=st.integers(0, 99))
def test_the_value_never_rises_within_a_stage(descent, seed):
    # Larger budgets continue one descent, since this stage's size does not depend on them.
    data = poisson_rows(seed)
    method = gb.GDBLS(max_stages=1, min_samples=500, exhaust_last=True, descent=descent)
    thetas = [solve(budget, method, data=data).theta for budget in range(5_000, 99_000, 2_000)]
    values = [transcription.Poisson(*data, 500).value(np.asarray(theta)) for theta in thetas]
    assert values[-1] < values[0]
    assert np.diff(values).max() <= 1e-14


@given(BUDGETS, st.integers(1, 12))
def test_max_stages_gives_the_estimate_after_that_stage(budget, stages):
    long, short = solve(budget, gb.GDBLS()), solve(budget, gb.GDBLS(max_stages=stages))
    last = min(stages, long.num_stages) - 1
    np.testing.assert_array_equal(short.theta, long.history.theta[last])
    assert short.spent == long.history.spent[last]


def test_gradient_descent_equals_the_transcription():
    model = transcription.Poisson(*DATA, 200)

    def g(x):
        predictor = model.x @ jnp.append(x["head"], x["tail"])
        return jnp.mean(jnp.exp(predictor) - model.y * predictor)

    for steps, beta in [(0, 0.5), (1, 0.5), (12, 0.3)]:
        x = gb.gradient_descent(g, {"head": START[0], "tail": START[1:]}, steps=steps, beta=beta)
        expected = transcription.algorithm_1(model.value, model.grad, START, steps, beta)
        np.testing.assert_allclose(np.append(x["head"], x["tail"]), expected, rtol=0, atol=1e-12)


def test_gradient_descent_backtracks_past_nan_and_warns_at_a_bad_start():
    def g(x):
        return 50 * (x - jnp.log(x))

    assert gb.gradient_descent(g, 5.0, steps=60) == pytest.approx(1, abs=1e-8)
    with pytest.warns(gb.ConvergenceWarning, match="non-finite"):
        assert gb.gradient_descent(g, -1.0, steps=3) == -1
