"""After a fault: was the run stopped by the edge of the region where `f` is finite?

It was if a nudge downhill leaves that region. Halving the nudged coordinates finds one that does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdbls_jax._core.count import ZERO
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.audit import Check, Walk
from gdbls_jax._objective.query import Answer, Query

_NUDGE = 1e-3  # of a coordinate's size and travel


class Search(NamedTuple):
    """Numbers of leading coordinates to nudge: with the loss staying finite, and not."""

    safe: Array
    unsafe: Array


def begin(d: int) -> Search:
    return Search(jnp.int32(d - 1), jnp.int32(d + 1))


def may_explain(verdict: Array) -> Array:
    return (verdict == Status.NOT_CONVERGED) | (verdict == Status.NOT_IDENTIFIED)


def ask(check: Check, search: Search) -> Query:
    report, x = check.report, check.x
    downhill = -report.point.grad / (1 if report.basis is None else report.basis.scales() ** 2)
    sizes = jnp.abs(x) + jnp.abs(check.travel)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), jnp.inf, 1))
    nudge = jnp.nan_to_num(_NUDGE * downhill / jnp.abs(downhill / sizes).max(), posinf=0, neginf=0)
    is_nudged = jnp.arange(x.size, dtype=jnp.int32) < (search.safe + search.unsafe) // 2
    return Query(check.box.project(jnp.where(is_nudged, x + nudge, x)), ZERO, report.samples)


def tell(search: Search, walk: Walk, answer: Answer) -> tuple[Search, Walk, Array]:
    """Also whether the search is over."""
    d, middle = walk.step.size, (search.safe + search.unsafe) // 2
    is_finite, is_first = jnp.isfinite(answer.point.value), search.unsafe > d
    safe = jnp.where(is_finite, middle, jnp.where(is_first, 0, search.safe))
    unsafe = jnp.where(is_finite, search.unsafe, middle)
    is_edge = unsafe <= d
    walk = walk._replace(
        verdict=jnp.where(is_edge, int(Status.AT_EDGE), walk.verdict),
        blamed=jnp.where(is_edge, jnp.arange(d, dtype=jnp.int32) == safe, walk.blamed),
    )
    return Search(safe, unsafe), walk, unsafe - safe <= 1
