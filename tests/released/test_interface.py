"""Every name, argument, status number and flag of each release. Lines are only ever added."""

import inspect
import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from gdbls_jax.__main__ import main

SHARED = (
    "key=0, method=gb.GDBLS(), cost=gb.Cost(), args=(), bounds=None, covariance=False, "
    "progress=False, mesh=None, cache_bytes=2**30"
)
SIGNATURES = {
    "minimize": f"f, theta0, source, *, budget, {SHARED}",
    "replicate": f"f, theta0, source, *, replications, budget, {SHARED}",
    "fit": (
        "f, theta0, data, *, budget=None, covariance=None, key=0, args=(), bounds=None, "
        "progress=False, mesh=None"
    ),
    "gradient_descent": "g, x0, *, steps, beta=0.5",
    "GDBLS": (
        "alpha=1.0, delta=0.95, max_stages=10_000, kappa=1.0, tau=1.0, beta=0.5, "
        "min_samples=100, exhaust_last=False, descent='backtracking'"
    ),
    "SAA": "n=None, alpha=1.0, tol=0.0, beta=0.5",
    "FixedSplit": "stages, shares=None, alpha=1.0, beta=0.5",
    "QuasiNewton": "",
    "Streaming": "",
    "Cost": "value=1, grad=1, hvp=2",
    "Dataset": "data, shuffle=True",
    "Result.confint": "self, level=0.95",
    "Result.summary": "self, level=0.95",
    "problems.Problem": "f, theta0, sampler, theta_star",
    "problems.poisson": "",
    "problems.poisson_regression": "d=20",
    "problems.heavy_tailed": "df=1.501",
    "problems.logistic_regression": "d=30",
    "samplers.uniform": "key, shape=(), dtype=float, minval=0.0, maxval=1.0",
    "samplers.normal": "key, shape=(), dtype=float",
    "samplers.poisson": "key, lam, shape=None, dtype=float",
    "samplers.t": "key, df, shape=None, dtype=float",
    "plot.error_vs_budget": (
        "budgets, results, theta_star, *, ax=None, slope=-0.5, trim=0.0, level=0.95, **style"
    ),
    "plot.stages_vs_budget": "budgets, results, *, ax=None, level=0.95, **style",
    "plot.history": "result, theta_star=None, *, ax=None",
}
ADDED_IN_6F3FFEF = {
    "minimize": f"{SIGNATURES['minimize']}, precision=None, l1=None",
    "replicate": f"{SIGNATURES['replicate']}, precision=None, l1=None",
    "fit": f"{SIGNATURES['fit']}, l1=None, frequencies=None, clusters=None",
    "Result.to_frame": "self, level=0.95",
    "problems.newsvendor": "price=3.0",
}
ADDED_IN_C715003 = {
    "minimize": f"{ADDED_IN_6F3FFEF['minimize']}, constraints=None, callback=None",
    "replicate": f"{ADDED_IN_6F3FFEF['replicate']}, constraints=None",
    "fit": f"{ADDED_IN_6F3FFEF['fit']}, constraints=None, callback=None",
    "Optax": "optimizer=None, batch_size=32",
    "Sobol": "dim, transform=None",
    "samplers.poisson_quantile": "u, lam",
    "samplers.quantile": "u, distribution",
}
RELEASED = [*SIGNATURES.items(), *ADDED_IN_6F3FFEF.items(), *ADDED_IN_C715003.items()]


@pytest.mark.parametrize(("name", "signature"), RELEASED)
def test_arguments_keep_their_names_places_and_defaults(name, signature):
    released = inspect.signature(eval(f"lambda {signature}: None")).parameters
    current = inspect.signature(eval(f"gb.{name}")).parameters
    for place, old in enumerate(released.values()):
        new = current[old.name]
        assert (new.kind, new.default) == (old.kind, old.default)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(current).index(old.name) == place
    assert all(
        current[added].default is not inspect.Parameter.empty for added in current.keys() - released
    )
    assert name.split(".")[0] in gb.__all__


def test_statuses_keep_their_numbers():
    names = ["BUDGET_SPENT", "CONVERGED", "NONFINITE", "RUNAWAY", "NO_PROGRESS", "NOT_CONVERGED"]
    names += ["NOT_IDENTIFIED", "INTERRUPTED", "IMPRECISE", "AT_EDGE", "BAD_INDEX"]
    names += ["DISCONTINUOUS", "INFEASIBLE"]
    for number, name in enumerate(names):
        assert gb.Status[name] == number and gb.Status(number).message
    assert issubclass(gb.ConvergenceWarning, UserWarning)
    assert {"Status", "ConvergenceWarning"} <= set(gb.__all__)


def location(theta, z, shift):
    return (theta["mean"] - z - shift) ** 2


ROWS = np.random.default_rng(0).normal(size=400)
START = {"mean": 0.0}
OPTIONS = {"key": 3, "args": (2.0,), "bounds": (-9, 9), "progress": False, "mesh": None}
MORE = {"budget": 9e4, "cost": gb.Cost(2, 3, 4), "covariance": True, "cache_bytes": 2**20}


