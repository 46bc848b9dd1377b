"""Wrote the pickles in a folder beside it, when run with that folder's release installed.

`python tests/released/store.py FOLDER`. What each result showed then is stored with it as JSON.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

import gdbls_jax as gb

ATTRIBUTES = (
    *("theta", "value", "grad_norm", "success", "status", "spent", "num_samples", "num_stages"),
    *("last_moving_stage", "history", "covariance", "stderr", "covariance_cost"),
)


def shown(result):
    """Everything that a result shows in numbers, by its path."""
    tree = {name: getattr(result, name) for name in ATTRIBUTES}
    tree["multipliers"] = getattr(result, "multipliers", None)
    if result.covariance is not None:
        tree["confint"] = result.confint()
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}


def line(theta, z):
    return (z[1] - theta["intercept"] - z[0] @ theta["slopes"]) ** 2


def results_of_6f3ffef(start, x, y):
    """One for each thing that this release added to a Result."""
    problem = gb.problems.poisson()[:3]
    named = pd.Series(0.0, ["age", "dose"])
    return {
        "clustered": gb.fit(line, start, (x, y), clusters=np.arange(60) % 12),
        "frequencies": gb.fit(line, start, (x, y), frequencies=np.arange(60) % 3),
        "lasso": gb.fit(line, start, (x, y), l1={"intercept": 0, "slopes": 3}),
        "labelled": gb.fit(lambda t, z: (z[1] - z[0] @ t) ** 2, named, (x, y)),
        "collinear": gb.fit(line, start, (x[:, [0, 0]], y)),
        "imprecise": gb.minimize(*problem, budget=4e3, method=gb.Streaming(), precision=1e-3),
    }


def results_of_c715003(start, x, y):
    """One for each thing that this release added to a Result."""
    problem, options = gb.problems.poisson(), {"budget": 1e4, "covariance": True}
    rows = LinearConstraint([[0, 1, 1], [1, 0, 0]], [0, -np.inf], [0, 5])
    return {
        "constrained": gb.fit(line, start, (x, y), constraints=rows),
        "sobol": gb.minimize(*problem[:2], problem.sobol, method=gb.Streaming(), **options),
        "optax": gb.minimize(*problem[:3], method=gb.Optax(), **options),
        "jumping": gb.fit(lambda price, w: -price * (w > price), 0.3, np.abs(y)),
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x, start = rng.normal(size=(60, 2)), {"intercept": 0.0, "slopes": np.zeros(2)}
    y, problem = x @ [1, -2] + rng.normal(size=60), gb.problems.poisson()[:3]
    results = {
        "single": gb.minimize(*problem, budget=1e4),
        "batched": gb.replicate(*problem, replications=2, budget=1e4, covariance=True),
        "covariance": gb.fit(line, start, (x, y), bounds=(-1.5, None)),
        "flagged": gb.fit(line, start, (x, np.where(np.arange(60) == 7, np.nan, y))),
    }
    folder = Path(sys.argv[1])
    if folder.name != "e0701b2":
        results |= results_of_6f3ffef(start, x, y)
        if folder.name != "6f3ffef":
            results |= results_of_c715003(start, x, y)
        texts = {
            n: [r.message, r.summary()]
            for n, r in results.items()
            if r.covariance is not None and not r.value.ndim
        }
        (folder / "texts.json").write_text(json.dumps(texts) + "\n")
    for name, result in results.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
    options = gb.GDBLS(0.9), gb.QuasiNewton(), gb.Streaming(), gb.Cost(2), gb.Status.RUNAWAY
    (folder / "options.pickle").write_bytes(pickle.dumps((*options, gb.Dataset([1.0, 2.0]))))
    (folder / "shown.json").write_text(json.dumps({n: shown(r) for n, r in results.items()}) + "\n")
