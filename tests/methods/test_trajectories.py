"""Every method's path, stage by stage, against a record of it.

The record shows that a change to how a solve is run has altered nothing. It is no evidence that a
method is right. After a deliberate change to a method, write it again:

    python -m tests.methods.test_trajectories
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from tests.models import poisson_loss, poisson_rows, slowly

RECORD = Path(__file__).with_name("trajectories.json")


def example(method, budget=1e6):
    return lambda key: gb.minimize(
        *gb.problems.poisson()[:3], budget=budget, method=method, key=key
    )


def stocks(method, **options):
    def cost(q, z):
        return jnp.sum(q + 3 * jnp.maximum(jnp.exp(z / 2) * np.array([2, 5, 9]) - q, 0))

    def sampler(key, n):
        return gb.samplers.normal(key, (n, 3))

    options |= {"budget": 1e5, "method": method}
    # Far below the demands all gradients are alike, and rounding would decide the first steps.
    start = np.array([1.5, 4.0, 8.0])
    return lambda key: gb.minimize(cost, start, sampler, key=key, **options)


def wide(key):
    """The budget is too small for a matrix."""

    def f(theta, key):
        return jnp.sum(np.linspace(1, 9, 80) * (theta - 1 - jax.random.normal(key, (80,))) ** 2)

    options = {"budget": 4000, "method": gb.Streaming(), "key": key}
    return gb.minimize(f, np.zeros(80), jax.random.split, **options)


SOLVES = {
    "GDBLS": example(gb.GDBLS()),
    "QuasiNewton": example(gb.QuasiNewton()),
    "Streaming": example(gb.Streaming()),
    "fit": lambda key: gb.fit(poisson_loss, np.zeros(3), poisson_rows(), key=key),
    "SAA": example(gb.SAA(n=30_000)),  # With fewer samples, rounding would decide its last steps.
    # With a larger budget, rounding would decide how many steps the first stage takes.
    "FixedSplit": example(gb.FixedSplit(3), 1e5),
    "Optax": example(gb.Optax(), 1e5),
    "kinks": stocks(gb.Streaming()),
    "constraints": stocks(gb.QuasiNewton(), constraints=LinearConstraint(np.ones(3), ub=15)),
    "diagonal": wide,
}


def trajectory(result):
    names = "samples", "spent", "iterations", "theta"
    return {name: np.asarray(getattr(result.history, name)).tolist() for name in names}


def assert_as_recorded(name, result):
    found, recorded = trajectory(result), json.loads(RECORD.read_text())[name]
    np.testing.assert_allclose(found.pop("theta"), recorded.pop("theta"), rtol=0, atol=1e-6)
    assert found == recorded and result.success


@pytest.mark.parametrize("name", [*list(SOLVES)[:4], *slowly(*list(SOLVES)[4:])])
def test_an_eager_call(name):
    assert_as_recorded(name, SOLVES[name](0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kinks", "diagonal"])
def test_a_traced_call(name):
    assert_as_recorded(name, jax.jit(SOLVES[name])(0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = (f'"{name}": {json.dumps(trajectory(solve(0)))}' for name, solve in SOLVES.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