def test_minimize_and_every_attribute_of_its_result():
    data = gb.Dataset(ROWS, shuffle=False)
    method = gb.GDBLS(1.0, 0.8, 50, 2.0, 0.5, 0.4, 50, True, "backtracking")
    result = gb.minimize(location, START, data, method=method, **OPTIONS, **MORE)
    mean, error = ROWS.mean() + 2, ROWS.std() / 20
    assert isinstance(result, gb.Result) and len(data) == result.num_samples == 400
    assert result.success and result.status is gb.Status.CONVERGED and "converged" in result.message
    assert result.theta["mean"] == pytest.approx(mean) and result.grad_norm < 1e-6
    assert result.value == pytest.approx(ROWS.var())
    assert result.spent.dtype == np.int64 and 0 < result.spent <= 9e4
    assert 1 <= result.last_moving_stage <= result.num_stages
    fields = ("samples", "tolerance", "iterations", "spent", "value", "grad_norm", "theta")
    assert result.history._fields[:7] == fields
    assert {len(leaf) for leaf in jax.tree.leaves(result.history)} == {int(result.num_stages)}
    assert result.covariance.shape == (1, 1) and result.covariance_cost == 400 * (3 + 4)
    assert result.stderr["mean"] == pytest.approx(error)
    assert result.confint(level=0.9)[1]["mean"] == pytest.approx(mean + 1.6448536 * error)
    assert "95%]" in result.summary(level=0.9)


def test_replicate_and_the_plots():
    method = gb.FixedSplit(stages=2, shares=(0.4, 0.6), alpha=0.9, beta=0.4)
    options = {**OPTIONS, **MORE, "method": method, "covariance": False}
    runs = gb.replicate(location, START, ROWS, replications=2, **options)
    assert runs.status.shape == runs.spent.shape == (2,) and len(runs.message) == 2
    assert runs.success.all() and runs.covariance is runs.stderr is runs.covariance_cost is None
    ax, truth = Figure().subplots(), {"mean": 2.0}
    assert gb.plot.error_vs_budget([9e4], [runs], truth, ax=ax) is ax
    assert gb.plot.stages_vs_budget([9e4], [runs], ax=ax) is ax
    assert gb.plot.history(jax.tree.map(lambda leaf: leaf[0], runs), truth, ax=ax) is ax


def test_fit_and_gradient_descent():
    result = gb.fit(location, START, data=ROWS, budget=1e6, covariance=False, **OPTIONS)
    assert result.theta["mean"] == pytest.approx(ROWS.mean() + 2, abs=5e-4)
    assert gb.gradient_descent(g=lambda x: (x - 3) ** 2, x0=0.0, steps=2, beta=0.5) == 3


def test_the_options_that_6f3ffef_added():
    counts, groups, mean = np.arange(400) % 3, np.arange(400) % 40, ROWS.mean() + 2
    weighted = gb.fit(location, START, ROWS, frequencies=counts, clusters=groups, **OPTIONS)
    assert weighted.theta["mean"] == pytest.approx(np.average(ROWS, weights=counts) + 2, abs=5e-4)
    assert weighted.to_frame(level=0.9).index.tolist() == ["mean"]
    options = {"budget": 1e6, "method": gb.QuasiNewton(), "precision": 0.1, "l1": 1.0}
    shrunk = gb.minimize(location, START, ROWS, **options, **OPTIONS)
    assert shrunk.theta["mean"] == pytest.approx(mean - 0.5, abs=3 * 0.1)
    assert shrunk.success and shrunk.stderr["mean"] <= 0.1


def test_the_options_that_c715003_added():
    seen, cap = [], LinearConstraint([2.0], ub=3)
    capped = gb.fit(location, START, ROWS, constraints=cap, callback=seen.append, **OPTIONS)
    assert capped.theta["mean"] == pytest.approx(1.5) and isinstance(seen[0], gb.Result)
    assert capped.multipliers == pytest.approx([1.5 - ROWS.mean() - 2])
    assert isinstance(gb.problems.poisson().sobol, gb.Sobol)


def test_seeded_samples_stay_as_they_were():
    key = jax.random.key(1)
    drawn = [
        gb.samplers.uniform(key, shape=(2,), dtype=float, minval=-1.0, maxval=3.0),
        gb.samplers.normal(key, shape=2, dtype=float),
        gb.samplers.poisson(key, lam=3, shape=(2,), dtype=float),
        gb.samplers.t(key, df=4.0, shape=(2,), dtype=float),
    ]
    released = [
        [2.2322497687, 1.0564590669],
        [-0.5949572884, 0.2688079465],
        [1.0, 3.0],
        [-0.3637191043, 0.4111703204],
    ]
    np.testing.assert_allclose(drawn, released, rtol=1e-7)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        ("poisson", "gdbls"),
        ("poisson", "nesterov"),
        ("poisson", "adaptive"),
        ("heavy_tailed", "saa"),
        ("poisson_regression", "fixed_split"),
        ("logistic_regression", "quasi_newton"),
        ("poisson", "streaming"),
        ("newsvendor", "streaming"),
    ],
)
def test_the_command_line_passes_on_every_flag_and_choice(problem, method, monkeypatch):
    calls = []

    def refuse(f, theta0, sampler, **options):
        calls.append((f.__code__, options["budget"], options["key"], options["method"]))
        raise InterruptedError

    monkeypatch.setattr(gb, "minimize", refuse)
    with pytest.raises(InterruptedError):
        main(["--problem", problem, "--method", method, "--budget", "5e4", "--seed", "7"])
    expected = {
        "gdbls": gb.GDBLS(),
        "nesterov": gb.GDBLS(descent="nesterov"),
        "adaptive": gb.GDBLS(descent="adaptive"),
        "saa": gb.SAA(alpha=0.5),
        "fixed_split": gb.FixedSplit(2),
        "quasi_newton": gb.QuasiNewton(),
        "streaming": gb.Streaming(),
    }
    assert calls == [(getattr(gb.problems, problem)().f.__code__, 5e4, 7, expected[method])]


def test_the_command_line_exits_with_1_if_the_run_is_flagged(capsys):
    with warnings.catch_warnings(action="error"):
        assert main([]) == 0
        assert main(["--problem", "poisson_regression", "--budget", "400"]) == 1
    assert "BUDGET_SPENT" in capsys.readouterr().out
