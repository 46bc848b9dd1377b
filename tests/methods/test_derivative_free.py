"""`DerivativeFree`, against means that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._methods.derivative_free import stencil
from tests.models import may_be_flagged, one_of, slowly
from tests.problems import simulators

PRICE = simulators.price()


def normals(key, n):
    return jax.random.normal(key, (n, 2))


def solve(f, theta0, source=normals, **options):
    options = {"budget": 1e5, "covariance": True} | options
    return gb.minimize(f, theta0, source, method=gb.DerivativeFree(), **options)


def assert_near(result, best, most_error):
    assert result.success and np.nanmax(result.stderr) < most_error
    assert (abs(result.theta - best) <= 4.5 * np.nan_to_num(result.stderr) + 1e-12).all()


@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5), st.floats(0, 1), st.floats(0.01, 9))
def test_the_slope_of_a_quartic_is_exact_and_its_points_stay_in_bounds(coefficients, x, width):
    quartic, box = np.polynomial.Polynomial(coefficients), FeasibleSet(np.zeros(1), np.ones(1))
    with on_host():
        x = np.array([x])
        widths = stencil.fitted(x, np.array([width]), box)
        points, weights, _ = stencil.along_axes(x, widths, box)
    assert ((points >= 0) & (points <= 1)).all()
    slope = weights[0, 0] @ (quartic(points[0, :, 0]) - quartic(x)) / widths
    assert slope == pytest.approx(quartic.deriv()(x), abs=1e-9)


@pytest.mark.parametrize("name", slowly(*simulators.SIMULATORS))
def test_the_stated_mean_agrees_with_a_simulation(name):
    problem = simulators.SIMULATORS[name]()
    samples = problem.sampler(jax.random.key(0), 100_000)
    values = jax.jit(jax.vmap(problem.f, (None, 0)))(problem.guess, samples)
    assert abs(values.mean() - problem.mean(problem.guess)) < 4 * values.std() / 100_000**0.5


@may_be_flagged
@pytest.mark.parametrize(
    ("name", "units", "loss"),
    [
        ("a price", 1.0, 1.0),
        pytest.param("three fees", np.array([1e3, 1, 1e-3]), 1e-4, marks=pytest.mark.slow),
        pytest.param("an (s, S) inventory", 1e-2, 1e3, marks=pytest.mark.slow),
    ],
)
def test_losses_that_jump_are_near_the_best_difference_in_any_units(name, units, loss, float32):
    problem, count = simulators.SIMULATORS[name]().rescaled(units, loss), 40
    given = problem.f, problem.theta0, problem.sampler
    runs = [solve(*given, bounds=problem.bounds, key=key) for key in range(count)]
    assert sum(not run.success for run in runs) <= 2
    assert all(run.spent <= 1e5 and run.check_cost == run.covariance_cost == 0 for run in runs)
    runs = [(run.theta, run.stderr) for run in runs if run.success]
    thetas, errors = np.array(runs).swapaxes(0, 1)
    assert np.sqrt(np.mean(problem.distances(thetas) ** 2)) < 3 * problem.best_difference(1e5)
    covered = np.mean(abs(thetas - problem.best) < 1.96 * errors)
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)


KINDS = {
    "kinked": lambda t, z: jnp.sum(jnp.abs(t - 3 - z)),
    "correlated": lambda t, z: (t.sum() - 3 - z[0]) ** 2 + 0.05 * (t[0] - t[1] - 1 - z[1]) ** 2,
    "needs its bounds": lambda t, z: jnp.sum((t - jnp.array([2, -1]) - z) ** 2 + 0 * t**0.5),
    "linear in one": lambda t, z: jnp.abs(t[0] - z[0]) - t[1] / 2,
    "a shared kink": lambda t, z: 3 * jnp.abs(t[1] - 1) + jnp.sum((t - z) ** 2),
    "a shared jump": lambda t, z: 5 * (t[1] < 1) + jnp.sum((t - z) ** 2),
    "a plateau": lambda t, z: (t[0] - z[0]) ** 2,
    "a tail": lambda t, z: (t[0] - z[0]) ** 2 + (z[1] > t[1]),
    "unbounded": lambda t, z: (t[0] - z[0]) ** 2 + t[1] * (1 + z[1] / 9),
    "an edge": lambda t, z: (t[0] - z[0]) ** 2 + jnp.sqrt(t[1]),
    "NaN": lambda t, z: jnp.log(t[0] + 9 * z[0]),
}
_LOSS, _CODES = one_of(*KINDS.values())


def solve_kind(name, **options):
    return solve(_LOSS, np.array([1.0, 2.0]), args=(_CODES[KINDS[name]],), **options)


@may_be_flagged
def test_an_edge_is_named_however_slowly_the_run_creeps_toward_it():
    statuses = [solve_kind("an edge", budget=1e6, key=key).status for key in range(8)]
    assert statuses.count(gb.Status.AT_EDGE) >= 7


def test_the_error_of_a_kinked_loss_falls_as_the_root_of_the_budget():
    small, large = (solve_kind("kinked", budget=budget) for budget in (1e5, 2.5e6))
    assert_near(large, 3.0, 0.004)
    np.testing.assert_allclose(small.stderr / large.stderr, 5, rtol=0.3)


def test_the_covariance_is_the_sandwich_along_a_valley():
    result = solve_kind("correlated")
    assert_near(result, np.array([2.0, 1.0]), 0.02)
    np.testing.assert_allclose(result.covariance * result.num_samples, np.eye(2) / 2, atol=0.06)


def test_f_is_never_called_outside_the_bounds_and_a_bound_holds_its_coordinate():
    result = solve_kind("needs its bounds", bounds=(0, None))
    assert_near(result, np.array([2.0, 0.0]), 0.02)
    assert np.isnan(result.stderr[1]) and "on bound" in result.summary()


def test_a_constraint_holds_a_coordinate_that_has_no_curvature():
    result = solve_kind("linear in one", constraints=LinearConstraint([1, 1], ub=0))
    assert_near(result, stats.norm.ppf([0.25, 0.75]), 0.03)
    assert result.multipliers == pytest.approx([-0.5], abs=0.03)


@pytest.mark.parametrize(
    ("name", "statuses"),
    [
        ("a shared kink", {"NOT_SMOOTH"}),
        ("a shared jump", {"NOT_SMOOTH"}),
        ("a plateau", {"NOT_IDENTIFIED"}),
        ("a tail", {"NOT_CONVERGED", "NOT_IDENTIFIED", "NOT_SMOOTH"}),
        ("unbounded", {"RUNAWAY"}),
        ("an edge", {"AT_EDGE"}),
    ],
)
def test_a_fault_is_flagged_with_its_coordinate(name, statuses):
    with pytest.warns(gb.ConvergenceWarning, match=r"theta\[1\]"):
        result = solve_kind(name, budget=1e6)
    assert result.status.name in statuses
    assert np.isfinite(result.theta).all() and np.isnan(result.stderr).all()


@may_be_flagged
def test_a_run_that_cannot_arrive_or_meets_nan_is_flagged():
    assert solve_kind("kinked", budget=150).status == gb.Status.NOT_CONVERGED
    assert solve_kind("NaN").status == gb.Status.NONFINITE
    rows = np.where(np.arange(500) == 77, np.nan, np.linspace(-1, 1, 500))
    assert "row 77" in solve(lambda t, z: (t - z) ** 2, 1.0, rows).message


def test_all_the_rows_of_a_data_set_give_its_own_minimiser_and_errors():
    rows = np.random.default_rng(0).normal(size=900)
    result = solve(lambda t, z: (t - z) ** 2, 1.0, rows)
    assert result.status == gb.Status.CONVERGED and result.num_samples == 900
    assert result.theta == pytest.approx(rows.mean(), abs=1e-9)
    assert result.stderr == pytest.approx(stats.sem(rows), rel=1e-3)


def test_sobol_points_beat_draws():
    points = gb.Sobol(1, jax.scipy.special.ndtri)
    result = solve(PRICE.f, PRICE.theta0, points)
    assert_near(result, PRICE.best, solve(PRICE.f, PRICE.theta0, PRICE.sampler).stderr[0] / 3)
    assert "16 scrambles" in result.summary()


def test_a_callback_sees_every_stage_and_can_stop_the_run(capsys):
    def stop(result):
        seen.append(int(result.num_stages))
        if len(seen) == 3:
            raise StopIteration

    seen = []
    with pytest.warns(gb.ConvergenceWarning, match="interrupted"):
        solve(PRICE.f, PRICE.theta0, PRICE.sampler, callback=stop, progress=True)
    assert seen == [2, 3, 4] and "stage=4" in capsys.readouterr().err


@pytest.mark.slow
def test_vmap_replicate_and_a_mesh_give_what_a_plain_call_gives():
    problem = simulators.fees((0.02, 3.0))
    given = problem.f, problem.theta0, problem.sampler
    options = {"budget": 1e5, "covariance": True, "bounds": problem.bounds}
    keys = jax.random.split(jax.random.key(0), 2)
    plain = [solve(*given, key=key, **options) for key in keys]
    mapped = jax.jit(jax.vmap(lambda key: solve(*given, key=key, **options)))(keys)
    many = gb.replicate(*given, replications=2, method=gb.DerivativeFree(), **options)
    for runs in (mapped, many):
        np.testing.assert_allclose(runs.theta, [run.theta for run in plain], rtol=1e-5)
        np.testing.assert_allclose(runs.stderr, [run.stderr for run in plain], rtol=1e-3)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("samples",))
    spread = solve(*given, key=keys[0], mesh=mesh, **options)
    np.testing.assert_allclose(spread.covariance, plain[0].covariance, rtol=1e-3, atol=1e-12)


def test_what_cannot_combine_with_it_is_refused_by_name():
    for option in ("precision", "l1"):
        with pytest.raises(ValueError, match=f"{option} needs.*DerivativeFree"):
            solve_kind("kinked", **{option: 0.1})
    with pytest.raises(ValueError, match="limited to 100 parameters"):
        solve(lambda t, z: t.sum(), np.zeros(101))
    with pytest.raises(ValueError, match="too small"):
        solve_kind("kinked", budget=10)
    with pytest.raises(NotImplementedError, match="DerivativeFree"):
        jax.make_jaxpr(jax.grad(lambda a: solve(lambda t, z: (t - a - z[0]) ** 2, 0.0).theta))(1.0)


def test_the_flag_for_a_jump_points_to_it():
    with pytest.warns(gb.ConvergenceWarning, match="DerivativeFree"):
        gb.minimize(PRICE.f, PRICE.theta0, PRICE.sampler, budget=1e4, method=gb.QuasiNewton())
