"""What tracing on every call costs a repeated small solve, in milliseconds."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._objective.loss import make_loss
from gdbls_jax._run.compiler import program_for

LOSSES = {
    "squares": lambda theta, z: (z[1] - z[0] @ theta) ** 2,
    "logistic": lambda theta, z: jnp.logaddexp(0, z[0] @ theta) - z[1] * (z[0] @ theta),
    "a custom rule": lambda theta, z: (z[1] - z[0] @ theta) ** 2 + jax.nn.relu(theta[0]) ** 2,
}


def measure(f: Callable) -> list[float]:
    rng, start = np.random.default_rng(0), np.zeros(8)
    data = rng.normal(size=(1000, 8)), 1.0 * (rng.random(1000) < 0.5)
    row, layout = (jnp.zeros(8), jnp.zeros(())), flatten_start(start)[0]
    times = common.race(
        {
            "solve": functools.partial(gb.minimize, f, start, data, budget=1e4),
            "ours": lambda: program_for(measure, make_loss(f, layout, row, ())[0]),
            "f": lambda: jax.make_jaxpr(lambda *inputs: f(*inputs))(start, row),
        },
        rounds=100,
    )
    return [1e3 * t for t in (times["solve"], times["f"], times["ours"] - times["f"])]


if __name__ == "__main__":
    common.ignore_flags()
    print(common.machine())
    header = ["loss", "whole call", "tracing f", "recognising it"]
    common.print_table(header, [(name, *measure(f)) for name, f in LOSSES.items()])
