"""Check the user's input and build a Job from it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from gdbls_jax._api.bounds import flatten_bounds
from gdbls_jax._api.constraints import require_unmoved, with_constraints
from gdbls_jax._api.errors import require_suitable_rows
from gdbls_jax._api.sources import (
    as_source,
    check_order_of_labels,
    explaining_data,
    make_source,
    shard_if_split,
)
from gdbls_jax._core import validation
from gdbls_jax._core.count import MAX_BUDGET, Count
from gdbls_jax._core.linalg import COVARIANCE_LIMIT, SMALL_MATRIX
from gdbls_jax._core.parameters import Layout, flatten_start
from gdbls_jax._job import Job, Settings
from gdbls_jax._methods.derivative_free.method import DerivativeFree
from gdbls_jax._methods.protocol import Cost, Method, Plan, SampleUse, Task
from gdbls_jax._methods.quasi_newton.method import QuasiNewton
from gdbls_jax._methods.stochastic_gradient import Optax, Steps
from gdbls_jax._methods.streaming.method import Streaming
from gdbls_jax._objective.accelerator import measure_workload
from gdbls_jax._objective.loss import Loss, checked, make_loss
from gdbls_jax._restated import lasso, per_row, whole_data
from gdbls_jax._restated.problem import Problem
from gdbls_jax._restated.sandwich import Sandwich
from gdbls_jax._results.result import Result
from gdbls_jax._run.precision import nominal_budget
from gdbls_jax._samples import tiling
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sobol import MOST_POINTS, SEQUENCES, Sobol
from gdbls_jax._samples.sources import Rows, Source
from gdbls_jax._samples.storage import pin

CACHE_BYTES = 2**30
_COSTLY = 2**13  # With so many operations in `f`, even a short chunk outweighs its overhead.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of a public solver, unchecked. A new option becomes a field here."""

    f: Callable
    theta0: Any
    source: Any
    budget: float
    key: Any
    method: Method
    cost: Cost = Cost()
    args: tuple
    bounds: Any
    covariance: bool
    mesh: Mesh | None
    cache_bytes: int = CACHE_BYTES
    precision: Any = None
    l1: Any = None
    frequencies: Any = None
    clusters: Any = None
    constraints: Any = None
    outer: Any = None
    checked: Callable[[Callable], Callable] = checked  # It wraps f, to test what that returns.
    sandwich: Sandwich = dataclasses.field(default_factory=Sandwich)
    keeps_bread: bool = False
    spreads_runs: bool = False  # The mesh then splits the runs, unless it splits the rows.

    @staticmethod
    def of(arguments: dict[str, Any], **changes: Any) -> Request:
        """From a solver's `locals()`, so that it need not list its options a second time."""
        names = {field.name for field in dataclasses.fields(Request)}
        return Request(**{name: arguments[name] for name in names & arguments.keys()} | changes)


def prepare(request: Request) -> tuple[Job, SampleUse, Callable[[Result], Result]]:
    """The job, how it will use the samples, and what turns its result into the caller's."""
    request, problem = stated(request)
    return *job_for(request, problem), problem.present


def stated(request: Request) -> tuple[Request, Problem]:
    """The checked request, and the problem after the options that restate it."""
    request, named, given_start = _checked(request)
    source, box = request.source, flatten_bounds(request.bounds, named)
    box, x0 = with_constraints(request.constraints, box, given_start, named)
    layout = dataclasses.replace(named, labels=())  # New names must compile nothing.
    f, samples = make_source(request.f, source, request.key, _nominal(request), layout)
    per_rows = {"frequencies": request.frequencies, "clusters": request.clusters}
    if isinstance(samples, Rows) and not (request.spreads_runs and validation.is_traced(samples)):
        samples = shard_if_split(samples, request.mesh, per_rows)
    present = functools.partial(dataclasses.replace, _layout=named)
    problem = Problem(f, request.args, layout, x0, box, samples, request.precision, present)
    require_suitable_rows(request.sandwich, source, samples, request.mesh)
    if not request.sandwich.per_row:
        problem = whole_data.with_groups(problem)
        each = round(samples.rows / problem.samples.rows)  # type: ignore[operator]
        prices = (each * price for price in dataclasses.astuple(request.cost))
        request = dataclasses.replace(request, cost=Cost(*prices))
    if request.l1 is not None:
        problem = lasso.with_penalty(problem, request.l1, named)
    return request, problem


def _nominal(request: Request) -> int:
    """The budget that sizes the run."""
    if request.precision is None:
        return int(request.budget)
    return nominal_budget(request.precision.size, request.cost)


def with_units(request: Request, problem: Problem) -> Problem:
    """It comes last, since frequencies weight whatever the other options have made of f."""
    if request.frequencies is None and request.clusters is None:
        return problem
    return per_row.with_units(problem, request.source, request.frequencies, request.clusters)


def job_for(request: Request, problem: Problem) -> tuple[Job, SampleUse]:
    f, args, layout, x0, box, samples, precision, _, units, least = with_units(request, problem)
    source, key, cap = request.source, request.key, int(request.budget)
    with explaining_data(source):
        loss, eps = make_loss(f, layout, samples.sample_shapes(), args)
    sequences = SEQUENCES if isinstance(source, Sobol) else None
    known = layout, samples.rows, cap, box.has_constraints, sequences, least
    task = Task(_nominal(request), request.cost, *known)
    plan, use = request.method._plan(task)
    if plan.takes_gradients and loss.lacks_gradient():
        raise ValueError(
            f"{type(request.method).__name__} needs the gradient of f, but theta goes into a "
            "blackbox or another callback, which has none. Use gb.minimize with "
            "method=gb.DerivativeFree()."
        )
    if isinstance(plan, Steps) and box.has_constraints:
        require_unmoved(plan.optimizer.frozen, x0, *flatten_start(request.theta0))
    is_eager = validation.is_eager((loss, samples, key, x0, box, plan, precision, units))
    if isinstance(samples, Rows) and not is_eager:
        pin(samples := samples.stored())
    settings = _settings(request, task, plan, use, loss, eps, samples, is_eager)
    job = Job(loss, samples, key, x0, box, plan, Count.of(cap), precision, units, settings)
    return job.with_key(key), use


