"""What the studies share."""

import csv
import multiprocessing
import os
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np
import optax

import gdbls_jax as gb


def in_new_process(function: Callable, *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def machine() -> str:
    device = jax.devices()[0]
    return f"{platform.machine()}, {device.device_kind}, JAX {jax.__version__}"


def ignore_flags() -> None:
    """Studies count flagged runs themselves."""
    warnings.simplefilter("ignore", gb.ConvergenceWarning)


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def race(contestants: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    """The best time of each, taken in turns so that a busy spell slows all alike."""
    times = [{name: seconds(work) for name, work in contestants.items()} for _ in range(rounds)]
    return {name: min(lap[name] for lap in times) for name in contestants}


def keep_cores(count: int) -> None:
    """Confine every thread of this process to so many cores."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), sorted(os.sched_getaffinity(0))[:count])


def resident_bytes(field: str = "VmHWM") -> int:
    """By default the peak of this process. That of `getrusage` would include its parent's."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def adam(f: Callable, theta0: Any, sampler: Callable, key: Any, steps: int, batch: int) -> Any:
    """What a user would write: Optax's Adam in one `scan`."""
    optimiser = optax.adam(0.01)

    def step(state: tuple, key: jax.Array) -> tuple:
        grad = jax.grad(lambda t: jax.vmap(f, (None, 0))(t, sampler(key, batch)).mean())(state[0])
        updates, inner = optimiser.update(grad, state[1])
        return (optax.apply_updates(state[0], updates), inner), None

    return jax.lax.scan(step, (theta0, optimiser.init(theta0)), jax.random.split(key, steps))[0][0]


def logistic_loss(theta: jax.Array, row: Any) -> jax.Array:
    return jax.nn.softplus(row[0] @ theta) - row[1] * (row[0] @ theta)


def errors(theta: Any, theta_star: Any) -> np.ndarray:
    """Each run's distance from the minimiser."""
    gaps = np.asarray(theta, float) - np.asarray(theta_star, float)
    return np.linalg.norm(gaps.reshape(len(gaps), -1), axis=1)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def limit_constant(problem: gb.problems.Problem, blocks: int = 250) -> float:
    """The limit at budget B is this over sqrt(B)."""
    return float(np.sqrt(limit_variances(problem, blocks).sum()))


def limit_variances(problem: gb.problems.Problem, blocks: int = 250, size: int = 2**13) -> Any:
    """The diagonal of H^-1 S H^-1."""
    f, _, sampler, theta_star = problem
    d = theta_star.size

    @jax.jit
    def moments(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        samples = sampler(key, size)
        grads = jax.vmap(jax.grad(f), (None, 0))(theta_star, samples).reshape(size, d)
        mean_loss = lambda theta: jax.vmap(f, (None, 0))(theta, samples).mean()  # noqa: E731
        return jax.hessian(mean_loss)(theta_star).reshape(d, d), grads.T @ grads / size

    keys = jax.random.split(jax.random.key(2**31), blocks)
    hessian, moment = sum(np.array(moments(key), float) for key in keys) / blocks
    inverse = np.linalg.inv(hessian)
    return np.diag(inverse @ moment @ inverse)


def coverage(runs: gb.Result, theta_star: Any) -> float:
    """The share of 95% intervals that hold the truth. A missing interval is a miss."""
    lower, upper = runs.confint()
    return float(np.mean((lower <= theta_star) & (theta_star <= upper)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)


def write_csv(path: Path, records: list[dict[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
