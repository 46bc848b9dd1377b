"""Read from a traced loss: whether it can have kinks, and which indexes are out of range."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax

from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._objective.loss import make_loss

INDEXES = np.array([0, 2, 3, -1])


def traced(f):
    (layout, x), sample = flatten_start(np.arange(3.0)), jax.ShapeDtypeStruct((), INDEXES.dtype)
    return make_loss(f, layout, sample, ())[0], x, sample


def summed(body, items):
    return lax.scan(lambda total, item: (body(total, item), None), 0.0, items)[0]


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, z: jnp.logaddexp(0, z * t[0]) + jax.nn.logsumexp(t), False),
        (lambda t, z: jnp.where(z > 0, t[0], jnp.abs(z * 1.0) * t[1] ** 2), False),
        (lambda t, z: jnp.abs(t[0] - z), True),
        (lambda t, z: jax.nn.relu(t[0] - z), True),
        (lambda t, z: jnp.max(t * z), True),
        (lambda t, z: jnp.sort(t * z)[1], True),
        (lambda t, z: summed(lambda wait, item: jnp.maximum(wait + item - z, 0), t), True),
        # A test of the domain is no kink, unless its infinity becomes a number again.
        (lambda t, z: -jnp.where(t > 0, jnp.log(t) - z * t, -jnp.inf).sum(), False),
        (lambda t, z: summed(lambda total, s: total + jnp.where(s > 0, s * z, jnp.nan), t), False),
        (lambda t, z: jnp.where(t[0] > 0, jnp.abs(t[1] - z), jnp.inf), True),
        (lambda t, z: jax.nn.logsumexp(jnp.where(t > z, t, -jnp.inf)), True),
        (lambda t, z: jax.nn.logsumexp(jnp.where(jnp.arange(3) > z, t, -jnp.inf)), False),
    ],
)
def test_only_a_decision_by_theta_can_make_a_kink(f, expected):
    assert traced(f)[0].can_kink() == expected


def test_numpyros_checks_of_its_arguments_are_no_kinks():
    def f(theta, z):
        scale = jnp.exp(theta[1])
        prior = dist.HalfNormal(2.0, validate_args=True).log_prob(scale)
        return -prior - dist.Normal(theta[0], scale, validate_args=True).log_prob(z)

    assert "-inf" in str(jax.make_jaxpr(f)(np.zeros(3), 1.0)) and not traced(f)[0].can_kink()


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, z: t[z], [3, -1]),
        (lambda t, z: t[jnp.stack([z, 0 * z])].sum(), [3]),
        (lambda t, z: jnp.outer(t, t)[z.astype(float).astype(int)].sum(), [3, -1]),
        (lambda t, z: jax.jit(lambda t, z: t[z])(t, z), [3, -1]),
        (lambda t, z: summed(lambda total, item: total + item * t[z], t), [3, -1]),
        (lambda t, z: lax.cond(z > 0, lambda: t[z], lambda: t[0]), [3]),
        (lambda t, z: t[z - 1], []),
        (lambda t, z: jnp.where((z >= 0) & (z < 3), t[z], 0), []),
        (lambda t, z: t[jnp.clip(z, 0, 2)], []),
        (lambda t, z: jnp.take(t, z, mode="clip") + t[-1] * z, None),
    ],
)
def test_only_reads_that_matter_are_out_of_range(f, expected):
    loss, x, sample = traced(f)
    differ = loss.bad_index_test(sample)
    assert (differ and INDEXES[jax.jit(differ)(x, INDEXES)].tolist()) == expected
