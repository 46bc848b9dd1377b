"""What a tuning number is worth: the suite with it and without it, on the same problems.

    python -m experiments.ablation batch._RIDGE=0 averaged_sgd._EARLY_GAIN=2,averaged_sgd._EARLY=inf

Each argument is one variant, which gives other values to numbers of the methods, the
preconditioners or the check. A value such as 0 or inf takes a rule out. An eager call takes its
steps in NumPy, so all variants share its compiled kernels. A number inside a kernel or a compiled
loop is reached only with `--compile`, which compiles everything again for each variant.

Sound runs need little of the check. So its numbers are judged on `models`, which are small fits of
which many have a defect. There a flag counts only if it is not the true one. So it is with `jumps`.
The numbers of `outer=` and nonlinear constraints are judged on `means`. The suite's budgets are
seldom as tight as those of `examples`, which are the library's own problems at B = 1e4.
"""

import argparse
import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import gdbls_jax as gb
from experiments import common
from experiments.suite import models, studies
from gdbls_jax._run import compiler
from tests.problems import generated, hock_schittkowski, jumps, losses, means, runs
from tests.problems.generated import Setting
from tests.problems.simulators import SIMULATORS

# Beside some of the suite's settings, these have a tight budget, with a matrix and without one.
BUDGETED = [*(studies.BUDGETED[k] for k in (0, 1, 3, 4, 6)), Setting(15, 5e3), Setting(80, 6e3)]
SETTINGS = {"Streaming": BUDGETED, "QuasiNewton": BUDGETED, "fit": studies.FITTED}
METHODS = [*SETTINGS, "examples", "DerivativeFree", "models", "jumps", "means"]
EXAMPLES = "poisson_regression", "logistic_regression", "newsvendor"
MODELS, SIMULATIONS = 100, 4  # Each seed gives so many models, and so many runs of each simulator.
OTHERWISE = 1.1  # Stated errors that change by this factor would show in the coverage.
MUCH = 3  # An error that changes by this factor is more than another draw of the noise.


class Figures(NamedTuple):
    error: float
    stated: float  # This is the geometric mean of the standard errors.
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


_losses_of = functools.cache(losses.of_families)
_case_of_means = functools.cache(lambda name: (means.FUNCTIONS | means.CONSTRAINED)[name]())
_example = functools.cache(lambda name: getattr(gb.problems, name)())
_simulator = functools.cache(lambda name: SIMULATORS[name]())


def _figures(result: gb.Result, error: float, is_right: bool) -> Figures:
    cost = float(result.spent) + float(result.check_cost)
    logs = np.log(np.extract(result.stderr > 0, result.stderr))
    stated = np.exp(logs.sum() / len(logs))
    return Figures(error, stated, cost, not result.success, result.success and not is_right)


def _of_family(family: str, seed: int, setting: Setting, method: str, group: tuple) -> Figures:
    """The families of the `group` share a compiled program."""
    problem = generated.draw(family, setting, seed)
    result = runs.solve(problem, setting, method, seed, group=_losses_of(group))
    squared_error, farthest, _ = runs.distances(problem, result)
    return _figures(result, squared_error**0.5, farthest <= runs.WRONG)


def _of_example(name: str, method: str, key: int) -> Figures:
    f, theta0, sampler, best = _example(name)
    options = {"budget": 1e4, "method": runs.METHODS[method], "covariance": True}
    result = gb.minimize(f, theta0, sampler, key=key, **options)
    gaps = np.abs(result.theta - best)
    return _figures(result, np.linalg.norm(gaps), not (gaps > runs.WRONG * result.stderr).any())


def _of_simulator(name: str, key: int) -> Figures:
    problem = _simulator(name)
    options = {"method": gb.DerivativeFree(), "bounds": problem.bounds, "covariance": True}
    budget = 1e5 if key % 2 else 2e4
    result = gb.minimize(
        problem.f, problem.theta0, problem.sampler, budget=budget, key=key, **options
    )
    is_right = (abs(result.theta - problem.best) <= runs.WRONG * result.stderr).all()
    return _figures(result, float(problem.distances(result.theta[None])[0]), is_right)


def _of_model(seed: int) -> Figures:
    result, truth = models.fit(model := models.draw(seed)), models.truth(model)
    is_true = result.status.name == truth
    is_right = result.success and is_true and models.is_right(model, result)
    figures = _figures(result, np.nan, is_right)
    return figures._replace(is_flagged=figures.is_flagged and not is_true)


def _of_jump(name: str, key: int) -> Figures:
    options = {"method": gb.QuasiNewton(), "args": (float(list(jumps.LOSSES).index(name)),)}
    result = gb.minimize(jumps.loss, 0.3, jumps.sampler, budget=1e5, key=key, **options)
    does_jump, is_named = name in jumps.JUMPING, result.status == gb.Status.DISCONTINUOUS
    is_flagged = not result.success and not (does_jump and is_named)
    return Figures(
        np.nan, np.nan, float(result.check_cost), is_flagged, does_jump and result.success
    )


