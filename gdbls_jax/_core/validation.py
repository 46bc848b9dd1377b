"""Validate plain Python options, with errors that name the argument; and detect tracing."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_nothing = jax.jit(lambda: False)


def is_eager(tree: Any) -> bool:
    """Under jit even constant inputs are staged, so the inputs alone do not tell."""
    return not is_traced(tree) and not is_traced(_nothing())


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """JAX's debugging switches are for the caller's code. Ours uses NaN and small transfers,
    and draws the same samples again from the same key."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """For our own arithmetic. The caller's functions are traced beforehand, by their own rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def real(name: str, value: Any) -> float:
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python number, got a traced value. It shapes the compiled "
            "program: close over it, or mark it static in jax.jit."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def in_interval(name: str, value: Any, low: float, high: float, ends: str = "()") -> float:
    """Return `value` if it lies between the limits; `ends` holds the two brackets."""
    number = real(name, value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}.")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    number = real(name, value)
    if not math.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}.")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r}.")
