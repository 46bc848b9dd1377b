"""A slice of the generated suite, and a test of the truths by which it judges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdbls_jax as gb
from tests.models import may_be_flagged
from tests.problems import generated, losses, programmes, runs, traps
from tests.problems.generated import Setting

BENDS = "rare_events", "smooth_quantile", "smooth_stocks", "smooth_tail_risk"
KINKS = "huber", "quantile", "stocks", "tail_risk"


def solved(families, setting, method, seeds, restate=None):
    group = losses.of_families(families)
    pairs = [(name, seed) for name in families for seed in range(seeds)]
    options = {"group": group, "is_compiled": True}
    outcomes = [runs.run(name, setting, method, seed, restate, **options) for name, seed in pairs]
    return [each for each in outcomes if each.is_regular]


def assert_sound(outcomes, ratio):
    assert not [each for each in outcomes if each.is_flagged or each.is_wrong]
    # At worst a run's coordinates err together, and its squared error is one chi-square.
    margin = 3 * np.sqrt(2 / len(outcomes))
    assert np.nanmean([each.squared_error for each in outcomes]) < ratio**2 * (1 + margin)
    covered = np.nanmean([each.covered for each in outcomes])
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(outcomes))


@pytest.mark.parametrize("family", [name for name in losses.FAMILIES if name != "heavy_tails"])
def test_the_stated_minimiser_and_matrices_agree_with_a_simulation(family):
    standard, n = losses.FAMILIES[family](np.random.default_rng(1), 3), 400_000
    numbers = losses.Numbers(*(np.ones(3) * number for number in standard.numbers))
    z = np.random.default_rng(2).normal(size=(n, 4))
    grads = jax.jit(lambda u: jax.vmap(jax.grad(standard.loss), (None, 0, None))(u, z, numbers))

    def assert_mean(values, expected, bias=0.0):
        values = np.asarray(values)
        assert (abs(values.mean(0) - expected) <= 4.5 * values.std(0) / n**0.5 + bias).all()

    at_best, step = np.asarray(grads(numbers.best)), np.array([0.02, -0.01, 0.015])
    assert_mean(at_best, 0)
    assert_mean(at_best[:, :, None] * at_best[:, None], standard.noise)
    change, expected = (
        grads(numbers.best + step) - grads(numbers.best - step),
        2 * standard.hessian @ step,
    )
    assert_mean(change, expected, bias=0.01 * abs(expected).max())


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("families", [BENDS, KINKS])
def test_streaming_is_near_the_limit_in_any_units(families):
    setting = Setting(5, 1e5)
    assert_sound(solved(families, setting, "Streaming", 6), ratio=1.25)
    restate = lambda problem: problem.restated(1e3 ** np.array([1, -1, 0, 1, -1.0]), loss=1e-3)  # noqa: E731
    assert_sound(solved(families, setting, "Streaming", 4, restate), ratio=1.25)


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize(
    ("method", "setting", "ratio"),
    [
        ("Streaming", Setting(5, 1e5, "bounds"), 1.25),
        ("Streaming", Setting(3, 1e5, "rows"), 1.25),
        ("QuasiNewton", Setting(5, 1e5, "rows"), 3.5),
    ],
)
def test_narrow_bends_on_feasible_sets(method, setting, ratio):
    assert_sound(solved(BENDS[1:], setting, method, 8), ratio)


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("constant", [1e3, -1e3])
def test_a_constant_in_the_loss_does_not_pass_for_its_scale(constant):
    """The first differences would then reach past all curvature, to where Cauchy's loss is flat."""
    setting, group = Setting(5, 1e5, x64=True), losses.of_families(["cauchy"])
    restate = lambda problem: problem.with_constant(constant)  # noqa: E731
    outcomes = [runs.run("cauchy", setting, "Streaming", s, restate, group=group) for s in range(8)]
    assert_sound(outcomes, ratio=1.25)


@pytest.mark.slow
@may_be_flagged
def test_loose_bounds_do_not_hide_that_a_small_sample_has_no_minimum():
    """Otherwise one run in nine follows a sample without events, and does not come back."""
    setting = Setting(5, 1e5, "bounds", x64=True)
    options = {"group": losses.of_families(["rare_events"]), "is_compiled": True}
    outcomes = [runs.run("rare_events", setting, "QuasiNewton", s, **options) for s in range(200)]
    # At a rate of 1.5%, this bound is three standard errors above the mean.
    assert sum(each.is_flagged or each.is_wrong for each in outcomes) <= 8


