"""Our methods beside Adam at its best constant rate, on small neural networks, in float32.

    accuracy   `Optax()`, also with the loss scaled by 1e-3 and by 1e3
    others     `Streaming` and `QuasiNewton`
    speed      `Optax(adam)` against the same steps in a plain `scan`

Every loss is the mean over the same 50,000 fresh samples. Each seed has its own start.
"""

import argparse
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

import gdbls_jax as gb
from experiments import common
from tests.problems.networks import NETWORKS, Network

RATES, BATCH = (1e-3, 1e-2, 1e-1), 32


@functools.cache
def scorer(network: Network) -> Any:
    samples = network.sampler(jax.random.key(2**31), 50_000)
    return eqx.filter_jit(lambda theta: jax.vmap(network.f, (None, 0))(theta, samples).mean())


def start(network: Network, seed: int) -> Any:
    return network.start(jax.random.key(1000 + seed))


def solve_all(
    network: Network, method: Any, budget: float, seeds: int, scale: float = 1.0
) -> tuple:
    """Each seed's loss, and its result."""

    def f(theta: Any, z: Any, scale: float) -> jax.Array:
        return scale * network.f(theta, z)

    def solve(seed: int) -> gb.Result:
        options = {"budget": budget, "key": seed, "method": method, "args": (scale,)}
        return gb.minimize(f, start(network, seed), network.sampler, **options)

    with ThreadPoolExecutor(2) as pool:
        results = [solve(0), *pool.map(solve, range(1, seeds))]
    return np.array([scorer(network)(result.theta) for result in results]), results


def accuracy(name: str, budget: float, seeds: int) -> dict[str, Any]:
    solve = functools.partial(solve_all, NETWORKS[name], budget=budget, seeds=seeds)
    adams = (gb.Optax(optax.inject_hyperparams(optax.adam)(np.array(rate))) for rate in RATES)
    best = min(np.median(solve(adam)[0]) for adam in adams)
    losses, results = solve(gb.Optax())
    return {
        "Adam's median": float(best),
        "median over it": float(np.median(losses) / best),
        "worst over it": float(losses.max() / best),
        "succeed": sum(bool(result.success) for result in results),
        **{
            f"loss times {s:g}": float(np.median(solve(gb.Optax(), scale=s)[0]) / best)
            for s in (1e-3, 1e3)
        },
    }


def others(name: str, budget: float, seeds: int) -> dict[str, Any]:
    network, row = NETWORKS[name], {}
    starts = np.array([scorer(network)(start(network, seed)) for seed in range(seeds)])
    starts *= 1 + 1e-6  # a run may return its start, whose loss then differs by rounding
    for method in (gb.Streaming(), gb.QuasiNewton()):
        losses, results = solve_all(network, method, budget, seeds)
        flagged = [result.message for result in results if not result.success]
        row[type(method).__name__] = (
            f"median {np.median(losses):.3g}, worst {losses.max():.3g}, "
            f"{np.sum(~(losses <= starts))} above the start, {len(flagged)} flagged, "
            f"{sum('Optax()' in message for message in flagged)} point to Optax"
        )
    return row


def speed(name: str, budget: float, seeds: int) -> dict[str, Any]:
    f, _, sampler = network = NETWORKS[name]
    theta0, fixed = eqx.partition(start(network, 0), eqx.is_array_like)
    parts = lambda theta, z: f(eqx.combine(theta, fixed), z), theta0, sampler
    plain = jax.jit(lambda key: common.adam(*parts, key, int(budget) // BATCH, BATCH))
    contestants = {
        "scan": lambda: plain(jax.random.key(0)),
        "ours": lambda: gb.minimize(*parts, budget=budget, method=gb.Optax(optax.adam(0.01))),
    }
    jax.clear_caches()
    first, later = common.race(contestants, rounds=1), common.race(contestants, rounds=5)
    return {
        "first call, s": first["ours"],
        "over the scan's": first["ours"] / first["scan"],
        "later, s": later["ours"],
        "over its": later["ours"] / later["scan"],
    }


def main() -> None:
    studies = {study.__name__: study for study in (accuracy, others, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--budgets", type=float, nargs="+", default=[1e5, 1e6])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", default="", help="part of a network's name")
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    for study in options.studies:
        for name in filter(lambda name: options.only in name, NETWORKS):
            rows = [studies[study](name, budget, options.seeds) for budget in options.budgets]
            cells = [
                (f"{b:.0e}", *row.values()) for b, row in zip(options.budgets, rows, strict=True)
            ]
            common.print_table([name, *rows[0]], cells)


if __name__ == "__main__":
    main()
