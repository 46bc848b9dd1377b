"""Preconditioned L-BFGS on growing samples.

A stage opens by evaluating its new samples. Then it alternates between measuring the noise of
the gradient on a subsample and a backtracking step, until the score n g' S^-1 g is small. The
root of the score bounds the distance to the minimiser of F_n in standard errors, in any units.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._count import ZERO, Count
from gdbls_jax._methods import curvature
from gdbls_jax._methods.curvature import Moments
from gdbls_jax._methods.growth import Growth
from gdbls_jax._methods.lbfgs import Memory
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._objective import DENSE_LIMIT, Answer, Point, Query
from gdbls_jax._status import RUNNING, Status

OPENING, TRYING, MEASURING, DECIDING = range(4)  # the last decides on the old measurement

_STAGE_SCORE = 0.25  # per parameter: the next stage's samples will move the minimiser further
_FINAL_SCORE = 0.007**2
_STAGE_ITERATIONS = 25  # a small sample may have no minimum
_REPEATS = 5
_EASY_ITERATIONS = 2  # a stage that took more is checked on fresh samples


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


class Effort(NamedTuple):
    """How the current stage is going."""

    iterations: Array
    doublings: Array  # of the subsample on which noise and curvature are measured
    age: Array  # iterations since the preconditioner was built, or last proved good
    repeats: Array  # of this measurement
    rejections: Array  # in this line search
    futile: Array  # iterations lost in rounding
    best_score: Array
    budget: Array  # what remained when the stage began

    @staticmethod
    def none(x: Array, budget: Array) -> Effort:
        zero = jnp.zeros((), jnp.int32)
        return Effort(zero, zero, zero, zero, zero, zero, jnp.full((), jnp.inf, x.dtype), budget)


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
    is_calibrated: Array  # the metric is in the Hessian's units
    memory: Memory
    step: Array
    effort: Effort


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages:
    growth: Growth

    max_stages = 64

    def init(self, x: Array) -> State:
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
        rechecks = is_opening & (state.effort.iterations > _EASY_ITERATIONS)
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
            return lax.cond(known.effort.repeats > 0, lambda: known, lambda: self._decide(known, context))

        steps = [
            lambda: self._open(state, reply.answer, before),
            lambda: self._judge(state, reply.answer.point, context),
            weigh,
            lambda: state._replace(status=jnp.int32(Status.BUDGET_SPENT)),
        ]
        return lax.switch(jnp.where(reply.granted, jnp.minimum(state.phase, MEASURING), 3), steps)

    def report(self, state: State) -> Report:
        n, x = state.samples.approx(), state.here.x
        is_easy = state.effort.iterations <= _EASY_ITERATIONS
        return Report(
            status=state.status,
            point=state.here,
            residual=state.here.grad,
            samples=state.samples,
            effective=n,
            settled=jnp.where(is_easy, n / 4, n),
            strict=state.status == Status.CONVERGED,
            stage=state.stage,
            tolerance=jnp.sqrt(self._tolerance(state)).astype(x.dtype),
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
        return measured, hessians.where((effort.age == 0) & (effort.repeats == 0), ZERO)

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
        iterations, at_anchor = state.effort.iterations, answer.probes[0]
        is_worse = (iterations > _EASY_ITERATIONS) & (fresh.value > at_anchor)
        is_worse |= (iterations > 0) & ~here.is_finite()
        return optax.tree.where(is_worse, undone, optax.tree.where(here.is_finite(), opened, failed))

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
            moments = optax.tree.where((effort.age == 0) & (effort.repeats == 0), fresh, moments)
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

        return lax.cond(is_steady & (effort.age == 0), rebuild, lambda: state)

    def _tolerance(self, state: State) -> Array:
        is_final = self.growth.is_whole(state.samples)
        # A diagonal S understates the score where columns are correlated.
        final = jnp.where(state.moments.is_full_rank(), _FINAL_SCORE, _FINAL_SCORE / 100)
        return jnp.where(is_final, final, _STAGE_SCORE * state.here.x.size).astype(jnp.float32)

    def _decide(self, state: State, context: Context) -> State:
        """Take another step, open the next stage, or end."""
        here, effort, growth = state.here, state.effort, self.growth
        d, n = here.x.size, state.samples.approx(here.x.dtype)
        free = context.box.free(here.x, here.grad)
        noise = state.moments.noise()
        score = n * (here.grad @ curvature.solve(noise, here.grad, free))
        score = jnp.where(jnp.isfinite(curvature.diagonal(noise)).all(), score, jnp.inf)
        futile = jnp.where(score < 0.8 * effort.best_score, 0, effort.futile)
        is_final = growth.is_whole(state.samples)
        is_stalled = futile > (6 if d <= DENSE_LIMIT else 40)
        is_settled = (score <= self._tolerance(state).astype(score.dtype)) | is_stalled

        remaining = context.remaining.approx()
        is_capped = (effort.iterations >= _STAGE_ITERATIONS) | (remaining < 0.75 * effort.budget)
        rechecks = effort.iterations > _EASY_ITERATIONS
        steps = jnp.where(is_settled, jnp.clip(effort.iterations, 1, 3), _STAGE_ITERATIONS // 2)
        following = growth.following(state.samples, remaining, steps, rechecks)
        grows = (state.samples < following) & (is_settled | is_capped)
        # The last stage that the budget allows goes on polishing while it can.
        is_done = ~grows & ((score <= _FINAL_SCORE * d) & ~is_final | is_settled & is_final)
        is_done |= ~grows & is_stalled
        status = jnp.where(is_final, int(Status.CONVERGED), int(Status.BUDGET_SPENT))
        is_endless = effort.iterations >= min(300 + 10 * d, 20_000)
        status = jnp.where(is_done | (is_endless & ~grows), status, RUNNING)
        decided = state._replace(
            status=status.astype(jnp.int32),
            phase=jnp.where(grows, OPENING, TRYING).astype(jnp.int32),
            following=following,
            is_settled=is_settled,
            step=state.memory.direction(here, state.metric, context.box),
            effort=effort._replace(
                futile=futile,
                age=jnp.where(score < effort.best_score / 10, jnp.minimum(effort.age, 1), effort.age),
                rejections=jnp.zeros_like(futile),
                best_score=jnp.fmin(score, effort.best_score),
            ),
        )
        # S changes with x, so an old one may tell the run to go on, but never to stop.
        is_premature = (state.phase == DECIDING) & (is_done | (grows & is_settled))
        return optax.tree.where(is_premature, state._replace(phase=jnp.int32(MEASURING)), decided)

    def _judge(self, state: State, trial: Point, context: Context) -> State:
        here, effort, d = state.here, state.effort, state.here.x.size
        step, rise = trial.x - here.x, trial.value - here.value
        slope, end_slope = here.grad @ step, trial.grad @ step
        rounding = here.rounding(context.eps)
        # Where rounding hides the decrease, slopes show it: still downhill, or not far past.
        by_slope = (end_slope <= 0) & (rise <= context.eps**0.5 * here.magnitude)
        by_slope |= (end_slope <= -0.8 * slope) & (rise <= rounding)
        by_value = (rise <= 1e-4 * slope) & (rise < -rounding)
        is_accepted = trial.is_finite() & (slope <= 0) & (by_value | by_slope)
        is_partial = state.moments.scatter_samples < state.samples.approx(step.dtype)

        def accept() -> State:
            is_tiny = jnp.linalg.norm(step) <= 10 * context.eps * jnp.linalg.norm(here.x)
            is_flat = (rise >= -rounding) | is_tiny
            is_stale = effort.age + 1 >= 3 + d // 32
            following = effort._replace(
                iterations=effort.iterations + 1,
                doublings=effort.doublings + 2 * is_stale.astype(jnp.int32),
                age=jnp.where(is_stale, 0, effort.age + 1),
                futile=jnp.where(is_flat & ~is_partial, effort.futile + 1, 0),
            )
            memory = state.memory.after(step, trial.grad - here.grad)
            phase = jnp.where(is_stale, MEASURING, DECIDING).astype(jnp.int32)
            return state._replace(phase=phase, here=trial, memory=memory, effort=following)

        def reject() -> State:
            by_parabola = -slope / (2 * (rise - slope))
            shrink = jnp.where(by_parabola > 0.1, jnp.minimum(by_parabola, 0.5), 0.1)
            again = effort._replace(rejections=effort.rejections + 1)
            # So poor a step suggests a direction that the subsample has missed.
            widened = again._replace(doublings=again.doublings + 4, age=jnp.zeros_like(again.age))
            return optax.tree.where(
                is_partial & (again.rejections >= 3),
                state._replace(phase=jnp.int32(MEASURING), effort=widened),
                state._replace(step=jnp.nan_to_num(shrink * state.step), effort=again),
            )

        return lax.cond(is_accepted, accept, reject)
