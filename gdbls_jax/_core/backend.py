"""`xp`: array operations that JAX traces into a compiled loop, or that NumPy runs at once.

A method or a check is thousands of small operations, which take seconds to compile and milliseconds
to run. So each is written once, in `xp`, and inside `on_host()` the same code runs in NumPy. Such
code must not write `a += b`, which NumPy would do in place.

The functions at the end are the branches with which that code updates its state. An accelerator
waits for the host at every branch, so inside `on_accelerator()` they are fewer.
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
import scipy.linalg
from jax import lax

from gdbls_jax._core.validation import is_traced

_SHARED = """abs append arange argmax argmin argsort array asarray broadcast_to ceil clip
    concatenate cos diag diagonal exp eye finfo floor fmax fmin full full_like inf inner isfinite
    isin isinf isnan linspace log log1p logical_not logical_or max maximum mean min minimum
    nan nan_to_num nanmean ones ones_like outer pad roll sign sort sqrt stack sum tile trace
    where zeros zeros_like"""

_SCALARS = {np.float32, np.float64, np.int32}


def _diag(array: Any) -> Any:
    """`jnp.diag` reads a diagonal by a gather, which takes several kernels. A slice takes none."""
    return (
        jnp.diag(array)
        if array.ndim == 1
        else lax.slice(array.ravel(), [0], [array.size], [len(array) + 1])
    )


def _select(flag: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), first, second)


_TRACED: dict[str, Any] = {name: getattr(jnp, name) for name in _SHARED.split()} | {
    "is_host": False,
    "is_accelerator": False,
    "lanes": (),  # These name the axes of the runs that are in lockstep.
    "diag": _diag,
    "trace": lambda matrix: _diag(matrix).sum(),
    "norm": jnp.linalg.norm,
    "eigh": jnp.linalg.eigh,
    "qr": jnp.linalg.qr,
    "svd": functools.partial(jnp.linalg.svd, full_matrices=False),
    "cholesky": jnp.linalg.cholesky,
    "solve_lower": functools.partial(jax.scipy.linalg.solve_triangular, lower=True),
    "cho_solve": lambda root, sides: jax.scipy.linalg.cho_solve((root, True), sides),
    "set_at": lambda array, index, entry: (
        jnp.asarray(array).at[index].set(entry, wrap_negative_indices=False)
    ),
    "select": _select,  # It chooses between two pytrees, by one flag.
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
        if kind is int is rival:  # Two Python integers must not widen the floats that they meet.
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


def _svd(matrix: Any) -> tuple[Any, Any, Any]:
    """Rows of zeros, which stand for inactive constraints, are left out of the work."""
    is_used = matrix.any(axis=1) & np.isfinite(matrix).all(axis=1)
    part, values, right = np.linalg.svd(matrix[is_used], full_matrices=False)
    left = np.zeros((len(matrix), len(values)), matrix.dtype)
    left[is_used] = part
    return left, values, right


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


def _scan(
    step: Callable, state: Any, rows: tuple, reverse: bool = False, unroll: bool = False
) -> tuple[Any, Any]:
    """Over a tuple of arrays, with one array or None as the output."""
    order, outputs = -1 if reverse else 1, []
    for row in list(zip(*rows, strict=True))[::order]:
        state, output = step(state, row)
        outputs.append(output)
    return state, None if outputs[0] is None else np.array(outputs[::order])


_HOST: dict[str, Any] = {name: getattr(np, name) for name in _SHARED.split()} | {
    "is_host": True,
    "is_accelerator": False,
    "lanes": (),
    "where": _where,
    "stack": _stack,
    "asarray": _asarray,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "nan_to_num": _nan_to_num,
    "nanmean": _nanmean,
    "norm": np.linalg.norm,
    "qr": np.linalg.qr,
    "svd": _svd,
    "eigh": lambda matrix: tuple(_lapack("syevd", (matrix + matrix.T) / 2)),
    "cholesky": lambda matrix: _lapack("potrf", (matrix + matrix.T) / 2)[0],
    "solve_lower": lambda root, sides, trans=0: _lapack("trtrs", root, sides, trans=trans)[0],
    "cho_solve": lambda root, sides: _lapack("potrs", root, sides)[0],
    "set_at": _set_at,
    "select": lambda flag, first, second: first if flag else second,
    "cond": lambda flag, first, second, *operands: (first if flag else second)(*operands),
    "switch": lambda index, branches: branches[min(max(int(index), 0), len(branches) - 1)](),
    "while_loop": _while_loop,
    "fori_loop": _fori_loop,
    "scan": _scan,
    "map": lambda step, rows: jax.tree.map(lambda *parts: np.array(parts), *map(step, rows)),
}


class _Backend(threading.local):
    # Constants are NumPy's either way, so that a branch on one can be decided while tracing.
    True_, False_, int32, float32 = np.True_, np.False_, np.int32, np.float32

    def __init__(self) -> None:
        vars(self).update(_TRACED)


xp: Any = _Backend()


@contextlib.contextmanager
def _using(operations: dict[str, Any]) -> Iterator[None]:
    before = dict(vars(xp))
    vars(xp).update(operations)
    try:
        yield
    finally:
        vars(xp).update(before)


@contextlib.contextmanager
def on_host(is_host: bool = True) -> Iterator[None]:
    """Make `xp` NumPy in this thread; or, with False, JAX again."""
    with _using(_HOST if is_host else _TRACED), np.errstate(all="ignore"):
        yield


def on_accelerator(lanes: tuple[str, ...]) -> contextlib.AbstractContextManager:
    """Trace for an accelerator, inside a `vmap` over each of the named axes."""
    return _using({"is_accelerator": True, "lanes": lanes})


def least_over_lanes(number: Any) -> Any:
    """The same in every lane, so that a branch or a loop on it is not batched."""
    return lax.pmin(jnp.asarray(number), xp.lanes) if xp.lanes else number


def in_any_lane(flag: Any) -> Any:
    return least_over_lanes(jnp.where(flag, jnp.int32(0), 1)) == 0 if xp.lanes else flag


def zeros_like(tree: Any) -> Any:
    return jax.tree.map(xp.zeros_like, tree)


def at_once(function: Callable, *args: Any) -> Any:
    """A little work on JAX arrays, with nothing compiled for it unless they are traced."""
    if is_traced(args):
        return function(*args)
    with on_host():
        return jax.device_put(function(*jax.device_get(args)))


def with_types_of(before: Any, after: Any) -> Any:
    """`after`, with the dtypes of `before`. A state keeps its types from one step to the next."""

    leaves, structure = jax.tree.flatten(after)
    is_changed = False
    for k, (old, new) in enumerate(zip(jax.tree.leaves(before), leaves, strict=True)):
        if new is old:
            continue
        if getattr(new, "dtype", None) is not old.dtype or getattr(new, "weak_type", False):
            leaves[k], is_changed = xp.asarray(new, old.dtype), True
    return jax.tree.unflatten(structure, leaves) if is_changed else after


def first_true(*cases: tuple[Any, Any], otherwise: Any) -> Any:
    """The number that goes with the first condition that holds."""
    chosen = xp.asarray(otherwise, xp.int32)
    for holds, number in reversed(cases):
        # `~` of a Python bool is an integer, which would always be true.
        assert getattr(holds, "dtype", type(holds)) in (bool, np.bool_)
        chosen = xp.where(holds, xp.asarray(number, xp.int32), chosen)
    return chosen


def either(flag: Any, first: Callable, second: Callable, *operands: Any) -> Any:
    """A `cond` that traces only one branch if the flag is known."""
    if isinstance(flag, bool | np.bool_):
        return (first if flag else second)(*operands)
    return xp.cond(flag, first, second, *operands)


def short_cond(flag: Any, first: Callable, second: Callable, *operands: Any) -> Any:
    """A `cond` between branches so short that an accelerator had better compute both."""
    if xp.is_accelerator:
        return xp.select(flag, first(*operands), second(*operands))
    return xp.cond(flag, first, second, *operands)


def by_phase(
    phase: Any, updates: dict[int, Callable[[], Any]], state: Any, is_short: bool = False
) -> Any:
    """The new state that this phase's function gives; `state` itself if it has none."""
    if xp.is_host:
        return updates.get(int(phase), lambda: state)()
    branches = [lambda update=update: with_types_of(state, update()) for update in updates.values()]
    if xp.is_accelerator and is_short:
        after = state
        for key, branch in zip(updates, branches, strict=True):
            after = xp.select(phase == key, branch(), after)
        return after
    index = jnp.int32(0)
    for place, key in enumerate(updates, start=1):
        index = jnp.where(phase == key, place, index)
    return lax.switch(index, [lambda: state, *branches])


