"""Losses that jump in theta are flagged, and continuous ones are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

import gdbls_jax as gb
from gdbls_jax._tracing import smoothness
from tests.models import may_be_flagged
from tests.problems import jumps, traps

pytestmark = may_be_flagged
DISCONTINUOUS = gb.Status.DISCONTINUOUS


def price(p, w):
    return -p * (w > p)


def willingness(key, n):
    return -jnp.log(gb.samplers.uniform(key, n))


def test_a_price_is_flagged_with_the_remedies():
    with pytest.warns(
        gb.ConvergenceWarning, match=r"jumps in: price\..*DerivativeFree.*closed form"
    ):
        result = gb.minimize(
            lambda t, w: price(t["price"], w),
            {"price": 0.3},
            willingness,
            budget=1e6,
            covariance=True,
        )
    assert result.status == DISCONTINUOUS and not result.success
    assert np.isfinite(result.theta["price"]) and np.isnan(result.stderr["price"])


@pytest.mark.slow
def test_each_kind_of_jump_is_flagged_and_its_continuous_kin_are_not():
    options = {"budget": 1e5, "method": gb.QuasiNewton()}
    solve = lambda kind: gb.minimize(jumps.loss, 0.3, jumps.sampler, args=(kind,), **options)  # noqa: E731
    runs = jax.jit(jax.vmap(solve))(jnp.arange(len(jumps.LOSSES), dtype=float))
    statuses = dict(zip(jumps.LOSSES, runs.status.tolist(), strict=True))
    assert all(statuses[name] == DISCONTINUOUS for name in jumps.JUMPING), statuses
    assert all(statuses[name] <= gb.Status.CONVERGED for name in jumps.CONTINUOUS), statuses


@pytest.mark.slow
def test_jumps_up_do_not_crowd_out_the_jumps_down():
    """Only those count after a sound run. If both are sought alike, one fee in sixty is missed."""

    def solve(key, fee):
        options = {"budget": 1e4, "key": key, "args": (fee,)}
        return gb.minimize(traps.with_fee, 0.3, gb.samplers.normal, **options)

    fees = traps.Fee.draw(np.random.default_rng(0), 1000)
    runs = jax.jit(jax.vmap(solve))(np.arange(1000), fees)
    matters = fees.hidden_slope(runs) > 1
    assert matters.sum() > 600 and np.sum(matters & runs.success) <= 3


def test_a_change_point_is_named_and_the_levels_are_not():
    def step(theta, row):
        return (row[1] - jnp.where(row[0] > theta["at"], theta["after"], theta["before"])) ** 2

    rng = np.random.default_rng(0)
    x = rng.random(60)
    rows = x, (x > 0.6) + rng.normal(size=60) / 10
    result = gb.fit(step, {"at": 0.4, "before": 0.0, "after": 0.0}, rows)
    assert result.status == DISCONTINUOUS and "It jumps in: at." in result.message


@pytest.mark.slow
def test_a_small_coordinate_that_jumps_beside_a_large_one_in_float32(float32):
    def f(t, z):
        return jnp.sum(t + 3 * jnp.maximum(z - t, 0)) + 1.0 * (z[0] > t[0])

    demand = np.array([2, 2000]) * np.random.default_rng(0).lognormal(0, 0.5, (5000, 2))
    result = gb.fit(f, np.ones(2), demand, bounds=(0, None))
    assert result.status == DISCONTINUOUS and "It jumps in: theta[0]." in result.message


@pytest.mark.slow
def test_a_wide_sparse_model():
    def f(theta, row, fee):
        residual = row[1] - row[0] @ theta
        return residual**2 + fee * (residual > 0) + 1e-3 * theta @ theta

    rng = np.random.default_rng(0)
    x = scipy.sparse.random_array((5000, 1100), density=0.005, rng=rng, format="csr")
    rows = x, rng.normal(size=5000)
    flags = [
        gb.fit(f, np.zeros(1100), rows, args=(fee,), covariance=False, budget=1e6).status
        == DISCONTINUOUS
        for fee in (0.0, 1.0)
    ]
    assert flags == [False, True]


@pytest.mark.slow
def test_a_gamma_draw_whose_shape_is_theta_does_not_count_as_a_jump():
    def f(t, key, fee):
        draw = jax.random.gamma(key, jnp.exp(t))
        return (draw - 3) ** 2 + fee * (draw > 3)

    # The gradient of a draw with a vast shape takes JAX minutes, so theta is bounded.
    options = {"budget": 2e4, "method": gb.QuasiNewton(), "bounds": (-1, 3)}
    free, fined = (gb.minimize(f, 0.0, jax.random.split, args=(a,), **options) for a in (0.0, 3.0))
    assert free.success and abs(np.exp(free.theta) - 2.5) < 0.2 and fined.status == DISCONTINUOUS


@pytest.mark.slow
def test_the_cut_of_an_angle_is_a_jump():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 2)) + np.array([-1, 0.3])
    result = gb.fit(lambda t, z: (jnp.arctan2(z[1] - t, z[0]) - 2) ** 2 + t**2, 0.0, rows)
    assert result.status == DISCONTINUOUS


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, z: jnp.abs(t - z) + jax.nn.relu(t) + jnp.clip(t, 0, 1), False),
        (lambda t, z: jax.nn.softplus(t) + jax.nn.logsumexp(jnp.stack([t, z])), False),
        (lambda t, z: jnp.sort(jnp.stack([t, z]))[0] + t * (z > 0), False),
        (lambda t, z: jnp.where(t > 0, jnp.log(t), -jnp.inf), False),
        (lambda t, z: jax.random.gamma(jax.random.key(0), t), False),
        (lambda t, z: t.astype(int) * z, True),
        (lambda t, z: t % z, True),
        (lambda t, z: jnp.arctan2(t, -z), True),
        (lambda t, z: jnp.copysign(z, t), True),
        (lambda t, z: jnp.searchsorted(jnp.arange(4.0), t) * z, True),
        (lambda t, z: jnp.argsort(jnp.stack([t, z]))[0] * z, True),
        (lambda t, z: lax.scan(lambda s, _: (s + (s > z), None), t, length=3)[0], True),
    ],
)
def test_only_a_loss_that_decides_by_theta_can_jump(f, expected):
    jaxpr = jax.make_jaxpr(f)(1.0, 1.0)
    assert smoothness.can_jump(jaxpr, 0) == expected
