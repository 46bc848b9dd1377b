"""What a user waits for who calls once per model.

Every time comes from a fresh process with no cache on disk, after its imports. The processes take
turns, and each figure is the median over the rounds. `small` and `large` are Poisson regressions in
float64, from NumPy arrays.
"""

import argparse
import functools
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from experiments import common, fit_speed
from tests.problems.copies import count_copies

SMALL, LARGE = (1_000, 8), (2_000_000, 20)
OPTIMISTIX = "Optimistix BFGS"


def poisson(theta: jax.Array, row: Any) -> jax.Array:
    return jnp.exp(row[0] @ theta) - row[1] * (row[0] @ theta)


def logistic(theta: jax.Array, row: Any) -> jax.Array:
    return jax.nn.softplus(row[0] @ theta) - (row[1] > 0) * (row[0] @ theta)


def fit(data: Any, f: Callable = poisson, covariance: bool = True) -> Any:
    result = gb.fit(f, np.zeros(data[0].shape[1]), data, covariance=covariance)
    assert result.success
    return result.stderr if covariance else result.theta


def minimize(data: Any) -> jax.Array:
    return gb.minimize(poisson, np.zeros(data[0].shape[1]), data, budget=1e6).theta


def peer(data: Any, name: str, tolerance: float) -> Any:
    return fit_speed.peers(data, data)[name](tolerance)


def _time_calls(shape: tuple, calls: list[Callable], cores: int | None, cache: str | None) -> list:
    if cores is not None:
        common.keep_cores(cores)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.simplefilter("ignore")
    data = fit_speed.draw(*shape)
    return [common.seconds(functools.partial(call, data)) for call in calls]


def afresh(shape: tuple, *calls: Callable, cores: int | None = None, cache: Any = None) -> Callable:
    """Times the calls, one after another, in a new process."""

    return functools.partial(common.in_new_process, _time_calls, shape, calls, cores, cache)


def medians(processes: dict[Any, Callable], rounds: int) -> dict[Any, np.ndarray]:
    laps = [{name: run() for name, run in processes.items()} for _ in range(rounds)]
    return {name: np.median([lap[name] for lap in laps], axis=0) for name in processes}


def small(rounds: int) -> None:
    bfgs, other = functools.partial(peer, name=OPTIMISTIX, tolerance=1e-6), {"f": logistic}
    with tempfile.TemporaryDirectory() as folder:
        afresh(SMALL, fit, minimize, cache=folder)()
        processes = {
            OPTIMISTIX: afresh(SMALL, bfgs, bfgs),
            "`fit`, with its errors": afresh(SMALL, fit, fit, functools.partial(fit, **other)),
            "`minimize`": afresh(SMALL, minimize, minimize),
            "`fit`, cache on disk": afresh(SMALL, fit, fit, cache=folder),
            "`minimize`, cache on disk": afresh(SMALL, minimize, minimize, cache=folder),
        }
        times = medians(processes, rounds)
    times["`fit` of a second model"] = np.array([times["`fit`, with its errors"][2], np.nan])
    common.print_table(
        ["1,000 rows, d = 8", "first call (s)", "over Optimistix's", "second call (s)"],
        [(name, t[0], t[0] / times[OPTIMISTIX][0], t[1]) for name, t in times.items()],
    )


def large(rounds: int) -> None:
    data = fit_speed.draw(*LARGE)
    distance = fit_speed.distance_from_exact(data)
    bare = functools.partial(fit, covariance=False)
    processes = {
        "`fit`": afresh(LARGE, *[bare] * 4),
        "`fit` on one core": afresh(LARGE, *[bare] * 4, cores=1),
        "`fit` with its errors": afresh(LARGE, *[fit] * 4),
        "`fit` with its errors on one core": afresh(LARGE, *[fit] * 4, cores=1),
    }
    for name, solve in fit_speed.peers(data, jax.device_put(data)).items():
        call = functools.partial(peer, name=name, tolerance=fit_speed.loosest(solve, distance))
        processes[name] = afresh(LARGE, call, call)
    times = {name: (t[0], np.median(t[1:])) for name, t in medians(processes, rounds).items()}
    common.print_table(
        ["2,000,000 rows, d = 20", "first call (s)", "over `fit`", "later (s)", "over `fit`"],
        [
            (name, first, first / times["`fit`"][0], later, later / times["`fit`"][1])
            for name, (first, later) in times.items()
        ],
    )


