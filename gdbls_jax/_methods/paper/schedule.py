"""Algorithm 4's outer loop: one descent per row of a table of sample sizes and tolerances."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.count import UNAFFORDABLE, ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.paper import descent
from gdbls_jax._methods.paper.descent import Descender, Descent, Stage
from gdbls_jax._methods.paper.line_search import Search
from gdbls_jax._methods.paper.rules import RULES, Rule
from gdbls_jax._methods.protocol import Context, Reply, Report, Task
from gdbls_jax._objective.query import Point, Query

_TABLE_STEP = 128  # tables are padded to a multiple, so that nearby options share a compilation
_AMPLE_PASSES = 500  # a stage that has not converged after this many is crawling


class Row(NamedTuple):
    samples: int
    tolerance: float
    allowance: int


class State(NamedTuple):
    status: Array
    row: Array  # of the table
    started: Array
    spent: Count  # in this stage
    settled: Array  # the sample size of the last stage that converged
    iterations: Array  # of the last stage that started
    strict: Array  # whether a stage has stalled or had ample passes since one met its tolerance
    descent: Descent


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    counts: Count  # per stage: known samples, samples, two prices and the allowance
    tolerances: Array
    length: Any
    is_complete: Any  # False if the table stops where the budget must have run out
    beta: Any
    rule: Rule = dataclasses.field(metadata={"static": True})

    @property
    def max_stages(self) -> int:
        return self.tolerances.shape[0]

    def init(self, x: Array) -> State:
        zero, first = jnp.zeros((), jnp.int32), Point.unknown(x)
        begun = Descent.begin(first, Search.init(x), self.rule)
        settled, strict = jnp.zeros((), jnp.float32), jnp.zeros((), bool)
        return State(zero + RUNNING, zero, zero, ZERO, settled, zero, strict, begun)

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        descender = self._descender(state, context)
        allowed = descender.stage.allowance - state.spent
        query, price = descender.ask(state.descent, allowed.minimum(context.remaining))
        return query, price.where(price <= allowed, UNAFFORDABLE)

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        after = self._descender(state, context).tell(state.descent, reply.answer, reply.granted)
        is_started = reply.granted | (state.descent.phase != descent.OPENING)
        state = state._replace(
            descent=after,
            spent=state.spent + reply.paid,
            started=state.row + is_started.astype(jnp.int32),
            iterations=jnp.where(is_started, after.iterations, state.iterations),
        )
        return lax.cond(after.phase >= descent.CONVERGED, self._end_stage, lambda s: s, state)

    def _end_stage(self, state: State) -> State:
        ended, samples = state.descent, self.counts[state.row, 1]
        has_stalled = ended.phase == descent.STALLED
        met_tolerance = ended.phase == descent.CONVERGED
        has_converged = met_tolerance | has_stalled
        is_last = (state.row + 1 >= self.length) | (state.started == state.row)
        status = jnp.where(has_converged & self.is_complete, Status.CONVERGED, Status.BUDGET_SPENT)
        status = jnp.where(is_last, status, RUNNING)
        status = jnp.where(ended.phase == descent.NONFINITE, Status.NONFINITE, status)
        is_ample = state.spent.approx() >= _AMPLE_PASSES * self.counts[state.row, 2].approx()
        return state._replace(
            strict=~met_tolerance & (state.strict | is_ample | has_stalled),
            status=status.astype(jnp.int32),
            row=state.row + 1,
            spent=ZERO,
            settled=jnp.where(has_converged, samples.approx(), state.settled),
            descent=Descent.begin(ended.here, ended.search, self.rule),
        )

    def report(self, state: State) -> Report:
        row, here = jnp.maximum(state.started - 1, 0), state.descent.here
        samples, tolerance = self.counts[row, 1], self.tolerances[row].astype(here.x.dtype)
        n = samples.approx()
        return Report(
            status=state.status,
            point=here,
            residual=here.grad,
            samples=samples,
            effective=n,
            settled=jnp.where(state.settled > 0, state.settled, n),
            strict=state.strict,
            stage=state.started,
            tolerance=tolerance,
            iterations=state.iterations,
        )

    def _descender(self, state: State, context: Context) -> Descender:
        dtype, counts = state.descent.here.x.dtype, self.counts[state.row]
        tolerance = self.tolerances[state.row].astype(dtype)
        stage = Stage(counts[0], counts[1], tolerance, counts[2], counts[3], counts[4])
        return Descender(stage, self.rule, jnp.asarray(self.beta, dtype), context)


def tabulate(rows: Iterable[Row], task: Task, beta: float, rule: str) -> tuple[Schedule, int]:
    """The stages that the budget could reach, and the most samples that any could revisit."""
    table: list[list[int]] = []
    tolerances, cost = [], task.cost
    known = revisited = 0
    left, is_complete = task.budget, True
    for samples, tolerance, allowance in rows:
        value_price, grad_price = samples * cost.value, samples * cost.grad
        if not table:
            task.require(grad_price + 2 * value_price, samples, " or lower the sample size")
        if grad_price > left:
            is_complete = False
            break
        table.append([known, samples, value_price, grad_price, allowance])
        tolerances.append(tolerance)
        known, left = samples, left - grad_price
        if value_price <= min(left, allowance - grad_price):
            left -= value_price
            revisited = samples if value_price <= left else revisited
    length, padding = len(table), -len(table) % _TABLE_STEP
    schedule = Schedule(
        Count.of(table + table[-1:] * padding),
        np.array(tolerances + [0.0] * padding),  # type: ignore[arg-type]
        np.int32(length),
        np.bool_(is_complete),
        np.float64(beta),
        RULES[rule],
    )
    return schedule, revisited
