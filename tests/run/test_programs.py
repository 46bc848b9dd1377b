"""What a compiled program holds: one copy of f for each kind of derivative, and no more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdbls_jax as gb
from experiments.common import count_copies
from gdbls_jax._run import runner
from tests.models import assert_same_run, may_be_flagged


@pytest.mark.parametrize("method", [gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()])
@pytest.mark.parametrize("has_kink", [False, True])
def test_each_kind_of_derivative_is_compiled_once(method, has_kink):
    # A value, a gradient, per-sample gradients and Hessian products and differences. The search for
    # a kink takes the gradient of one sample.
    assert count_copies(method, 1e7, has_kink) == 5 + has_kink


def test_tiny_chunks_take_all_their_gradients_from_one_copy():
    assert count_copies(gb.Streaming(), 1e4, has_kink=False) == 3


@pytest.fixture
def programs(monkeypatch):
    """For each compiled loop that an eager call asks for, whether it is lean."""
    seen, program_for = [], runner.program_for

    def record(function, job, *args, **options):
        seen.append(job.settings.is_lean)
        return program_for(function, job, *args, **options)

    monkeypatch.setattr(runner, "program_for", record)
    return seen


def shortage(theta, z, level):
    """With a kink near `level`, which is far from the start."""
    return (theta - 30) ** 2 / 1000 + jnp.maximum(theta - level - z, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "expected"), [(90.0, [True]), (20.0, [True, False]), (0.0, [False])]
)
def test_the_handling_of_kinks_is_compiled_only_for_a_run_that_meets_one(programs, level, expected):
    def solve(level):
        options = {"budget": 1e5, "method": gb.QuasiNewton(), "args": (level,)}
        return gb.minimize(shortage, 0.0, gb.samplers.normal, **options)

    result = solve(level)
    assert result.success and programs == expected
    assert_same_run(result, jax.jit(solve)(level), atol=1e-9)


@pytest.mark.slow
@may_be_flagged
def test_a_regression_drawn_from_keys_moves_to_the_program_with_matrices(programs):
    def f(theta, key):
        noise = jax.random.normal(key, (21,))
        return (noise[1:] @ (theta - 1) * 3 + noise[0]) ** 2

    def solve(key):
        options = {"budget": 1e4, "method": gb.QuasiNewton(), "key": key}
        return gb.minimize(f, np.zeros(20), jax.random.split, **options)

    result = solve(0)
    assert programs == [True, False]
    assert_same_run(result, jax.jit(solve)(0), atol=1e-8)
