"""`precision=`. The mean of unit normals times s needs (s / precision)^2 samples."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdbls_jax as gb
from tests.models import assert_same_run, run

START, WANTED = {"near": 0.0, "far": np.zeros(2)}, {"near": 0.02, "far": 0.03}
LEAST = (3 / 0.03) ** 2


def f(theta, z):
    return (theta["near"] - z[0]) ** 2 + jnp.sum((theta["far"] - 50 - 3 * z[1:]) ** 2)


def sampler(key, n):
    return gb.samplers.normal(key, (n, 3))


def solve(solver=gb.minimize, source=sampler, **changes):
    options = {"budget": 2e6, "method": gb.Streaming(), "precision": WANTED}
    return solver(f, START, source, **options | changes)


@pytest.mark.slow
def test_errors_are_met_and_true_for_little_more_than_they_need():
    runs = solve(gb.replicate, replications=100)
    assert runs.success.all()
    assert all((runs.stderr[name] <= WANTED[name]).all() for name in WANTED)
    assert LEAST < np.median(runs.spent) < 2 * LEAST
    covered = np.abs(runs.theta["far"] - 50) < 1.96 * runs.stderr["far"]
    assert abs(covered.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / covered.size)


@pytest.mark.slow
def test_a_large_cap_sizes_nothing_and_a_run_that_meets_it_says_what_is_needed():
    free = solve()
    np.testing.assert_array_equal(*(solve(budget=cap).theta["far"] for cap in (1e8, 1e14)))
    with pytest.warns(gb.ConvergenceWarning, match="needs a budget of about"):
        capped = solve(budget=4000)
    assert capped.status == gb.Status.IMPRECISE and capped.spent <= 4000
    assert 0.6 < float(re.search(r"budget of about (\S+),", capped.message)[1]) / free.spent < 1.7


@pytest.mark.slow
def test_a_bar_jit_and_vmap_change_nothing():
    assert_same_run(solve(progress=True), solve(), atol=1e-9)
    each = jax.jit(jax.vmap(lambda wanted: solve(precision=wanted)))(jnp.array([0.03, 0.1]))
    # The eager call steps in NumPy, which rounds differently. This is a millionth of an error.
    assert_same_run(run(each, 1), solve(precision=0.1), atol=1e-7)
    assert each.spent[0] > 3 * each.spent[1]


@pytest.mark.slow
def test_quasi_newton_stops_too_and_rows_can_run_out():
    rows = np.random.default_rng(0).normal(size=(30_000, 3))
    result = solve(source=rows, method=gb.QuasiNewton())
    assert result.success and (result.stderr["far"] <= 0.03).all() and result.num_samples <= 30_000
    with pytest.warns(gb.ConvergenceWarning, match=r"about 9\.\de\+06 rows"):
        solve(source=rows, method=gb.QuasiNewton(), precision=0.00098)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": gb.GDBLS()}, "GDBLS follows the paper"),
        ({"precision": 0}, "precision must be positive"),
        ({"precision": {"near": 1, "far": [1, np.nan]}}, r"far\[1\] is nan"),
        ({"precision": {"near": 1}}, "a pytree like theta0"),
    ],
)
def test_a_bad_request_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**changes)
