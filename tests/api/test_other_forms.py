"""Forms of input that other libraries teach: modules, SciPy's bounds, labels and plain lists."""

import warnings
from decimal import Decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gdbls_jax as gb
from gdbls_jax._api.bounds import flatten_bounds
from gdbls_jax._core.parameters import flatten_start
from tests.models import may_be_flagged, squared_loss


class Smoother(eqx.Module):
    level: jax.Array
    dropout: eqx.nn.Dropout
    gain: float = 1.0
    width: int = 4
    is_centred: bool = True


def test_a_modules_settings_are_held_and_its_own_floats_are_not():
    layout = flatten_start({"model": Smoother(jnp.zeros(2), eqx.nn.Dropout(0.1)), "bias": 0})[0]
    assert layout.names() == ["bias", "model.level[0]", "model.level[1]", "model.gain"]
    model = layout.unflatten(np.arange(4.0))["model"]
    assert (model.width, model.is_centred, model.dropout.p) == (4, True, 0.1)

    attention = eqx.nn.MultiheadAttention(2, 4, dropout_p=0.2, key=jax.random.key(0))
    layout, x0 = flatten_start(attention)
    assert layout.size == 4 * 4 * 4
    inputs, key = [jnp.ones((3, 4))] * 3, jax.random.key(1)
    traced = jax.jit(lambda x: layout.unflatten(x)(*inputs, key=key))(x0)
    np.testing.assert_allclose(traced, attention(*inputs, key=key), rtol=1e-6)


def sides(bounds, start):
    box = flatten_bounds(bounds, flatten_start(start)[0])
    return box.lower.tolist(), box.upper.tolist()


def test_scipys_bounds_and_pairs():
    expected = [0, -np.inf, 2], [10, 5, np.inf]
    for start in (np.zeros(3), {"a": 0.0, "b": np.zeros(2)}):
        assert sides([(0, 10), (None, 5), (2, None)], start) == expected
        assert sides(optimize.Bounds(*expected), start) == expected
    assert sides(optimize.Bounds(0, 1), (0.0, 0.0)) == ([0, 0], [1, 1])
    assert sides([(0, 10)], 0.0) == ([0], [10])
    assert sides([(0, 10), (1, 5)], np.zeros(2)) == ([0, 1], [10, 5])
    with pytest.raises(TypeError, match="each of theta0's 4 elements"):
        sides([(0, 1)] * 3, np.zeros(4))


def test_two_pairs_for_two_numbers_stay_lower_and_upper_with_a_warning():
    with pytest.warns(UserWarning, match=r"read as \(lower, upper\).*SciPy's pairs"):
        assert sides([(0, 10), (0, 10)], (0.0, 0.0)) == ([0, 10], [0, 10])
    with warnings.catch_warnings(action="error"):
        assert sides(((0, 1), (5, 6)), (0.0, 0.0)) == ([0, 1], [5, 6])
        assert sides([[0, 0], [5, 6]], np.zeros(2)) == ([0, 0], [5, 6])


def test_labels_in_another_order_than_the_frames_are_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"const": 1.0, "age": rng.normal(size=50)}), rng.normal(size=50)
    with pytest.warns(UserWarning, match=r"\['age', 'const'\].*\['const', 'age'\]"):
        gb.fit(squared_loss, pd.Series(0.0, ["age", "const"]), data)
    with warnings.catch_warnings(action="error"):
        assert gb.fit(squared_loss, pd.Series(0.0, ["const", "age"]), data).success


def mean_loss(theta, z):
    return (theta - z) ** 2


@may_be_flagged
def test_none_is_a_missing_value_and_a_decimal_is_a_number():
    result = gb.fit(mean_loss, 0.0, [1, 2, None, 6])
    assert result.status == gb.Status.NONFINITE and "row 2," in result.message
    prices = [Decimal(text) for text in ("1.10", "2.20", "3.30", "5.40")]
    for data in (prices, pd.Series(prices)):
        assert gb.fit(mean_loss, 0.0, data).theta == pytest.approx(3, abs=0.01)


def test_a_list_of_rows_is_named_as_the_cause():
    rows = list(np.ones((20, 3)))
    with pytest.warns(UserWarning, match="np.stack"), pytest.raises(TypeError, match=r"np\.stack"):
        gb.fit(lambda theta, z: jnp.sum((theta - z) ** 2), np.zeros(3), rows)
    with pytest.raises(ValueError, match="one stacked array for each part"):
        gb.Dataset([(row, 1.0) for row in rows])
    with warnings.catch_warnings(action="error"):
        assert len(gb.Dataset(list(np.ones((3, 20))))) == 20
