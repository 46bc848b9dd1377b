"""`outer=`, `Expectation` and `NonlinearConstraint`, against closed forms and other packages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from statsmodels.sandbox.regression import gmm

import gdbls_jax as gb
from tests.models import may_be_flagged
from tests.problems import hock_schittkowski, means

ROWS = np.random.default_rng(0).normal(size=(3000, 2))


def distance(theta, z, *_):
    return jnp.sum((theta - 2 - z) ** 2)


def gap(theta, z):
    return theta - z


def normals(key, n):
    return jax.random.normal(key, (n, 2))


def in_ball(radius, *others, **options):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2)
    return gb.fit(distance, np.array([-3.0, 4.0]), ROWS, constraints=[*others, ball], **options)


def test_an_overidentified_gmm_has_the_estimate_and_the_errors_of_statsmodels():
    rng = np.random.default_rng(1)
    instruments, error = np.c_[np.ones(4000), rng.normal(size=(4000, 3))], rng.normal(size=4000)
    x = np.c_[np.ones(4000), instruments[:, 1:].sum(axis=1) + error]
    y = x @ [1, 0.5] + error * (1 + instruments[:, 1] ** 2)
    peer = gmm.LinearIVGMM(y, x, instruments).fit(maxiter=2, wargs={"centered": True})

    def moments(theta, row):
        return row[2] * (row[0] - row[1] @ theta)

    outer = lambda m: m @ peer.weights @ m  # noqa: E731
    result = gb.fit(moments, np.array([30.0, -20.0]), (y, x, instruments), outer=outer)
    np.testing.assert_allclose(result.theta, peer.params, atol=0.01 * peer.bse.min())
    np.testing.assert_allclose(result.stderr, peer.bse, rtol=0.005)
    assert 4000 * result.value == pytest.approx(peer.jval, rel=1e-3)
    assert "objective" in result.summary()


def test_a_ball_gives_the_projection_with_its_multiplier_and_errors(compilations):
    centre, result = ROWS.mean(axis=0) + 2, in_ball(1.0, LinearConstraint([1, 0], ub=9))
    length = np.linalg.norm(centre)
    np.testing.assert_allclose(result.theta, centre / length, atol=1e-4)
    assert np.linalg.norm(result.theta) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(result.multipliers, [0, 1 - length], rtol=1e-3)
    along = (np.eye(2) - np.outer(centre, centre) / length**2) / length
    expected = along @ np.cov(ROWS.T, ddof=0) @ along / len(ROWS)
    np.testing.assert_allclose(result.covariance, expected, rtol=0.01)
    compilations.clear()
    slack = in_ball(9.0, LinearConstraint([1, 0], ub=9))
    assert not compilations and "not active" in slack.summary()
    np.testing.assert_allclose(slack.theta, centre, atol=1e-3)


def test_the_errors_include_the_noise_of_a_constraint():
    """theta0 + theta1 is the mean of z0, so theta0 - theta1 depends on both means."""

    def f(theta, z):
        return (theta[0] - z[1]) ** 2 + 3 * theta[1] ** 2

    total = gb.Expectation(lambda theta, z: theta.sum() - z[0], 1, 1)
    result = gb.fit(f, np.zeros(2), ROWS @ [[1, 0.5], [0, 1]], constraints=total)
    influence = ROWS @ [[1, 0.5], [0, 1]] @ np.array([[3, 1], [1, -1]]) / 4
    np.testing.assert_allclose(
        result.theta, influence.mean(axis=0) + np.array([3, 1]) / 4, atol=1e-3
    )
    np.testing.assert_allclose(result.covariance, np.cov(influence.T) / len(ROWS), rtol=0.01)
    assert f"{stats.sem(ROWS[:, 0]):.4g}" in result.summary().splitlines()[-2]


def test_constraints_that_cannot_be_met_are_flagged_with_their_rows():
    with pytest.warns(gb.ConvergenceWarning, match="Rows at fault: 1"):
        result = in_ball(1.0, LinearConstraint([1, 0], lb=1.001))
    assert result.status == gb.Status.INFEASIBLE and np.isnan(result.stderr).all()
    np.testing.assert_allclose(result.theta, [1.001, 0], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.0, 0.01])
def test_a_chance_constraint_is_flagged_as_a_jump_and_pointed_to_its_cvar(slope):
    chance = gb.Expectation(lambda theta, z, a: (theta[0] + z[0] > 1) + a * theta[1], ub=0.1)
    with pytest.warns(gb.ConvergenceWarning, match="CVaR"):
        result = gb.fit(distance, np.zeros(2), ROWS, args=(slope,), constraints=chance)
    assert result.status == gb.Status.DISCONTINUOUS


@may_be_flagged
def test_faults_of_a_function_of_means_keep_their_causes():
    def solve(rows, weights):
        return gb.fit(gap, np.zeros(2), rows, outer=lambda m: m**2 @ weights[:2] + m @ weights[2:])

    assert solve(ROWS, np.array([1.0, 0, 0, 1])).status == gb.Status.RUNAWAY
    assert solve(ROWS, np.array([1.0, 0, 0, 0])).status == gb.Status.NOT_IDENTIFIED
    spoiled = np.where(np.arange(3000)[:, None] == 70, np.nan, ROWS)
    assert "row 70" in solve(spoiled, np.array([1.0, 1, 0, 0])).message


@pytest.mark.slow
def test_clusters_and_frequencies_give_the_errors_of_the_plain_fit():
    options = {"clusters": np.arange(3000) % 50, "frequencies": np.arange(3000) % 3}
    result = gb.fit(gap, np.zeros(2), ROWS + 2, outer=lambda m: m @ m, **options)
    plain = gb.fit(distance, np.zeros(2), ROWS, **options)
    np.testing.assert_allclose(result.covariance, plain.covariance, rtol=1e-3)


@pytest.mark.slow
def test_the_best_return_under_a_cvar_limit_is_the_linear_programmes(float32):
    case = means.cvar_limit()
    returns = np.asarray(case.sampler(jax.random.key(0), 3000))
    result, exact = gb.fit(case.f, case.theta0, returns, **case.options), case.exact(returns)
    assert -result.value == pytest.approx(returns.mean(axis=0) @ exact[:-1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a cost per time", "a fill rate"])
def test_streams_are_unbiased_and_their_errors_true(name, float32):
    case, count = (means.FUNCTIONS | means.CONSTRAINED)[name](), 12
    options = {"budget": 1e5, "method": gb.Streaming(), "covariance": True} | case.options
    runs = [gb.minimize(case.f, case.theta0, case.sampler, key=k, **options) for k in range(count)]
    z = np.array([(run.theta - case.best) / run.stderr for run in runs])
    assert all(run.spent <= 1e5 for run in runs) and (abs(z.mean(axis=0)) < 3.5 / count**0.5).all()
    assert abs(np.log(np.mean(z**2))) < 3 * (2 / count) ** 0.5


@pytest.mark.parametrize(
    ("number", "as_means"),
    [pytest.param(*case, marks=pytest.mark.slow) for case in ((71, False), (106, True))],
)
def test_hock_and_schittkowski(number, as_means):
    assert hock_schittkowski.judge(number, 0, as_means, units=2)[0] == "solved"


@pytest.mark.slow
def test_vmap_and_replicate_give_what_a_plain_call_gives():
    options = {"budget": 2e4, "method": gb.QuasiNewton(), "outer": lambda m: m @ m}
    keys = jax.random.split(jax.random.key(0), 2)

    def solve(key):
        return gb.minimize(gap, np.ones(2), gb.Sobol(2), key=key, **options)

    plain = np.array([solve(key).theta for key in keys])
    np.testing.assert_allclose(plain, 0.5, atol=2e-3)
    np.testing.assert_allclose(jax.vmap(solve)(keys).theta, plain, atol=1e-6)
    runs = gb.replicate(gap, np.ones(2), gb.Sobol(2), replications=2, **options)
    np.testing.assert_allclose(runs.theta, plain, atol=1e-6)


@pytest.mark.slow
def test_a_stream_stays_near_the_centre_where_the_means_level_off():
    case = means.calibration()
    options = {"budget": 1e6, "method": gb.Streaming()} | case.options
    for key in range(1000, 1015):  # Without the wall around the centre, two of these run away.
        assert gb.minimize(case.f, case.theta0, case.sampler, key=key, **options).success


def test_bad_input_is_named():
    def solve(**options):
        return gb.fit(gap, -np.ones(2), ROWS, **{"outer": lambda m: m @ m} | options)

    with pytest.raises(ValueError, match="outer is nan at the start"):
        solve(outer=lambda m: jnp.log(m[0]))
    with pytest.raises(ValueError, match="outer must return a scalar"):
        solve(outer=lambda m: m)
    with pytest.raises(ValueError, match="l1 cannot be combined with outer"):
        solve(l1=1.0)
    with pytest.raises(ValueError, match="clusters cannot be combined with Expectation"):
        solve(constraints=gb.Expectation(gap, ub=1), clusters=np.arange(3000))
    with pytest.raises(ValueError, match="returns 2 numbers, but lb has 3"):
        solve(constraints=gb.Expectation(gap, lb=np.zeros(3)))
    with pytest.raises(ValueError, match="lb <= ub"):
        solve(constraints=gb.Expectation(gap, 1, 0))
    with pytest.raises(ValueError, match=r"outer needs method=gb\.Streaming"):
        gb.minimize(gap, np.ones(2), normals, budget=1e4, outer=jnp.sum)
    with pytest.raises(NotImplementedError, match="outer="):
        jax.make_jaxpr(jax.grad(lambda a: solve(outer=lambda m: a * m @ m).value))(1.0)
