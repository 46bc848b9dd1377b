"""Models that are curved, raw, wide or reverse-mode only, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, special
from sklearn import datasets

import gdbls_jax as gb
from tests.models import may_be_flagged, one_of, poisson_rows, squared_loss

TIMES = np.linspace(1, 10, 40)
# Each curve with its true parameters and a far start.
CURVES = {
    "long valley": (lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]), [900, 30, 0.8], [400, 50, 1.0]),
    "plateau": (lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)) + b[2] * t, [300, 0.4, 1], [1, 1, 0]),
    "peak": (lambda b, t: b[0] * jnp.exp(-(((t - b[1]) / b[2]) ** 2)), [5, 4, 0.7], [1, 6, 2]),
    "sigmoid": (lambda b, t: b[0] / (1 + jnp.exp(b[1] - b[2] * t)), [7e3, 5, 1], [1e4, 1, 0.2]),
    "saddle": (lambda b, t: b[0] * b[1] * t + (b[0] - b[1]) / 9 + b[2] / t, [2, 2, 0], [0, 0, 0]),
    "no minimum": (lambda b, t: b[0] + b[1] * jnp.exp(b[2] * t), None, [0, 1, 0.3]),
}
LOSSES = {n: lambda b, z, c=c: (z[1] - c(b, z[0])) ** 2 for n, (c, *_) in CURVES.items()}
CURVE_LOSS, KINDS = one_of(*LOSSES.values())


def fit_curve(name, y):
    start = np.array(CURVES[name][2], float)
    return gb.fit(CURVE_LOSS, start, (TIMES, y), args=(KINDS[LOSSES[name]],))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CURVES)[:-1])
def test_curves_from_far_starts_reach_scipys_minimum_from_the_truth(name):
    curve, truth, _ = CURVES[name]
    clean = np.asarray(curve(truth, TIMES))
    y = clean + 1e-3 * clean.std() * np.random.default_rng(0).normal(size=TIMES.size)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
    best = optimize.least_squares(lambda b: np.asarray(y - curve(b, TIMES)), truth, **tight)
    result = fit_curve(name, y)
    # A hundredth of a standard error adds 1e-4 residual variances to the sum of squares.
    assert result.status == gb.Status.CONVERGED
    assert TIMES.size * result.value == pytest.approx(2 * best.cost, rel=2e-4 / TIMES.size)


@may_be_flagged
@pytest.mark.slow
def test_a_valley_without_an_end_is_left_and_flagged():
    result = fit_curve("no minimum", 3 * TIMES + 0.01 * np.sin(40 * TIMES) - 0.001 * TIMES**2)
    assert not result.success and result.history.iterations.sum() < 20_000


@pytest.mark.slow
@may_be_flagged
def test_float32_tells_raw_columns_from_collinear_ones(float32):
    rng = np.random.default_rng(0)
    year, size = rng.integers(1950, 2020, 150), rng.integers(10**5, 10**6, 150)
    y = 50 + 0.02 * (year - 1980) ** 2 + size / 1e4 + rng.normal(size=150) * (year - 1940) / 5
    x = np.column_stack([np.ones(150), year, year**2, size])
    reference, result = sm.OLS(y, x).fit(cov_type="HC0"), gb.fit(squared_loss, np.zeros(4), (x, y))
    assert np.linalg.cond(x / np.linalg.norm(x, axis=0)) > 4e4 and result.success
    assert (np.abs(result.theta - reference.params) < 0.05 * reference.bse).all()
    np.testing.assert_allclose(result.stderr, reference.bse, rtol=0.02)
    for column in (year - 1980, 0.1 * size + year, 0 * year):
        x[:, 2] = column
        assert gb.fit(squared_loss, np.zeros(4), (x, y)).status == gb.Status.NOT_IDENTIFIED


@pytest.mark.slow
@may_be_flagged
def test_a_multinomial_on_raw_counts_is_identified_by_its_ridge_alone(float32):
    rng, n = np.random.default_rng(0), 400
    x = np.column_stack([np.ones(n), rng.poisson(np.logspace(-2, 1.3, 19), (n, 19))])
    y = (0.2 * (x - x.mean(0)) @ rng.normal(size=(20, 5)) + rng.gumbel(size=(n, 5))).argmax(1)

    def f(theta, z, ridge):
        logits = z[0] @ theta
        return jax.nn.logsumexp(logits) - logits[z[1]] + ridge * jnp.sum(theta**2)

    def total(flat):
        logits = x @ flat.reshape(20, 5)
        slope = x.T @ (special.softmax(logits, axis=1) - np.eye(5)[y])
        value = np.sum(special.logsumexp(logits, axis=1) - logits[np.arange(n), y])
        return value + flat @ flat / 2, slope.ravel() + flat

    best = optimize.minimize(total, np.zeros(100), jac=True, method="BFGS")
    result = gb.fit(f, np.zeros((20, 5)), (x, y), args=(0.5 / n,))
    assert result.success and np.isfinite(result.stderr).all()
    assert total(np.asarray(result.theta, float).ravel())[0] == pytest.approx(best.fun, abs=0.01)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 19))])
    assert gb.fit(f, np.zeros((20, 5)), (x, y), args=(0.0,)).status == gb.Status.NOT_IDENTIFIED


@pytest.mark.slow
def test_columns_that_only_a_ridge_holds_at_their_start_are_no_runaway():
    digits = datasets.load_digits()  # Three of its pixels are always blank.
    x, y = np.column_stack([np.ones(len(digits.data)), digits.data]), digits.target

    def f(theta, z):
        logits = z[0] @ theta
        return jax.nn.logsumexp(logits) - logits[z[1]] + jnp.sum(theta**2) / (2 * len(y))

    result = gb.fit(f, np.zeros((65, 10)), (x, y), covariance=False)
    slope = x.T @ (special.softmax(x @ np.asarray(result.theta), axis=1) - np.eye(10)[y])
    assert result.status == gb.Status.CONVERGED
    np.testing.assert_allclose(result.theta, -slope, atol=0.01)


@may_be_flagged
@pytest.mark.slow
def test_thousands_of_group_effects_are_fitted_and_their_faults_found():
    rng, d = np.random.default_rng(0), 2100
    group = np.r_[np.arange(d), np.minimum(rng.zipf(1.3, 6000), d) - 1]
    y = 1.0 + rng.poisson(np.exp(rng.normal(size=d))[group])
    design = sparse.csr_array((np.ones(group.size), (np.arange(group.size), group)))

    def f(theta, z, coupling):
        return jnp.exp(theta[z[0]]) - z[1] * theta[z[0]] + coupling * theta[-1] * theta[-2]

    def fit(group=group, y=y, coupling=0.0):
        return gb.fit(f, np.zeros(d), (group, y), args=(coupling,))

    result, exact = fit(), np.log(design.T @ y / design.sum(axis=0))
    assert result.status == gb.Status.CONVERGED
    assert (np.abs(result.theta - exact) < 0.01 / np.sqrt(design.T @ y)).all()
    assert fit(y=np.where(group == 5, 0, y)).status == gb.Status.RUNAWAY
    assert fit(group=np.where(group == 5, 6, group)).status == gb.Status.NOT_IDENTIFIED
    # With counts of 1 the last two effects start on a saddle, where their gradient is zero.
    assert not fit(y=np.where(group >= d - 2, 1, y), coupling=1.0).success


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (reverse_exp(x),) * 2, lambda y, cotangent: (y * cotangent,))


@jax.custom_vjp
def looping_exp(x):
    """Neither of its rules can be differentiated in reverse, nor the function forward."""
    return jnp.exp(x)


def _loop_back(y, cotangent):
    return jax.lax.while_loop(lambda s: s[1] < 1, lambda s: (s[0] * y, 1), (cotangent, 0))[:1]


looping_exp.defvjp(lambda x: (looping_exp(x),) * 2, _loop_back)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exp", "method"), [(reverse_exp, gb.QuasiNewton()), (looping_exp, gb.SAA())]
)
def test_a_loss_with_reverse_mode_only_is_solved_with_errors(exp, method):
    def f(theta, z):
        return exp(z[0] @ theta) - z[1] * (z[0] @ theta)

    x, y = poisson_rows(rows=300)
    reference = sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0")
    result = gb.minimize(f, np.zeros(3), (x, y), budget=1e7, method=method, covariance=True)
    assert result.success and (np.abs(result.theta - reference.params) < 0.01 * reference.bse).all()
    np.testing.assert_allclose(result.stderr, reference.bse, rtol=1e-3)