def _of_programme(number: int, seed: int) -> Figures:
    result = hock_schittkowski.fit(number, seed, as_means=True, units=2)
    least = hock_schittkowski.PROBLEMS[number].least
    return _figures(result, np.nan, result.value < least + 0.01 * max(abs(least), 1))


def _of_means(name: str, key: int) -> Figures:
    case = _case_of_means(name)
    options = {"budget": 1e5, "method": gb.Streaming(), "covariance": True} | case.options
    result = gb.minimize(case.f, case.theta0, case.sampler, key=key, **options)
    gaps = np.abs(result.theta - case.best)
    return _figures(result, np.linalg.norm(gaps), not (gaps > runs.WRONG * result.stderr).any())


def _batches(method: str, seeds: range, sizes: list[int] | None) -> list[list[Callable]]:
    """The runs of a batch share their compiled programs, as far as they can."""
    if method == "models":
        numbers = range(MODELS * seeds.start, MODELS * seeds.stop)
        return [[functools.partial(_of_model, k) for k in numbers[half::2]] for half in (0, 1)]
    keys = range(SIMULATIONS * seeds.start, SIMULATIONS * seeds.stop)
    if method == "examples":
        cases = itertools.product(EXAMPLES, ["Streaming", "QuasiNewton"])
        return [[functools.partial(_of_example, *case, k) for k in keys] for case in cases]
    if method == "jumps":
        return [[functools.partial(_of_jump, name, k) for name in jumps.LOSSES for k in keys]]
    if method == "means":
        cases = [(_of_programme, number) for number in hock_schittkowski.PROBLEMS]
        cases += [(_of_means, name) for name in means.FUNCTIONS | means.CONSTRAINED]
        return [[functools.partial(*case, k) for k in keys] for case in cases]
    if method == "DerivativeFree":
        return [[functools.partial(_of_simulator, name, k) for k in keys] for name in SIMULATORS]
    settings = [s for s in SETTINGS[method][::-1] if s.d in (sizes or [s.d])]
    return [
        [
            functools.partial(_of_family, family, seed, setting, method, tuple(group))
            for family in group
            for seed in seeds
        ]
        for group in studies.by_program(list(losses.FAMILIES))
        for setting in settings
    ]


def _work(batch: list[Callable], variants: list[str], compiles: bool) -> np.ndarray:
    """For each variant, the figures of every run."""
    common.ignore_flags()
    found = np.empty((len(variants), len(batch), len(Figures._fields)))
    cells = itertools.product(range(len(variants)), range(len(batch)))
    # Models that differ would push each other's programs out, so each gets all variants in turn.
    for row, column in cells if compiles else sorted(cells, key=lambda cell: cell[1]):
        if compiles and column == 0:
            compiler._programs.clear()
            jax.clear_caches()
        with changed(variants[row]), np.errstate(all="ignore"):
            found[row, column] = batch[column]()
    return found


def _ratio(new: np.ndarray, old: np.ndarray) -> str:
    """The geometric mean of the ratios, with its standard error."""
    logs = np.log(new / old)[(new > 0) & (old > 0)]
    return f"{np.exp(logs.mean()):.3f} ± {logs.std() / len(logs) ** 0.5:.3f}" if len(logs) else ""


def _compared(new: Figures, old: Figures) -> list:
    """Here each field holds an array over the runs."""
    return [
        np.sum((np.nan_to_num(new.error) != np.nan_to_num(old.error)) | (new.cost != old.cost)),
        _ratio(new.error, old.error),
        f"{np.sum(new.error > MUCH * old.error)}, {np.sum(old.error > MUCH * new.error)}",
        np.sum(abs(np.log(new.stated / old.stated)) > np.log(OTHERWISE)),
        f"{np.sum(new.is_flagged > old.is_flagged)}, {np.sum(old.is_flagged > new.is_flagged)}",
        f"{np.sum(new.is_wrong > old.is_wrong)}, {np.sum(old.is_wrong > new.is_wrong)}",
        _ratio(new.cost, old.cost),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--sizes", nargs="+", type=int, help="only so many parameters")
    parser.add_argument("--seeds", type=int, default=1, help="for each family and setting")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--compile", action="store_true", help="see above")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    variants = ["", *options.variants]
    for variant in variants:  # A misspelt name fails here, before any work is done.
        with changed(variant):
            pass
    print(common.machine())
    for method in options.methods:
        batches = _batches(method, seeds, options.sizes)
        tasks = [(_work, batch, variants, options.compile) for batch in batches]
        parts = np.concatenate(studies.in_processes(tasks), axis=1)
        old, *others = (Figures(*each.T) for each in parts)
        header = [f"{method}, {len(old.error)} runs", "changed", "error", "much worse, better"]
        header += ["errors stated otherwise", "flags gained, lost"]
        header += ["wrong successes gained, lost", "cost"]
        pairs = zip(options.variants, others, strict=True)
        common.print_table(header, [(name, *_compared(new, old)) for name, new in pairs])


if __name__ == "__main__":
    main()
