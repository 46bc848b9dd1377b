"""What a tuning number is worth: the suite with it and without it, on the same problems.

    python -m experiments.ablation batch._RIDGE=0 averaged_sgd._EARLY_GAIN=2,averaged_sgd._EARLY=inf

Each argument is one variant, which gives other values to numbers of the methods, the
preconditioners or the check. A value such as 0 or inf takes a rule out. An eager call takes its
steps in NumPy, so all variants share its compiled kernels. A number inside a kernel or a compiled
loop is not reached, and then no run changes.
"""

import argparse
import contextlib
import functools
import itertools
import sys
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np

from experiments import common
from experiments.suite import studies
from tests.problems import generated, losses, runs
from tests.problems.generated import Setting

# Beside some of the suite's settings, these have a tight budget, with a matrix and without one.
BUDGETED = [*(studies.BUDGETED[k] for k in (0, 1, 3, 4, 6)), Setting(15, 5e3), Setting(80, 6e3)]
SETTINGS = {"Streaming": BUDGETED, "QuasiNewton": BUDGETED, "fit": studies.FITTED}
MUCH = 3  # An error that changes by this factor is more than another draw of the noise.


class Figures(NamedTuple):
    error: float
    cost: float  # This is what the method and the check have spent together.
    is_flagged: bool
    is_wrong: bool


@contextlib.contextmanager
def changed(variant: str) -> Iterator[None]:
    """With each number replaced in its own module, and in those that have imported it."""
    modules = {name: each for name, each in sys.modules.items() if name.startswith("gdbls_jax.")}
    with contextlib.ExitStack() as patches:
        for change in filter(None, variant.split(",")):
            target, text = change.split("=")
            file, name = target.rsplit(".", 1)
            homes = [
                m for key, m in modules.items() if key.endswith(f".{file}") and name in vars(m)
            ]
            if len(homes) != 1:
                raise ValueError(f"{len(homes)} modules have a number {target}.")
            old, new = getattr(homes[0], name), int(text) if text.isdigit() else float(text)
            for module in modules.values():
                if module is homes[0] or (name[0] != "_" and vars(module).get(name) is old):
                    patches.enter_context(mock.patch.object(module, name, new))
        yield


def _figures(family: str, seed: int, setting: Setting, method: str, group: tuple) -> Figures:
    problem = generated.draw(family, setting, seed)
    result = runs.solve(problem, setting, method, seed, group=group)
    squared_error, farthest, _ = runs.distances(problem, result)
    cost = float(result.spent) + float(result.check_cost)
    is_wrong = result.success and not farthest <= runs.WRONG
    return Figures(squared_error**0.5, cost, not result.success, is_wrong)


def _work(families: list, setting: Setting, method: str, seeds: range, variants: list) -> list:
    """For each variant, the figures of every run."""
    common.ignore_flags()
    group, found = losses.of_families(families), []
    solve = functools.partial(_figures, setting=setting, method=method, group=group)
    for variant in variants:
        with changed(variant):
            found.append(list(itertools.starmap(solve, itertools.product(families, seeds))))
    return found


def _ratio(new: np.ndarray, old: np.ndarray) -> str:
    """The geometric mean of the ratios, with its standard error."""
    logs = np.log(new / old)[(new > 0) & (old > 0)]
    return f"{np.exp(logs.mean()):.3f} ± {logs.std() / len(logs) ** 0.5:.3f}"


def _compared(new: Figures, old: Figures) -> list:
    """Here each field holds an array over the runs."""
    return [
        np.sum((np.nan_to_num(new.error) != np.nan_to_num(old.error)) | (new.cost != old.cost)),
        _ratio(new.error, old.error),
        f"{np.sum(new.error > MUCH * old.error)}, {np.sum(old.error > MUCH * new.error)}",
        f"{np.sum(new.is_flagged > old.is_flagged)}, {np.sum(old.is_flagged > new.is_flagged)}",
        f"{np.sum(new.is_wrong > old.is_wrong)}, {np.sum(old.is_wrong > new.is_wrong)}",
        _ratio(new.cost, old.cost),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--sizes", nargs="+", type=int, help="only so many parameters")
    parser.add_argument("--seeds", type=int, default=1, help="for each family and setting")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    variants, groups = ["", *options.variants], studies.by_program(list(losses.FAMILIES))
    for variant in variants:  # A misspelt name fails here, before any work is done.
        with changed(variant):
            pass
    print(common.machine())
    for method in options.methods:
        settings = [s for s in SETTINGS[method][::-1] if s.d in (options.sizes or [s.d])]
        tasks = [(_work, g, s, method, seeds, variants) for g in groups for s in settings]
        parts = np.concatenate(studies.in_processes(tasks), axis=1)
        old, *others = (Figures(*each.T) for each in parts)
        header = [f"{method}, {len(old.error)} runs", "changed", "error", "much worse, better"]
        header += ["flags gained, lost", "wrong successes gained, lost", "cost"]
        pairs = zip(options.variants, others, strict=True)
        common.print_table(header, [(name, *_compared(new, old)) for name, new in pairs])


if __name__ == "__main__":
    main()
