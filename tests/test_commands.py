"""The shell blocks of the README and the manual run as they are written.

Lines that install need a registry, and `mkdocs serve` never ends. So here they are only read;
`.ci/run` installs the package and builds the site.
"""

import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.models import PLAIN_ENVIRONMENT, PYTHON, ROOT
from tests.test_docs import PAGES

BLOCKS = [b for page in PAGES for b in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)]
STUDIES = {
    found[1]: block for block in BLOCKS if (found := re.search(r"-m experiments\.(\w+)", block))
}
PROGRAM = """
import jax, gdbls_jax as gb
print(jax.device_count(), gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 6]).theta.round(2))
"""


def installs_or_serves(line):
    return "pip install" in line or line == "mkdocs serve"


def run(block, folder):
    """In that folder, which is also the home directory. Returns what was printed."""
    (folder / "your_program.py").write_text(PROGRAM)
    script = "\n".join(line for line in block.splitlines() if not installs_or_serves(line))
    path = os.pathsep.join([str(Path(PYTHON).parent), os.environ["PATH"]])
    environment = {**PLAIN_ENVIRONMENT, "HOME": str(folder), "PATH": path}
    return subprocess.check_output(["bash", "-ec", script], cwd=folder, env=environment, text=True)


def block_with(word):
    (block,) = (block for block in BLOCKS if word in block)
    return block


def test_no_block_is_left_out():
    tested = {*STUDIES.values(), block_with("CACHE_DIR"), block_with("NUM_CPU_DEVICES")}
    for block in set(BLOCKS) - tested:
        assert all(map(installs_or_serves, block.splitlines())), block


def test_the_extras_that_the_manual_installs_exist():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    named = re.findall(r'install "\.\[(.*?)\]"', "".join(page.read_text() for page in PAGES))
    assert named and set(",".join(named).split(",")) <= set(project["optional-dependencies"])


@pytest.mark.slow
def test_programs_are_kept_on_disk(tmp_path):
    assert run(block_with("CACHE_DIR"), tmp_path).split() == ["1", "3.0"]
    assert any((tmp_path / ".cache" / "jax").iterdir())


@pytest.mark.slow
def test_every_core_becomes_a_device(tmp_path):
    cores = subprocess.check_output("nproc", text=True).strip()
    assert run(block_with("NUM_CPU_DEVICES"), tmp_path).split() == [cores, "3.0"]


@pytest.mark.slow
def test_each_method_solves_with_the_compiler_settings_that_users_have():
    """The other tests ask XLA for unoptimised code, which could hide a miscompilation."""
    code = """
import gdbls_jax as gb
f, theta0, sampler, theta_star = gb.problems.poisson()
for method in gb.GDBLS(), gb.SAA(), gb.FixedSplit(3), gb.QuasiNewton(), gb.Streaming(), gb.Optax():
    result = gb.minimize(f, theta0, sampler, budget=1e6, method=method, covariance=True)
    print(result.success and abs(result.theta - theta_star) < 4 * result.stderr < 0.2)
"""
    output = subprocess.check_output([PYTHON, "-c", code], env=PLAIN_ENVIRONMENT, text=True)
    assert output.split() == ["True"] * 6


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_to_its_end(name, tmp_path):
    if name == "gpu_compile":
        pytest.importorskip("jax_cuda13_plugin")
    for folder in ("experiments", "docs"):  # copies, since a study may redraw their pictures
        shutil.copytree(ROOT / folder, tmp_path / folder)
    assert ("stock.md" if name == "pages" else "| --- |") in run(STUDIES[name], tmp_path)
