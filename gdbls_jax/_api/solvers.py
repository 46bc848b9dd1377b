"""The public solvers: check the input, run, and warn."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from gdbls_jax._api.entry import public_call
from gdbls_jax._api.errors import check_sandwich
from gdbls_jax._api.prepare import CACHE_BYTES, Request, prepare
from gdbls_jax._api.programmes import is_programme, prepare_programme
from gdbls_jax._core import validation
from gdbls_jax._core.count import MAX_BUDGET
from gdbls_jax._core.linalg import COVARIANCE_LIMIT
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._core.status import ConvergenceWarning, Status
from gdbls_jax._methods.paper.options import GDBLS
from gdbls_jax._methods.protocol import Cost, Method
from gdbls_jax._methods.quasi_newton.method import QuasiNewton
from gdbls_jax._restated.means import run as rounds
from gdbls_jax._results.result import Result
from gdbls_jax._run.progress import watching
from gdbls_jax._run.replicate import run_many
from gdbls_jax._run.runner import run_once
from gdbls_jax._run.traced import solve
from gdbls_jax._samples.sobol import Sobol
from gdbls_jax._samples.tiling import on_planned_device


def minimize(
    f: Callable[..., Any],
    theta0: Any,
    source: Any,
    *,
    budget: float,
    key: Any = 0,
    method: Method = GDBLS(),
    cost: Cost = Cost(),
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    covariance: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    cache_bytes: int = CACHE_BYTES,
    precision: Any = None,
    l1: Any = None,
    constraints: Any = None,
    outer: Callable[[Any], Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Minimise F(theta) = E[f(theta, Z)] within a budget.

    Args:
        f: `f(theta, z, *args)`, the loss of one sample: any pytrees in, a scalar out.
        theta0: The start, a pytree. Its widest float type is the working precision. A pandas
            Series names its coordinates. Leaves that are not numbers are held fixed.
        source: `sampler(key, n)`, which draws n i.i.d. samples with a leading axis of n on every
            leaf; `Sobol` points; a `Dataset`; or arrays, which mean `Dataset(arrays)`.
        budget: The most evaluations of single samples, at the prices in `cost`: the paper's B. A
            Python number, at most 2**53.
        key: A JAX key of either style, or an integer seed.
        method: `GDBLS`, `SAA`, `FixedSplit`, `QuasiNewton`, `Streaming`, `Optax` or
            `DerivativeFree`.
        cost: The price of a value, a gradient and a Hessian-vector product, per sample.
        args: Further arguments of `f`. New arrays and floats here compile nothing.
        bounds: `(lower, upper)`, each a scalar, None or a pytree like theta. SciPy's `Bounds` and
            its list of pairs also work, on theta flattened.
        covariance: Also compute the sandwich covariance, outside the budget.
        progress: Show a bar, and let Ctrl-C return the estimate so far. Not under `jit` or `vmap`.
        mesh: Spread the samples over these devices. Data that is sharded by row stays so.
        cache_bytes: The most memory, per process, for samples kept between evaluations: by
            default 1 GiB. Those past it are drawn again; no result depends on it.
        precision: The standard error wanted: a number, or a pytree like theta. The run ends once
            every `stderr` is within it, and `budget` is only a cap. For `Streaming` and
            `QuasiNewton`; it implies `covariance=True`.
        l1: Adds sum(l1 * abs(theta)) to the mean loss, with exact zeros: a number, or a pytree
            like theta, with 0 for an intercept. For `Streaming` and `QuasiNewton`.
        constraints: One constraint or a list of them: SciPy's `LinearConstraint`, on theta
            flattened in the order of its leaves; its `NonlinearConstraint`, whose `fun` is written
            in JAX and takes that vector; or an `Expectation`. They combine with `bounds`. The last
            two are for `Streaming` and `QuasiNewton`.
        outer: The objective is then `outer(m)`, where m is the mean of `f`, which may return any
            pytree of arrays. For `Streaming` and `QuasiNewton`.
        callback: Called with the `Result` so far, unchecked: after every stage, and about once a
            second in a long one. If it raises `StopIteration`, the run ends as `INTERRUPTED`, as
            it does on Ctrl-C. It changes no step. Not under `jit` or `vmap`.

    Returns:
        The estimate, its status and its history. If `success` is false, a call outside `jit` and
            `vmap` also emits a `ConvergenceWarning`.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> sampler = lambda key, n: 3 + jax.random.normal(key, (n,))
        >>> result = gb.minimize(lambda theta, z: (theta - z) ** 2, 0.0, sampler, budget=1e6)
        >>> print(result.success, round(float(result.theta), 1))
        True 3.0
    """
    with public_call():
        return _warn(_solve_one(Request.of(locals()), progress, callback))


