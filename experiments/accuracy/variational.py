"""Mean-field variational inference: Streaming beside Adam at three rates, on NumPyro's ELBO.

Each gets 20,000 evaluations, in float32. Results are scored on the same 20,000 fresh keys.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from matplotlib.figure import Figure
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import gdbls_jax as gb
from experiments import common

BUDGET, RATES = 20_000, (0.1, 0.01, 0.001)


def hierarchical_poisson(groups: int) -> Callable:
    rng, group = np.random.default_rng(groups), np.repeat(np.arange(groups), 10)
    x = rng.normal(size=(group.size, 2))
    y = rng.poisson(np.exp(x @ [0.5, -0.3] + rng.normal(1, 0.7, groups)[group]))

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        spread = numpyro.sample("spread", dist.HalfNormal(2))
        slopes = numpyro.sample("slopes", dist.Normal(0, 5).expand([2]).to_event())
        effects = numpyro.sample("effects", dist.Normal(mean, spread).expand([groups]).to_event())
        numpyro.sample("y", dist.Poisson(jnp.exp(x @ slopes + effects[group])).to_event(), obs=y)

    return model


def random_walk(length: int = 100) -> Callable:
    """Neighbouring states are tied ten times as tightly as the data hold them."""
    rng = np.random.default_rng(0)
    y = 3 + np.cumsum(rng.normal(0, 0.1, length)) + rng.normal(size=length)

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(0, 10))
        path = numpyro.sample("path", dist.GaussianRandomWalk(0.1, length))
        noise = numpyro.sample("noise", dist.HalfNormal(2))
        numpyro.sample("y", dist.Normal(level + path, noise).to_event(), obs=y)

    return model


def correlated_regression(columns: int = 50) -> Callable:
    """Every two columns have a correlation of 0.95."""
    rng = np.random.default_rng(0)
    x = 0.95**0.5 * rng.normal(size=(500, 1)) + 0.05**0.5 * rng.normal(size=(500, columns))
    y = x @ rng.normal(size=columns) + rng.normal(size=500)

    def model() -> None:
        slopes = numpyro.sample("slopes", dist.Normal(0, 3).expand([columns]).to_event())
        noise = numpyro.sample("noise", dist.HalfNormal(2))
        numpyro.sample("y", dist.Normal(x @ slopes, noise).to_event(), obs=y)

    return model


MODELS = {
    "Poisson, 50 groups": functools.partial(hierarchical_poisson, 50),
    "Poisson, 400 groups": functools.partial(hierarchical_poisson, 400),
    "random walk": random_walk,
    "correlated regression": correlated_regression,
}


def objective(model: Callable) -> tuple[Callable, Any]:
    """The loss of one key, in unconstrained parameters; and their start."""
    guide, elbo = AutoNormal(model), Trace_ELBO()
    svi = SVI(model, guide, optax.sgd(0.0), elbo)
    theta0 = svi.optim.get_params(svi.init(jax.random.key(0)).optim_state)
    return lambda theta, key: elbo.loss(key, svi.constrain_fn(theta), model, guide), theta0


def scorer(f: Callable) -> Callable:
    keys = jax.random.split(jax.random.key(2**31), (40, 500))
    each = jax.jit(lambda theta: jax.lax.map(jax.vmap(functools.partial(f, theta)), keys))
    return lambda theta: float(np.mean(np.asarray(each(theta), float)))


def by_stage(result: gb.Result, score: Callable, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The budget spent and the score, at the end of some stages and of the last."""
    history, stages = result.history, np.arange(result.num_stages)[::-every][::-1]
    thetas = (jax.tree.map(lambda leaf, k=k: leaf[k], history.theta) for k in stages)
    return history.spent[stages], np.array(list(map(score, thetas)))


def compare(name: str, seeds: int, ax: Any) -> tuple:
    f, theta0 = objective(MODELS[name]())
    score = scorer(f)
    solve = functools.partial(gb.minimize, f, theta0, jax.random.split, budget=BUDGET)
    stream = functools.partial(solve, method=gb.Streaming())
    plain = jax.jit(lambda key: common.adam(f, theta0, jax.random.split, key, BUDGET, 1))
    contestants = {"ours": stream, "Adam": lambda: plain(jax.random.key(0))}
    first, later = common.race(contestants, 1), common.race(contestants, 2)
    results = [stream(key=seed) for seed in range(seeds)]
    ours = np.array([score(result.theta) for result in results])
    adams = {
        rate: gb.Optax(optax.inject_hyperparams(optax.adam)(np.array(rate)), 1) for rate in RATES
    }
    curves = {rate: by_stage(solve(method=adam), score, every=3) for rate, adam in adams.items()}
    spent, own = by_stage(results[0], score)
    floor = np.nanmin(np.concatenate([ours, own, *(curve[1] for curve in curves.values())])) - 0.05
    for rate, curve in curves.items():
        ax.plot(curve[0], curve[1] - floor, ".--", label=f"Adam, rate {rate}")
    ax.plot(spent, own - floor, "ko-", markersize=3, label="Streaming(), untuned")
    ax.set(title=name, yscale="log", xlabel="evaluations", ylim=(0.02, 1e4))
    gaps = ours - np.nanmin([curve[1][-1] for curve in curves.values()])
    return (
        name,
        sum(map(np.size, jax.tree.leaves(theta0))),
        f"{sum(bool(result.success) for result in results)} of {seeds}",
        f"{gaps.min():+.2f} to {gaps.max():+.2f}",
        *(f"{later[who]:.2f} ({first[who]:.1f})" for who in contestants),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    common.ignore_flags()
    print(common.machine())
    figure = Figure((12, 3.4), layout="constrained")
    axes = figure.subplots(1, len(MODELS), sharey=True)
    rows = [compare(name, options.seeds, ax) for name, ax in zip(MODELS, axes, strict=True)]
    header = [
        "model",
        "d",
        "succeeded",
        "nats over the best Adam",
        "seconds (first call)",
        "Adam's",
    ]
    common.print_table(header, rows)
    axes[0].set_ylabel("nats over the best found, plus 0.05")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "variational.png", dpi=90)


if __name__ == "__main__":
    main()
