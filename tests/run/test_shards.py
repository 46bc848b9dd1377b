"""Data that is sharded by row. The reference is one device with all of it."""

import json
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import gdbls_jax as gb
from tests.models import (
    PLAIN_ENVIRONMENT,
    PYTHON,
    assert_same_run,
    may_be_flagged,
    poisson_loss,
    run,
    sorted_rows,
)

START, ROWS = np.zeros(3), sorted_rows(30_003)


@pytest.fixture
def mesh():
    return Mesh(np.array(jax.devices()), ("x",))


def split(data, mesh):
    return jax.device_put(data, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", [True, False])
def test_sorted_shards_change_a_fit_only_by_rounding(mesh, shuffle):
    ours = gb.fit(poisson_loss, START, gb.Dataset(split(ROWS, mesh), shuffle), mesh=mesh)
    alone = gb.fit(poisson_loss, START, gb.Dataset(ROWS, shuffle))
    assert_same_run(ours, alone, atol=1e-9)
    np.testing.assert_allclose(ours.covariance, alone.covariance, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.Streaming()])
def test_a_budget_too_small_for_all_rows_uses_the_same_ones(method):
    mesh, options = jax.make_mesh((3, 1), ("x", "y")), {"budget": 2e4, "method": method, "key": 3}
    data = split(ROWS[0], mesh), ROWS[1]
    alone = gb.minimize(poisson_loss, START, ROWS, **options)
    assert alone.num_samples < len(ROWS[1])
    assert_same_run(gb.minimize(poisson_loss, START, data, mesh=mesh, **options), alone, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("progress", [False, True])
def test_each_replication_takes_every_device(mesh, progress):
    options = {"replications": 2, "budget": 4e4, "progress": progress}
    ours = gb.replicate(poisson_loss, START, split(ROWS, mesh), mesh=mesh, **options)
    alone = gb.replicate(poisson_loss, START, ROWS, **options)
    for index in range(2):
        assert_same_run(run(ours, index), run(alone, index), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_explicit", [False, True])
def test_a_traced_derivative_gathers_nothing(mesh, is_explicit):
    mesh = jax.make_mesh((3,), ("x",)) if is_explicit else mesh

    def mean(penalty, z):
        f = lambda theta, z: (theta - z) ** 2 + penalty * theta**2  # noqa: E731
        return gb.fit(f, 0.0, z, mesh=mesh, covariance=False).theta

    z = split(ROWS[1], mesh)
    program = jax.jit(jax.grad(mean)).lower(0.5, z).compile()
    assert program(0.5, z) == pytest.approx(-ROWS[1].mean() / 1.5**2, rel=1e-3)
    assert "all-reduce" in program.as_text() and "all-gather" not in program.as_text()


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("budget", [300, 1e6])
def test_a_bad_row_has_its_number_in_the_whole(mesh, budget):
    x = ROWS[0].copy()
    x[[17_000, 25_000], 1] = np.nan
    result = gb.minimize(poisson_loss, START, split((x, ROWS[1]), mesh), budget=budget, mesh=mesh)
    assert result.status == gb.Status.NONFINITE and "17000" in result.message.replace(",", "")


@pytest.mark.parametrize("option", ["frequencies", "clusters"])
def test_what_needs_all_rows_is_refused_by_name(mesh, option):
    with pytest.raises(ValueError, match=f"{option}= does not work with data that is sharded"):
        gb.fit(poisson_loss, START, split(ROWS, mesh), mesh=mesh, **{option: np.arange(30_003)})


def test_the_mesh_must_be_that_of_the_data(mesh):
    with pytest.raises(ValueError, match="other devices than those of mesh"):
        gb.fit(poisson_loss, START, split(ROWS, mesh), mesh=Mesh(mesh.devices[:2], ("x",)))


def test_rows_that_cannot_stay_sharded_are_not_copied_in_silence(mesh, tmp_path):
    np.save(tmp_path / "x.npy", ROWS[0])
    data = np.load(tmp_path / "x.npy", mmap_mode="r"), split(jnp.asarray(ROWS[1]), mesh)
    with pytest.warns(UserWarning, match="a leaf is on disk"):
        jax.eval_shape(lambda: gb.fit(poisson_loss, START, data, mesh=mesh).theta)


@pytest.mark.slow
def test_each_of_four_devices_holds_under_half():
    command = [PYTHON, "-c", "from tests.problems.shards import *; print(compiled_share())"]
    output = subprocess.check_output(command, env=PLAIN_ENVIRONMENT, text=True)
    assert 1 / 4 < json.loads(output) < 1 / 2


@pytest.mark.slow
def test_inside_the_context_of_a_mesh():
    mesh, alone = jax.make_mesh((3,), ("x",)), gb.fit(poisson_loss, START, ROWS)
    with jax.set_mesh(mesh):
        for data, given in ((split(ROWS, mesh), mesh), (split(ROWS, mesh), None), (ROWS, None)):
            assert_same_run(gb.fit(poisson_loss, START, data, mesh=given), alone, atol=1e-9)
