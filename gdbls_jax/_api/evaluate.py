"""`evaluate`: the mean of f at a given theta, with its standard error.

For n independent samples the covariance of the mean is their sample covariance over n. For Sobol
points it is that of the scrambles' means, over their number.
"""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdbls_jax._api.entry import public_call
from gdbls_jax._api.prepare import Request, check_key, prepare
from gdbls_jax._api.sources import as_source
from gdbls_jax._core import validation
from gdbls_jax._core.backend import on_host, xp
from gdbls_jax._core.count import MAX_BUDGET, ZERO, Count
from gdbls_jax._core.linalg import COVARIANCE_LIMIT
from gdbls_jax._core.parameters import Flattened, Layout
from gdbls_jax._core.status import ConvergenceWarning, Status
from gdbls_jax._core.threads import Pool, count_cores
from gdbls_jax._job import Job
from gdbls_jax._methods.protocol import Method, SampleUse, Task
from gdbls_jax._objective.means import means_over
from gdbls_jax._objective.query import Means
from gdbls_jax._results.estimate import Estimate
from gdbls_jax._run.compiler import run_compiled
from gdbls_jax._run.means import all_at_once, on_mesh
from gdbls_jax._run.results import first_bad_index
from gdbls_jax._samples.dataset import Dataset
from gdbls_jax._samples.sobol import SEQUENCES, Sobol
from gdbls_jax._samples.tiling import on_planned_device

_UNUSED_BLOCK = np.iinfo(np.uint32).max  # No solve comes to the block of samples with this number.


def evaluate(
    f: Callable[..., Any],
    theta: Any,
    source: Any,
    *,
    samples: float | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
) -> Estimate:
    """The mean of `f` at theta, with its standard error, in bounded memory.

    Args:
        f: `f(theta, z, *args)`. It may return any pytree of arrays, so a difference between two
            policies can be taken on the same samples.
        theta: A pytree, as for `minimize`.
        source: A sampler, `Sobol` points or data, as for `minimize`.
        samples: How many to take. Data gives all its rows by default.
        key: A JAX key or an integer seed. The draws are independent of those of a solve, even one
            with the same key.
        args: Further arguments of `f`.

    Returns:
        The `Estimate` of the mean, shaped like what `f` returns.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> sampler = lambda key, n: jax.random.normal(key, (n,))
        >>> cost = gb.evaluate(lambda theta, z: (theta - z) ** 2, 1.0, sampler, samples=1e6)
        >>> print(f"{cost.value:.1f} +- {cost.stderr:.3f}")
        2.0 +- 0.002
    """
    with public_call():
        source = as_source(source)
        count, outputs = _check_samples(samples, source), Flattened(f)
        key = jax.random.fold_in(check_key(key), _UNUSED_BLOCK)
        unused: Any = {"bounds": None, "covariance": False, "mesh": None, "method": _NoMethod()}
        given = {"f": outputs, "theta0": theta, "source": source, "key": key, "args": args}
        job, _, _ = prepare(Request(**given, **unused, budget=count, checked=lambda f: f))
        layout = dataclasses.replace(outputs.layout, dtype=job.x0.dtype)
        if not validation.is_eager(job):
            whole = ZERO, Count.of(count), np.bool_(count == job.source.rows)
            return _estimate(job, layout, run_compiled(on_mesh, job, None, whole, task=_means))
        with on_planned_device(job.settings.on_cpu), on_host(), Pool(count_cores()) as pool:
            job = job.stored(may_borrow=job.settings.on_cpu and job.settings.mesh is None)
            estimate = _estimate(job, layout, all_at_once(_means, job, None, 0, count, pool))
            _warn(job, estimate, count)
            return jax.device_put(estimate)


@jax.tree_util.register_static
class _NoMethod(Method):
    """It stands for the method and for its plan, in a job that only takes values."""

    takes_gradients = False

    def _plan(self, task: Task) -> tuple[Any, SampleUse]:
        return _NO_PLAN, SampleUse(revisited=0)


_NO_PLAN = _NoMethod()


def _check_samples(samples: Any, source: Any) -> int:
    rows = len(source) if isinstance(source, Dataset) else None
    if samples is None and rows is None:
        raise TypeError("evaluate needs samples=, how many to draw, unless the source is data.")
    least = SEQUENCES if isinstance(source, Sobol) else 2  # Fewer would give no error.
    count = validation.whole("samples", rows if samples is None else samples, least)
    if count > (rows or MAX_BUDGET):
        raise ValueError(f"samples={count:,} is over the {rows or MAX_BUDGET:,} that there are.")
    return count


def _means(job: Job, _: None, samples: tuple) -> Means:
    size = job.loss.function.program.output[0].size
    scatter = (size, size) if size <= COVARIANCE_LIMIT else (size,)
    return means_over(
        job.with_slots(1).reader(), lambda z: job.loss.each(job.x0, z).T, scatter, samples
    )


def _estimate(job: Job, layout: Layout, means: Means) -> Estimate:
    mean, dtype = means.mean, layout.dtype
    covariance = means.covariance(layout.size, layout.size <= COVARIANCE_LIMIT)
    # Sobol points or very many draws can have less error than the mean's last digit.
    variances = xp.diag(covariance) if covariance.ndim == 2 else covariance
    rounding = xp.where(variances > 0, (job.settings.eps * mean / 2) ** 2, 0)
    covariance = covariance + (xp.diag(rounding) if covariance.ndim == 2 else rounding)
    degrees = xp.asarray((job.sequences or means.samples) - 1, dtype)
    return Estimate(layout.unflatten(mean.astype(dtype)), covariance.astype(dtype), degrees, layout)


def _warn(job: Job, estimate: Estimate, count: int) -> None:
    warn = functools.partial(warnings.warn, category=ConvergenceWarning, stacklevel=3)
    used = job.x0, Count.of(count)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(estimate.value)):
        warn("f is NaN or infinite on some of the samples, and so is its mean.")
    elif job.is_indexed and run_compiled(on_mesh, job, *used, task=first_bad_index) >= 0:
        warn(Status.BAD_INDEX.message)
