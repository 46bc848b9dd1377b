"""Meshes, several processes, and data on disk."""

import json
import re
import socket
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import gdbls_jax as gb
from gdbls_jax._api import solvers
from gdbls_jax._run import compiler, replicate
from tests.models import PYTHON, ROOT, assert_same_run, poisson_loss, poisson_rows, run, sorted_rows

EXAMPLE = gb.problems.poisson()[:3]


def mesh_of(count):
    return Mesh(np.array(jax.devices()[:count]), ("x",))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_mesh_changes_only_rounding(count):
    spread = gb.minimize(*EXAMPLE, budget=1e6, mesh=mesh_of(count))
    assert_same_run(spread, gb.minimize(*EXAMPLE, budget=1e6))


@pytest.mark.slow
def test_streaming_with_error_bars_and_a_bar_on_a_two_axis_mesh():
    arguments = poisson_loss, np.zeros(3), poisson_rows(rows=30_000)
    options = {"budget": 3e5, "method": gb.Streaming(), "covariance": True}
    spread = gb.minimize(
        *arguments, mesh=jax.make_mesh((3, 1), ("x", "y")), progress=True, **options
    )
    alone = gb.minimize(*arguments, **options)
    assert_same_run(spread, alone, atol=1e-10)
    np.testing.assert_allclose(spread.stderr, alone.stderr, rtol=1e-9)


@pytest.mark.slow
def test_replicate_spreads_runs_over_a_mesh():
    spread = gb.replicate(*EXAMPLE, replications=4, budget=1e6, mesh=mesh_of(3))
    alone = gb.replicate(*EXAMPLE, replications=4, budget=1e6)
    for i in range(4):
        assert_same_run(run(spread, i), run(alone, i))


@pytest.mark.slow
def test_two_processes_over_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [PYTHON, "-m", "tests.run.one_of_two_processes", str(port)]
    processes = [
        subprocess.Popen([*command, rank], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone = gb.minimize(*EXAMPLE, budget=1e6)
    runs = gb.replicate(*EXAMPLE, replications=3, budget=1e6)
    whole = gb.fit(poisson_loss, np.zeros(3), sorted_rows(20_002))
    for output in outputs:
        theta, spent, thetas, *from_halves = json.loads(output.splitlines()[-1])
        np.testing.assert_allclose(from_halves, [whole.theta, whole.stderr], rtol=1e-8)
        assert theta == pytest.approx(float(alone.theta), abs=1e-12) and spent == alone.spent
        np.testing.assert_allclose(thetas, runs.theta, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_memory_map_gives_the_fit_in_memory_and_a_new_one_compiles_nothing(
    tmp_path, compilations
):
    for seed in range(2):
        x, y = poisson_rows(seed, rows=50_000)
        np.save(tmp_path / f"{seed}.npy", x)
        mapped = np.load(tmp_path / f"{seed}.npy", mmap_mode="r")
        compilations.clear()
        result = gb.fit(poisson_loss, np.zeros(3), (mapped, y))
        assert bool(compilations) == (seed == 0)
        in_memory = gb.fit(poisson_loss, np.zeros(3), (x, y))
        assert_same_run(result, in_memory, atol=1e-10)
        np.testing.assert_allclose(result.stderr, in_memory.stderr, rtol=1e-9)


def test_the_solver_never_factorises_a_batch():
    """Such a batch waits for XLA's other threads, so concurrent runs would deadlock."""

    def solve(key):
        problem = gb.problems.poisson_regression()[:3]
        return gb.minimize(
            *problem, budget=1e6, key=key, method=gb.Streaming(), covariance=True
        ).stderr

    text = jax.jit(solve).lower(0).as_text()
    operands = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)xf64>", text)
    assert operands and set(operands) == {"20x20"}


def test_a_loss_that_factorises_leaves_cores_free(monkeypatch):
    def f(theta, z):
        return (theta - jnp.linalg.slogdet(z @ z.T + jnp.eye(4))[1]) ** 2

    workers = []
    monkeypatch.setattr(compiler, "count_cores", lambda: 8)
    monkeypatch.setattr(replicate, "_in_threads", lambda *args: workers.append(len(args[2])))
    prepare = solvers.prepare
    monkeypatch.setattr(solvers, "prepare", lambda request: (*prepare(request)[:2], lambda _: None))
    monkeypatch.setattr(solvers, "_warn", lambda result: result)
    gb.replicate(f, 0.0, np.ones((50, 4, 2)), replications=20, budget=1e4)
    gb.replicate(*EXAMPLE, replications=20, budget=1e4)
    assert workers == [4, 8]
