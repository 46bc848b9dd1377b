"""Other errors for `fit`, from the inverse P of the mean Hessian that the solver has measured.

For n rows with gradients s_t, the classical errors of a likelihood have the covariance P / n. Those
of Newey and West (1987) with L lags have P C P / n, where

    C = sum over |t - u| <= L of (1 - |t - u| / (L + 1)) s_t s_u' / n.

This equals sum_t W_t W_t' / (n (L + 1)), for the moving sums W_t = s_t + ... + s_(t - L). So its
cost does not grow with L. With no lags it is the usual sandwich, which `per_row=False` needs from
here, since its solver sees only groups of rows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import Status
from gdbls_jax._job import precisely
from gdbls_jax._objective.tolerances import NEGLIGIBLE, SUBSAMPLE
from gdbls_jax._restated import whole_data
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Inference, Result
from gdbls_jax._run.compiler import run_compiled


@dataclasses.dataclass(frozen=True)
class Sandwich:
    """Which errors are wanted. By default they are the solver's own."""

    is_classical: bool = False
    lags: int | None = None
    per_row: bool = True

    @property
    def is_usual(self) -> bool:
        return self == Sandwich()

    def around(self, solve: Callable[..., Result]) -> Callable[..., Result]:
        """`solve(job, ...)`, with these errors in the place of its own."""

        def solve_and_revise(job: Any, *args: Any) -> Result:
            result = solve(job, *args)
            if self.is_classical and self.per_row:  # These read no row, so none need be moved.
                job = dataclasses.replace(job, source=dataclasses.replace(job.source, data=None))
            # The errors have no derivatives, so those of the estimate must pass them by.
            known = jax.tree.map(_constant, (job.stored(), result))
            details = run_compiled(_revised, *known, sandwich=self)
            details = jax.device_get(details) if xp.is_host else details
            return dataclasses.replace(result, _details=result._details._replace(**details))

        return solve if self.is_usual else solve_and_revise


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _revised(job: Any, result: Any, sandwich: Sandwich) -> dict[str, Any]:
    """The fields of `Details` that change."""
    details, layout, changes = result._details, job.settings.layout, {}
    x = layout.flatten(layout.parts(result.theta))
    if not sandwich.per_row:
        changes["bad_row"] = whole_data.first_bad_row(job, x, details.bad_row)
    if details.inference is None:
        return changes
    rows = job.source.rows if sandwich.per_row else whole_data.num_rows(job)
    if sandwich.is_classical:
        total = job.units.observations if job.units else rows
        inference = precisely(_classical)(details.inference, total, result.success)
        changes["facts"] = details.facts | int(Fact.CLASSICAL)
    else:
        inference = precisely(_robust)(job, x, details.inference, sandwich, rows)
    # A run that its budget cut short also has the error of its own samples, and of the step left.
    own = jnp.where(details.status == int(Status.CONVERGED), 0, details.inference.covariance)
    covariance = (inference.covariance + inference.covariance.T) / 2 + own
    covariance = jnp.where(inference.is_valid, covariance, jnp.nan)
    return changes | {"inference": inference._replace(covariance=covariance, bread=None)}


def _classical(inference: Any, observations: Array, is_sound: Array) -> Inference:
    """These need no noise in the gradients, and so a row that shows none is no fault."""
    axes, influence = inference.bread
    covariance, free = axes @ influence / observations, ~inference.on_bound
    is_finite = jnp.isfinite(covariance).all()
    return inference._replace(
        covariance=jnp.where(jnp.outer(free, free), covariance, jnp.nan),
        is_valid=inference.is_valid | inference.is_alike & is_sound & is_finite,
        has_leverage_one=jnp.zeros_like(free),
    )


def _robust(job: Any, x: Array, inference: Any, sandwich: Sandwich, rows: int) -> Inference:
    (axes, influence), lags, is_alike = inference.bread, sandwich.lags or 0, inference.is_alike
    size, price = min(job.settings.tiling.chunk, SUBSAMPLE), 2 * job.settings.cost.grad
    if not sandwich.per_row:
        size, price = min(rows, SUBSAMPLE), x.size * job.settings.cost.hvp
        found = whole_data.row_slopes(job, x, axes)
        centred = found - found.mean(axis=0)
        # This happens if `f` gives every row the same share of a total.
        is_alike = (found.var(axis=0) <= NEGLIGIBLE * found.mean(axis=0) ** 2).all() & axes.any()

    def slopes(places: Array) -> Array:
        if sandwich.per_row:
            return job.loss.each_with_grad(x, job.source.take(places))[1] @ axes
        return centred[places]

    noise = _long_run_sum(slopes, rows, lags, size, x) / rows
    covariance = influence.T @ noise @ influence / rows
    return inference._replace(
        covariance=jnp.where(jnp.isnan(inference.covariance), jnp.nan, covariance),
        is_valid=inference.is_valid & jnp.isfinite(noise).all() & ~is_alike,
        is_alike=is_alike,
        cost=inference.cost + Count.of(job.source.rows * price),
        lags=None if sandwich.lags is None else jnp.int32(lags),
    )


def _long_run_sum(slopes: Callable, rows: int, lags: int, size: int, x: Array) -> Array:
    """n C, in chunks of this size. `slopes` gives the s_t of some rows."""

    def padded(places: Array) -> Array:
        is_inside = (places >= 0) & (places < rows)
        return jnp.where(is_inside[:, None], slopes(jnp.clip(places, 0, rows - 1)), 0)

    def add(chunk: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, last), places = state, chunk * size + jnp.arange(size, dtype=jnp.int32)
        sums = last + jnp.cumsum(padded(places) - padded(places - (lags + 1)), axis=0)
        return total + sums.T @ sums, sums[-1]

    start = jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x)
    return lax.fori_loop(jnp.int32(0), -(-(rows + lags) // size), add, start)[0] / (lags + 1)
