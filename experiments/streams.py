"""A later `Streaming` call on every core, against a bare loop on one that only draws and takes
the gradient. Both are in float32, each in a process of its own.

    python -m experiments.streams
"""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common

BUDGETS, BLOCK = (2e6, 2e7), 1024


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


def loop_seconds(add: Callable, like: Any, samples: float) -> float:
    """For each sample, of a loop that adds up `add(key, total)` over blocks."""

    def loop(key: jax.Array) -> Any:
        step = lambda k, total: total + add(jax.random.fold_in(key, k), total)  # noqa: E731
        return jax.lax.fori_loop(0, int(samples) // BLOCK, step, like)

    return later_seconds(functools.partial(jax.jit(loop), jax.random.key(0))) / samples


def stream(problem: tuple, budget: float) -> gb.Result:
    return gb.minimize(*problem, budget=budget, method=gb.Streaming())


def on_one_core(name: str) -> tuple[float, float, bytes]:
    """The seconds per sample of the bare loop and of its draws alone, and the stream's answer."""
    common.keep_cores(1)
    problem = f, theta, sampler = PROBLEMS[name]()

    def gradient(key: jax.Array, total: jax.Array) -> jax.Array:
        mean = lambda t: jax.vmap(f, (None, 0))(t, sampler(key, BLOCK)).mean()  # noqa: E731
        return jax.grad(mean)(theta + 0 * total)

    def draw(key: jax.Array, _: Any) -> jax.Array:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(sampler(key, BLOCK))])

    bare = loop_seconds(gradient, jnp.zeros_like(theta), BUDGETS[0])
    draws = loop_seconds(draw, 0 * draw(jax.random.key(0), None), BUDGETS[0])
    return bare, draws, np.asarray(stream(problem, BUDGETS[1]).theta).tobytes()


def on_all_cores(name: str) -> tuple[list[float], bytes]:
    problem = PROBLEMS[name]()
    times = [later_seconds(functools.partial(stream, problem, budget)) for budget in BUDGETS]
    return times, np.asarray(stream(problem, BUDGETS[1]).theta).tobytes()


def draws() -> list[tuple]:
    """Nanoseconds for each number, on one core."""
    common.keep_cores(1)
    rng, rows, like = np.random.default_rng(0), [], jnp.zeros((BLOCK, 12))
    pairs = (gb.samplers.uniform, rng.random), (gb.samplers.normal, rng.standard_normal)
    for ours, theirs in pairs:
        each = loop_seconds(lambda key, _, ours=ours: ours(key, like.shape), like, BUDGETS[0]) / 12
        by_numpy = later_seconds(functools.partial(theirs, 10**7, np.float32)) / 10**7
        rows.append((ours.__name__, 1e9 * each, 1e9 * by_numpy))
    return rows


def wide() -> float:
    return common.seconds(lambda: stream(location(1000), 1e6))


def afresh(function: Callable, *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", action="store_true", help="also time 1,000 parameters")
    options, rows = parser.parse_args(), []
    for name in PROBLEMS:
        bare, drawn, alone = afresh(on_one_core, name)
        times, shared = afresh(on_all_cores, name)
        ratios = [time / budget / bare for time, budget in zip(times, BUDGETS, strict=True)]
        rows.append((name, 1e9 * bare, 1e9 * drawn, *times, *ratios, alone == shared))
    print(common.machine())
    columns = [f"{what} at {b:.0e}" for what in ("seconds", "over the loop") for b in BUDGETS]
    common.print_table(["", "loop (ns)", "its draws (ns)", *columns, "same bits on one core"], rows)
    common.print_table(["ns per number", "gb.samplers", "NumPy"], afresh(draws))
    if options.wide:
        print(f"A first call with 1,000 parameters at B = 1e6 takes {afresh(wide):.0f} s.")


if __name__ == "__main__":
    main()
