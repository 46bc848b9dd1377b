"""`Optax` against a plain Optax loop, and how its runs are judged."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdbls_jax as gb
from gdbls_jax._core.count import Count
from gdbls_jax._run import compiler
from tests.models import may_be_flagged, poisson_loss, poisson_rows, run, slowly
from tests.problems.networks import NETWORKS

START = {"w": np.array([0.3, -0.2, 0.1]), "b": 0.5}
ROWS = poisson_rows(rows=100)


def loss(theta, z):
    return (z[0] @ theta["w"] + theta["b"] - z[1]) ** 2


def sampler(key, n):
    z = gb.samplers.normal(key, (n, 4))
    return z[:, :3], z[:, 0] + 1 + 0.5 * z[:, 3]


def plain_loop(optimizer, samples, batch, steps, bounds=(None, None)):
    def step(state, rows):
        z = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], samples)
        value, grad = jax.value_and_grad(lambda t: jax.vmap(loss, (None, 0))(t, z).mean())(state[0])
        update = optax.with_extra_args_support(optimizer).update
        updates, inner = update(grad, state[1], state[0], value=value)
        theta = optax.apply_updates(state[0], updates)
        return (jax.tree.map(lambda leaf: jnp.clip(leaf, *bounds), theta), inner), None

    rows = np.arange(steps * batch).reshape(steps, batch) % len(samples[0])
    theta0 = jax.tree.map(jnp.asarray, START)
    return jax.lax.scan(step, (theta0, optimizer.init(theta0)), rows)[0][0]


def drawn(key, block, count):
    blocks = [sampler(jax.random.fold_in(jax.random.key(key), k), block) for k in range(count)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def assert_close(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), first, second)


OPTIMIZERS = {
    "adamw": optax.adamw(0.02, weight_decay=0.3, mask={"w": True, "b": False}),
    "sgd": optax.sgd(0.02, momentum=0.5),
    "adam": optax.adam(optax.cosine_decay_schedule(0.05, 200)),
    "needs the value": optax.polyak_sgd(0.05),
    "holds a key": optax.noisy_sgd(0.02, key=jax.random.key(1)),
}


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("adamw", 50),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (("sgd", 32), ("adam", 256), ("needs the value", 7), ("holds a key", 1))
        ),
    ],
)
@may_be_flagged
def test_it_takes_the_steps_of_a_plain_loop(name, batch):
    method, cost = gb.Optax(OPTIMIZERS[name], batch), gb.Cost(grad=2)
    result = gb.minimize(loss, START, sampler, budget=10_001, key=3, method=method, cost=cost)
    steps = 5000 // batch
    assert_close(result.theta, plain_loop(method.optimizer, drawn(3, 128, 40), batch, steps))
    assert result.spent == 2 * result.num_samples == 2 * batch * steps
    assert result.history.iterations.sum() == steps


@pytest.mark.parametrize("batch", [32, *slowly(130)])
@may_be_flagged
def test_a_data_set_is_repeated_and_bounds_hold(batch):
    method, data = gb.Optax(optax.adam(0.05), batch), gb.Dataset(ROWS, shuffle=False)
    result = gb.minimize(loss, START, data, budget=8000, method=method, bounds=(-1, 1))
    assert_close(result.theta, plain_loop(method.optimizer, ROWS, batch, 8000 // batch, (-1, 1)))
    assert result.num_samples == 100
    assert result.value == pytest.approx(jax.vmap(loss, (None, 0))(result.theta, ROWS).mean())


@may_be_flagged
def test_each_epoch_has_every_row_once_in_a_new_order():
    def record(updates, step, params):
        return optax.tree.scale(step + 1.0, updates), step + 1

    def steps_of_rows(epochs):  # summed, for each row
        method = gb.Optax(optax.GradientTransformation(lambda _: jnp.zeros(()), record), 1)
        return gb.minimize(
            jnp.dot, np.zeros(37), np.eye(37), budget=37 * epochs, method=method
        ).theta

    first, second = steps_of_rows(1), steps_of_rows(2) - steps_of_rows(1) - 37
    assert sorted(first) == sorted(second) == list(range(1, 38))
    assert np.sum(first == second) < 8 and np.sum(first == np.arange(1, 38)) < 8


@given(st.integers(0, 2**53), st.integers(1, 2**31 - 1))
def test_long_division(number, divisor):
    assert tuple(map(int, Count.of(number).divide(divisor))) == (
        number // divisor % 2**32,
        number % divisor,
    )


def by_rate(rate, theta0=START, **options):
    method = gb.Optax(optax.inject_hyperparams(optax.sgd)(jnp.asarray(rate)))
    return gb.minimize(loss, theta0, sampler, budget=2e4, method=method, **options)


def test_a_run_is_judged_by_its_loss():
    assert by_rate(0.02).success
    programs = set(compiler._programs)
    assert by_rate(0.001, {"w": np.array([1.0, 0, 0]), "b": 1.0}).success  # it starts at the best
    for rate, status, words in [
        (1e-5, "NOT_CONVERGED", "rate may be too small"),
        (0.0, "NO_PROGRESS", "rate may be too small"),
        (-1e-3, "NOT_CONVERGED", "ended above"),
        (30.0, "NONFINITE", "smaller learning rate"),
    ]:
        with pytest.warns(gb.ConvergenceWarning, match=words):
            result = by_rate(rate)
        assert result.status.name == status and np.isfinite(result.theta["w"]).all()
    assert set(compiler._programs) == programs  # a new rate compiles no loop


@pytest.mark.slow
@may_be_flagged
def test_a_missing_value_is_named():
    x, y = poisson_rows(rows=500)
    y[123] = np.nan
    result = gb.minimize(loss, START, (x, y), budget=2e4, method=gb.Optax())
    assert result.status == gb.Status.NONFINITE and "row 123" in result.message
    assert np.isfinite(result.theta["w"]).all()


@pytest.mark.slow
def test_the_covariance_is_that_of_the_fit_plus_what_is_left():
    rows = poisson_rows()
    exact = gb.fit(poisson_loss, np.zeros(3), rows)
    options = {"budget": 1e5, "method": gb.Optax(), "covariance": True}
    result = gb.minimize(poisson_loss, np.zeros(3), rows, **options)
    left = result.theta - exact.theta
    expected = exact.covariance + np.outer(left, left)
    np.testing.assert_allclose(result.covariance, expected, rtol=0.03, atol=1e-6)


@pytest.mark.slow
@may_be_flagged
@pytest.mark.parametrize("is_cpu", [True, False])
def test_under_vmap_over_rates(is_cpu, monkeypatch):
    monkeypatch.setattr("gdbls_jax._samples.tiling.is_cpu", lambda *_: is_cpu)
    runs = jax.vmap(by_rate)(jnp.array([0.02, 1e-5]))
    assert runs.success.tolist() == [True, False]
    assert_close(run(runs, 0).theta, plain_loop(optax.sgd(0.02), drawn(0, 128, 157), 32, 625))


@pytest.mark.slow
@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_mesh_changes_no_step(is_sharded):
    mesh, rows = jax.make_mesh((3,), ("cores",)), poisson_rows(rows=300)
    options = {"budget": 2e4, "method": gb.Optax(optax.adam(0.05))}
    by_row = jax.NamedSharding(mesh, jax.P("cores"))
    data = jax.device_put(rows, by_row) if is_sharded else rows
    spread = gb.minimize(loss, START, data, mesh=mesh, **options)
    assert_close(spread.theta, gb.minimize(loss, START, rows, **options).theta)


def test_bad_options_are_refused_by_name():
    def solve(optimizer=None, **options):
        gb.minimize(loss, START, ROWS, method=gb.Optax(optimizer), **{"budget": 1e4} | options)

    with pytest.raises(TypeError, match="value_fn"):
        solve(optax.lbfgs())
    with pytest.raises(TypeError, match=r"such as optax\.adam"):
        solve(optax.adam)
    with pytest.raises(ValueError, match="lower batch_size"):
        solve(budget=10)
    with pytest.raises(ValueError, match="l1 needs"):
        solve(l1=0.1)
    with pytest.raises(ValueError, match="batch_size"):
        gb.Optax(batch_size=0)


def fresh_loss(network, theta):
    return jax.vmap(network.f, (None, 0))(theta, network.sampler(jax.random.key(9), 20_000)).mean()


@pytest.mark.slow
def test_by_default_it_trains_a_module_as_well_as_adam(float32):
    network = NETWORKS["classifier, ReLU"]
    start = network.start(jax.random.key(0))
    ours, adam = (
        gb.minimize(network.f, start, network.sampler, budget=1e5, method=gb.Optax(optimizer))
        for optimizer in (None, optax.adam(0.01))
    )
    assert isinstance(ours.theta, eqx.nn.MLP) and ours.success
    assert fresh_loss(network, ours.theta) < fresh_loss(network, adam.theta)


@pytest.mark.slow
def test_a_stream_that_diverges_falls_back_on_an_earlier_estimate(float32, monkeypatch):
    network = NETWORKS["regression, tanh"]
    start, estimates = network.start(jax.random.key(0)), []
    with pytest.warns(gb.ConvergenceWarning, match=r"gb\.Optax\(\)"):
        result = gb.minimize(
            network.f,
            start,
            network.sampler,
            budget=1e5,
            method=gb.Streaming(),
            callback=lambda so_far: estimates.append(so_far.theta),
        )
    best = min(fresh_loss(network, theta) for theta in [start, *estimates])
    assert fresh_loss(network, result.theta) < 1.5 * best
