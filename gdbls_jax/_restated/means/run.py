"""Run the rounds: from the host for an eager call, and otherwise as one compiled program."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from tqdm.auto import tqdm

from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.threads import Pool, count_cores, serial_blas
from gdbls_jax._core.validation import is_eager
from gdbls_jax._job import Job, precisely
from gdbls_jax._methods.protocol import SampleUse
from gdbls_jax._restated.means.rounds import Programme, Rounds
from gdbls_jax._restated.means.sqp import SQP
from gdbls_jax._restated.means.stack import Linearisation, moments, with_derivatives
from gdbls_jax._results.result import Result, no_derivative
from gdbls_jax._run.compiler import cpu_workers, eager_options, run_compiled
from gdbls_jax._run.means import all_at_once, on_mesh
from gdbls_jax._run.progress import Watch, require_eager
from gdbls_jax._run.runner import run_once
from gdbls_jax._run.traced import solve_inline


def _at_means(programme: Programme, means: Array) -> Any:
    if programme.outer is None:
        return means[0], xp.ones_like(means), xp.zeros((1, 1), means.dtype)
    if not xp.is_host:
        return with_derivatives(programme.outer, means)
    return jax.device_get(run_compiled(with_derivatives, programme.outer, means))


def _rounds(programme: Programme, take: Callable, solve: Callable, goes_on: Callable) -> Rounds:
    """`take(inputs, samples)` gives the `moments`."""
    at_means, size = functools.partial(_at_means, programme), programme.blank.slopes.size

    def linearise(x: Array, weights: Array, samples: Count) -> Linearisation:
        found = take((x, xp.asarray(weights, x.dtype)), samples)
        here = Linearisation.of(programme.job, x, found, at_means, size)
        is_first = xp.is_host and next(passes) == 0
        if is_first and np.isfinite(here.means).all() and not np.isfinite(here.value):
            raise ValueError(
                f"outer is {here.value} at the start, where the mean of f is {here.means[:size]}. "
                "Start where it is finite."
            )
        return here

    passes = itertools.count()
    return Rounds(programme, SQP(programme.job, programme.limits, linearise, goes_on), solve)


def run_eagerly(programme: Programme, use: SampleUse, watch: Watch) -> Result:
    job, settings = programme.job, programme.job.settings
    with serial_blas(), on_host(), Pool(count_cores()) as pool:
        stacked = dataclasses.replace(job, loss=programme.stack)
        stacked = stacked.stored(settings.on_cpu and settings.mesh is None).with_key(job.key)

        def take(inputs: Any, samples: Count) -> Any:
            return all_at_once(moments, stacked, inputs, 0, int(samples), pool, inputs[1].size)

        def solve(job: Job) -> Result:
            return programme.sandwich.around(run_once)(job, use, watch)

        job = dataclasses.replace(job, **jax.device_get({"x0": job.x0, "box": job.box}))
        programme = dataclasses.replace(programme, job=job)
        return _rounds(programme, take, solve, lambda: np.bool_(not watch.stop.is_set())).run(None)


def run_traced(programme: Programme) -> Result:
    """Runs under `vmap` go one after another, since their numbers of passes differ widely."""
    guarded = no_derivative(programme, "a solve with outer= or nonlinear constraints")
    return run_compiled(_in_turn, guarded)


def _in_turn(programme: Programme) -> Result:
    return sequential_vmap(jax.jit(_whole))(programme)


@precisely
def _whole(programme: Programme) -> Result:
    job = programme.job
    stacked = dataclasses.replace(job, loss=programme.stack)
    solve = jax.jit(programme.sandwich.around(solve_inline))

    @jax.jit
    def take(inputs: Any, samples: Count) -> Any:
        span = ZERO, samples, xp.asarray(job.source.is_covered(samples))
        return on_mesh(stacked, inputs, span, task=moments)

    blank = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, job))
    return _rounds(programme, take, solve, lambda: np.True_).run(blank)


def run_many(programme: Programme, count: int, progress: bool) -> Result:
    """An eager call gives each core one run of the compiled program at a time."""
    job, keys = programme.job.stored(), jax.random.split(programme.job.key, count)
    programme = dataclasses.replace(programme, job=job)
    if progress:
        require_eager("progress=True", job, job.settings.mesh)
    if not is_eager(programme):
        return lax.map(lambda key: run_traced(_with_key(programme, key)), keys)
    results: list[Result] = []
    workers = cpu_workers(job) if job.settings.on_cpu and job.settings.mesh is None else 1

    def run(key: Array) -> Result:
        result = run_compiled(_keyed, programme, key, options=eager_options(job))
        return jax.device_get(jax.block_until_ready(result))  # Only this wait hears Ctrl-C.

    def take(result: Result) -> None:
        results.append(result)
        bar.update()

    with Pool(workers) as pool, tqdm(total=count, unit=" runs", disable=not progress) as bar:
        take(run(keys[0]))  # The others would only wait while this one compiles.
        pool.in_order(run, list(keys[1:]), take)
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *results))


def _with_key(programme: Programme, key: Array) -> Programme:
    return dataclasses.replace(programme, job=programme.job.with_key(key))


def _keyed(programme: Programme, key: Array) -> Result:
    return _whole(_with_key(programme, key))