def replicate(
    f: Callable[..., Any],
    theta0: Any,
    source: Any,
    *,
    replications: int,
    budget: float,
    key: Any = 0,
    method: Method = GDBLS(),
    cost: Cost = Cost(),
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    covariance: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    cache_bytes: int = CACHE_BYTES,
    precision: Any = None,
    l1: Any = None,
    constraints: Any = None,
    outer: Callable[[Any], Any] | None = None,
) -> Result:
    """Independent runs of `minimize`, on every core or device.

    The arguments that are not listed are `minimize`'s.

    Args:
        replications: The number of runs.
        key: Run i uses `jax.random.split(key, replications)[i]`.
        mesh: Spread the runs over these devices. With sharded data, each run uses them all.
        cache_bytes: The runs under way share it.

    Returns:
        One `Result`, whose arrays have a leading axis with an entry for each run.

    Examples:
        >>> import gdbls_jax as gb
        >>> runs = gb.replicate(*gb.problems.poisson()[:3], replications=4, budget=1e6)
        >>> print(runs.theta.shape, runs.success.all())
        (4,) True
    """
    count = validation.whole("replications", replications)
    progress = validation.flag("progress", progress)
    with public_call():
        request = Request.of(locals(), spreads_runs=True)
        if is_programme(request):
            programme, _, present = prepare_programme(request)
            return _warn(present(rounds.run_many(programme, count, progress)))
        job, _, present = prepare(request)
        with on_planned_device(job.settings.on_cpu):
            return _warn(present(run_many(job, count, mesh, progress, cache_bytes)))


def fit(
    f: Callable[..., Any],
    theta0: Any,
    data: Any,
    *,
    budget: float | None = None,
    covariance: bool | Literal["hessian"] | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    l1: Any = None,
    frequencies: Any = None,
    clusters: Any = None,
    lags: int | None = None,
    per_row: bool = True,
    constraints: Any = None,
    outer: Callable[[Any], Any] | None = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """The minimiser of the mean loss over all rows, to 0.01 standard errors, by `QuasiNewton`.

    Args:
        f: `f(theta, row, *args)`, the loss of one row.
        theta0: The start, a pytree.
        data: Arrays, frames, series, SciPy sparse matrices or a pytree of them, with one row per
            sample; or a `Dataset`.
        budget: A cap on the work. By default there is none.
        covariance: True gives the sandwich, and is the default up to 2,000 parameters. "hessian"
            gives the classical errors, for which `f` must be a negative log-likelihood.
        key: Decides the order in which the early stages take the rows.
        args: Further arguments of `f`.
        bounds: `(lower, upper)`, or one of SciPy's forms, as in `minimize`.
        progress: Show a bar, and let Ctrl-C return the estimate so far.
        mesh: Spread the rows over these devices.
        l1: Adds sum(l1 * abs(theta)) to the mean loss, with exact zeros.
        frequencies: One number per row, not negative. The fit and its errors are those of each
            row repeated so often.
        clusters: One label per row, of any kind and in any order, for cluster-robust errors.
        lags: The rows are in time order, and the errors are Newey and West's with so many lags.
        per_row: With False, `f(theta, data, *args)` gets all the rows at once, in order, and
            returns one loss for each. The sandwich is then right if each loss is a step of a
            likelihood given the past, as in a GARCH. If rows share a risk set, as in a Cox model,
            it is not: use `covariance="hessian"`.
        constraints: Linear or nonlinear ones, or an `Expectation`, as in `minimize`.
        outer: Minimise `outer(m)`, where m is the mean of `f` over the rows, as in `minimize`.
        callback: Called with the `Result` so far, as in `minimize`.

    Returns:
        The estimate, its status and its standard errors, as from `minimize`.

    Examples:
        >>> import gdbls_jax as gb
        >>> result = gb.fit(lambda mean, z: (mean - z) ** 2, 0.0, [1, 2, 3, 6])
        >>> print(f"{result.theta:.2f} +- {result.stderr:.2f}")
        3.00 +- 0.94
    """
    if callable(data) or isinstance(data, Sobol):
        kind = "a function" if callable(data) else "Sobol points"
        raise TypeError(f"fit takes data, got {kind}. For a sampler or those, use gb.minimize.")
    budget = MAX_BUDGET if budget is None else budget
    with public_call():
        if covariance is None:
            covariance = flatten_start(theta0)[0].size <= COVARIANCE_LIMIT
        sandwich = check_sandwich(covariance, lags, per_row, locals())
        covariance = True if sandwich.is_classical else covariance
        request = Request.of(locals(), source=data, method=QuasiNewton())
        return _warn(_solve_one(request, progress, callback))


def _solve_one(request: Request, progress: bool, callback: Any) -> Result:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one Result, got {callback!r}.")
    has_rounds = is_programme(request)
    work, use, present = (prepare_programme if has_rounds else prepare)(request)
    plain = request.sandwich.around(solve), request.sandwich.around(run_once)
    traced, eagerly = (rounds.run_traced, rounds.run_eagerly) if has_rounds else plain
    job, progress = work.job if has_rounds else work, validation.flag("progress", progress)
    if not (progress or callback is not None or validation.is_eager(work)):
        return present(traced(work))
    call_back = None if callback is None else lambda result: callback(present(result))
    with on_planned_device(job.settings.on_cpu), watching(job, progress, call_back) as watch:
        return present(jax.device_put(eagerly(work, use, watch)))


def _warn(result: Result) -> Result:
    if validation.is_traced(result):
        return result
    jax.block_until_ready(result._details.status)  # Only this wait hears Ctrl-C.
    inference = result._details.inference
    is_sound = np.asarray(result._details.status) <= Status.CONVERGED
    if inference is not None:
        has_leverage_one = np.asarray(inference.has_leverage_one).any(axis=-1)
        is_sound = is_sound & np.asarray(inference.is_valid) & ~has_leverage_one
    if not is_sound.all():
        message = result.message
        if is_sound.ndim:
            first = int(is_sound.argmin())
            flagged = f"{np.sum(~is_sound)} of {is_sound.size} runs are flagged"
            message = f"{flagged}. The first is run {first}: {message[first]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