def _problem(model: str) -> tuple:
    if model in ("example 2", "newsvendor"):
        is_example = model == "example 2"
        return (gb.problems.poisson_regression() if is_example else gb.problems.newsvendor())[:3]
    from experiments import variational  # NumPyro is slow to import, and only these models need it.

    return *variational.objective(variational.MODELS[model]()), jax.random.split


def _time_sampler(model: str, solver: str) -> list[float]:
    """`solver` is a method's name, and then any of "under jit", "in replicate", "constrained"."""
    warnings.simplefilter("ignore")
    problem, budget = _problem(model), 20_000
    options: dict[str, Any] = {"budget": budget}
    if "constrained" in solver:
        options["constraints"] = LinearConstraint(np.ones(problem[1].size), ub=25)

    def call(key: jax.Array) -> Any:
        if solver == "Adam":
            return common.adam(*problem, key, budget // 4, 4)
        method = getattr(gb, solver.split()[0])()
        if "replicate" in solver:
            return gb.replicate(*problem, replications=8, key=key, method=method, **options)
        return gb.minimize(*problem, key=key, method=method, **options)

    call = jax.jit(call) if solver == "Adam" or "jit" in solver else call
    key = jax.block_until_ready(jax.random.key(0))
    return [common.seconds(lambda: call(key)) for _ in range(2)]


def samplers(rounds: int) -> None:
    """Against Adam in one jitted scan, at B = 20,000 in batches of 4, in float32."""
    eager = ["Streaming", "QuasiNewton", "GDBLS"]
    compiled = ["GDBLS under jit", "GDBLS in replicate", "Streaming under jit"]
    constrained = ["Streaming constrained", "Streaming under jit, constrained"]
    cases = {"example 2": eager + compiled + constrained, "newsvendor": eager}
    cases |= {"Poisson, 50 groups": eager, "random walk": eager}
    processes: dict[Any, Callable] = {
        (model, solver): functools.partial(common.in_new_process, _time_sampler, model, solver)
        for model, solvers in cases.items()
        for solver in ["Adam", *solvers]
    }
    times = medians(processes, rounds)
    common.print_table(
        ["model", "solver", "first call (s)", "over Adam's", "second call (s)"],
        [(*name, t[0], t[0] / times[name[0], "Adam"][0], t[1]) for name, t in times.items()],
    )


def repeats(_: int, calls: int = 400) -> None:
    data, compiled, rows = fit_speed.draw(*SMALL), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for solve in (gb.fit, functools.partial(gb.minimize, budget=1e6)):
        answers = set()
        for call in range(calls):
            leaves = jax.tree.leaves(solve(poisson, np.zeros(SMALL[1]), data))
            answers.add(b"".join(np.asarray(leaf).tobytes() for leaf in leaves))
            if call == 0:
                compiled.clear()
        rows.append((getattr(solve, "func", solve).__name__, len(answers), sum(compiled)))
    common.print_table([f"{calls} equal calls", "answers", "compilations after the first"], rows)


def copies(_: int) -> None:
    cases = [(budget, has_kink) for budget in (2e4, 1e7) for has_kink in (False, True)]
    common.print_table(
        ["copies of f", *(f"B = {b:.0e}{', with a kink' * has_kink}" for b, has_kink in cases)],
        [
            (type(method).__name__, *(count_copies(method, *case) for case in cases))
            for method in (gb.GDBLS(), gb.QuasiNewton(), gb.Streaming())
        ],
    )


STUDIES = {study.__name__: study for study in (samplers, small, large, repeats, copies)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # peers warn at tolerances that they cannot reach
    print(common.machine())
    for study in options.studies or STUDIES:
        STUDIES[study](options.rounds)
