"""What the library assumes of JAX and Optax."""

import contextlib
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gdbls_jax as gb
from tests.models import PLAIN_ENVIRONMENT, PYTHON
from tests.problems.decisions import accelerator_path

MISCOMPILED = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x, z, theta = 0.3 * rng.normal(size=(4000, 3)), rng.normal(size=(4000, 5)), rng.normal(size=3)
found = jax.jit(jax.jacfwd(lambda t: jnp.mean(z * (1 - jnp.exp(x @ t))[:, None], axis=0)))(theta)
np.testing.assert_allclose(found, -(z.T * np.exp(x @ theta)) @ x / 4000, atol=1e-12)
"""


def test_the_compiler_gets_a_sum_right_that_one_of_its_releases_did_not():
    """It needs a new process, since the other tests turn the compiler's optimisations off."""
    subprocess.run([PYTHON, "-c", MISCOMPILED], env=PLAIN_ENVIRONMENT, check=True)


def mean_loss(theta, z):
    return jnp.sum((theta - z) ** 2)


ROWS = 3 + np.random.default_rng(0).normal(size=(640, 2))


@pytest.mark.slow
def test_a_schedule_free_optimiser_gives_its_own_estimate():
    optimizer, steps = optax.contrib.schedule_free_adamw(0.5), 200

    def step(carry, batch):
        grad = jax.grad(mean_loss)(carry[0], batch) / len(batch)
        updates, state = optimizer.update(grad, carry[1], carry[0])
        return (carry[0] + updates, state), None

    batches = np.resize(ROWS, (steps, 32, 2))
    last, state = jax.lax.scan(step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))), batches)[0]
    expected = optax.contrib.schedule_free_eval_params(state, last)
    method, data = gb.Optax(optax.chain(optax.identity(), optimizer)), gb.Dataset(ROWS, False)
    result = gb.minimize(mean_loss, np.zeros(2), data, budget=32 * steps, method=method)
    assert abs(last - expected).max() > 1e-3
    np.testing.assert_allclose(result.theta, expected, atol=1e-5)


@pytest.mark.slow
def test_a_transformation_gets_the_value_and_shows_its_own_error():
    def update(grad, state, params=None, **extra_args):
        return -0.2 * grad * jnp.sign(extra_args["value"]), state

    method = gb.Optax(optax.GradientTransformationExtraArgs(lambda _: (), update))
    result = gb.minimize(mean_loss, np.zeros(2), ROWS, budget=6400, method=method)
    np.testing.assert_allclose(result.theta, 3, atol=0.4)
    method = gb.Optax(optax.lookahead(optax.sgd(0.1), 5, 0.5))
    with pytest.raises(TypeError, match="fast"):
        gb.minimize(mean_loss, np.zeros(2), ROWS, budget=6400, method=method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "is_cpu"), [(gb.Optax(batch_size=50), True), (gb.GDBLS(), False)]
)
def test_a_sampler_that_calls_back_needs_no_batching_rule(method, is_cpu):
    def sampler(key, n):
        def draw(words):
            return 3 + np.random.default_rng(np.asarray(words)).normal(size=(n, 2))

        return jax.pure_callback(draw, jnp.zeros((n, 2)), jax.random.key_data(key))

    with contextlib.nullcontext() if is_cpu else accelerator_path():
        result = gb.minimize(mean_loss, np.zeros(2), sampler, budget=5e4, method=method)
    np.testing.assert_allclose(result.theta, 3, atol=0.15)


@pytest.mark.slow
def test_jaxs_debugging_switches_leave_a_solve_alone():
    def sampler(key, n):
        first, second = jax.random.split(key)
        noise = gb.samplers.t(first, np.array([5.0, 9]), (n, 2))
        return noise + gb.samplers.uniform(second, (n, 2), minval=np.array([1.0, 1]), maxval=5)

    with jax.debug_key_reuse(True), jax.numpy_rank_promotion("raise"):
        assert sampler(jax.random.key(0), 4).shape == (4, 2)
        for source in (ROWS, sampler):
            result = gb.minimize(mean_loss, np.zeros(2), source, budget=5e4, method=gb.Optax())
            np.testing.assert_allclose(result.theta, 3, atol=0.15)
