"""What theta0 may be: a pandas Series, whose labels name it, or a whole module."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gdbls_jax as gb
from gdbls_jax._core.parameters import flatten_start
from tests.models import may_be_flagged, poisson_loss, poisson_rows, squared_loss

NAMES = ["const", "age", "dose"]


def test_a_series_names_the_table(compilations):
    x, y = poisson_rows()
    frame = pd.DataFrame(x, columns=NAMES)
    assert list(gb.fit(poisson_loss, np.zeros(3), (frame, y)).to_frame().index)[1] == "theta[1]"
    compilations.clear()
    result = gb.fit(poisson_loss, pd.Series(0.0, NAMES), (frame, y))
    assert isinstance(result.theta, jax.Array) and not compilations
    expected = sm.Poisson(y, frame).fit(disp=False, cov_type="HC0").summary2(alpha=0.1).tables[1]
    table = pickle.loads(pickle.dumps(result)).to_frame(0.9)
    assert list(table.index) == NAMES
    assert list(table) == ["estimate", "std err", "z", "P>|z|", "[5%", "95%]"]
    np.testing.assert_allclose(table, expected, rtol=2e-3, atol=1e-9)
    assert [line.split()[0] for line in result.summary().splitlines()[-3:]] == NAMES


def test_messages_and_errors_use_the_names():
    (x, y), start = poisson_rows(), pd.Series(0.0, NAMES)
    with pytest.warns(gb.ConvergenceWarning, match="Collinear or unused: age, dose"):
        gb.fit(poisson_loss, start, (x[:, [0, 1, 1]], y))
    with pytest.raises(ValueError, match="dose is -1"):
        gb.fit(poisson_loss, start, (x, y), l1=[0, 1, -1])
    with pytest.raises(ValueError, match="l1 and theta0 differ in their pandas labels"):
        gb.fit(poisson_loss, start, (x, y), l1=pd.Series([1, 1, 0], NAMES[::-1]))


def test_names_inside_a_pytree():
    start = {"a": pd.Series(0, ["x", "y"]), "b": pd.DataFrame(0, ["r"], [7]), "c": 0, "d": [0]}
    assert flatten_start(start)[0].names() == ["a[x]", "a[y]", "b[r, 7]", "c", "d[0]"]


@pytest.mark.slow
def test_a_wide_summary_is_abridged():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 150)), rng.normal(size=400)
    dense, few = (gb.fit(squared_loss, np.zeros(150), (x, y), l1=l1) for l1 in (0.0, 0.2))
    assert len(dense.summary().splitlines()) < 50 and "110 in the middle" in dense.summary()
    assert few.summary().count("theta[") == np.count_nonzero(few.theta) > 0
    assert len(dense.to_frame()) == len(few.to_frame()) == 150


class Curve(eqx.Module):
    weights: jax.Array
    link: object
    degree: int

    def __call__(self, x):
        return self.link(sum(self.weights[k] * x**k for k in range(self.degree + 1)))


@pytest.mark.slow
def test_a_module_has_errors_bounds_and_derivatives():
    x, y = poisson_rows()
    start = {"curve": Curve(jnp.zeros(2), jnp.exp, 1), "name": "claims"}

    def solve(scale):
        def loss(theta, z):
            return theta["curve"](z[0]) - scale * z[1] * jnp.log(theta["curve"](z[0]))

        return gb.fit(loss, start, (x[:, 1], y), bounds=(-5, None))

    result, expected = jax.jit(solve)(1.0), sm.Poisson(y, x[:, :2]).fit(disp=False, cov_type="HC0")
    assert result.theta["name"] == "claims" and result.theta["curve"].degree == 1
    np.testing.assert_allclose(result.theta["curve"](0.0), np.exp(expected.params[0]), rtol=1e-3)
    np.testing.assert_allclose(
        result.confint()[0]["curve"].weights, expected.conf_int()[:, 0], 1e-3
    )
    assert "curve.weights[1]" in result.summary() and "Curve" in repr(result)
    slopes = jax.jacrev(lambda scale: solve(scale).theta["curve"].weights)(1.0)
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-3)


@pytest.mark.slow
@may_be_flagged
def test_a_network_comes_back_callable_and_trained(float32):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (3000, 2))
    truth = np.sin(x[:, 0]) * x[:, 1]
    data = x[:2000], truth[:2000] + 0.1 * rng.normal(size=2000)
    network = eqx.nn.MLP(2, "scalar", 16, 2, key=jax.random.key(0))
    trained = gb.fit(lambda net, z: (net(z[0]) - z[1]) ** 2, network, data).theta
    assert isinstance(trained, eqx.nn.MLP)
    assert np.std(jax.vmap(trained)(x[2000:]) - truth[2000:]) < 0.1 * np.std(truth)