def test_fits_on_hard_sets_are_right_in_float32(float32):
    words, passes = zip(
        *(programmes.judge(programmes.on_a_hard_set(seed, (5,))) for seed in range(16)), strict=True
    )
    assert set(words) == {"right"} and max(passes) < 500


@pytest.mark.slow
@may_be_flagged
def test_a_stream_keeps_to_its_rows_however_badly_its_metric_is_scaled():
    """Stocks that start far from their demands show almost no curvature along some axes."""
    setting, group = Setting(3, 1e4, "rows"), losses.of_families(["stocks"])
    for seed in [70003, *range(7000, 7040)]:
        problem = generated.draw("stocks", setting, seed)
        result = runs.solve(problem, setting, "Streaming", seed, group=group)
        assert result.status.name != "INFEASIBLE"
        assert not result.success or runs.distances(problem, result)[1] <= runs.WRONG
        # Any stage's estimate may be returned, after Ctrl-C or in the place of a worse one.
        (_, normals, low, high, *_), thetas = problem.planted, result.history.theta
        # A coordinate at zero takes on some of the rounding of the others.
        sizes = abs(thetas) + 1e-4 * abs(thetas).max(axis=1, keepdims=True)
        values, rounding = thetas @ normals.T, 1e-4 * sizes @ abs(normals.T)
        assert ((low - rounding <= values) & (values <= high + rounding)).all()


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize(
    ("family", "setting", "method", "seed"),
    [
        ("quantile", Setting(1, 1e3), "QuasiNewton", 60028),
        ("cauchy", Setting(1, 1e3), "Streaming", 60014),
        ("welsch", Setting(1, 1e3), "Streaming", 60023),
        ("rare_events", Setting(5, 1e5, "bounds", "data", x64=True), "Streaming", 60016),
    ],
)
def test_the_samples_of_the_covariance_refute_a_far_estimate(family, setting, method, seed):
    """They all pull one way, show no curvature, or hold the events that a shorter test lacked."""
    key = jax.random.split(jax.random.key(seed), 1)[0]
    group = losses.of_families([family])
    assert not runs.run(family, setting, method, seed, group=group, key=key).is_wrong


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize(
    ("family", "setting"), [("squares", Setting(120, 1e4)), ("poisson", Setting(40, 8e3))]
)
def test_a_tight_stream_that_ends_far_off_says_so(family, setting):
    """By its errors, if a diagonal has missed a flat direction; or by a flag, if the loss falls."""
    outcome = runs.run(family, setting, "Streaming", 0, group=losses.of_families([family]))
    assert not outcome.is_wrong


@pytest.mark.slow
@may_be_flagged
def test_a_gradient_that_is_large_only_in_all_coordinates_together_is_flagged():
    """A diagonal makes little headway on correlated columns, and leaves theta far too short."""
    family, setting = "strong_signal", Setting(80, 6e3)
    group = losses.of_families([family])
    outcomes = [runs.run(family, setting, "Streaming", k, group=group) for k in range(500, 504)]
    assert not any(each.is_wrong for each in outcomes)
    assert not all(each.is_flagged for each in outcomes)


def test_a_direction_without_noise_does_not_fault_a_stream(float32):
    def f(theta, z):
        return (theta[0] + theta[1] - z) ** 2 + jnp.cosh(theta[0] - theta[1] - 1)

    def sampler(key, n):
        return jax.random.normal(key, (n,))

    options = {"budget": 1e4, "method": gb.Streaming(), "covariance": True}
    for key in range(8):
        assert gb.minimize(f, jnp.array([3.0, 0]), sampler, key=key, **options).success


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("family", list(traps.FAMILIES)[:6])
def test_a_trap_is_solved_or_flagged_with_its_cause(family, float32):
    words = {traps.FAMILIES[family](np.random.default_rng(seed)).word for seed in range(8)}
    assert words <= {"right", "true flag"}
