"""The same loss, hidden from JAX in a callback that gives its value and its gradient.

The check should judge it as it judges the plain one. The callback also counts how often a simulator
is really run, with the padding of chunks and the check included.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common
from experiments.suite import losses, models, problems


def in_callback(f: Callable) -> Callable:
    """For an array theta. It suits `fit`, which calls it from the host."""
    jitted = jax.jit(jax.vmap(jax.value_and_grad(f)))

    def batched(theta: np.ndarray, *rest: Any) -> tuple:
        with jax.enable_x64(theta.dtype == np.float64):
            return jitted(theta, *rest)

    return _as_loss(batched)


def _as_loss(batched: Callable) -> Callable:
    """`batched` gives values and gradients. All of its inputs have a leading axis of samples."""

    def simulate(ranks: list[int], structure: Any, *leaves: np.ndarray) -> tuple:
        lead = leaves[0].shape[: leaves[0].ndim - ranks[0]]
        flat = [np.asarray(a).reshape(-1, *a.shape[len(lead) :]) for a in leaves]
        found = batched(*jax.tree.unflatten(structure, flat))
        return tuple(np.asarray(a).reshape((*lead, *a.shape[1:])) for a in found)

    def forward(*inputs: Any) -> tuple:
        leaves, structure = jax.tree.flatten(inputs)
        ranks, theta = [jnp.ndim(leaf) for leaf in leaves], inputs[0]
        shapes = (jax.ShapeDtypeStruct(shape, theta.dtype) for shape in ((), theta.shape))
        call = lambda *leaves: simulate(ranks, structure, *leaves)  # noqa: E731
        return jax.pure_callback(call, tuple(shapes), *leaves, vmap_method="broadcast_all")

    @jax.custom_vjp
    def hidden(theta: jax.Array, rest: tuple) -> jax.Array:
        return forward(theta, *rest)[0]

    hidden.defvjp(lambda theta, rest: forward(theta, *rest), lambda grad, w: (w * grad, None))
    return lambda theta, *rest: hidden(theta, rest)


def _pairs(seeds: range) -> Iterator[tuple[str, gb.Result, gb.Result]]:
    """Fits of each family in one program, and of the random models with a defect."""
    setting = problems.Setting(3, 2000, source="data")
    group = losses.of_families(list(losses.FAMILIES))

    def plain(theta: Any, z: Any, kind: Any, *rest: Any) -> Any:
        return problems.f(theta, z, kind, group, *rest)

    both = plain, in_callback(plain)
    for family, seed in itertools.product(losses.FAMILIES, seeds):
        problem = problems.draw(family, setting, seed)
        kind, _, *rest = problem.options(setting, group)["args"]
        inputs = problem.start, problems.source(setting, seed)
        if problem.standard.share * setting.budget >= 30:
            yield family, *(gb.fit(f, *inputs, args=(kind, *rest)) for f in both)

    def model_loss(theta: Any, z: Any, kind: Any) -> Any:
        return models.loss(theta, z, kind, tuple(models.OURS))

    both = model_loss, in_callback(model_loss)
    for model in map(models.draw, range(3 * seeds.start, 3 * (seeds.start + 8 * len(seeds)), 3)):
        data, kind = (model.x, model.y, model.unit), float(list(models.OURS).index(model.family))
        if model.defect != "bad index":  # Only the jaxpr can show a read that JAX has clamped.
            with jax.enable_x64(False):
                yield str(model.defect), *(gb.fit(f, model.start, data, args=(kind,)) for f in both)


def study(seeds: range) -> None:
    found: dict[str, list] = {}
    for name, plain, hidden in _pairs(seeds):
        ratios = np.nan_to_num(np.abs(np.log(hidden.stderr / plain.stderr)))
        is_same = plain.status == hidden.status
        found.setdefault(name, []).append((is_same, is_same and ratios.max() < np.log(1.2)))
        if not found[name][-1][1]:
            print(name, plain.status.name, hidden.status.name, f"{np.exp(ratios.max()):.2f}")
    rows = [(name, len(own), *np.sum(own, axis=0)) for name, own in found.items()]
    common.print_table(["", "fits", "same status", "and errors within 20%"], rows)


def real_evaluations(method: Any, d: int, budget: float, seeds: range) -> float:
    """The most over the budget, on a smooth loss and on ones with kinks, a jump or no minimum."""
    calls: list[int] = []

    def batched(theta: np.ndarray, z: np.ndarray, kind: np.ndarray) -> tuple:
        calls.append(len(z))
        r = theta - z
        with np.errstate(all="ignore"):
            falling = np.exp(-theta) * z**2
        cases = (r**2, 2 * r), (abs(r), np.sign(r)), (r**2 + (r > 0), 2 * r), (falling, -falling)
        values, grads = cases[int(kind[0])]
        return values.sum(axis=1), grads

    f, most = _as_loss(batched), 0
    for kind, seed in itertools.product(range(4), seeds):
        calls.clear()
        sampler = lambda key, n: 1 + gb.samplers.normal(key, (n, d))  # noqa: E731
        options = {"budget": budget, "method": method, "key": seed, "args": (float(kind),)}
        jax.block_until_ready(gb.minimize(f, np.zeros(d), sampler, **options))
        most = max(most, sum(calls))
    return most / budget


def costs(sizes: list[int], seeds: range) -> None:
    methods, budgets = (gb.GDBLS(), gb.QuasiNewton(), gb.Streaming(), gb.Optax()), (1e3, 4e3, 1e5)
    rows = [
        (type(method).__name__, d, *(real_evaluations(method, d, b, seeds) for b in budgets))
        for method, d in itertools.product(methods, sizes)
    ]
    common.print_table(["real evaluations over B", "d", *(f"B = {b:.0e}" for b in budgets)], rows)
