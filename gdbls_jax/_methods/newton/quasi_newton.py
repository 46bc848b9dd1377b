"""Preconditioned L-BFGS on growing samples.

A stage opens by evaluating its new samples, and measures the gradient's noise and the curvature
on a subsample. Then it takes backtracking steps until the gradient is small against that noise.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.newton import curvature
from gdbls_jax._methods.newton.curvature import Moments
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.newton.lbfgs import Memory, Step
from gdbls_jax._methods.newton.stopping import Effort, Score
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._objective.query import DENSE_LIMIT, Answer, Point, Query

OPENING, TRYING, MEASURING, DECIDING = range(4)  # the last decides on the old measurement

_REPEATS = 5


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    """L-BFGS on samples that grow fourfold, with a stopping rule that is free of scale.

    It copes with raw, badly scaled columns, and drops a stage whose result is worse than its
    start on fresh samples. On a data set it ends at the minimiser over all rows, if the budget
    allows. It rests on measurement, not on the paper's theorem.
    """

    def _plan(self, task: Task) -> tuple[Plan, int]:
        growth = Growth.of(task)
        return Stages(growth), growth.most_revisited(task)


class State(NamedTuple):
    status: Array
    phase: Array
    stage: Array
    samples: Count  # on which `here` is known
    following: Count  # the size of the stage that is opening
    here: Point
    anchor: Point  # where this stage began
    is_settled: Array  # the last stage met its tolerance
    moments: Moments
    metric: Array
    spread: Array  # the standard error from one sample, as a length in a dense metric
    is_calibrated: Array  # the metric is in the Hessian's units
    memory: Memory
    step: Array
    effort: Effort


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages:
    growth: Growth

    max_stages = 64

    def init(self, x: Array, context: Context) -> State:
        zero, no, moments = jnp.zeros((), jnp.int32), jnp.asarray(False), Moments.empty(x)
        return State(
            status=zero + RUNNING,
            phase=zero + OPENING,
            stage=zero,
            samples=ZERO,
            following=self.growth.first,
            here=Point.unknown(x),
            anchor=Point.unknown(x),
            is_settled=no,
            moments=moments,
            metric=moments.scatter,
            spread=jnp.zeros((), x.dtype),
            is_calibrated=no,
            memory=Memory.empty(x),
            step=jnp.zeros_like(x),
            effort=Effort.none(x, jnp.zeros((), jnp.float32)),
        )

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        cost, x, phase = self.growth.cost, state.here.x, state.phase
        is_opening, is_measuring = phase == OPENING, phase == MEASURING
        measured, hessians = self._subsamples(state, context)
        hessians = hessians.where(is_measuring, ZERO)
        start = self._first_fresh(state, context).where(is_opening, ZERO)
        stop = state.samples.where(phase == TRYING, measured.where(is_measuring, ZERO))
        stop = state.following.where(is_opening, stop)
        rechecks = is_opening & state.effort.was_hard()
        # The scatter comes from gradients that the trial or the opening has paid for.
        price = ((stop - start) * (cost.value + cost.grad)).where(~is_measuring, ZERO)
        price += ((stop - start) * cost.value).where(rechecks, ZERO)
        query = Query(
            jnp.where(phase == TRYING, context.box.project(x + state.step), x),
            start,
            stop,
            probes=state.anchor.x[None],
            num_probes=rechecks.astype(jnp.int32),
            damping=state.moments.damping(measured.approx(x.dtype)),
        )
        if x.size <= DENSE_LIMIT:
            query = query._replace(scatter=is_measuring, hessian_stop=hessians)
        else:
            query = query._replace(squares=is_measuring)
        return query, price + hessians * (x.size * cost.hvp)

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        before = context._replace(remaining=context.remaining + reply.paid)

        def weigh() -> State:
            measure = lambda: self._measure(state, reply.answer, before)  # noqa: E731
            known = lax.cond(state.phase == MEASURING, measure, lambda: state)
            return lax.cond(
                known.effort.repeats > 0, lambda: known, lambda: self._decide(known, context)
            )

        steps = [
            lambda: self._open(state, reply.answer, before),
            lambda: self._judge(state, reply.answer.point, context),
            weigh,
            lambda: state._replace(status=jnp.int32(Status.BUDGET_SPENT)),
        ]
        return lax.switch(jnp.where(reply.granted, jnp.minimum(state.phase, MEASURING), 3), steps)

    def report(self, state: State) -> Report:
        n, x = state.samples.approx(), state.here.x
        return Report(
            status=state.status,
            point=state.here,
            residual=state.here.grad,
            samples=state.samples,
            effective=n,
            settled=jnp.where(state.effort.was_hard(), n, n / 4),
            strict=state.status == Status.CONVERGED,
            stage=state.stage,
            tolerance=jnp.zeros((), x.dtype),
            iterations=state.effort.iterations,
        )

    def _first_fresh(self, state: State, context: Context) -> Count:
        is_whole = self.growth.opens_whole(state.following, context.remaining)
        return state.samples.where(~is_whole, ZERO)

    def _subsamples(self, state: State, context: Context) -> tuple[Count, Count]:
        """How many samples the scatter is measured on, and how many the Hessian."""
        effort, d = state.effort, state.here.x.size
        measured = self.growth.measured(state.samples, d, effort.doublings)
        hessians = self.growth.hessians(measured, state.samples, d, context.remaining)
        return measured, hessians.where(effort.wants_hessians(), ZERO)

    def _open(self, state: State, answer: Answer, context: Context) -> State:
        fresh, dtype = answer.point, state.here.x.dtype
        count = state.following - self._first_fresh(state, context)
        here = state.here.extended(fresh, count.approx(dtype) / state.following.approx(dtype))
        here = optax.tree.where(state.following <= count, fresh, here)
        effort = Effort.none(here.x, context.remaining.approx())
        opened = state._replace(
            phase=jnp.int32(MEASURING),
            stage=jnp.minimum(state.stage + 1, self.max_stages),
            samples=state.following,
            here=here,
            anchor=here,
            effort=effort,
        )
        # The anchor's means are on the last stage's samples too, so the opening can start over.
        undone = state._replace(here=state.anchor, memory=Memory.empty(here.x), effort=effort)
        failed = state._replace(status=jnp.int32(Status.NONFINITE))
        is_worse = state.effort.was_hard() & (fresh.value > answer.probes[0])
        is_worse |= (state.effort.iterations > 0) & ~here.is_finite()
        return optax.tree.where(
            is_worse, undone, optax.tree.where(here.is_finite(), opened, failed)
        )

    def _measure(self, state: State, answer: Answer, context: Context) -> State:
        x, grad, effort, moments = state.here.x, state.here.grad, state.effort, state.moments
        measured, hessians = (count.approx(x.dtype) for count in self._subsamples(state, context))
        n, is_dense = state.samples.approx(x.dtype), x.size <= DENSE_LIMIT
        scatter = answer.scatter if is_dense else answer.squares
        # A rare category may be missing from the subsample. One row would give it this much.
        unseen = jnp.where(curvature.diagonal(scatter) == 0, n * grad**2, 0)
        scatter += jnp.diag(unseen) if is_dense else unseen
        if is_dense:
            fresh = moments._replace(hessians=answer.hessians, hessian_samples=hessians)
            moments = optax.tree.where(effort.wants_hessians(), fresh, moments)
        # The last diagonal sets the damping of outliers, so measure until it is steady.
        new, old = curvature.diagonal(scatter), curvature.diagonal(moments.scatter)
        is_steady = ((new <= 3 * old) & (old <= 3 * new)).all() | (effort.repeats >= _REPEATS)
        state = state._replace(
            moments=moments._replace(scatter=scatter, scatter_samples=measured),
            effort=effort._replace(repeats=jnp.where(is_steady, 0, effort.repeats + 1)),
        )

        def rebuild() -> State:
            metric, share = state.moments.metric(n)
            is_calibrated = ~jnp.isnan(share)
            # Old pairs help a rough metric and spoil a good one.
            memory = optax.tree.where(share < 0.5, Memory.empty(x), state.memory)
            memory = memory._replace(scale=jnp.where(is_calibrated, 1, share))
            return state._replace(metric=metric, is_calibrated=is_calibrated, memory=memory)

        rebuilt = lax.cond(is_steady & (effort.age == 0), rebuild, lambda: state)
        return (
            rebuilt._replace(spread=state.moments.spread(rebuilt.metric)) if is_dense else rebuilt
        )

    def _decide(self, state: State, context: Context) -> State:
        """Take another step, open the next stage, or end."""
        here, growth = state.here, self.growth
        free, is_final = context.box.free(here.x, here.grad), growth.is_whole(state.samples)
        score = Score.of(here.grad, state.samples, state.moments, state.metric, state.spread, free)
        effort = state.effort.scored(score.worst)
        is_stalled = effort.is_stalled(here.x.size)
        is_settled = is_stalled | jnp.where(is_final, score.is_negligible, score.is_small)

        remaining = context.remaining.approx()
        steps = effort.expected_steps(is_settled)
        following = growth.following(state.samples, remaining, steps, effort.was_hard())
        grows = (state.samples < following) & (is_settled | effort.is_capped(remaining))
        # The last stage that the budget allows goes on polishing while it can.
        is_done = ~grows & (score.is_negligible | is_stalled | effort.is_endless(here.x.size))
        status = jnp.where(is_final, int(Status.CONVERGED), int(Status.BUDGET_SPENT))
        if here.x.size > DENSE_LIMIT:  # the audit has no Hessian with which to see this
            status = jnp.where(is_final & (score.worst > 1), int(Status.NOT_CONVERGED), status)
        decided = state._replace(
            status=jnp.where(is_done, status, RUNNING).astype(jnp.int32),
            phase=jnp.where(grows, OPENING, TRYING).astype(jnp.int32),
            following=following,
            is_settled=is_settled,
            step=state.memory.direction(here, state.metric, context.box),
            effort=effort,
        )
        # S changes with x, so an old one may tell the run to go on, but never to stop.
        is_premature = (state.phase == DECIDING) & (is_done | (grows & is_settled))
        return optax.tree.where(is_premature, state._replace(phase=jnp.int32(MEASURING)), decided)

    def _judge(self, state: State, trial: Point, context: Context) -> State:
        here, step = state.here, Step(state.here, trial, context.eps)
        is_partial = state.moments.scatter_samples < state.samples.approx(here.x.dtype)

        def accept() -> State:
            effort = state.effort.stepped(here.x.size, step.is_flat() & ~is_partial)
            phase = jnp.where(effort.age == 0, MEASURING, DECIDING).astype(jnp.int32)
            memory = state.memory.after(trial.x - here.x, trial.grad - here.grad)
            return state._replace(phase=phase, here=trial, memory=memory, effort=effort)

        def reject() -> State:
            effort, widens = state.effort.rejected(is_partial)
            phase = jnp.where(widens, MEASURING, TRYING).astype(jnp.int32)
            shorter = jnp.nan_to_num(step.shrinkage() * state.step)
            return state._replace(phase=phase, step=shorter, effort=effort)

        return lax.cond(step.is_acceptable(), accept, reject)
