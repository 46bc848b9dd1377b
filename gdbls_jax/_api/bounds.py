"""Turn `bounds=` into a `FeasibleSet`: from a pair (lower, upper), or from either of SciPy's forms.

SciPy takes a `Bounds`, or one pair (low, high) for each coordinate. With two coordinates those
pairs could also be (lower, upper), and that reading comes first.
"""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import is_traced


def flatten_bounds(bounds: Any, layout: Layout) -> FeasibleSet:
    if bounds is None:
        return FeasibleSet(None, None)
    lower, upper = _sides(bounds, layout)
    if not is_traced((lower, upper)):
        valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not valid.all():
            index = np.argmin(valid)
            raise ValueError(
                f"bounds leave no value for {layout.names()[index]}: lower is {lower[index]} "
                f"and upper is {upper[index]}. They need lower <= upper, and no NaN."
            )
    return FeasibleSet(lower, upper)


def _sides(bounds: Any, layout: Layout) -> tuple[Array, Array]:
    vector = Layout.of_vector(layout.size, layout.dtype)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _flatten(bounds.lb, bounds.ub, vector)
    pairs = _scipy_pairs(bounds, layout.size)
    if pairs is not None and layout.size != 2:
        return _flatten(*pairs, vector)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), a scipy.optimize.Bounds, or one pair (low, "
            f"high) for each of theta0's {layout.size} elements; got {bounds!r}."
        )
    try:
        lower, upper = _flatten(bounds[0], bounds[1], layout)
    except ValueError:
        if pairs is None:
            raise
        return _flatten(*pairs, vector)
    if pairs is None or not (pairs[0] < pairs[1]).all():
        return lower, upper
    # SciPy's users write a list, and equal pairs would fix a coordinate by accident. Without one of
    # these signs, ordinary calls would get the warning too.
    if isinstance(bounds, list) or (lower == upper).any():
        warnings.warn(
            f"bounds={bounds!r} is read as (lower, upper), so lower is {lower} and upper is "
            f"{upper}. If it means SciPy's pairs, with lower {pairs[0]} and upper {pairs[1]}, "
            "pass a scipy.optimize.Bounds, which has only one reading.",
            stacklevel=6,
        )
    return lower, upper


def _scipy_pairs(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The lows and the highs, if `bounds` has a pair of numbers or Nones for each coordinate."""

    def has_length(items: Any, length: int) -> bool:
        is_array = isinstance(items, np.ndarray) and items.ndim > 0
        return (is_array or isinstance(items, tuple | list)) and len(items) == length

    if not (has_length(bounds, size) and all(has_length(pair, 2) for pair in bounds)):
        return None
    if not all(end is None or isinstance(end, numbers.Real) for pair in bounds for end in pair):
        return None
    lows = [-np.inf if low is None else low for low, _ in bounds]
    highs = [np.inf if high is None else high for _, high in bounds]
    return np.array(lows, float), np.array(highs, float)


def _flatten(lower: Any, upper: Any, layout: Layout) -> tuple[Array, Array]:
    def flat(side: Any, missing: float, name: str) -> Array:
        side = jax.tree.map(
            lambda b: missing if b is None else b, side, is_leaf=lambda b: b is None
        )
        return layout.broadcast(side, f"bounds: the {name} bound")

    return flat(lower, -np.inf, "lower"), flat(upper, np.inf, "upper")
