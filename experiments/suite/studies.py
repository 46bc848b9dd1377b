"""Run the generated suite, and print one table for each study.

accuracy    every family in every setting: flags, wrong successes, error and coverage
tight       the same with at most 500 samples for each parameter
units       the same problems with theta or the loss rescaled or shifted
programmes  constrained fits with planted solutions, and thousands of rows
models      small statistical models for `fit`, a third of them defective
traps       losses whose derivatives or jaxprs mislead: missing values, inflections, rare fines
hidden      the same losses written plainly and hidden in a callback
costs       how often a simulator is really run, over the budget
"""

import argparse
import itertools
import multiprocessing
import os
from collections.abc import Callable
from typing import Any

import numpy as np

import gdbls_jax as gb
from experiments import common
from experiments.suite import hidden, models, programmes, traps
from tests.problems import losses, runs
from tests.problems.generated import Problem, Setting
from tests.problems.runs import Outcome

# Each setting costs a compilation for each method, so they cross the choices sparsely.
PLAIN = Setting(5, 1e5)
BUDGETED = [
    Setting(1, 1e3),
    Setting(3, 1e4, "rows"),
    Setting(2, 1e5, source="sobol", x64=True),
    PLAIN,
    Setting(5, 1e5, "bounds", "data", x64=True),
    Setting(8, 1e5, "rows"),
    Setting(50, 1e5),
    Setting(10, 1e6, "bounds"),
]
FITTED = [Setting(4, 1e4, "rows", "data"), Setting(3, 1e4, source="data", x64=True)]
TIGHT = [Setting(20, 1e4), Setting(40, 8e3), Setting(120, 1e4)]  # The last can afford no matrix.
# QuasiNewton is also the pilot of every stream, so it has fewer settings of its own.
SETTINGS = {
    "Streaming": BUDGETED,
    "QuasiNewton": [setting for setting in BUDGETED if setting.d in (1, 3, 5, 50)],
    "fit": FITTED,
}
MANY_RUNS = 100  # From so many runs of one setting, compiling the whole loop is quicker.


def _shifted(problem: Problem) -> Problem:
    """By a hundred times each coordinate's spread. Float32 could not hold much more."""
    return problem.restated(shift=100 / np.linalg.norm(problem.units.matrix, axis=0))


RESTATED: dict[str, Callable | None] = {
    "as drawn": None,
    "theta by 1e3": lambda problem: problem.restated(1e3 ** (-1.0) ** np.arange(PLAIN.d)),
    "loss by 1e3": lambda problem: problem.restated(loss=1e3),
    "shifted": _shifted,
    "plus a constant": lambda problem: problem.with_constant(1e3),
}


def _work(families: list[str], setting: Setting, method: str, seeds: range, way: str) -> list:
    common.ignore_flags()
    pairs, group = itertools.product(families, seeds), losses.of_families(families)
    options = {"group": group, "is_compiled": len(families) * len(seeds) >= MANY_RUNS}
    return [runs.run(f, setting, method, seed, RESTATED[way], **options) for f, seed in pairs]


def _work_in_all_units(families: list[str], method: str, seeds: range) -> dict:
    return {way: _work(families, PLAIN, method, seeds, way) for way in RESTATED}


