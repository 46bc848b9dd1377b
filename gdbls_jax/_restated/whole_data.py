"""`per_row=False`: a loss of all the rows at once, as the mean over a few groups of them.

`f` gives the losses l_t of all n rows. Row t belongs to group t mod G, and a group's loss is G / n
times the sum of w_t l_t over its rows, where the weights w are all 1. The solver takes the groups
for its samples. It evaluates them together, so that `f` runs once for all, and their spread tells
it how near the minimum is near enough. Derivatives by w give back what belongs to each single row.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.backend import at_once, xp
from gdbls_jax._core.count import Count
from gdbls_jax._job import Job
from gdbls_jax._objective.tolerances import PER_PARAMETER
from gdbls_jax._restated.problem import Problem
from gdbls_jax._results.result import Result
from gdbls_jax._samples.sources import Rows

# There are at least so many groups. Fewer would misjudge the noise, and the cost of measuring it
# grows with their number.
_GROUPS = 64


def of_groups(f: Callable, returns_vector: bool) -> Callable:
    """The loss of one group, which is given as a unit vector. The data and w follow the `args`."""

    def loss(theta: Any, group: Array, *args: Any) -> Any:
        *args, data, weights = args  # type: ignore[assignment]

        def of_group(losses: Any) -> Array:
            shape, rows = np.shape(losses), weights.size
            if shape[:1] != (rows,) or (returns_vector and shape != (rows,)):
                raise ValueError(
                    f"With per_row=False, f must return one loss for each of the {rows:,} rows, "
                    f"but it returned shape {shape}. Give 0 for a row that adds nothing."
                )
            dtype = jnp.result_type(losses)
            terms = jnp.moveaxis(losses, 0, -1) * weights.astype(dtype)
            terms = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -rows % group.size)])
            sums = terms.reshape(*shape[1:], -1, group.size).sum(axis=-2)
            return sums @ group.astype(dtype) * (group.size / rows)

        return jax.tree.map(of_group, f(theta, data, *args))

    return loss if callable(f) else f


def with_groups(problem: Problem) -> Problem:
    """Its `f` must already be `of_groups`."""
    data, rows, dtype = problem.samples.data, problem.samples.rows, problem.layout.dtype  # type: ignore[union-attr]
    assert rows is not None
    groups = min(rows, max(_GROUPS, PER_PARAMETER * problem.layout.size))
    return problem.restated(
        functools.partial(at_once, functools.partial(_in_rows, rows=rows, groups=groups)),
        args=(*problem.args, data, np.ones(rows, dtype)),
        samples=Rows(np.eye(groups, dtype=dtype), groups, False),
        least_samples=groups,
    )


def _in_rows(result: Result, rows: int, groups: int) -> Result:
    def counted(samples: Count) -> Count:
        some = Count.floor(samples.approx() * (rows / groups))
        return Count.of(rows).where(Count.of(groups) <= samples, some)

    details = result._details
    history = details.history._replace(samples=xp.map(counted, details.history.samples))
    details = details._replace(samples=counted(details.samples), history=history)
    return dataclasses.replace(result, _details=details)


def num_rows(job: Job) -> int:
    return job.loss.args[-1].size


def _mean_loss(job: Job, x: Array, weights: Array) -> Array:
    """The mean over the groups, in one call: the loss is linear in the vector that picks one."""
    loss = dataclasses.replace(job.loss, args=[*job.loss.args[:-1], weights])
    return loss.one(x, jnp.full(job.source.rows, 1 / job.source.rows, x.dtype))  # type: ignore[operator]


def row_slopes(job: Job, x: Array, axes: Array) -> Array:
    """Each row's gradient along the axes, but for a part that all share."""
    grad = functools.partial(jax.grad(_mean_loss, 1), job, x)
    return jax.vmap(jax.vjp(grad, job.loss.args[-1])[1], 1, 1)(axes)[0] * num_rows(job)


def first_bad_row(job: Job, x: Array, bad_group: Array) -> Array:
    """The first row whose loss is not finite, if the solver has found such a group; or -1."""
    is_bad = ~jnp.isfinite(jax.grad(_mean_loss, 2)(job, x, job.loss.args[-1]))
    return jnp.where((bad_group >= 0) & is_bad.any(), is_bad.argmax(), -1).astype(bad_group.dtype)
