"""Algorithm 4 beside a NumPy transcription, in float64, drawing included.

Every ratio comes from times taken in turns within this run. It runs on JAX's default device.
"""

import argparse
import contextlib
import functools
import io
import multiprocessing
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common, memory, numpy_baseline

BLOCK = 1024
AS_THE_SOLVER = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}


def stock_example_1(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    x, y = jax.random.poisson(key, 1, (2, n)).astype(float)
    return x, y


def stock_example_2(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    theta_star, keys = gb.problems.poisson_regression().theta_star, jax.random.split(key, 3)
    x = jax.random.uniform(keys[0], (n, theta_star.size), minval=-1)
    x = x.at[:, 0].set(jax.random.poisson(keys[1], 1, (n,)))
    return x, jax.random.poisson(keys[2], jnp.exp(x @ theta_star)).astype(float)


def against_numpy(
    problem: gb.problems.Problem, stock: Callable, model: numpy_baseline.Model, budget: int
) -> list[Any]:
    def single(sampler: Callable) -> list[gb.Result]:
        return [gb.minimize(*problem[:2], sampler, budget=budget, key=key) for key in range(3)]

    def many(sampler: Callable) -> gb.Result:
        return gb.replicate(*problem[:2], sampler, replications=16, budget=budget // 10)

    def loop(count: int, budget: int) -> list[np.ndarray]:
        return [numpy_baseline.solve(model, budget, seed) for seed in range(count)]

    first_call = common.seconds(lambda: gb.minimize(*problem[:3], budget=budget))
    warm = common.seconds(lambda: gb.minimize(*problem[:3], budget=budget))
    row: list[Any] = [first_call - warm]
    for ours, theirs, count in (
        (single, lambda: loop(3, budget), 3),
        (many, lambda: loop(16, budget // 10), 1),
    ):
        shipped, slow = functools.partial(ours, problem.sampler), functools.partial(ours, stock)
        times = common.race({"ours": shipped, "stock": slow, "numpy": theirs}, rounds=4)
        row += [
            times["ours"] / count,
            times["numpy"] / times["ours"],
            times["numpy"] / times["stock"],
        ]
    return row


def vmap_over_map(problem: gb.problems.Problem, budget: int) -> float:
    def solve(key: jax.Array) -> jax.Array:
        return gb.minimize(*problem[:3], budget=budget, key=key).theta

    keys = jax.random.split(jax.random.key(0), 8)
    batched, mapped = jax.jit(jax.vmap(solve)), jax.jit(lambda keys: jax.lax.map(solve, keys))
    times = common.race({"vmap": lambda: batched(keys), "map": lambda: mapped(keys)}, rounds=3)
    return times["vmap"] / times["map"]


def progress_cost(problem: gb.problems.Problem, budget: int) -> float:
    def solve(progress: bool) -> gb.Result:
        with contextlib.redirect_stderr(io.StringIO()):
            return gb.minimize(*problem[:3], budget=budget, progress=progress)

    times = common.race({"bar": lambda: solve(True), "plain": lambda: solve(False)}, rounds=4)
    return times["bar"] / times["plain"]


def breakdown(problem: gb.problems.Problem, budget: int) -> list[Any]:
    """Drawing and evaluating are timed alone, as bare loops that do the run's amount of each."""
    f, theta0, sampler, theta_star = problem
    result = gb.minimize(f, theta0, sampler, budget=budget)
    history, blocks = result.history, int(result.num_samples) // BLOCK
    passes = (history.samples @ history.iterations) / result.num_samples
    keys = jax.random.split(jax.random.key(0), blocks)

    @functools.partial(jax.jit, compiler_options=AS_THE_SOLVER)
    def draw(keys: jax.Array) -> Any:
        return jax.lax.map(lambda key: jax.tree.map(jnp.transpose, sampler(key, BLOCK)), keys)

    @functools.partial(jax.jit, static_argnums=1, compiler_options=AS_THE_SOLVER)
    def sweep(samples: Any, with_probe: bool) -> Any:
        def one(block: Any) -> Any:
            total = lambda theta: jax.vmap(f, (None, -1))(theta, block).sum()  # noqa: E731
            return jax.value_and_grad(total)(theta_star), with_probe and total(theta0)

        return jax.lax.map(one, samples)

    samples = draw(keys)
    times = common.race(
        {
            "run": lambda: gb.minimize(f, theta0, sampler, budget=budget),
            "draw": lambda: draw(keys),
            "open": lambda: sweep(samples, False),
            "step": lambda: sweep(samples, True),
        }
    )
    evaluating = times["open"] + passes * times["step"]
    shares = np.array([times["draw"], evaluating, times["run"] - times["draw"] - evaluating])
    rate = sum(leaf.nbytes for leaf in jax.tree.leaves(samples)) / times["step"] / 1e9
    return [*(f"{share:.0%}" for share in shares / times["run"]), rate]


def mesh_gain(budget: int) -> list[float]:
    """In a process of its own, since devices are fixed once JAX has started."""
    jax.config.update("jax_enable_x64", True)
    mesh, gains = jax.make_mesh((jax.device_count(),), ("cores",)), []
    for problem in (gb.problems.poisson(), gb.problems.poisson_regression()):
        solve = functools.partial(gb.minimize, *problem[:3], budget=budget)
        times = common.race({"alone": solve, "mesh": functools.partial(solve, mesh=mesh)}, rounds=4)
        gains.append(times["alone"] / times["mesh"])
    return gains


def bandwidth() -> float:
    """GB/s, summing a gigabyte on the device."""
    array, total = jnp.ones(2**27), jax.jit(jnp.sum)
    return array.nbytes / common.race({"sum": lambda: total(array)})["sum"] / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=float, default=1e8, help="of one run; batches get a tenth")
    budget = int(parser.parse_args().budget)
    jax.config.update("jax_enable_x64", True)
    common.ignore_flags()
    print(common.machine())
    second = gb.problems.poisson_regression()
    problems = gb.problems.poisson(), second
    models = numpy_baseline.example_1(), numpy_baseline.example_2(np.asarray(second.theta_star))
    cases = zip(problems, (stock_example_1, stock_example_2), models, strict=True)
    ratios = ["over NumPy", "with stock samplers"]
    common.print_table(
        ["example", "compile (s)", "one run (s)", *ratios, "16 runs (s)", *ratios],
        [(i, *against_numpy(*case, budget)) for i, case in enumerate(cases, start=1)],
    )
    common.print_table(
        ["example", "drawing", "evaluating", "overhead", "GB/s evaluated", "vmap over lax.map"],
        [
            (i, *breakdown(p, budget), vmap_over_map(p, budget // 10))
            for i, p in enumerate(problems, 1)
        ],
    )
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(os.cpu_count())):
        pool = multiprocessing.get_context("spawn").Pool(1)
    with pool:
        print("a CPU mesh multiplies the speed by", np.round(pool.apply(mesh_gain, [budget]), 2))
    print(f"memory bandwidth: {bandwidth():.1f} GB/s")
    print(f"a progress bar multiplies the time by {progress_cost(second, 4 * budget):.2f}")
    for i, name in enumerate(("poisson", "poisson_regression"), start=1):
        print(f"example {i} peaks at {memory.measure(name, 'GDBLS', budget).megabytes:.0f} MB")


if __name__ == "__main__":
    main()
