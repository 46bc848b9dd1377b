"""The code in the README, the manual and the docstrings runs; so does the command line."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import gdbls_jax as gb
from gdbls_jax import __main__
from tests.models import PLAIN_ENVIRONMENT, PYTHON, ROOT, slowly
from tests.problems.pages import run_page

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]
EXTRAS = {"equinox", "flax", "matplotlib", "numpyro", "pandas", "polars", "sklearn", "statsmodels"}


def is_same(shown, printed):
    """A table's last digits may round the other way."""
    number = r"-?\d+\.\d\d\b"
    ours, theirs = (list(map(float, re.findall(number, text))) for text in (shown, printed))
    is_alike = re.sub(number, "#", shown).split() == re.sub(number, "#", printed).split()
    return is_alike and ours == pytest.approx(theirs, abs=0.011 if "\n" in shown.strip() else 0)


@pytest.mark.parametrize("page", [PAGES[0], *slowly(*WITH_CODE[1:])], ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_shows(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # and an unexpected ConvergenceWarning is an error
    installed = " ".join(re.findall(r"pip install ([a-z ]+)", page.read_text())).split()
    for name in EXTRAS - set(installed):  # a reader has only what the page asks for
        monkeypatch.setitem(sys.modules, name, None)
    outputs = list(run_page(page, {}))
    assert len(outputs) == page.read_text().count("```python")
    assert sum(bool(shown) for shown, _ in outputs) == page.read_text().count("```text") > 0
    for shown, printed in outputs:
        assert is_same(shown, printed), printed


def test_the_experiments_that_the_manual_names_exist():
    text = "".join(page.read_text() for page in PAGES)
    commands = re.findall(r"python -m experiments\.(\w+)((?: [a-z_]+)*)", text)
    for module, studies in commands:
        name = "suite/studies" if module == "suite" else module
        (source,) = (path.read_text() for path in (ROOT / "experiments").rglob(f"{name}.py"))
        assert all(study in source for study in studies.split())
    assert len(commands) > 20


MODULES = [name for _, name, _ in pkgutil.walk_packages(gb.__path__, "gdbls_jax.")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))]
)
def test_docstrings(name):
    module = importlib.import_module(name)
    # `Result` gives the name of the module under which it is pickled, so look at it separately.
    tests = doctest.DocTestFinder().find(module)
    if name.endswith(".result"):
        tests = doctest.DocTestFinder().find(gb.Result, module=False, globs={})
    outcomes = [doctest.DocTestRunner().run(test) for test in tests]
    assert sum(each.attempted for each in outcomes) and not any(each.failed for each in outcomes)


def test_every_public_function_and_class_has_an_example():
    public = [
        getattr(m, name) for m in (gb, gb.plot, gb.problems, gb.samplers) for name in m.__all__
    ]
    bare = {each.__name__ for each in public if callable(each) and ">>>" not in each.__doc__}
    assert bare == {"ConvergenceWarning", "Problem"}


def test_links_lead_somewhere_and_the_manual_covers_the_interface():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    reference, statuses = ((ROOT / "docs" / name).read_text() for name in ("api.md", "status.md"))
    assert sorted(re.findall(r"^::: gdbls_jax\.(\w+)$", reference, re.MULTILINE)) == sorted(
        gb.__all__
    )
    assert all(f"`{status.name}`" in statuses for status in gb.Status)


@pytest.mark.slow
def test_the_command_line_solves_example_1():
    command = [PYTHON, "-W", "error", "-m", "gdbls_jax"]
    output = subprocess.check_output(command, env=PLAIN_ENVIRONMENT, text=True)
    assert output.startswith("stage") and "BUDGET_SPENT" in output
    assert float(re.search(r"^error +(\S+)", output, re.MULTILINE)[1]) < 0.02


def test_the_command_line_names_a_bad_budget(capsys):
    with pytest.raises(SystemExit):
        __main__.main(
            ["--budget", "10", "--problem", "heavy_tailed", "--method", "saa", "--seed", "1"]
        )
    assert "too small" in capsys.readouterr().err


def test_importing_changes_no_setting_and_needs_no_extra_or_experiment():
    code = (
        "import sys, jax; sys.modules['jax.experimental.buffer_callback'] = None;"
        "before = dict(jax.config.values); import gdbls_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'pandas', 'polars'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count() == 2"
    )
    subprocess.run([PYTHON, "-c", code], env=PLAIN_ENVIRONMENT, check=True)
