"""Time three solves on the default device, and print a table to paste into a report.

Each is set beside Adam in a `scan`, and beside one bare pass that only sums gradients, both over as
many samples as the solve used. On a CPU the sizes are smaller. Everything is float32, under `jit`.

    python -m experiments.gpu_timing
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import gdbls_jax as gb
from experiments import common

_ON_CPU = jax.default_backend() == "cpu"
BUDGET, LANES, LANE_BUDGET, ROWS = (1e7, 16, 1e6, 10**5) if _ON_CPU else (1e10, 10**4, 1e7, 10**7)
_PASS_BATCH, _ADAM_BATCH = (2**11, 2**8) if _ON_CPU else (2**20, 2**12)  # over all lanes
_LEAST_BATCH, _COLUMNS = 32, 100


def bare_pass(f: Callable, theta: Any, sampler: Callable, key: Any, steps: int, batch: int) -> Any:
    def add(total: jax.Array, key: jax.Array) -> tuple:
        loss = lambda t: jax.vmap(f, (None, 0))(t, sampler(key, batch)).sum()  # noqa: E731
        return total + jax.grad(loss)(theta), None

    return lax.scan(add, jnp.zeros_like(theta), jax.random.split(key, steps))[0]


def loops(problem: tuple, samples: int, lanes: int = 1) -> list[Callable]:
    """Adam and the bare pass, as functions of a key."""
    pairs = (common.adam, _ADAM_BATCH), (bare_pass, _PASS_BATCH)
    sized = [(loop, max(_LEAST_BATCH, batch // lanes)) for loop, batch in pairs]
    return [
        functools.partial(loop, *problem, steps=max(1, samples // batch), batch=batch)
        for loop, batch in sized
    ]


def row(name: str, solve: Callable, rivals_for: Callable, *inputs: Any) -> tuple:
    solve = jax.jit(solve)
    first_call, result = common.seconds(lambda: solve(*inputs)), solve(*inputs)
    samples = int(np.mean(result.num_samples))
    contestants = [solve, *map(jax.jit, rivals_for(samples))]
    times = common.race({str(i): functools.partial(c, *inputs) for i, c in enumerate(contestants)})
    ours, adam, bare = times.values()
    share = float(np.mean(result.success))
    return name, f"{samples:,}", share, first_call, ours, adam, bare, ours / adam, ours / bare


def one_run(method: Any) -> tuple:
    problem = gb.problems.poisson_regression()[:3]
    return row(
        f"{type(method).__name__}, B = {BUDGET:.0e}",
        lambda key: gb.minimize(*problem, budget=BUDGET, key=key, method=method),
        functools.partial(loops, problem),
        jax.random.key(0),
    )


def many_runs() -> tuple:
    problem = gb.problems.poisson_regression()[:3]
    return row(
        f"vmap of GDBLS, {LANES:,} keys, B = {LANE_BUDGET:.0e}",
        jax.vmap(lambda key: gb.minimize(*problem, budget=LANE_BUDGET, key=key)),
        lambda samples: map(jax.vmap, loops(problem, samples, LANES)),
        jax.random.split(jax.random.key(0), LANES),
    )


def fit() -> tuple:
    keys, f, start = jax.random.split(jax.random.key(0)), common.logistic_loss, jnp.zeros(_COLUMNS)
    x = jax.random.normal(keys[0], (ROWS, _COLUMNS))
    y = jax.random.bernoulli(keys[1], jax.nn.sigmoid(x.mean(axis=1) * 10)).astype(x.dtype)

    def adam(data: Any) -> jax.Array:
        def sampler(key: jax.Array, n: int) -> Any:
            rows = jax.random.randint(key, (n,), 0, ROWS)
            return data[0][rows], data[1][rows]

        return loops((f, start, sampler), ROWS)[0](jax.random.key(0))

    def in_file_order(data: Any) -> jax.Array:
        return jax.grad(lambda t: jax.vmap(f, (None, 0))(t, data).sum())(start)

    return row(
        f"fit with its errors, {_COLUMNS} columns",
        lambda data: gb.fit(f, start, data),
        lambda _: [adam, in_file_order],
        (x, y),
    )


def main() -> None:
    rows = [one_run(gb.GDBLS()), one_run(gb.Streaming()), many_runs(), fit()]
    print(common.machine())
    header = ["", "samples", "succeeded", "first call, s", "later, s", "Adam, s", "bare pass, s"]
    common.print_table([*header, "over Adam", "over the pass"], rows)


if __name__ == "__main__":
    main()
