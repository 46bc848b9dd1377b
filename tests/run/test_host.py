"""What an eager call does on the host, against the one program of a traced call and NumPy."""

import ast
import functools
import gc
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from gdbls_jax._core import threads
from gdbls_jax._core.backend import on_host
from gdbls_jax._run import compiler, runner
from gdbls_jax._samples import windows
from gdbls_jax._samples.sources import Rows
from tests.models import ROOT, assert_same_run, may_be_flagged, poisson_loss, poisson_rows

START = np.zeros(3)


def test_shared_code_changes_no_array_in_place():
    """`a += b` makes a new array under JAX, and changes the old one under NumPy."""
    layers = [ROOT / "gdbls_jax" / name for name in ("_methods", "_preconditioners", "_diagnosis")]
    files = [file for layer in layers for file in layer.rglob("*.py")]
    nodes = [(file.name, node) for file in files for node in ast.walk(ast.parse(file.read_text()))]
    assert files and not [(name, n.lineno) for name, n in nodes if isinstance(n, ast.AugAssign)]


@given(st.integers(1, 900), st.integers(0, 15), st.sampled_from([2, 16, 128]), st.data())
def test_a_window_shows_its_rows_at_any_alignment(rows, offset, size, data):
    wide = np.arange(3 * rows + 16.0)[offset:][: 3 * rows].reshape(rows, 3)
    leaves = wide, np.arange(rows + 16).astype(np.int8)[offset:][:rows], wide[:, 1]
    slot = data.draw(st.integers(0, (rows - 1) // size))
    start, stop = slot * size, min(rows, (slot + 1) * size)
    with pytest.MonkeyPatch.context() as patch, on_host():
        patch.setattr(windows, "_WINDOW_BYTES", 5000)
        source = Rows(leaves, rows, True)
        shown = windows.RowWindows(windows.WindowShape.of(source, size), 0, source, None)
        window = shown.get(start, stop, in_file_order=True)
    for leaf, flat, skipped in zip(leaves, window.flats, window.skipped, strict=True):
        first = skipped + slot % shown.shape.slots * size * leaf[0].size
        assert first >= 0 and flat.ctypes.data % 64 == 0
        np.testing.assert_array_equal(flat[first:][: leaf[start:stop].size], leaf[start:stop].flat)


def test_the_number_of_cores_changes_no_bit_of_a_large_fit(monkeypatch):
    x, y = poisson_rows(rows=600_001)
    fits = []
    for cores in (1, 5):
        monkeypatch.setattr(compiler, "count_cores", lambda cores=cores: cores)
        fits.append(gb.fit(poisson_loss, START, (x, y)))
    assert_same_run(*fits, atol=0)
    np.testing.assert_array_equal(*(fit.covariance for fit in fits))
    rates = np.exp(x @ np.asarray(fits[0].theta))
    inverse = np.linalg.inv(x.T * rates @ x)
    errors = np.sqrt(np.diag(inverse @ (x.T * (rates - y) ** 2 @ x) @ inverse))
    np.testing.assert_allclose(fits[0].stderr, errors, rtol=1e-4)  # they include the step left
    assert (np.abs(inverse @ (x.T @ (rates - y))) < 0.01 * errors).all()


def test_the_number_of_cores_changes_no_bit_of_a_stream(monkeypatch):
    """Its long blocks are drawn by the kernel that evaluates them, and the rest in windows."""
    runs, (f, theta0, sampler, theta_star) = [], gb.problems.poisson()
    for cores in (1, 5):
        for module in (compiler, runner):
            monkeypatch.setattr(module, "count_cores", lambda cores=cores: cores)
        runs.append(gb.minimize(f, theta0, sampler, budget=5e6, method=gb.Streaming()))
    assert_same_run(*runs, atol=0)
    # At the minimum H = E x^2 = 2 and S = E x^2 (1 - y)^2 = 2.
    assert abs(runs[0].theta - theta_star) < 4 * (0.5 / 5e6) ** 0.5


@pytest.mark.slow
def test_a_long_stream_on_the_host_follows_the_compiled_loop():
    def solve(key):
        return gb.minimize(*gb.problems.poisson()[:3], budget=5e6, method=gb.Streaming(), key=key)

    assert_same_run(solve(0), jax.jit(solve)(0), atol=1e-10)


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("solve", [gb.fit, lambda *a: gb.minimize(*a, budget=1e6, covariance=True)])
def test_eager_and_traced_calls_give_the_same_statuses_and_types(solve, x64):
    x, y = poisson_rows()
    dummy = np.column_stack([x[:, :2], x[:, 2] > 0])
    tables = [
        (x, y),
        (x * [1, 1, 0], y),
        (x[:, [0, 1, 1]], y),
        (dummy, y * (1 - dummy[:, 2])),
        (x, np.where(np.arange(len(y)) == 7, np.nan, y)),
    ]
    traced, statuses = jax.jit(lambda data: solve(poisson_loss, START, data)), set()
    with jax.enable_x64(x64):
        for data in tables:
            ours, theirs = solve(poisson_loss, START, data), traced(data)
            assert ours.status == theirs.status
            for mine, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
                assert isinstance(mine, jax.Array)
                assert (mine.shape, mine.dtype) == (other.shape, other.dtype)
            statuses.add(ours.status)
    assert len(statuses) >= 3


@pytest.mark.parametrize("solve", [gb.fit, functools.partial(gb.minimize, budget=1e6)])
def test_equal_calls_give_equal_bits_and_only_the_first_compiles(solve, compilations):
    data = poisson_rows(rows=777)
    first = jax.tree.leaves(solve(poisson_loss, START, data))
    assert compilations
    compilations.clear()
    for _ in range(20):
        for ours, theirs in zip(
            first, jax.tree.leaves(solve(poisson_loss, START, data)), strict=True
        ):
            np.testing.assert_array_equal(ours, theirs)
    assert not compilations


@pytest.mark.slow
def test_a_long_fit_goes_on_in_the_compiled_loop(monkeypatch, compilations):
    data, counts = poisson_rows(rows=777), []
    fits = [gb.fit(poisson_loss, START, data)]
    monkeypatch.setattr(runner, "_MOST_TINY_STEPS", 5)
    for _ in range(3):
        compilations.clear()
        fits.append(gb.fit(poisson_loss, START, data))
        counts.append(len(compilations))
    assert counts[0] > 0 and counts[1] == counts[-1] == 0
    assert_same_run(fits[0], fits[-1], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("is_drawn", [False, True])
def test_samples_may_be_keys(is_drawn):
    def f(theta, key):
        return jnp.square(theta - 3 - jax.random.normal(key))

    source = jax.random.split if is_drawn else jax.random.split(jax.random.key(1), 20_000)
    result = gb.minimize(f, 0.0, source, budget=1e6, covariance=True)
    left = result.grad_norm / 2  # The error includes the Newton step that the run has left.
    assert result.stderr == pytest.approx(np.hypot(int(result.num_samples) ** -0.5, left), rel=0.03)
    assert abs(result.theta - 3) < 4 * result.stderr


@given(st.integers(1, 5), st.lists(st.floats(0, 1e-3), max_size=20))
def test_a_pool_takes_results_in_order_however_long_each_takes(workers, waits):
    taken = []
    with threads.Pool(workers) as pool:
        pool.in_order(lambda k: time.sleep(waits[k]) or k, range(len(waits)), taken.append)
    assert taken == list(range(len(waits)))


@pytest.mark.parametrize("bad", [0, 1, 30])
def test_an_error_on_any_thread_stops_the_pool(bad):
    def work(k):
        time.sleep(0.02 * (k == bad))  # so that the others are waiting for it
        return 1 / (k - bad)

    taken = []
    with pytest.raises(ZeroDivisionError), threads.Pool(3) as pool:
        pool.in_order(work, range(40), taken.append, backlog=3)
    assert len(taken) == bad


def test_calls_that_overlap_give_blas_its_threads_back():
    def counts():
        return {lib["num_threads"] for lib in threads._blas().info()}

    first, second = threads.serial_blas(), threads.serial_blas()
    with threadpoolctl.threadpool_limits(2):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}


def test_a_fit_frees_its_windows_without_the_garbage_collector(monkeypatch):
    made, init = [], windows.RowWindows.__init__

    def note(*args):
        made.append(weakref.ref(args[0]))
        init(*args)

    monkeypatch.setattr(windows.RowWindows, "__init__", note)
    rows = poisson_rows(rows=600_001)
    gb.fit(poisson_loss, START, rows)  # tracing may leave cycles of its own
    gc.disable()
    try:
        gb.fit(poisson_loss, START, rows)
        assert made[1]() is None
    finally:
        gc.enable()
