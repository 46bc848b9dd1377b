"""Error against the statistical limit, for our methods and for Optax's stochastic optimisers.

A peer takes one gradient per sample, in batches, and its estimate is the mean of the last nine
tenths of its iterates. SGD and Adam are shown at their best rate in hindsight, chosen anew for
each problem and budget. All peers run side by side on the same samples. Everything is in float32.
"""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from experiments.checks import METHODS, STANDARD, limit_constant
from matplotlib.figure import Figure
from tqdm import tqdm

import gdbls_jax as gb
from experiments import common

BATCH, STEPS_PER_DRAW = 50, 20
RATES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
FAILURE = 100  # a run has failed if its error is over this many times the limit, or not finite
PEERS: dict[str, tuple[Callable[[Any], optax.GradientTransformation], tuple[float, ...]]] = {
    "SGD": (optax.sgd, RATES),
    "Adam": (optax.adam, RATES),
    "DoG": (optax.contrib.dog, (1.0,)),
    "DoWG": (optax.contrib.dowg, (1.0,)),
    "Prodigy": (optax.contrib.prodigy, (1.0,)),
    "COCOB": (optax.contrib.cocob, (1.0,)),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_peers(make: Callable, names: tuple[str, ...], rates: Any, draws: Any, key: Any) -> Any:
    """Each named peer's estimate at each of its rates, from `draws` draws of samples."""
    f, theta0, sampler, _ = make()
    steps = draws * STEPS_PER_DRAW
    burn_in = steps // 10

    def update(name: str, batch: Any, step: Any, rate: Any, state: tuple) -> tuple:
        theta, inner, mean = state
        grad = jax.grad(lambda t: jax.vmap(f, (None, 0))(t, batch).mean())(theta)
        updates, inner = PEERS[name][0](rate).update(grad, inner, theta)
        theta = optax.apply_updates(theta, updates)
        return theta, inner, mean + (theta - mean) / jnp.maximum(step - burn_in, 1)

    def advance(states: dict, inputs: tuple) -> tuple[dict, None]:
        each = {name: jax.vmap(functools.partial(update, name, *inputs)) for name in names}
        return {name: each[name](rates[name], states[name]) for name in names}, None

    def consume(index: Any, states: dict) -> dict:
        samples = sampler(jax.random.fold_in(key, index), BATCH * STEPS_PER_DRAW)
        batches = jax.tree.map(lambda x: x.reshape(STEPS_PER_DRAW, BATCH, *x.shape[1:]), samples)
        numbers = index * STEPS_PER_DRAW + jnp.arange(STEPS_PER_DRAW)
        return jax.lax.scan(advance, states, (batches, numbers))[0]

    def start(name: str) -> tuple:
        return jax.vmap(lambda rate: (theta0, PEERS[name][0](rate).init(theta0), theta0))(
            rates[name]
        )

    states = jax.lax.fori_loop(0, draws, consume, {name: start(name) for name in names})
    return {name: states[name][2] for name in names}


def score(errors: np.ndarray, limit: float) -> dict[str, float]:
    ratios = np.where(np.isfinite(errors), errors / limit, np.inf)
    return {
        "ratio": common.rms(ratios),
        "median": np.median(ratios),
        "failed": np.mean(ratios > FAILURE),
    }


def compare(make: Callable, budget: float, runs: int) -> dict[str, dict[str, Any]]:
    problem, limit, rows = make(), limit_constant(make) / budget**0.5, {}
    for name, method in METHODS.items():
        options = {"budget": budget, "method": method}
        thetas = gb.replicate(*problem[:3], replications=runs, key=2026, **options).theta
        times = common.race({name: functools.partial(gb.minimize, *problem[:3], **options)})
        rows[name] = {
            **score(common.errors(thetas, problem.theta_star), limit),
            "seconds": times[name],
        }

    keys, draws = jax.random.split(jax.random.key(1), runs), int(budget) // (BATCH * STEPS_PER_DRAW)
    grid = {name: np.array(rates, np.float32) for name, (_, rates) in PEERS.items()}
    one_run = functools.partial(run_peers, make, tuple(PEERS), grid, draws)
    one_run(keys[0])
    with ThreadPoolExecutor() as pool:
        estimates = list(pool.map(lambda key: jax.device_get(one_run(key)), keys))
    for name, rates in grid.items():
        by_rate = np.stack([run[name] for run in estimates], axis=1)
        scores = [score(common.errors(thetas, problem.theta_star), limit) for thetas in by_rate]
        best = min(range(len(rates)), key=lambda i: (scores[i]["ratio"], scores[i]["median"]))
        alone = functools.partial(
            run_peers, make, (name,), {name: rates[best, None]}, draws, keys[0]
        )
        rows[name] = {**scores[best], "seconds": common.race({name: alone}, rounds=2)[name]}
    return rows


def draw(records: list[dict[str, Any]], path: Path) -> None:
    figure = Figure((12, 9), layout="constrained")
    labels = {
        "ratio": "RMS error over the limit",
        "failed": "share of failed runs",
        "seconds": "seconds per run",
    }
    for column, problem in zip(figure.subplots(3, 3, sharex=True).T, STANDARD, strict=True):
        for ax, (field, label) in zip(column, labels.items(), strict=True):
            for method in [*METHODS, *PEERS]:
                line = [r for r in records if (r["problem"], r["method"]) == (problem, method)]
                values = [
                    min(r[field], 1e4) for r in line
                ]  # an infinite error sits on the top edge
                ax.plot(
                    [r["budget"] for r in line],
                    values,
                    ".-" if method in METHODS else ".--",
                    label=method,
                )
            ax.set(xscale="log", yscale="linear" if field == "failed" else "log", ylabel=label)
        column[0].set_title(problem)
        column[-1].set_xlabel("budget")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=9)
    figure.savefig(path, dpi=90)


