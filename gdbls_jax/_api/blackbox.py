"""`blackbox`: a plain Python simulator as a loss, by one callback for each batch of samples.

A compiled loop pads a batch with copies of its samples. Equal inputs are simulated only once, so
the simulator runs no more often than the budget is charged.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import numbers
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.arrays import is_key

_lock = threading.RLock()  # A simulator may have state of its own, so no two calls overlap.
# XLA passes on only the text of an error. That text holds a tag, by which the error is found here.
_raised: dict[str, BaseException] = {}
_tags = itertools.count()


def blackbox(simulate: Callable[..., Any]) -> Callable[..., Array]:
    """A loss from a simulator in plain Python, for `DerivativeFree` and `evaluate`.

    The source of its samples is `jax.random.split`. The method compares values of theta on the same
    random numbers, so draw all of them from `rng`, and where you can in an order that does not
    depend on theta.

    Args:
        simulate: `simulate(theta, rng, *args)` returns a number. Theta is in its own pytree, with
            NumPy's float64 for its numbers. `rng` is a new `numpy.random.Generator` that depends on
            the sample alone. Calls never overlap, and an exception reaches the caller.

    Returns:
        The loss `f(theta, key, *args)`.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> def lost_revenue(price, rng):
        ...     return -price if rng.exponential(20) > price else 0
        >>> f, method = gb.blackbox(lost_revenue), gb.DerivativeFree()
        >>> result = gb.minimize(f, 5.0, jax.random.split, budget=1e5, method=method)
        >>> print(result.success, abs(result.theta - 20) < 2)
        True True
    """
    if not callable(simulate):
        raise TypeError(f"simulate must be a function simulate(theta, rng), got {simulate!r}.")

    def loss(theta: Any, key: Array, *args: Any) -> Array:
        is_raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
        if not (is_raw or (hasattr(key, "dtype") and is_key(key) and key.ndim == 0)):
            raise TypeError(
                "The samples of a blackbox are keys, so pass jax.random.split as the source; got a "
                f"sample of shape {jax.tree.map(np.shape, key)}."
            )
        leaves, structure = jax.tree.flatten((theta, args))
        is_array = [
            isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves
        ]
        arrays = [jnp.asarray(leaf) for leaf in itertools.compress(leaves, is_array)]
        dtype = np.dtype(jnp.result_type(np.float32, *arrays))
        forms = tuple(
            jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) if flag else leaf
            for leaf, flag in zip(leaves, is_array, strict=True)
        )
        # A callback may run where x64 is off, so numbers go both ways as their bytes.
        call, output = _Batch(simulate, structure, forms, dtype), np.zeros(dtype.itemsize, np.uint8)
        words = key if is_raw else jax.random.key_data(key)
        inputs = jnp.concatenate([_bytes(array) for array in arrays])
        # Bytes have a derivative of zero. With a float among its inputs, JAX refuses to take one.
        guard = sum(jnp.sum(array, dtype=np.float32) for array in arrays)
        found = jax.pure_callback(call, output, inputs, words, guard, vmap_method="expand_dims")
        return lax.bitcast_convert_type(found, dtype)

    return loss


def _bytes(array: Array) -> Array:
    array = array.astype(np.uint8) if array.dtype == bool else array
    return lax.bitcast_convert_type(array, np.uint8).ravel()


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The callback. Equal ones compare as equal, so that they share a compiled program."""

    simulate: Callable
    structure: Any
    forms: tuple  # For each leaf of theta and `args`: its shape and type, or else the leaf itself.
    dtype: np.dtype

    def __call__(self, inputs: Any, words: Any, _: Any) -> np.ndarray:
        inputs, words = np.asarray(inputs), np.asarray(words)
        points, seeds = (a.reshape(-1, a.shape[-1]) for a in (inputs, words))
        places = (
            np.arange(len(a)).reshape(b.shape[:-1]) for a, b in ((points, inputs), (seeds, words))
        )
        point_of, seed_of = np.broadcast_arrays(*places)
        points, seeds = list(map(bytes, points)), list(map(bytes, seeds))
        pairs = [(points[i], seeds[k]) for i, k in zip(point_of.flat, seed_of.flat, strict=True)]
        try:
            with _lock:
                leaves = {point: self._leaves(point) for point in points}
                found = {pair: self._run(leaves[pair[0]], pair[1]) for pair in dict.fromkeys(pairs)}
        except BaseException as error:
            tag = f"blackbox error {next(_tags)}:"
            _raised[tag] = error
            raise RuntimeError(f"{tag}\n{traceback.format_exc()}") from None
        with np.errstate(over="ignore"):
            values = np.array([found[pair] for pair in pairs], self.dtype)
        return values.view(np.uint8).reshape(*point_of.shape, -1)

    def _leaves(self, point: bytes) -> list[Any]:
        leaves, start = [], 0
        for form in self.forms:
            if isinstance(form, jax.ShapeDtypeStruct):
                array = np.frombuffer(point, form.dtype, form.size, start).reshape(form.shape)
                start += array.nbytes
                form = (array.astype(float) if array.dtype.kind == "f" else array)[()]
            leaves.append(form)
        return leaves

    def _run(self, leaves: list[Any], seed: bytes) -> float:
        own = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        theta, args = self.structure.unflatten(own)  # The simulator may change its arrays in place.
        value = self.simulate(theta, np.random.default_rng(int.from_bytes(seed)), *args)
        if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
            raise TypeError(f"simulate must return one number, got {value!r}.")
        return float(value)


@contextlib.contextmanager
def own_errors() -> Iterator[None]:
    """Raise a simulator's own exception, with its traceback, in the place of XLA's report of it."""
    found = None
    try:
        yield
    except (RuntimeError, ValueError) as report:
        found = next((_raised.pop(tag) for tag in list(_raised) if tag in str(report)), None)
        if found is None:
            raise
    if found is not None:
        raise found
