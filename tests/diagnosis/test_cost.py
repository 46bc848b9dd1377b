"""The cap on the check's cost, and the table that gives its verdict."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from gdbls_jax._core.backend import on_host
from gdbls_jax._diagnosis.verdict import SOUND, Sign, status
from tests.models import may_be_flagged
from tests.problems.hidden import real_evaluations

pytestmark = may_be_flagged


@given(st.integers(0, 2 ** len(Sign) - 1))
def test_any_sign_is_a_fault_but_for_those_that_only_explain_a_flat_direction(signs):
    with on_host():
        is_sound = status(np.int32(signs)) == SOUND
    assert is_sound == (signs & ~int(Sign.WAS_CURVED | Sign.FALLS_ON) == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "d", "budget"),
    [(gb.GDBLS(), 10, 1e5), (gb.QuasiNewton(), 10, 4000), (gb.Streaming(), 1, 1000)],
)
def test_a_simulator_is_run_at_most_three_times_its_budget(method, d, budget, float32):
    assert 1 < real_evaluations(method, d, budget, range(1)) <= 3


@pytest.mark.slow
def test_a_check_that_reaches_its_cap_says_so():
    def f(theta, z):
        return jnp.abs(theta - z).sum()

    def sampler(key, n):
        return 1 + gb.samplers.normal(key, (n, 5))

    capped, full = (
        gb.minimize(f, np.zeros(5), sampler, budget=2000, covariance=wanted)
        for wanted in (False, True)
    )
    assert capped.success and 0 < capped.check_cost <= 1.25 * 2000 < full.check_cost
    assert "reached the cap" in capped.message and "reached the cap" not in full.message
