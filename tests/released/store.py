"""Wrote the pickles in a folder beside it, when run with that folder's release installed.

`python tests/released/store.py FOLDER`. What each result showed then is stored with it as JSON.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import gdbls_jax as gb

ATTRIBUTES = (
    *("theta", "value", "grad_norm", "success", "status", "spent", "num_samples", "num_stages"),
    *("last_moving_stage", "history", "covariance", "stderr", "covariance_cost"),
)


def shown(result):
    """Everything that a result shows in numbers, by its path."""
    tree = {name: getattr(result, name) for name in ATTRIBUTES}
    if result.covariance is not None:
        tree["confint"] = result.confint()
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}


def line(theta, z):
    return (z[1] - theta["intercept"] - z[0] @ theta["slopes"]) ** 2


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
    for name, result in results.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
    options = gb.GDBLS(0.9), gb.QuasiNewton(), gb.Streaming(), gb.Cost(2), gb.Status.RUNAWAY
    (folder / "options.pickle").write_bytes(pickle.dumps((*options, gb.Dataset([1.0, 2.0]))))
    (folder / "shown.json").write_text(json.dumps({n: shown(r) for n, r in results.items()}) + "\n")
