"""What a compiled program holds: one copy of f for each kind of derivative, and no more."""

import pytest

import gdbls_jax as gb
from tests.problems.copies import count_copies


@pytest.mark.parametrize("method", [gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()])
@pytest.mark.parametrize("has_kink", [False, True])
def test_each_kind_of_derivative_is_compiled_once(method, has_kink):
    # A value, a gradient, per-sample gradients and Hessian products and differences. The search for
    # a kink takes the gradient of one sample.
    assert count_copies(method, 1e7, has_kink) == 5 + has_kink


def test_tiny_chunks_take_all_their_gradients_from_one_copy():
    assert count_copies(gb.Streaming(), 1e4, has_kink=False) == 3
