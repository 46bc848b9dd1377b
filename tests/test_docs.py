"""The code in the README, the manual and the docstrings runs; so does the command line."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess

import pytest

import gdbls_jax as gb
from gdbls_jax import __main__
from tests.models import PLAIN_ENVIRONMENT, PYTHON, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def is_among(shown, printed):
    """A table's last digits may round the other way."""
    if shown.count("\n") == 1:
        return shown in printed
    number = r"-?\d+\.\d\d\b"
    found = re.search(f"({number})".join(map(re.escape, re.split(number, shown))), printed)
    expected = pytest.approx(list(map(float, re.findall(number, shown))), abs=0.011)
    return found and list(map(float, found.groups())) == expected


@pytest.mark.parametrize(
    "page",
    [
        PAGES[0],
        *(pytest.param(p, marks=pytest.mark.slow) for p in filter(python_blocks, PAGES[1:])),
    ],
    ids=lambda page: page.name,
)
def test_a_page_runs_from_top_to_bottom(page, float32, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), scope)
    results = [value for value in scope.values() if isinstance(value, gb.Result)]
    assert results and all(result.success.all() for result in results)
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert is_among(shown, printed), printed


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
    assert all(f"`{name}" in reference for name in gb.__all__)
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
