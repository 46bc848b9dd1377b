"""`outer=`, `Expectation` and `NonlinearConstraint`, one table each.

The public data are Mroz's on married women's wages, from linearmodels, and the RAND Health
Insurance Experiment's, from statsmodels.
"""

import argparse
import collections
import functools
import multiprocessing
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb
from experiments import common
from tests.problems import hock_schittkowski
from tests.problems.means import CONSTRAINED, FUNCTIONS, cvar_limit

BUDGET, FIRST_KEY = 10**6, 1000


def two_step(moments: Any, start: np.ndarray, data: tuple, first_weights: np.ndarray) -> gb.Result:
    first = gb.fit(moments, start, data, outer=lambda m: m @ first_weights @ m)
    weights = jnp.linalg.inv(gb.evaluate(moments, first.theta, data).covariance)
    return gb.fit(moments, start, data, outer=lambda m: m @ weights @ m)


def gmm(_: int) -> None:
    import statsmodels.api as sm
    from linearmodels.datasets import mroz
    from linearmodels.iv import IVGMM
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    def row(name: str, ours: gb.Result, *theirs: Any) -> tuple:
        estimates, errors, j = map(np.asarray, theirs)
        gaps = abs(ours.theta - estimates) / errors, abs(ours.stderr / errors - 1)
        return name, *(float(gap.max()) for gap in gaps), float(ours.value), float(j)

    wages = mroz.load().dropna().assign(const=1.0)
    shared, outside = (
        wages[["const", "exper", "expersq"]],
        wages[["motheduc", "fatheduc", "huseduc"]],
    )
    peer = IVGMM(wages.lwage, shared, wages.educ, outside, center=True).fit()
    y, x, z = wages.lwage.to_numpy(), np.c_[shared, wages.educ], np.c_[shared, outside]
    with jax.enable_x64(True):
        linear = lambda theta, row: row[2] * (row[0] - row[1] @ theta)  # noqa: E731
        ours = two_step(linear, np.zeros(4), (y, x, z), np.linalg.inv(z.T @ z))
        rows = [row("wages, linear", ours, peer.params, peer.std_errors, peer.j_stat.stat)]

        visits = sm.datasets.randhie.load_pandas().data.assign(const=1.0)
        y, x = visits.mdvis.to_numpy(), visits[["const", "lncoins", "disea"]].to_numpy()
        z = np.c_[x, visits[["idp", "lpi"]]]
        model = NonlinearIVGMM(y, x, z, lambda theta, x: np.exp(x @ theta))
        options = {"maxiter": 2, "optim_args": {"gtol": 1e-12, "disp": False}}
        peer = model.fit([0.7, 0, 0.03], inv_weights=z.T @ z / len(z), **options)
        counts = lambda theta, row: row[2] * (row[0] - jnp.exp(row[1] @ theta))  # noqa: E731
        ours = two_step(counts, np.array([4, 0.5, 0.2]), (y, x, z), np.linalg.inv(z.T @ z))
        rows.append(row("visits, exponential, from afar", ours, peer.params, peer.bse, peer.jval))
    common.print_table(["", "gap in errors", "errors' relative gap", "J", "the peer's J"], rows)


def _streams(name: str, keys: range) -> np.ndarray:
    """For each run: the error, the stated error, and the yardstick, which is NaN if it is flagged.

    That is the exact minimiser's error, or else the true constraint over its stated error.
    """
    common.ignore_flags()
    case, rows = (FUNCTIONS | CONSTRAINED)[name](), []
    options = {"budget": BUDGET, "method": gb.Streaming(), "covariance": True} | case.options
    draw = jax.jit(case.sampler, static_argnums=1)
    for key in keys:
        run = gb.minimize(case.f, case.theta0, case.sampler, key=key, **options)
        theta = np.asarray(run.theta, float)
        if name in FUNCTIONS:
            other = case.exact(np.asarray(draw(jax.random.key(key), BUDGET), float)) - case.best
        else:
            other = case.true_constraint(theta) / run._details.constraints[4][-1] + 0 * theta
        rows.append([theta - case.best, run.stderr, other if run.success else np.nan * theta])
    return np.array(rows)