def _checked(request: Request) -> tuple[Request, Layout, Array]:
    """The request with its options checked and converted; theta's layout; and theta0, flattened."""
    method, cost, source = request.method, request.cost, request.source
    validation.instance("method", method, Method, "a method such as gb.GDBLS()")
    validation.instance("cost", cost, Cost, "a gb.Cost(...)")
    example = "a tuple; write args=(value,) for a single one"
    validation.instance("args", request.args, tuple, example)
    budget, key = _check_budget(request.budget), check_key(request.key)
    if request.mesh is not None:
        validation.instance("mesh", request.mesh, Mesh, "a jax.sharding.Mesh")
    layout, x0 = flatten_start(request.theta0)
    precision = _check_precision(request.precision, layout, method)
    covariance = validation.flag("covariance", request.covariance) or precision is not None
    if covariance and layout.size > COVARIANCE_LIMIT:
        option, remedy = ("covariance=True", "Pass covariance=False")
        if precision is not None:
            option, remedy = "precision", "Use a budget alone"
        raise ValueError(
            f"{option} needs a d-by-d matrix and is limited to d = {COVARIANCE_LIMIT:,}; "
            f"theta0 has {layout.size:,} elements. {remedy}."
        )
    f = request.f
    if not request.sandwich.per_row:
        f = whole_data.of_groups(f, returns_vector=request.outer is None)
    f = request.checked(f)
    if request.l1 is not None:
        if request.constraints is not None:
            raise ValueError(
                "l1 cannot be combined with constraints. If the signs of theta are known, hold "
                "them by bounds, and add the penalty to f, where it is then linear."
            )
        require_own_method(method, "l1", "needs a smooth loss")
    source = as_source(source)
    if isinstance(source, Sobol) and budget // cost.grad > MOST_POINTS:
        raise ValueError(
            f"budget={budget:,} could use more than the limit of {MOST_POINTS:,} Sobol points. "
            "Lower it, or use a sampler."
        )
    check_order_of_labels(source, layout)
    options = {"budget": budget, "key": key, "precision": precision, "covariance": covariance}
    options["cache_bytes"] = validation.whole("cache_bytes", request.cache_bytes, least=0)
    return dataclasses.replace(request, f=f, source=source, **options), layout, x0  # type: ignore[arg-type]


def _settings(
    request: Request,
    task: Task,
    plan: Plan,
    use: SampleUse,
    loss: Loss,
    eps: float,
    samples: Source,
    is_eager: bool,
) -> Settings:
    """Where the job runs, and in what chunks."""
    mesh = None if request.spreads_runs else request.mesh
    mesh = samples.mesh if isinstance(samples, Shards) else mesh
    layout, budget, cache_bytes = task.layout, task.budget, request.cache_bytes
    on_cpu = tiling.is_cpu(mesh, (request.theta0, loss, samples, request.key))
    uses, workload = (use.revisited, use.has_tiny_queries, loss.operations > _COSTLY), None
    tiles = tiling.choose(samples, layout, budget, *uses, cache_bytes, mesh, on_cpu, is_eager)
    if plan.takes_gradients and tiles.on_accelerator:
        workload = measure_workload(loss, samples, layout, tiles, budget, uses[0], cache_bytes)
        tiles = dataclasses.replace(tiles, slots=1)
    parameters = layout.size // (1 if request.l1 is None else 2)
    return Settings(
        layout=layout,
        tiling=tiles,
        workload=workload,
        eps=eps,
        mesh=mesh,
        on_cpu=on_cpu,
        is_small=parameters <= SMALL_MATRIX or task.has_constraints,
        covariance=bool(request.covariance),
        keeps_bread=request.keeps_bread or not request.sandwich.is_usual,
        heavy_tails=getattr(request.method, "alpha", 1) < 1,
        cost=task.cost,
    )


def _check_budget(budget: Any) -> int:
    number = validation.in_interval("budget", budget, 1, math.inf, "[)")
    if number > MAX_BUDGET:
        raise ValueError(f"budget must be at most 2**53, to be counted exactly; got {budget!r}.")
    return math.floor(number)


def require_own_method(method: Method, option: str, reason: str) -> None:
    if not isinstance(method, QuasiNewton | Streaming):
        reasons = {Optax: "takes only its optimiser's steps", DerivativeFree: "has no gradients"}
        reason = reasons.get(type(method), f"follows the paper, which {reason}")
        raise ValueError(
            f"{option} needs method=gb.Streaming() or gb.QuasiNewton(). "
            f"{type(method).__name__} {reason}."
        )


def _check_precision(precision: Any, layout: Layout, method: Method) -> Array | None:
    if precision is None:
        return None
    require_own_method(method, "precision", "has a schedule that is a function of the budget")
    flat = layout.broadcast(precision, "precision")
    layout.require(flat, flat > 0, "precision must be positive")
    return flat


def check_key(key: Any) -> Array:
    if isinstance(key, np.ndarray | np.generic) and key.shape == () and key.dtype.kind in "iu":
        key = int(key)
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
