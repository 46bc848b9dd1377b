"""Simulators in plain Python."""

import traceback

import jax
import numpy as np
import pytest

import gdbls_jax as gb
from tests.models import may_be_flagged

START, FREE = {"level": 1.0, "weights": np.ones(2)}, gb.DerivativeFree()
calls = []


def simulate(theta, rng, target):
    calls.append((theta["level"], *theta["weights"], noise := rng.normal()))
    if target < 0:
        raise ZeroDivisionError("the simulator's own words")
    theta["weights"] -= target  # This must not change what another call gets.
    return (theta["level"] - noise) ** 2 + np.sum((theta["weights"] - noise) ** 2)


def solve(target=3.0, solver=gb.minimize, **options):
    calls.clear()
    options = {"budget": 3000, "method": FREE, "covariance": True, "args": (target,)} | options
    return solver(gb.blackbox(simulate), START, jax.random.split, **options)


@may_be_flagged
@pytest.mark.parametrize("budget", [200, 1001, 3000])
def test_the_simulator_runs_no_more_often_than_the_budget_is_charged(budget):
    result = solve(budget=budget)
    assert 0.7 * budget < len(calls) <= result.spent <= budget


def test_it_gets_numpy_in_thetas_pytree_and_the_same_numbers_for_the_same_sample(compilations):
    result = solve(bounds=(0.5, 9))
    assert result.theta["weights"] == pytest.approx(3, abs=4 * float(result.stderr["weights"][0]))
    seen = np.array(calls)
    assert type(calls[0][0]) is np.float64 and seen[:, :3].min() == 0.5 == result.theta["level"]
    assert np.unique(seen[:, 3], return_counts=True)[1].min() > 1
    compilations.clear()
    assert float(solve(bounds=(0.5, 9)).value) == float(result.value) and not compilations


def test_an_exception_reaches_the_caller_with_its_own_traceback():
    with pytest.raises(ZeroDivisionError, match="own words") as caught:
        solve(target=-1.0)
    assert traceback.extract_tb(caught.tb)[-1].name == "simulate" and len(calls) == 1
    with pytest.raises(ZeroDivisionError):
        gb.evaluate(gb.blackbox(simulate), START, jax.random.split, samples=9, args=(-1.0,))


@pytest.mark.slow
@may_be_flagged
def test_replicate_keeps_to_the_budget_and_passes_on_an_exception():
    runs = solve(solver=gb.replicate, replications=3)
    assert 6000 < len(calls) <= runs.spent.sum() <= 9000
    with pytest.raises(ZeroDivisionError):
        solve(target=-1.0, solver=gb.replicate, replications=3)


def test_evaluate_runs_it_once_for_each_sample(float32):
    calls.clear()
    mean = gb.evaluate(gb.blackbox(simulate), START, jax.random.split, samples=777, args=(1.0,))
    noise = np.array(calls)[:, 3]
    assert len(noise) == len(set(noise)) == 777
    assert mean.value == pytest.approx(np.mean((1 - noise) ** 2 + 2 * noise**2), rel=1e-5)


def test_misuse_is_named():
    for method in (gb.GDBLS(), gb.Streaming(), gb.Optax()):
        with pytest.raises(ValueError, match=f"{type(method).__name__} needs.*DerivativeFree"):
            solve(method=method)
    with pytest.raises(TypeError, match=r"jax\.random\.split"):
        gb.evaluate(gb.blackbox(simulate), START, np.ones(9))
    with pytest.raises(TypeError, match="must return one number"):
        gb.evaluate(gb.blackbox(lambda theta, rng: None), 0.0, jax.random.split, samples=9)
    with pytest.raises(TypeError, match="simulate must be a function"):
        gb.blackbox(3)
