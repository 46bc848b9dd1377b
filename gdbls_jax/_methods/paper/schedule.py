"""The paper's methods as a `Plan`: a table of stages, each of which is one call of Algorithm 3.

`ask` fetches the evaluation that the algorithm is waiting for, and `tell` runs it on to its next
wait.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import by_phase, short_cond, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.paper import descent
from gdbls_jax._methods.paper.algorithms import algorithm_4_step
from gdbls_jax._methods.paper.armijo import Line
from gdbls_jax._methods.paper.descent import Descent, Stage
from gdbls_jax._methods.paper.line_search import WORTH_SUBSAMPLING, Search
from gdbls_jax._methods.paper.variants import DESCENTS
from gdbls_jax._methods.protocol import Context, Evidence, Plan, Report, SampleUse, Task
from gdbls_jax._objective.query import Answer, Point, Query

_TABLE_STEP = 128  # Tables are padded to a multiple, so that nearby options share a compilation.
_AMPLE_PASSES = 500  # A stage that has not converged after this many is making no headway.


class Row(NamedTuple):
    samples: int
    tolerance: float
    allowance: int


class State(NamedTuple):
    status: Array
    row: Array  # The run is at this row of the table.
    started: Array
    stage_budget: Count
    settled: Array  # The last stage that converged had so many samples.
    iterations: Array  # The last stage that started has taken so many.
    # True if a stage has stalled, or had ample passes, since one met its tolerance.
    is_strict: Array
    descent: Descent
    search: Search


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule(Plan):
    counts: Count  # Each stage has its known samples, its samples, two prices and its allowance.
    tolerances: Array
    length: Any
    is_complete: Any  # This is False if the table stops where the budget must have run out.
    beta: Any
    # This is `Algorithm3` or a subclass.
    variant: Any = dataclasses.field(metadata={"static": True})
    # What cannot happen is not compiled.
    may_subsample: bool = dataclasses.field(metadata={"static": True})
    has_zero_tolerance: bool = dataclasses.field(metadata={"static": True})

    @property
    def max_stages(self) -> int:
        return self.tolerances.shape[0]

    def init(self, x: Array, context: Context) -> State:
        zero, here = xp.zeros((), xp.int32), Point.unknown(x)
        first = self._algorithm(zero, x, context)
        budget = context.remaining.minimum(first.stage.allowance)
        return State(
            status=zero + RUNNING,
            row=zero,
            started=zero,
            stage_budget=budget,
            settled=xp.zeros((), xp.float32),
            iterations=zero,
            is_strict=xp.asarray(False),
            descent=Descent.begin(here, budget, first.blank_memory(here)),
            search=Search.init(x, self.may_subsample),
        )

    def ask(self, state: State, context: Context) -> Query:
        """It has no price: `tell` gives the cost, which depends on the trial that passes."""
        run = state.descent
        algorithm = self._algorithm(state.row, run.here.x, context)
        stage, x = algorithm.stage, run.here.x
        affordable = run.left.approx() / stage.value_price.approx()
        trials = state.search.ask(self._line(run, context), stage.samples, affordable)
        if algorithm.proposes:
            x = xp.where(
                run.line == descent.PROPOSAL, context.box.project(algorithm.propose(run)), x
            )
        # A stage opens by evaluating only the samples that are new to it.
        start = stage.known.where(run.line == descent.LINE_2, ZERO)
        assert trials.values is not None
        point = Query(x, start, stage.samples, values=trials.values._replace(used=xp.int32(0)))
        return xp.select(run.line == descent.LINE_11, trials, point)

    def tell(self, state: State, answer: Answer, context: Context) -> tuple[State, Count]:
        before, search, found = state.descent, state.search, answer.point
        algorithm = self._algorithm(state.row, found.x, context)
        stage, dtype = algorithm.stage, found.x.dtype

        def start() -> tuple[Descent, Search]:
            share = (stage.samples - stage.known).approx(dtype) / stage.samples.approx(dtype)
            return algorithm.lines_2_to_9(before, before.here.extended(found, share)), search

        def backtrack() -> tuple[Descent, Search]:
            after, trials = search.tell(self._line(before, context), stage.samples, answer)
            return algorithm.lines_11_to_27(before, trials), after

        def iterate(run: Descent, search: Search) -> tuple[Descent, Search]:
            search = search.begin(self._line(run, context), before.here, algorithm.first_trial(run))
            return algorithm.line_10(run), search

        pieces = {descent.LINE_2: start, descent.LINE_11: backtrack}
        if algorithm.proposes:
            pieces[descent.PROPOSAL] = lambda: (algorithm.judge(before, found), search)
        run, after = by_phase(before.line, pieces, (before, search), is_short=True)
        is_at_line_10 = run.line == descent.LINE_10
        run, after = short_cond(is_at_line_10, iterate, lambda *same: same, run, after)
        if self.has_zero_tolerance:
            run = run.charge_wasted_trials(stage)
        cost = before.left - run.left
        state = state._replace(
            descent=run, search=after, started=state.row + 1, iterations=run.iterations
        )

        def end_stage() -> State:
            return self._end_stage(
                state, stage, context._replace(remaining=context.remaining - cost)
            )

        return short_cond(run.has_ended, end_stage, lambda: state), cost

    def _end_stage(self, state: State, stage: Stage, context: Context) -> State:
        ended, row = state.descent, state.row + 1
        following, has_more = self._algorithm(row, ended.here.x, context), row < self.length
        goes_on, begun = algorithm_4_step(ended, context.remaining, following, has_more)
        has_stalled, met_tolerance = ended.line == descent.STALLED, ended.line == descent.CONVERGED
        has_converged = met_tolerance | has_stalled
        is_done = has_converged & self.is_complete & ~has_more
        status = xp.where(is_done, Status.CONVERGED, Status.BUDGET_SPENT)
        status = xp.where(ended.line == descent.NONFINITE, Status.NONFINITE, status)
        spent = state.stage_budget - ended.left
        is_ample = spent.approx() >= _AMPLE_PASSES * stage.value_price.approx()
        return state._replace(
            status=xp.where(goes_on, RUNNING, status).astype(xp.int32),
            row=row,
            stage_budget=begun.left,
            settled=xp.where(has_converged, stage.samples.approx(), state.settled),
            is_strict=~met_tolerance & (state.is_strict | is_ample | has_stalled),
            descent=begun,
        )

    def report(self, state: State) -> Report:
        row, here = xp.maximum(state.started - 1, 0), state.descent.here
        samples, tolerance = self.counts[row, 1], self.tolerances[row].astype(here.x.dtype)
        return Report(state.status, here, samples, state.started, state.iterations, tolerance)

    def evidence(self, state: State) -> Evidence:
        n = self.report(state).samples.approx()
        settled = xp.where(state.settled > 0, state.settled, n)
        return Evidence(state.descent.here.grad, n, settled, is_strict=state.is_strict)

    def _algorithm(self, row: Array, x: Array, context: Context) -> Any:
        counts, tolerance = self.counts[row], self.tolerances[row].astype(x.dtype)
        stage = Stage(counts[0], counts[1], counts[2], counts[3], counts[4], tolerance)
        return self.variant(stage, context)

    def _line(self, run: Descent, context: Context) -> Line:
        return Line(run.here, xp.asarray(self.beta, run.here.x.dtype), context)


def tabulate(
    rows: Iterable[Row], task: Task, beta: float, variant: str
) -> tuple[Schedule, SampleUse]:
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
            left = left - value_price
            revisited = samples if value_price <= left else revisited
    length, padding = len(table), -len(table) % _TABLE_STEP
    schedule = Schedule(
        Count.of(table + table[-1:] * padding),
        np.array(tolerances + [0.0] * padding),  # type: ignore[arg-type]
        np.int32(length),
        np.bool_(is_complete),
        np.float64(beta),
        DESCENTS[variant],
        may_subsample=revisited >= WORTH_SUBSAMPLING,
        has_zero_tolerance=0 in tolerances,
    )
    return schedule, SampleUse(revisited)
