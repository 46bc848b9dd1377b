"""Check the user's input and build a Job from it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from gdbls_jax import _checks, _tiling
from gdbls_jax._box import flatten_bounds
from gdbls_jax._count import MAX_BUDGET, Count
from gdbls_jax._covariance import COVARIANCE_LIMIT
from gdbls_jax._dataset import Dataset
from gdbls_jax._job import Job, Settings
from gdbls_jax._loss import make_loss
from gdbls_jax._methods.protocol import Cost, Method, Task
from gdbls_jax._objective import DENSE_LIMIT
from gdbls_jax._parameters import Layout, flatten_start
from gdbls_jax._sources import Drawn, Rows, Source
from gdbls_jax._storage import pin, store
from gdbls_jax._sweep import AXIS
from gdbls_jax._tracing import trace


def prepare(
    f: Callable,
    theta0: Any,
    source: Any,
    budget: float,
    key: Any,
    method: Method,
    cost: Cost,
    args: tuple,
    bounds: Any,
    covariance: bool,
    mesh: Mesh | None,
    cache_bytes: int,
) -> Job:
    _checks.instance("method", method, Method, "a method such as gb.GDBLS()")
    _checks.instance("cost", cost, Cost, "a gb.Cost(...)")
    budget, key, mesh = _check_budget(budget), _check_key(key), flat_mesh(mesh)
    layout, x0 = flatten_start(theta0)
    d = layout.size
    if _checks.flag("covariance", covariance) and d > COVARIANCE_LIMIT:
        raise ValueError(
            f"covariance=True needs a d-by-d matrix and is limited to d = {COVARIANCE_LIMIT:,}; "
            f"theta0 has {d:,} elements. Pass covariance=False."
        )
    box = flatten_bounds(bounds, layout)
    samples = _make_source(source, key, budget, layout)
    loss, eps = make_loss(f, layout, samples.sample_shapes(), args)
    plan, revisited = method._plan(Task(budget, cost, d, samples.rows))
    is_eager = _checks.is_eager((loss, samples, key, x0, box))
    if not is_eager:
        pin(samples)
    cache_bytes = _checks.whole("cache_bytes", cache_bytes, least=0)
    settings = Settings(
        layout=layout,
        tiling=_tiling.choose(samples, layout, budget, revisited, cache_bytes, mesh, is_eager),
        eps=eps,
        mesh=mesh,
        on_cpu=_tiling.is_cpu(mesh),
        # The check's Hessians are not charged, so they must not dwarf the run.
        dense_audit=d <= 64 or (d <= DENSE_LIMIT and budget >= 40 * d**2),
        covariance=bool(covariance),
        heavy_tails=getattr(method, "alpha", 1) < 1,
        moment_price=cost.grad + d * cost.hvp if covariance else 0,
    )
    return Job(loss, samples, key, x0, box, plan, Count.of(budget), settings)


def _check_budget(budget: Any) -> int:
    number = _checks.in_interval("budget", budget, 1, math.inf, "[)")
    if number > MAX_BUDGET:
        raise ValueError(f"budget must be at most 2**53, to be counted exactly; got {budget!r}.")
    return math.floor(number)


def _check_key(key: Any) -> Array:
    if isinstance(key, int) and not isinstance(key, bool):
        limit = 63 if jax.dtypes.canonicalize_dtype(int) == np.int64 else 32
        if not -(2 ** (limit - 1)) <= key < 2**limit:
            raise ValueError(f"key={key} does not fit {limit} bits; JAX would drop the rest.")
        return jax.random.key(key)
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", np.dtype(object))
    if shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key(key)
    if shape in ((2,), (4,)) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(
        f"key must be one JAX key or an integer seed, got {key!r}. For many keys, use "
        "gb.replicate or jax.vmap."
    )


def flat_mesh(mesh: Any) -> Mesh | None:
    if mesh is None:
        return None
    _checks.instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def _make_source(source: Any, key: Array, budget: int, layout: Layout) -> Source:
    if not callable(source):
        dataset = source if isinstance(source, Dataset) else Dataset(source)
        return Rows(jax.tree.map(store, dataset.data), len(dataset), dataset.shuffle)
    drawn = _trace_sampler(source, key, _tiling.block_size(budget, layout))
    block = _tiling.block_size(budget, layout, drawn)
    return drawn if block == drawn.block else _trace_sampler(source, key, block)


def _trace_sampler(sampler: Callable, key: Array, n: int) -> Drawn:
    def draw(key: Array) -> Any:
        samples = sampler(key, n)
        leaves = jax.tree.leaves_with_path(samples)
        if not leaves:
            raise ValueError(f"sampler(key, {n}) returned no arrays; got {samples!r}.")
        for path, leaf in leaves:
            if np.shape(leaf)[:1] != (n,):
                place = f" at {jax.tree_util.keystr(path)}" if path else ""
                raise ValueError(
                    f"sampler(key, {n}) returned a leaf of shape {np.shape(leaf)}{place}; every "
                    "leaf needs a leading axis of length n. To draw one sample per key, wrap "
                    "the function in jax.vmap."
                )
            if isinstance(leaf, np.ndarray) and (leaf != leaf[0]).any():
                raise ValueError(
                    f"sampler(key, {n}) returned a NumPy array, which would be the same in every "
                    "block. Draw with jax.random and the key, or pass the samples as a Dataset."
                )
        return jax.tree.map(jnp.asarray, samples)

    traced = trace(sampler, draw, (jax.ShapeDtypeStruct((), key.dtype),), n)
    jaxpr = traced.program.jaxpr
    uses_key = any(variable is jaxpr.invars[-1] for eqn in jaxpr.eqns for variable in eqn.invars)
    if not uses_key and any(np.size(constant) >= n for constant in traced.constants):
        message = "sampler ignores its key, so every block of samples is the same."
        warnings.warn(f"{message} Draw with jax.random, or pass a Dataset.", stacklevel=5)
    return Drawn(traced, n)
