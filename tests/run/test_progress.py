"""The progress bar, and Ctrl-C."""

import gc
import signal
import threading

import jax
import numpy as np
import pytest

import gdbls_jax as gb
from gdbls_jax._run import progress
from tests.models import assert_same_run, poisson_rows, run, squared_loss

EXAMPLE = gb.problems.poisson()[:3]
SMALL_CACHE = {"cache_bytes": 2**21}


def test_a_bar_changes_no_result(capsys):
    shown = gb.minimize(*EXAMPLE, budget=1e6, progress=True)
    assert_same_run(shown, gb.minimize(*EXAMPLE, budget=1e6), atol=0)
    assert (
        f"stage={shown.num_stages}, n={shown.num_samples:,}, grad_norm=" in capsys.readouterr().err
    )
    runs = gb.replicate(*EXAMPLE, replications=3, budget=1e6, progress=True)
    assert "3/3" in capsys.readouterr().err
    plain = gb.replicate(*EXAMPLE, replications=3, budget=1e6)
    np.testing.assert_allclose(runs.theta, plain.theta, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(runs.history.spent, plain.history.spent)


@pytest.fixture
def ctrl_c(monkeypatch):
    """A real SIGINT, once a run has made some headway."""
    describe, once = progress.Snapshot.describe, threading.Lock()

    def describe_and_interrupt(snapshot):
        if int(snapshot.samples) > 50_000 and once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return describe(snapshot)

    monkeypatch.setattr(progress.Snapshot, "describe", describe_and_interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_ctrl_c_returns_the_estimate_so_far(ctrl_c):
    with pytest.warns(gb.ConvergenceWarning, match="interrupted"):
        result = gb.minimize(*EXAMPLE, budget=1e13, progress=True, **SMALL_CACHE)
    assert result.status == gb.Status.INTERRUPTED and not result.success
    assert 0 < result.spent < 1e9 and abs(result.theta) < 0.05


@pytest.mark.parametrize("method", [gb.GDBLS(), gb.QuasiNewton(), gb.Streaming()])
@pytest.mark.parametrize("has_callback", [False, True])
def test_ctrl_c_ends_a_run_that_would_take_days(method, has_callback):
    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    options = {"budget": 1e14, "method": method, **SMALL_CACHE}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, interrupt)
    if has_callback:
        with pytest.warns(gb.ConvergenceWarning, match="interrupted"):
            result = gb.minimize(
                *EXAMPLE, callback=lambda _: timer.ident or timer.start(), **options
            )
        assert result.status == gb.Status.INTERRUPTED and result.spent > 0
    else:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            gb.minimize(*EXAMPLE, **options)
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("method", [gb.GDBLS(), gb.Streaming()])
def test_ctrl_c_returns_the_estimate_from_a_step_that_does_not_end(method):
    is_due, has_returned, has_given_up = (threading.Event() for _ in range(3))
    once = threading.Lock()

    def draw(normals):
        if is_due.is_set() and once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            if not has_returned.wait(30):
                has_given_up.set()
        return normals

    def sampler(key, n):
        normals = jax.random.normal(key, (n,))
        return jax.pure_callback(draw, normals, normals)

    options = {"budget": 1e9, "method": method, "callback": lambda _: is_due.set(), **SMALL_CACHE}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(gb.ConvergenceWarning, match="interrupted"):
        result = gb.minimize(lambda theta, z: (theta - z) ** 2, 3.0, sampler, **options)
    has_returned.set()
    signal.signal(signal.SIGINT, previous)
    assert not has_given_up.is_set() and abs(result.theta) < 1


def test_ctrl_c_during_a_garbage_collection_is_not_lost():
    def interrupt(phase, info):
        gc.callbacks.remove(interrupt)
        signal.raise_signal(signal.SIGINT)

    def f(theta, z):
        if once.acquire(blocking=False):
            gc.callbacks.append(interrupt)
            gc.collect(0)
        return (theta - z) ** 2

    once, previous = threading.Lock(), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        gb.minimize(f, 3.0, lambda key, n: jax.random.normal(key, (n,)), budget=1e9)
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_keeps_the_runs_under_way_and_marks_the_rest(ctrl_c, monkeypatch):
    monkeypatch.setattr("gdbls_jax._run.compiler.count_cores", lambda: 1)
    with pytest.warns(gb.ConvergenceWarning, match="5 of 5 runs"):
        runs = gb.replicate(*EXAMPLE, replications=5, budget=1e13, progress=True, **SMALL_CACHE)
    assert (runs.status == gb.Status.INTERRUPTED).all() and abs(runs.theta[0]) < 0.05
    assert run(runs, 4).spent == 0 and run(runs, 4).theta == EXAMPLE[1]


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_bar_under_a_transformation_is_refused(transform):
    def solve(seeds):
        return gb.minimize(*EXAMPLE, budget=1e4, key=seeds.sum(), progress=True)

    with pytest.raises(ValueError, match="progress=True needs an eager call"):
        transform(solve)(np.arange(2))


@pytest.mark.parametrize(
    "method",
    [gb.GDBLS(), *(pytest.param(m, marks=pytest.mark.slow) for m in (gb.Streaming(), gb.Optax()))],
    ids=lambda method: type(method).__name__,
)
def test_a_callback_sees_every_stage_and_changes_no_bit(method):
    seen, options = [], {"budget": 1e6, "method": method}
    watched = gb.minimize(*EXAMPLE, callback=seen.append, **options)
    assert_same_run(watched, gb.minimize(*EXAMPLE, **options), atol=0)
    assert {int(each.num_stages) for each in seen} >= set(range(2, watched.num_stages + 1))
    assert all(each.status == gb.Status.INTERRUPTED for each in seen)
    assert seen[-1].theta == watched.theta and seen[-1].spent == watched.spent


def test_a_callback_may_stop_the_run_or_raise():
    def stop_late(so_far):
        if so_far.num_samples > 50_000:
            raise StopIteration

    with pytest.warns(gb.ConvergenceWarning, match="interrupted"):
        result = gb.minimize(*EXAMPLE, budget=1e13, callback=stop_late, **SMALL_CACHE)
    assert result.status == gb.Status.INTERRUPTED and abs(result.theta) < 0.05
    with pytest.raises(ZeroDivisionError):
        gb.minimize(*EXAMPLE, budget=1e6, callback=lambda _: 1 / 0)
    with pytest.raises(TypeError, match="callback must be a function"):
        gb.minimize(*EXAMPLE, budget=1e6, callback=True)
    with pytest.raises(ValueError, match="callback= needs an eager call"):
        jax.jit(lambda key: gb.minimize(*EXAMPLE, budget=1e4, key=key, callback=print))(0)


def test_a_callback_of_fit_is_called_in_a_long_stage_and_sees_theta_itself(monkeypatch):
    monkeypatch.setattr(progress, "_CALLBACK_SECONDS", 0)
    seen = []
    result = gb.fit(squared_loss, np.zeros(3), poisson_rows(), l1=0.1, callback=seen.append)
    assert len(seen) > 2 * result.num_stages
    np.testing.assert_array_equal(seen[-1].theta, result.theta)
