"""Results pickled by release e0701b2 open whole."""

import json
import pickle
import re
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import gdbls_jax as gb
from tests.models import PLAIN_ENVIRONMENT, PYTHON
from tests.released.store import shown

FOLDER = Path(__file__).parent / "e0701b2"
SHOWN = json.loads((FOLDER / "shown.json").read_text())


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SHOWN)
def test_a_stored_result_shows_what_it_did_and_can_be_stored_again(name, float32):
    for result in (load(name), pickle.loads(pickle.dumps(load(name)))):
        now = shown(result)
        assert type(result) is gb.Result and now.keys() == SHOWN[name].keys()
        for path, expected in SHOWN[name].items():
            np.testing.assert_allclose(now[path], expected, rtol=1e-6, err_msg=path)


def test_stored_results_speak_and_are_pytrees(float32):
    table = load("covariance").summary()
    assert "slopes[0]" in table and table.count("on bound") == 1
    assert "row 7" in load("flagged").message and "BUDGET_SPENT" in repr(load("single"))
    second = jax.tree.map(lambda leaf: leaf[1], load("batched"))
    assert second.spent == SHOWN["batched"]["['spent']"][1] and "std err" in second.summary()


def test_stored_options_open():
    *options, data = load("options")
    assert options == [gb.GDBLS(0.9), gb.QuasiNewton(), gb.Streaming(), gb.Cost(2), 3]
    assert options[-1] is gb.Status.RUNAWAY and len(data) == 2


def test_a_new_pickle_names_the_same_modules(float32):
    def modules(stored):
        return set(re.findall(rb"gdbls_jax[\w.]*", stored))

    stored = (FOLDER / "covariance.pickle").read_bytes()
    assert modules(pickle.dumps(load("covariance"))) == modules(stored)


def test_a_pickle_opens_before_the_package_is_imported():
    code = f"import pickle; print(pickle.load(open({str(FOLDER / 'single.pickle')!r}, 'rb')).spent)"
    output = subprocess.check_output([PYTHON, "-c", code], env=PLAIN_ENVIRONMENT)
    assert int(output) == SHOWN["single"]["['spent']"]