def streams(runs: int) -> None:
    halves = [range(FIRST_KEY + k, FIRST_KEY + runs, 2) for k in (0, 1)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for names, heading in (FUNCTIONS, "error over the exact"), (CONSTRAINED, "within 3 errors"):
            rows = []
            for name in names:
                found = np.concatenate(pool.map(functools.partial(_streams, name), halves))
                errors, stated, other = found.swapaxes(0, 1)
                ratio = common.rms(errors) / np.sqrt(np.nanmean(other**2))
                figure = ratio if name in FUNCTIONS else f"{np.mean(abs(other) < 3):.1%}"
                bias = np.max(abs(errors.mean(axis=0)) / errors.std(axis=0)) * runs**0.5
                covered = f"{np.mean(abs(errors) < 1.96 * stated):.1%}"
                rows.append((name, figure, bias, covered, np.isnan(other[:, 0]).sum()))
            common.print_table(
                ["", heading, "largest bias, in its errors", "cover", "flagged"], rows
            )


def cvar(_: int) -> None:
    case = cvar_limit(10)
    returns = np.asarray(case.sampler(jax.random.key(FIRST_KEY), 20_000), float)
    solve = functools.partial(gb.fit, case.f, case.theta0, returns, **case.options)
    result, began = solve(), time.perf_counter()
    exact, peer = case.exact(returns), time.perf_counter() - began
    gap = float(-result.value / (returns.mean(axis=0) @ exact[:-1]) - 1)
    row = result.status.name, gap, common.seconds(solve), peer
    common.print_table(["ten assets", "return's relative gap", "later call, s", "HiGHS, s"], [row])


def _judged(is_double: bool, as_means: bool, units: float, number: int) -> tuple[str, bool]:
    common.ignore_flags()
    warnings.filterwarnings("ignore", "Equality and inequality")  # This is SLSQP's advice on speed.
    with jax.enable_x64(is_double):
        return hock_schittkowski.judge(number, FIRST_KEY, as_means, units)


def programmes(_: int) -> None:
    settings = {
        "means, float64": (True, True, 0),
        "nonlinear, float32, random units": (False, False, 2),
    }
    rows, numbers = [], list(hock_schittkowski.PROBLEMS)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, setting in settings.items():
            words, peer = zip(
                *pool.map(functools.partial(_judged, *setting), numbers, 1), strict=True
            )
            others = {k: word for k, word in zip(numbers, words, strict=True) if word != "solved"}
            rows.append(
                (name, len(numbers), collections.Counter(words)["solved"], sum(peer), others)
            )
    common.print_table(["", "problems", "solved", "by SLSQP", "the others"], rows)


def _first_call(solver: str, option: str) -> float:
    """The same stocks each time, with their shortage in the loss, in `outer` or as a constraint."""
    rows = np.random.default_rng(0).exponential(size=(5000, 3))
    short = lambda q, z: jnp.sum(jnp.maximum(z - q, 0) ** 2)  # noqa: E731
    f, options = {
        "neither": (lambda q, z: q.sum() + 4 * short(q, z), {}),
        "outer": (lambda q, z: (q.sum(), short(q, z)), {"outer": lambda m: m[0] + 5 * m[1] ** 2}),
        "Expectation": (lambda q, z: q.sum(), {"constraints": gb.Expectation(short, ub=0.75)}),
    }[option]
    if solver == "fit":
        return common.seconds(lambda: gb.fit(f, np.ones(3), rows, **options))
    options |= {"budget": 1e5, "method": gb.Streaming(), "covariance": True}
    sampler = lambda key, n: jax.random.exponential(key, (n, 3))  # noqa: E731
    return common.seconds(lambda: gb.minimize(f, np.ones(3), sampler, **options))


def first_call(_: int) -> None:
    options = "neither", "outer", "Expectation"
    rows = [
        (solver, *(common.in_new_process(_first_call, solver, option) for option in options))
        for solver in ("fit", "Streaming")
    ]
    common.print_table(["first call, s", *options], rows)


STUDIES = {study.__name__: study for study in (gmm, streams, cvar, programmes, first_call)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--runs", type=int, default=80)
    options = parser.parse_args()
    print(common.machine())
    for study in options.studies or STUDIES:
        STUDIES[study](options.runs)
