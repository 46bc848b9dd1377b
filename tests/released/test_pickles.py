"""Results pickled by each release open whole."""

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

HERE = Path(__file__).parent
RELEASES = "e0701b2", "6f3ffef", "c715003"
SHOWN = {release: json.loads((HERE / release / "shown.json").read_text()) for release in RELEASES}

each_release = pytest.mark.parametrize("release", RELEASES)


def load(release, name):
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASES for name in SHOWN[r]])
def test_a_stored_result_shows_what_it_did_and_can_be_stored_again(release, name, float32):
    for result in (load(release, name), pickle.loads(pickle.dumps(load(release, name)))):
        now = shown(result)
        assert type(result) is gb.Result and now.keys() == SHOWN[release][name].keys()
        for path, expected in SHOWN[release][name].items():
            np.testing.assert_allclose(now[path], expected, rtol=1e-6, err_msg=path)


@each_release
def test_stored_results_speak_and_are_pytrees(release, float32):
    table = load(release, "covariance").summary()
    assert "slopes[0]" in table and table.count("on bound") == 1
    assert "row 7" in load(release, "flagged").message
    assert "BUDGET_SPENT" in repr(load(release, "single"))
    second = jax.tree.map(lambda leaf: leaf[1], load(release, "batched"))
    assert second.spent == SHOWN[release]["batched"]["['spent']"][1]
    assert "std err" in second.summary()


@pytest.mark.parametrize("release", RELEASES[1:])
def test_stored_results_keep_their_messages_and_summaries(release, float32):
    texts = json.loads((HERE / release / "texts.json").read_text())
    results = {name: load(release, name) for name in texts}
    assert {name: [r.message, r.summary()] for name, r in results.items()} == texts


@each_release
def test_stored_options_open(release):
    *options, data = load(release, "options")
    assert options == [gb.GDBLS(0.9), gb.QuasiNewton(), gb.Streaming(), gb.Cost(2), 3]
    assert options[-1] is gb.Status.RUNAWAY and len(data) == 2


@each_release
def test_a_new_pickle_names_the_same_modules(release, float32):
    def modules(stored):
        return set(re.findall(rb"gdbls_jax[\w.]*", stored))

    stored = (HERE / release / "covariance.pickle").read_bytes()
    assert modules(pickle.dumps(load(release, "covariance"))) == modules(stored)


@each_release
def test_a_pickle_opens_before_the_package_is_imported(release):
    path = str(HERE / release / "single.pickle")
    code = f"import pickle; print(pickle.load(open({path!r}, 'rb')).spent)"
    output = subprocess.check_output([PYTHON, "-c", code], env=PLAIN_ENVIRONMENT)
    assert int(output) == SHOWN[release]["single"]["['spent']"]
