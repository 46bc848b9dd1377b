"""Losses and data that tests share, so that they share compilations too."""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PYTHON = sys.executable
PLAIN_ENVIRONMENT = {**os.environ, "XLA_FLAGS": "", "PYTHONPATH": str(ROOT)}

may_be_flagged = pytest.mark.filterwarnings("ignore::gdbls_jax.ConvergenceWarning")


def slowly(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def poisson_loss(theta, z):
    x, y = z
    return jnp.exp(x @ theta) - y * (x @ theta)


def logistic_loss(theta, z):
    x, y = z
    return jnp.logaddexp(0, x @ theta) - y * (x @ theta)


def squared_loss(theta, z):
    x, y = z
    return (y - x @ theta) ** 2


def one_of(*losses):
    """A loss that takes its kind as an argument, so that several models share one compilation."""

    def loss(theta, z, kind, *args):
        return jax.lax.switch(kind.astype(int), losses, theta, z, *args)

    return loss, {f: float(kind) for kind, f in enumerate(losses)}


def poisson_rows(seed=0, rows=3000):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2)) @ [[1, 0.6], [0, 0.4]]])
    return x, rng.poisson(np.exp(x @ [1.0, 0.5, -0.3])).astype(float)


def sorted_rows(rows):
    """By the response, so that no part of them is like the whole."""
    x, y = poisson_rows(rows=rows)
    return x[np.argsort(y)], np.sort(y)


def run(runs, index):
    return jax.tree.map(lambda leaf: leaf[index], runs)


def assert_same_run(first, second, atol=1e-12):
    for ours, theirs in zip(*map(jax.tree.leaves, (first.theta, second.theta)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol)
    assert first.spent == second.spent
    assert first.num_stages == second.num_stages
    assert first.status == second.status
