"""Compare losses in a callback with the plain ones, and count a simulator's real runs."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import gdbls_jax as gb
from experiments import common
from experiments.suite import models
from tests.problems import generated, losses
from tests.problems.hidden import in_callback, real_evaluations


def _pairs(seeds: range) -> Iterator[tuple[str, gb.Result, gb.Result]]:
    """Fits of each family in one program, and of the random models with a defect."""
    setting = generated.Setting(3, 2000, source="data")
    group = losses.of_families(list(losses.FAMILIES))

    def plain(theta: Any, z: Any, kind: Any, *rest: Any) -> Any:
        return generated.f(theta, z, kind, group, *rest)

    both = plain, in_callback(plain)
    for family, seed in itertools.product(losses.FAMILIES, seeds):
        problem = generated.draw(family, setting, seed)
        kind, _, *rest = problem.options(setting, group)["args"]
        inputs = problem.start, generated.source(setting, seed)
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


def costs(sizes: list[int], seeds: range) -> None:
    methods, budgets = (gb.GDBLS(), gb.QuasiNewton(), gb.Streaming(), gb.Optax()), (1e3, 4e3, 1e5)
    rows = [
        (type(method).__name__, d, *(real_evaluations(method, d, b, seeds) for b in budgets))
        for method, d in itertools.product(methods, sizes)
    ]
    common.print_table(["real evaluations over B", "d", *(f"B = {b:.0e}" for b in budgets)], rows)
