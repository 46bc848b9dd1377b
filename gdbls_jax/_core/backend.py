"""`xp`: the operations that control is written in. JAX traces them, or NumPy runs them at once.

Methods and checks are thousands of small operations, which take seconds to compile and
milliseconds to run. So the same code runs `on_host`, where it needs no compilation. It must not
write `a += b`, which NumPy would do in place, and sees only the branches that are taken.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import optax
import scipy.linalg
from jax import lax

from gdbls_jax._core.validation import is_traced

_SHARED = """abs arange argmin array asarray ceil clip concatenate cos diag exp eye finfo
    float32 floor fmax fmin full full_like inf inner int32 isfinite isin isinf isnan linspace log
    log1p logical_not logical_or max maximum mean min minimum nan nan_to_num nanmean ones ones_like
    outer pad roll sqrt stack sum tile trace where zeros zeros_like"""

_SCALARS = {np.float32, np.float64, np.int32}

_TRACED: dict[str, Any] = {name: getattr(jnp, name) for name in _SHARED.split()} | {
    "is_host": False,
    "norm": jnp.linalg.norm,
    "eigh": jnp.linalg.eigh,
    "qr": jnp.linalg.qr,
    "cholesky": jnp.linalg.cholesky,
    "solve_lower": functools.partial(jax.scipy.linalg.solve_triangular, lower=True),
    "cho_solve": lambda root, sides: jax.scipy.linalg.cho_solve((root, True), sides),
    "set_at": lambda array, index, entry: (
        jnp.asarray(array).at[index].set(entry, wrap_negative_indices=False)
    ),
    "choose": optax.tree.where,  # between two pytrees, by one flag
    "cond": lax.cond,
    "switch": lax.switch,
    "while_loop": lax.while_loop,
    "fori_loop": lax.fori_loop,
    "scan": lax.scan,
    "map": lax.map,
}


def _where(flag: Any, first: Any, second: Any) -> Any:
    """Most choices are between two scalars, and `np.where` takes ten times as long over them."""
    if type(flag) is np.bool_:
        chosen, other = (first, second) if flag else (second, first)
        kind, rival = type(chosen), type(other)
        if kind is np.bool_ is rival:
            return chosen
        if kind is int is rival:  # two Python integers must not widen the floats that they meet
            return np.int16(chosen)
        if kind in _SCALARS and (rival is kind or rival is int):
            return chosen
        if rival in _SCALARS and kind is int:
            return rival(chosen)
    return np.where(flag, first, second)[()]


def _asarray(value: Any, dtype: Any = None) -> Any:
    """NumPy's scalars are ten times as quick as its arrays without axes."""
    return np.asarray(value, dtype)[()]


def _stack(parts: Sequence[Any], axis: int = 0) -> Any:
    return np.array(parts) if axis == 0 or not np.ndim(parts[0]) else np.stack(parts, axis)


def _nan_to_num(x: Any, nan: float = 0, posinf: Any = None, neginf: Any = None) -> Any:
    return x if np.isfinite(x).all() else np.nan_to_num(x, nan=nan, posinf=posinf, neginf=neginf)


def _nanmean(x: Any) -> Any:
    known = x[~np.isnan(x)]
    return known.sum() / known.size


def _lapack(name: str, *arrays: Any, **options: Any) -> list[Any]:
    """The routines that XLA calls. As there, a failure gives NaN."""
    *results, failure = scipy.linalg.get_lapack_funcs(name, arrays)(*arrays, lower=True, **options)
    return [np.full_like(result, np.nan) if failure else result for result in results]


def _set_at(array: Any, index: Any, entry: Any) -> Any:
    changed = np.array(array)
    changed[index] = entry
    return changed


def _while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
    while goes_on(state):
        state = step(state)
    return state


def _fori_loop(first: Any, stop: Any, step: Callable, state: Any) -> Any:
    for index in np.arange(first, stop, dtype=np.int32):
        state = step(index, state)
    return state


def _scan(step: Callable, state: Any, rows: tuple, reverse: bool = False) -> tuple[Any, Any]:
    """Over a tuple of arrays, with one array or None as the output."""
    order, outputs = -1 if reverse else 1, []
    for row in list(zip(*rows, strict=True))[::order]:
        state, output = step(state, row)
        outputs.append(output)
    return state, None if outputs[0] is None else np.array(outputs[::order])


_HOST: dict[str, Any] = {name: getattr(np, name) for name in _SHARED.split()} | {
    "is_host": True,
    "where": _where,
    "stack": _stack,
    "asarray": _asarray,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "nan_to_num": _nan_to_num,
    "nanmean": _nanmean,
    "norm": np.linalg.norm,
    "qr": np.linalg.qr,
    "eigh": lambda matrix: tuple(_lapack("syevd", (matrix + matrix.T) / 2)),
    "cholesky": lambda matrix: _lapack("potrf", (matrix + matrix.T) / 2)[0],
    "solve_lower": lambda root, sides, trans=0: _lapack("trtrs", root, sides, trans=trans)[0],
    "cho_solve": lambda root, sides: _lapack("potrs", root, sides)[0],
    "set_at": _set_at,
    "choose": lambda flag, first, second: first if flag else second,
    "cond": lambda flag, first, second, *operands: (first if flag else second)(*operands),
    "switch": lambda index, branches: branches[min(max(int(index), 0), len(branches) - 1)](),
    "while_loop": _while_loop,
    "fori_loop": _fori_loop,
    "scan": _scan,
    "map": lambda step, rows: jax.tree.map(lambda *parts: np.array(parts), *map(step, rows)),
}


class _Backend(threading.local):
    def __init__(self) -> None:
        vars(self).update(_TRACED)


xp: Any = _Backend()


@contextlib.contextmanager
def on_host(is_host: bool = True) -> Iterator[None]:
    """For this thread."""
    before = _HOST if xp.is_host else _TRACED
    vars(xp).update(_HOST if is_host else _TRACED)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        vars(xp).update(before)


def zeros_like(tree: Any) -> Any:
    return jax.tree.map(xp.zeros_like, tree)


def on_device(tree: Any) -> Any:
    """What the host has computed. Arrays that span processes could not be put anywhere."""
    is_there = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return tree if is_there else jax.device_put(tree)


def at_once(function: Callable, *args: Any) -> Any:
    """A little work on JAX arrays, with nothing compiled for it unless they are traced."""
    if is_traced(args):
        return function(*args)
    with on_host():
        return jax.device_put(function(*jax.device_get(args)))