def in_processes(tasks: list[tuple]) -> list[Any]:
    """A task is a function and its arguments. Each compiles one program, and runs on one core."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A ProcessPoolExecutor that retires its workers can fail to replace them, and then hangs.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=4) as pool:
        return [each.get() for each in [pool.apply_async(task[0], task[1:]) for task in tasks]]


def by_program(families: list[str]) -> list[list[str]]:
    kinked = [name for name in families if losses.of_families([name])[0] in losses.KINKED]
    return [group for group in ([f for f in families if f not in kinked], kinked) if group]


def _error(outcomes: list[Outcome], method: str) -> float:
    """Over all runs from B = 1e5, flagged or not. Sobol points would flatter it."""
    chosen = [each for each in outcomes if each.method == method and each.setting.source != "sobol"]
    squares = [each.squared_error for each in chosen if each.setting.budget >= 1e5]
    return float(np.nanmean(squares)) ** 0.5 if squares else np.nan


def _tally(outcomes: list[Outcome]) -> list[Any]:
    covered = [each.covered for each in outcomes if not each.is_flagged]
    return [
        len(outcomes),
        sum(each.is_flagged for each in outcomes),
        sum(each.status == gb.Status.RUNAWAY for each in outcomes),
        sum(each.is_wrong for each in outcomes),
        f"{np.nanmean(covered):.1%}" if covered else "",
    ]


def accuracy(options: argparse.Namespace, seeds: range, settings: dict[str, list]) -> None:
    groups, budgeted = by_program(options.families), [m for m in options.methods if m != "fit"]
    solves = [
        (_work, group, setting, method, seeds, "as drawn")
        for group, method in itertools.product(groups, options.methods)
        for setting in settings.get(method, [])[::-1]
        if setting.d in (options.sizes or [setting.d])
    ]
    outcomes = [each for part in in_processes(solves) for each in part]

    tally = ["runs", "flagged", "as runaways", "wrong successes", "95% intervals cover"]
    header = [*tally, *(f"{method}: error" for method in budgeted)]
    rows = []
    for family in options.families:
        own = [each for each in outcomes if each.family == family and each.has_carriers]
        errors = [_error(own, method) for method in budgeted]
        rows.append((family, *_tally(own), *errors))
    common.print_table(["family", *header], rows)

    regular = [each for each in outcomes if each.is_regular]
    parts: dict[Any, list[Outcome]] = {"all convex families": regular}
    for each in regular:
        parts.setdefault(f"{each.method}, {each.setting}", []).append(each)
    parts["left out, for few carriers"] = [each for each in outcomes if not each.has_carriers]
    rows = [(name, *_tally(part), _error(part, "Streaming")) for name, part in parts.items()]
    common.print_table(["", *tally, "Streaming: error"], rows)
    for each in regular:
        is_off = each.method == "Streaming" and each.squared_error > runs.WRONG**2
        if each.is_flagged or each.is_wrong or is_off:
            errors = f"{each.squared_error**0.5:.3g} limits, {each.farthest:.3g} stated errors"
            print(each.family, each.setting, each.method, each.seed, each.status.name, errors)


def units(options: argparse.Namespace, seeds: range) -> None:
    for method in (m for m in options.methods if m != "fit"):
        tasks = [(_work_in_all_units, g, method, seeds) for g in by_program(options.families)]
        parts, rows = in_processes(tasks), []
        for family in options.families:
            cells = []
            for way in RESTATED:
                own = [
                    e for part in parts for e in part[way] if e.family == family and e.has_carriers
                ]
                cells.append(f"{_error(own, method):.3g}; {sum(e.is_flagged for e in own)}")
            rows.append((family, *cells))
        common.print_table([f"{method}: error; flags", *RESTATED], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=["accuracy"], help="see above")
    parser.add_argument(
        "--families", nargs="+", choices=losses.FAMILIES, default=list(losses.FAMILIES)
    )
    parser.add_argument("--methods", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument(
        "--sizes", nargs="+", type=int, help="only settings with so many parameters"
    )
    parser.add_argument("--seeds", type=int, default=30, help="for each family and setting")
    parser.add_argument("--fits", type=int, default=1000, help="for programmes and models")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    studies = {
        "accuracy": lambda: accuracy(options, seeds, SETTINGS),
        "tight": lambda: accuracy(options, seeds, {"Streaming": TIGHT, "QuasiNewton": TIGHT}),
        "units": lambda: units(options, seeds),
        "programmes": lambda: programmes.study(options.first_seed, options.fits),
        "models": lambda: models.study(options.first_seed, options.fits),
        "traps": lambda: traps.study(seeds),
        "hidden": lambda: hidden.study(seeds),
        "costs": lambda: hidden.costs(options.sizes or [1, 10], seeds[:3]),
    }
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study named {unknown.pop()}")
    common.ignore_flags()
    print(common.machine())
    for name in options.studies:
        studies[name]()
