"""A later `Streaming` call on every core, against a bare loop on one that only draws and takes
the gradient. Both are in float32, each in a process of its own.

    python -m experiments.streams
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common

BUDGETS = 2e6, 2e7
BLOCKS = 256, 1024, 4096  # How XLA fuses a loop turns on its block, so the best of these counts.


def location(d: int) -> tuple:
    """A cheap loss."""
    sampler = lambda key, n: 1 + gb.samplers.normal(key, (n, d))  # noqa: E731
    return (lambda theta, z: jnp.sum((theta - z) ** 2)), np.zeros(d, np.float32), sampler


PROBLEMS = {
    "example 2": lambda: gb.problems.poisson_regression()[:3],
    "logistic": lambda: gb.problems.logistic_regression()[:3],
    "a mean, d = 12": lambda: location(12),
}


def later_seconds(work: Callable) -> float:
    jax.block_until_ready(work())
    return min(common.seconds(work) for _ in range(2))


def loop_seconds(add: Callable, samples: int = 2**19) -> float:
    """For each sample, of a loop that adds up `add(key, block, total)` over blocks."""

    def loop(block: int, key: jax.Array) -> Any:
        def step(k: jax.Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, add(jax.random.fold_in(key, k), block, total))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: add(key, block, 0.0)))
        return jax.lax.fori_loop(0, samples // block, step, zeros)

    jitted, key = jax.jit(loop, static_argnums=0), jax.random.key(0)
    return min(later_seconds(functools.partial(jitted, block, key)) for block in BLOCKS) / samples


def stream(problem: tuple, budget: float) -> gb.Result:
    return gb.minimize(*problem, budget=budget, method=gb.Streaming())


def on_one_core(name: str) -> tuple[float, float, bytes]:
    """The seconds per sample of the bare loop and of its draws alone, and the stream's answer."""
    common.keep_cores(1)
    problem = f, theta, sampler = PROBLEMS[name]()

    def gradient(key: jax.Array, block: int, total: Any) -> jax.Array:
        mean = lambda t: jax.vmap(f, (None, 0))(t, sampler(key, block)).mean()  # noqa: E731
        return jax.grad(mean)(theta + 0 * total)

    bare, draws = loop_seconds(gradient), loop_seconds(lambda key, block, _: sampler(key, block))
    return bare, draws, np.asarray(stream(problem, BUDGETS[1]).theta).tobytes()


def on_all_cores(name: str) -> tuple[list[float], bytes]:
    problem = PROBLEMS[name]()
    times = [later_seconds(functools.partial(stream, problem, budget)) for budget in BUDGETS]
    return times, np.asarray(stream(problem, BUDGETS[1]).theta).tobytes()


def draws() -> list[tuple]:
    """Nanoseconds for each number, on one core."""
    common.keep_cores(1)
    rng, rows = np.random.default_rng(0), []
    pairs = (gb.samplers.uniform, rng.random), (gb.samplers.normal, rng.standard_normal)
    for ours, theirs in pairs:
        each = loop_seconds(lambda key, block, _, ours=ours: ours(key, (block, 12))) / 12
        by_numpy = later_seconds(functools.partial(theirs, 10**7, np.float32)) / 10**7
        rows.append((ours.__name__, 1e9 * each, 1e9 * by_numpy))
    return rows


def wide() -> float:
    return common.seconds(lambda: stream(location(1000), 1e6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", action="store_true", help="also time 1,000 parameters")
    options, rows = parser.parse_args(), []
    for name in PROBLEMS:
        bare, drawn, alone = common.in_new_process(on_one_core, name)
        times, shared = common.in_new_process(on_all_cores, name)
        ratios = [time / budget / bare for time, budget in zip(times, BUDGETS, strict=True)]
        rows.append((name, 1e9 * bare, 1e9 * drawn, *times, *ratios, alone == shared))
    print(common.machine())
    columns = [f"{what} at {b:.0e}" for what in ("seconds", "over the loop") for b in BUDGETS]
    common.print_table(["", "loop (ns)", "its draws (ns)", *columns, "same bits on one core"], rows)
    common.print_table(["ns per number", "gb.samplers", "NumPy"], common.in_new_process(draws))
    if options.wide:
        seconds = common.in_new_process(wide)
        print(f"A first call with 1,000 parameters at B = 1e6 takes {seconds:.0f} s.")


if __name__ == "__main__":
    main()