def update_if(
    flag: Any, update: Callable, state: Any, is_usual: bool = False, is_short: bool = False
) -> Any:
    """`update(state)` if the flag is true, and else `state`.

    On CPU a `cond` copies the arrays that pass through it, so this is a loop of at most one
    iteration, which does not. XLA moves out of a loop whatever does not depend on its carry, and
    then always does that work; a `cond` inside the loop prevents this. An update that `is_usual`
    needs no such guard, and is made in place.

    On an accelerator it is one `cond`, which lanes in lockstep take together if any needs it.
    An update that `is_short` is always computed there, which is quicker than asking the host.
    """

    def typed(state: Any) -> Any:
        return with_types_of(state, update(state))

    def selected(state: Any) -> Any:
        return xp.select(flag, typed(state), state)

    def guarded(state: Any, flag: Any) -> Any:
        return either(flag, typed, lambda same: same, state)

    if xp.is_host or isinstance(flag, bool | np.bool_):
        return update(state) if flag else state
    if xp.is_accelerator and is_short:
        return selected(state)
    if xp.is_accelerator:
        return lax.cond(in_any_lane(flag), selected if xp.lanes else typed, lambda old: old, state)
    body = (lambda state, _: typed(state)) if is_usual else guarded
    return lax.while_loop(lambda s: s[1], lambda s: (body(*s), ~s[1]), (state, flag))[0]


def update_by_phase(phase: Any, updates: dict[int, Callable], state: Any, usual: int = -1) -> Any:
    """`update_if` for phases that exclude each other. An accelerator then needs only one branch."""
    if xp.is_accelerator and not xp.lanes:
        return by_phase(phase, {k: functools.partial(u, state) for k, u in updates.items()}, state)
    for key, update in updates.items():
        state = update_if(phase == key, update, state, is_usual=key == usual)
    return state
