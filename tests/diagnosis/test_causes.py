"""A flagged run names its true cause and the coordinates involved, and advises only what is new."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln

import gdbls_jax as gb
from tests.models import logistic_loss, may_be_flagged, one_of, poisson_loss, slowly

pytestmark = may_be_flagged

ROWS = 300


def negative_binomial(theta, z):
    (x, y), r = z, jnp.exp(-theta[-1])
    eta = x[:-1] @ theta[:-1]
    return (
        gammaln(r) - gammaln(y + r) + (y + r) * jnp.log1p(jnp.exp(eta) / r) - y * (eta + theta[-1])
    )


def normal(theta, z):
    return theta[-1] + ((z[1] - z[0][:-1] @ theta[:-1]) * jnp.exp(-theta[-1])) ** 2 / 2


def entropy_of_last(theta, z):
    """It falls toward theta[-1] = -1, past which it is NaN."""
    return (z[1] - z[0][:-1] @ theta[:-1]) ** 2 + (1 + theta[-1]) ** 1.5 + theta[-1]


LOSS, KINDS = one_of(negative_binomial, normal, entropy_of_last, poisson_loss, logistic_loss)


def fit(f, x, y):
    return gb.fit(LOSS, np.zeros(x.shape[1]), (x, 1.0 * y), args=(KINDS[f],))


def columns(seed):
    rng = np.random.default_rng(seed)
    return rng, np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2)), rng.random(ROWS) < 0.3])


@pytest.fixture(params=[True, *slowly(False)])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.mark.parametrize("seed", range(3))
def test_a_scale_that_fits_best_at_zero_runs_away(either_precision, seed):
    rng, x = columns(seed)
    for f, y in [(negative_binomial, rng.binomial(6, 0.5, ROWS)), (normal, x[:, :3] @ [1, 2, 3])]:
        result = fit(f, x, y)
        assert result.status == gb.Status.RUNAWAY and "Running away: theta[3]." in result.message


def test_the_coordinates_of_a_fault_are_named(either_precision):
    rng, x = columns(0)
    y = rng.poisson(2, ROWS)
    assert "Running away: theta[3]." in fit(poisson_loss, x, y * (1 - x[:, 3])).message
    assert "unused: theta[1]." in fit(poisson_loss, x * [1, 0, 1, 1], y).message
    x[:, 2] = 5 - 3 * x[:, 1]
    assert "unused: theta[0], theta[1], theta[2]." in fit(poisson_loss, x, y).message


def test_a_minimum_on_the_edge_of_the_domain(either_precision):
    rng, x = columns(0)
    result = fit(entropy_of_last, x, rng.normal(size=ROWS))
    assert result.status == gb.Status.AT_EDGE and -1 <= result.theta[3] < -0.99
    assert "edge: theta[3]." in result.message and "with bounds" in result.message
    assert "budget" not in result.message and "QuasiNewton" not in result.message


@pytest.mark.parametrize("is_baseline", [False, True])
def test_a_category_with_one_row_has_no_error(either_precision, is_baseline):
    rng, x = columns(0)
    x[:, 3], y = (np.arange(ROWS) == 7) != is_baseline, 1 + rng.poisson(2, ROWS)
    with pytest.warns(gb.ConvergenceWarning, match=r"theta\[3\]: a single row"):
        result = fit(poisson_loss, x, y)
    errors = sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0").bse
    errors[[0, 3] if is_baseline else 3] = np.nan
    assert result.success
    np.testing.assert_allclose(result.stderr, errors, rtol=0.01)


@pytest.mark.slow
def test_classes_that_only_many_raw_columns_separate(either_precision):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(178, 14)) + rng.normal(size=(178, 1))
        y = x[:, 1:] @ rng.normal(size=13) > 0.5
        x = (x + 5) * np.logspace(-1, 2.5, 14)
        x[:, 0] = 1
        result = fit(logistic_loss, x, y)
        assert result.status == gb.Status.RUNAWAY and abs(result.value) < 1e-4


@pytest.mark.slow
def test_a_loss_of_exactly_zero_is_reported():
    result = gb.fit(lambda theta, z: jnp.exp(-z * theta), 1e4, np.ones(5))
    assert not result.success and result.value == 0


@pytest.mark.slow
def test_advice_follows_the_method_and_names_follow_theta():
    def f(theta, z):
        return 1e-6 * (theta["level"] - z) ** 2 + (theta["rest"] - z) ** 2

    z = 5 + np.random.default_rng(0).normal(size=ROWS)
    message = gb.minimize(f, {"level": 0, "rest": 0}, z, budget=1e4).message
    assert "off: level." in message and "use QuasiNewton" in message


def multinomial(theta, row):
    logits = jnp.append(0, theta)
    return jax.nn.logsumexp(logits) - logits[row]


@pytest.mark.parametrize("label", [2, 3, 99, -1])
def test_an_index_out_of_range_names_its_row(label):
    labels = np.arange(ROWS) % 3
    labels[[41, 200]] = label
    result = gb.fit(multinomial, np.zeros(2), labels)
    if label == 2:
        assert result.success
    else:
        assert result.status == gb.Status.BAD_INDEX and "row 41," in result.message


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.Streaming()])
def test_an_edge_toward_which_the_curvature_grows(float32, method):
    def sampler(key, n):
        return gb.samplers.normal(key, n) - 1

    result = gb.minimize(
        lambda t, z: (t - z) ** 2 + t**1.5, 2.0, sampler, budget=1e6, method=method
    )
    assert result.status == gb.Status.AT_EDGE and 0 <= result.theta < 1e-3
