import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import gdbls_jax as gb
from tests.models import run

BUDGETS = [4e5, 1e6]


@pytest.fixture(scope="module")
def results():
    return [gb.replicate(*gb.problems.poisson()[:3], replications=10, budget=b) for b in BUDGETS]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_error_against_budget(results, ax):
    assert gb.plot.error_vs_budget(BUDGETS, results, 0.0, ax=ax, trim=0.1, slope=-0.25) is ax
    curve, reference = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(curve, [stats.trim_mean(np.abs(r.theta), 0.1) for r in results])
    assert reference[0] / reference[1] == pytest.approx(2.5**0.25)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() < curve.min() and curve.max() < band.max()
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_stages_against_budget(results, ax):
    (line,) = gb.plot.stages_vs_budget(BUDGETS, results, ax=ax).lines
    np.testing.assert_allclose(line.get_ydata(), [np.mean(r.num_stages) for r in results])
    with pytest.raises(ValueError, match="1 budgets and 2 results"):
        gb.plot.stages_vs_budget(BUDGETS[:1], results, ax=ax)


def test_history(results, ax):
    single = run(results[0], 0)
    error = gb.plot.history(single, 0.0, ax=ax).lines[-1]
    assert error.get_xdata()[-1] == single.spent and error.get_ydata()[-1] == abs(single.theta)
    with pytest.raises(ValueError, match="one run"):
        gb.plot.history(results[0], ax=ax)
