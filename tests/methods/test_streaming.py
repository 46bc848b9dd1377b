"""Streaming where the budget is small against the number of parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdbls_jax as gb
from gdbls_jax._job import Job
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.batch import Preconditioner
from gdbls_jax._preconditioners.online import Dense, Diagonal
from tests.models import logistic_loss, may_be_flagged, one_of, poisson_loss, squared_loss

pytestmark = pytest.mark.slow

STREAMING = {"method": gb.Streaming(), "budget": 2e4}


def chain(size):
    """The mean-field ELBO of a Gaussian chain, and its exact excess over the minimum."""
    links = np.diff(np.eye(size), axis=0)
    precision, centre = 50 * links.T @ links + np.eye(size), np.linspace(-5, 20, size)

    def f(theta, key):
        gap = theta[0] + jnp.exp(theta[1]) * jax.random.normal(key, (size,)) - centre
        return (50 * jnp.sum(jnp.diff(gap) ** 2) + gap @ gap) / 2 - theta[1].sum()

    def excess(theta):
        gap, ratios = theta[0] - centre, np.exp(2 * theta[1]) * np.diag(precision)
        return (gap @ precision @ gap + np.sum(ratios - 1 - np.log(ratios))) / 2

    return f, excess


@pytest.mark.parametrize("size", [40, 600])
def test_a_coupled_variational_objective_with_keys_as_samples(float32, size):
    f, excess = chain(size)
    runs = gb.replicate(f, np.zeros((2, size)), jax.random.split, replications=3, **STREAMING)
    assert runs.success.all() and (runs.history.samples[:, 0] == 4).all()
    assert (runs.num_samples > 12_000).all()
    # The exact minimiser on n samples has an excess of about size / n.
    assert max(map(excess, np.asarray(runs.theta, float))) < 10 * size / 2e4


def test_the_check_of_a_sound_run_does_under_a_quarter_of_its_work(float32, monkeypatch):
    monkeypatch.setattr(Job, "can_jump", False)  # only the counting makes it seem that it can
    (f, _), seen = chain(40), []

    def count(keys):
        seen.append(len(np.atleast_2d(keys)))
        return np.zeros(np.shape(keys)[:-1], np.float32)

    def counted(theta, key):
        zero = jax.ShapeDtypeStruct((), np.float32)
        words = jax.random.key_data(key) + (theta[0, 0] > 1e30)  # so that each point counts
        extra = jax.pure_callback(count, zero, words, vmap_method="expand_dims")
        return f(theta, key) + extra

    result = gb.minimize(counted, np.zeros((2, 40)), jax.random.split, **STREAMING)
    assert result.success and result.num_samples < sum(seen) < 1.25 * result.spent


def test_a_correlated_regression_on_raw_scales_is_near_the_limit(float32):
    scales, count = np.logspace(0, 3, 25), 40

    def sampler(key, n):
        noise = gb.samplers.normal(key, (n, 27))
        x = (noise[:, 2:] + 2 * noise[:, :1]) * scales
        return x, x @ (1 / scales) + noise[:, 1]

    runs = gb.replicate(squared_loss, np.zeros(25), sampler, replications=count, **STREAMING)
    gaps = np.asarray(runs.theta) * scales - 1
    squared = 2e4 * (np.sum(gaps**2, axis=1) + 4 * gaps.sum(axis=1) ** 2)  # chi-square at the limit
    assert runs.success.all()
    assert np.sqrt(squared.mean() / 25) < 1.25 * (1 + 3 / np.sqrt(2 * 25 * count))


@may_be_flagged
def test_the_short_check_lets_no_fault_through():
    loss, kinds = one_of(squared_loss, poisson_loss, logistic_loss)
    rng, rows = np.random.default_rng(0), 30_000
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.7])
    cases = [
        (squared_loss, x, x.sum(axis=1) + rng.normal(size=rows), {"BUDGET_SPENT"}),
        (squared_loss, x[:, [0, 1, 1]], rng.normal(size=rows), {"NOT_IDENTIFIED"}),
        (poisson_loss, x, rng.poisson(2 * x[:, 2]), {"RUNAWAY"}),
        # A stream may end on the wrong side of the boundary, where neither cause is untrue.
        (logistic_loss, x, x[:, 1] > 0, {"RUNAWAY", "NOT_CONVERGED"}),
    ]
    for f, columns, y, statuses in cases:
        for key in range(8):
            data, options = (columns, 1.0 * y), {"args": (kinds[f],), "key": key, **STREAMING}
            result = gb.minimize(loss, np.zeros(3), data, **options)
            assert result.status.name in statuses and "Optax" not in result.message


def test_tied_eigenvalues_leave_the_stream_nothing_to_chance():
    """Any rotation of the axes is then as good, and rounding decides which one LAPACK gives."""
    rng = np.random.default_rng(0)
    axes, turn = rng.normal(size=(4, 4)), np.linalg.qr(rng.normal(size=(4, 4)))[0]

    def stream_axes(axes):
        basis = Basis(axes, np.linalg.inv(axes.T))
        pilot = Preconditioner.identity(np.zeros(4), fits_matrix=True)
        return Dense.of(pilot._replace(basis=basis)).basis.axes

    np.testing.assert_allclose(stream_axes(axes @ turn), stream_axes(axes), atol=1e-10)


def solve_logistic(d, signal, budget, key, constant=0.0):
    """The result, and its distance from the truth over the truth's own length."""

    def f(theta, z, constant):
        noise = jax.scipy.special.logit(jax.scipy.stats.norm.cdf(z[0]))
        is_event = z[1:].sum() * signal / d**0.5 > noise
        return jax.nn.softplus(z[1:] @ theta) - is_event * (z[1:] @ theta) + constant

    options = {"args": (constant,), "budget": budget, "method": gb.Streaming(), "key": key}
    result = gb.minimize(f, np.zeros(d), lambda k, n: gb.samplers.normal(k, (n, d + 1)), **options)
    return result, np.linalg.norm(result.theta - signal / d**0.5) / signal


@pytest.mark.parametrize("constant", [0.0, 10.0, -10.0])
def test_a_pilot_whose_classes_are_separable_does_not_mislead_a_tight_stream(float32, constant):
    for key in range(3):
        result, distance = solve_logistic(100, 10.0, 1e5, key, constant)
        assert result.success and distance < 0.2


def test_a_regression_is_not_taken_for_a_loss_that_few_samples_determine(float32):
    """Momentum, which only such a loss can bear, would carry it 30 times as far as the truth."""
    result, distance = solve_logistic(200, 3.0, 1.5e4, key=0)
    assert result.success and distance < 0.6


@pytest.mark.filterwarnings("ignore::gdbls_jax.ConvergenceWarning")
def test_a_diagonal_stream_that_has_diverged_is_flagged(float32, monkeypatch):
    monkeypatch.setattr(Diagonal, "momentum", lambda _: np.float32(0.98))
    for key in range(2):
        result, _ = solve_logistic(200, 3.0, 1.5e4, key)
        assert result.status == gb.Status.NOT_CONVERGED
