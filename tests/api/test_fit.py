"""`fit` and its error bars against statsmodels, on public data."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import gdbls_jax as gb
from tests.models import logistic_loss, poisson_loss, poisson_rows, squared_loss


def load(name):
    dataset = getattr(sm.datasets, name).load_pandas()
    return sm.add_constant(dataset.exog), dataset.endog


def rand():
    x, y = load("randhie")
    return poisson_loss, x, y, sm.GLM(y, x, sm.families.Poisson())


def affairs():
    x, y = load("fair")
    return logistic_loss, x, y > 0, sm.Logit(y > 0, x)


def engel():
    frame = sm.datasets.engel.load_pandas().data
    x, y = sm.add_constant(frame[["income"]]), frame["foodexp"]
    return squared_loss, x, y, sm.OLS(y, x)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "off", "rtol"), [(True, 0.01, 0.01), (False, 0.1, 0.05)])
@pytest.mark.parametrize("case", [rand, affairs, engel])
def test_raw_columns_match_statsmodels(case, x64, off, rtol):
    f, x, y, model = case()
    reference = model.fit(cov_type="HC0")
    with jax.enable_x64(x64):
        result = gb.fit(f, np.zeros(x.shape[1]), (x, y))
        assert result.status == gb.Status.CONVERGED and result.num_samples == len(y)
        assert (np.abs(np.asarray(result.theta) - reference.params) < off * reference.bse).all()
        np.testing.assert_allclose(result.stderr, reference.bse, rtol=rtol)
        limits = np.column_stack(result.confint(0.9))
    assert (
        0.2 * reference.bse.to_numpy() > np.abs(limits - reference.conf_int(0.1).to_numpy()).T
    ).all()


def test_the_summary_reads_as_a_table():
    f, x, y, model = engel()
    reference, result = model.fit(cov_type="HC0"), gb.fit(f, np.zeros(2), (x, y))
    lines = result.summary().splitlines()
    name, *numbers = lines[-2].split()
    expected = [reference.params, reference.bse, reference.tvalues, reference.pvalues]
    assert name == "theta[0]" and "std err" in lines[-4]
    np.testing.assert_allclose(
        np.float64(numbers[:4]), [x.iloc[0] for x in expected], atol=0.01, rtol=1e-3
    )
    assert (
        result.covariance_cost == len(y) * (1 + 2 * 2) and f"{result.covariance_cost:,}" in lines[1]
    )
    assert len(repr(result)) < 200


def test_intervals_cover_what_optimisation_has_left():
    x, y = poisson_rows()
    reference = sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0")
    source, method = gb.Dataset((x, y), shuffle=False), gb.SAA(n=3000)
    with pytest.warns(gb.ConvergenceWarning, match="did not converge"):
        early = gb.minimize(
            poisson_loss, np.zeros(3), source, budget=5e4, method=method, covariance=True
        )
    assert np.max(np.abs(early.theta - reference.params) / reference.bse) > 5
    lower, upper = early.confint()
    assert ((lower < reference.params) & (reference.params < upper)).all()


def test_heavy_tails_void_the_covariance():
    problem, method = gb.problems.heavy_tailed(), gb.GDBLS(alpha=0.5)
    with pytest.warns(gb.ConvergenceWarning, match="heavy tails") as caught:
        result = gb.minimize(*problem[:3], budget=1e5, method=method, covariance=True)
    assert len(caught) == 1 and result.success and np.isnan(result.stderr)
    assert "heavy tails" in result.summary()


@pytest.mark.slow
def test_many_parameters_need_no_matrix_and_get_no_covariance():
    rng, d = np.random.default_rng(0), 2100
    x = rng.normal(size=(300, d)) * np.logspace(0, 1, d)
    y = x[:, :5].sum(axis=1) + rng.normal(size=300)

    def ridge(theta, z):
        return squared_loss(theta, z) + 100 * theta @ theta

    result = gb.fit(ridge, np.zeros(d), (x, y))
    exact = x.T @ np.linalg.solve(x @ x.T + 300 * 100 * np.eye(300), y)
    assert result.success and result.history.theta is None
    assert np.linalg.norm(result.theta - exact) < 1e-3 * np.linalg.norm(exact)
    assert result.covariance is None and result.stderr is None
    with pytest.raises(ValueError, match="covariance=True"):
        result.confint()


@pytest.mark.slow
def test_the_papers_method_matches_statsmodels_on_standardised_columns():
    data = sm.datasets.randhie.load_pandas()
    x, y = sm.add_constant((data.exog - data.exog.mean()) / data.exog.std()), data.endog
    method = gb.GDBLS(exhaust_last=True)
    result = gb.minimize(poisson_loss, np.zeros(x.shape[1]), (x, y), budget=1e7, method=method)
    expected = sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13).params
    np.testing.assert_allclose(result.theta, expected, rtol=0, atol=1e-6)