def time_to_accuracy() -> None:
    """How soon Streaming reaches the error that GDBLS has on example 2 at B = 1e8."""
    problem = gb.problems.poisson_regression()

    def error(method: Any, budget: float, runs: int) -> float:
        thetas = gb.replicate(*problem[:3], replications=runs, budget=budget, method=method).theta
        return common.rms(common.errors(thetas, problem.theta_star))

    target = error(gb.GDBLS(), 1e8, 20)
    budget = next(
        b for b in 1e5 * 1.25 ** np.arange(4, 30) if error(gb.Streaming(), b, 20) <= target
    )

    def three_runs(method: Any, budget: float) -> Callable[[], Any]:
        return lambda: [
            gb.minimize(*problem[:3], budget=budget, method=method, key=k) for k in range(3)
        ]

    fast, slow = common.race(
        {"fast": three_runs(gb.Streaming(), budget), "slow": three_runs(gb.GDBLS(), 1e8)}
    ).values()
    print(f"Streaming matches GDBLS at 1e8 with B = {budget:.2g}, in {fast / slow:.2f} of the time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", type=float, nargs="+", default=[1e4, 1e5, 1e6])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for PNG and CSV files")
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    records = [
        {"problem": problem, "budget": budget, "method": method, **row}
        for problem, budget in tqdm([(p, b) for p in STANDARD for b in options.budgets])
        for method, row in compare(STANDARD[problem], budget, options.runs).items()
    ]
    common.write_csv(options.out / "efficiency.csv", records)
    draw(records, options.out / "efficiency.png")
    last = [record for record in records if record["budget"] == options.budgets[-1]]
    cell = "{ratio:.3g} ({failed:.0%}, {seconds:.2g} s)".format_map
    common.print_table(
        [f"error over limit (failed, time), B = {options.budgets[-1]:.0e}", *STANDARD],
        [(m, *(cell(r) for r in last if r["method"] == m)) for m in [*METHODS, *PEERS]],
    )
    time_to_accuracy()


if __name__ == "__main__":
    main()
