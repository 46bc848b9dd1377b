"""What comes in: types that are accepted, and errors that name their cause."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gdbls_jax as gb
from tests.models import squared_loss


def location(theta, z):
    return jnp.sum((theta - z) ** 2)


def normal(key, n):
    return jax.random.normal(key, (n,))


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        *(({"budget": b}, ValueError, "budget") for b in (0, -5, np.nan, np.inf, 2**53 + 2)),
        ({"budget": 299}, ValueError, "too small for one step"),
        ({"budget": 15, "method": gb.QuasiNewton()}, ValueError, "too small for one step"),
        ({"budget": 20, "method": gb.FixedSplit(4)}, ValueError, "too small for one step"),
        ({"budget": "1e4"}, TypeError, "budget must be a number"),
        ({"source": (np.ones(4), np.ones(5))}, ValueError, r"data\[0\] has 4, data\[1\] has 5"),
        ({"source": np.ones((0, 2))}, ValueError, "no rows"),
        ({"source": 3.0}, ValueError, "leading axis"),
        ({"source": [[1.0, 2.0], [3.0]]}, ValueError, "not rectangular"),
        ({"source": np.ma.masked_equal([1.0, 2.0], 2)}, ValueError, "masked"),
        ({"source": pd.DataFrame({"age": [1], "town": ["Bath"]})}, TypeError, "'town'"),
        ({"source": pl.DataFrame({"age": [1], "town": ["Bath"]})}, TypeError, "'town'"),
        ({"source": pd.Series(["Bath"], name="town")}, TypeError, "'town'"),
        ({"source": lambda key, n: normal(key, 3)}, ValueError, r"shape \(3,\).*jax.vmap"),
        ({"source": lambda key, n: np.random.default_rng(0).random(n)}, ValueError, "NumPy"),
        ({"f": lambda theta, z: jnp.ones(2) * theta}, ValueError, r"scalar.*shape \(2,\)"),
        ({"f": lambda theta, z: (theta, z)}, TypeError, "scalar, got a tuple"),
        ({"f": lambda theta, z: z > theta}, TypeError, "floating-point"),
        ({"f": None}, TypeError, "f must be a function"),
        ({"theta0": np.nan}, ValueError, "theta0 must be finite"),
        ({"theta0": {}}, ValueError, "no elements"),
        ({"theta0": 1j}, TypeError, "real numbers"),
        ({"theta0": np.zeros(2001), "covariance": True}, ValueError, "limited to d = 2,000"),
        ({"key": 0.5}, TypeError, "key must be"),
        ({"method": gb.GDBLS}, TypeError, "method must be"),
        ({"cost": 2}, TypeError, "cost must be"),
        ({"args": 2.0}, TypeError, "args must be a tuple"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"bounds": (np.nan, 0)}, ValueError, "no NaN"),
        ({"bounds": (np.zeros(2), 1)}, ValueError, "like theta0"),
        ({"bounds": 0}, TypeError, "pair"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"cache_bytes": -1}, ValueError, "cache_bytes"),
    ],
)
def test_bad_arguments_are_named(changes, error, cause):
    arguments = {"f": location, "theta0": 0.0, "source": normal, "budget": 1e4, **changes}
    with pytest.raises(error, match=cause):
        gb.minimize(**arguments)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *((gb.GDBLS, {"alpha": value}) for value in (0, 1.1, np.nan)),
        *((gb.GDBLS, {name: 1}) for name in ("delta", "beta", "descent")),
        *((gb.GDBLS, {name: 0}) for name in ("max_stages", "kappa", "tau", "min_samples")),
        (gb.SAA, {"n": 2.5}),
        (gb.SAA, {"tol": -1}),
        (gb.FixedSplit, {"stages": 0}),
        (gb.FixedSplit, {"shares": (0.5, 0.6), "stages": 2}),
        (gb.FixedSplit, {"shares": (1.0,), "stages": 2}),
        (gb.Cost, {"grad": 0}),
    ],
)
def test_bad_options_are_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)


def test_a_delta_outside_the_theorem_warns():
    with pytest.warns(UserWarning, match="theorem"):
        gb.GDBLS(delta=0.5)


def test_a_traced_budget_is_refused():
    with pytest.raises(TypeError, match="Python number"):
        jax.jit(lambda budget: gb.minimize(location, 0.0, normal, budget=budget))(1e4)


def test_integers_that_would_wrap_are_refused(float32):
    with pytest.raises(ValueError, match="do not fit int32"):
        gb.Dataset(np.array([1, 2**40]))


@pytest.mark.slow
def test_frames_series_and_odd_arrays_equal_plain_arrays():
    rng = np.random.default_rng(0)
    columns = {"a": rng.normal(size=200), "b": rng.random(200) < 0.5}
    x, y = np.column_stack(list(columns.values())), rng.normal(size=200)
    frozen = np.asfortranarray(x)
    frozen.flags.writeable = False
    nullable = pd.DataFrame(columns).convert_dtypes()
    expected = np.linalg.lstsq(x, y)[0]
    for data in [
        (pd.DataFrame(columns), pd.Series(y)),
        (nullable, pd.Series(y, dtype="Float64")),
        (pl.DataFrame(columns), pl.Series(y)),
        (frozen, y.astype(">f8")),
        (x.tolist(), y.tolist()),
        (jnp.asarray(x), y),
    ]:
        for start in ([0, 0], np.zeros(2, int)):
            result = gb.fit(squared_loss, start, data)
            assert result.theta.dtype == np.float64
            np.testing.assert_allclose(result.theta, expected, atol=1e-10)


@pytest.mark.slow
def test_pytrees_keep_their_integers_and_theta_its_dtype():
    def f(theta, z):
        return (theta["means"][z["group"]] - z["y"]) ** 2 + (theta["rest"][0] - z["y"]) ** 2

    rng = np.random.default_rng(0)
    data = {"group": pl.Series(rng.integers(0, 3, 50)), "y": rng.normal(size=50)}
    start = {"means": np.zeros(3, np.float32), "rest": (np.float32(0),)}
    result = gb.fit(f, start, data)
    assert result.theta["means"].dtype == np.float32
    means = [data["y"][data["group"].to_numpy() == group].mean() for group in range(3)]
    np.testing.assert_allclose(result.theta["means"], means, atol=1e-5)
    np.testing.assert_allclose(result.theta["rest"][0], data["y"].mean(), atol=1e-5)
    assert "means[2]" in result.summary() and "rest.0" in result.summary()


def test_tables_whose_rows_would_be_paired_wrongly():
    frame = pd.DataFrame({"x": [3.0, 1.0, 2.0], "y": [1.0, 2.0, 3.0]})
    with pytest.raises(ValueError, match=r"data\[0\] and data\[1\] .* different orders"):
        gb.Dataset((frame.sort_values("x"), frame["y"]))
    with pytest.warns(UserWarning, match="pair by position"):
        assert len(gb.Dataset((frame.set_axis([7, 8, 9]), frame["y"]))) == 3


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        (
            {"source": pd.DataFrame({"a": 0.5, "t": 1.7e9 + np.arange(200)})},
            ValueError,
            "'t'.*offset",
        ),
        (
            {"source": pd.DataFrame({"a": 0.5, "id": 2**24 + np.arange(9000)})},
            ValueError,
            "'id'.*x64",
        ),
        ({"source": np.array([1, 2**31 + 5], ">i8")}, ValueError, "do not fit"),
        ({"args": (np.array([2**31 + 5]),)}, ValueError, "args.*do not fit"),
        (
            {"source": pd.DataFrame({"wait": pd.to_timedelta([1, 2], "D")})},
            TypeError,
            "'wait'.*days",
        ),
        (
            {"source": pd.DataFrame({"age": [1]}), "f": lambda t, z: z["age"]},
            TypeError,
            "frame.columns",
        ),
        (
            {"source": pd.DataFrame({"age": [1]}), "f": lambda t, z: z.age},
            TypeError,
            "frame.columns",
        ),
    ],
)
def test_what_float32_or_a_frame_would_spoil_is_refused(float32, changes, error, cause):
    with pytest.raises(error, match=cause):
        gb.minimize(**{"f": location, "theta0": 0.0, "source": normal, "budget": 1e4, **changes})


def test_harmless_rounding_is_allowed(float32):
    rng = np.random.default_rng(0)
    share = rng.random(500)
    frame = pd.DataFrame({"people": rng.integers(10**9, size=500), "one": share + 0.1 - share})
    frame["time"], frame["gaps"] = 1.7e9 + 1e6 * share, np.where(share < 0.5, np.nan, share)
    solve = functools.partial(gb.fit, lambda theta, z: (theta - z[2]) ** 2, data=frame)
    assert jax.eval_shape(solve, 0.0).theta.dtype == np.float32


def test_a_healthy_run_under_jaxs_debugging_switches():
    z, start = jnp.asarray(np.random.default_rng(0).normal(size=50)), jnp.zeros(())
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        result = gb.fit(location, start, z)
        success, table = jax.device_get(result.success), result.summary()
    assert success and f"{result.theta:.6g}" in table
    assert float(result.theta) == pytest.approx(float(z.mean()), abs=1e-3)
