"""Preconditioned L-BFGS in a trust region, on growing samples.

A stage opens by evaluating its new samples, and measures the gradient's noise and the curvature
on a subsample. Then it steps until the gradient is small against that noise.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.in_place import update_if
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.newton.geometry import Geometry
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.newton.lbfgs import Memory
from gdbls_jax._methods.newton.stopping import NEGLIGIBLE, Effort, Score
from gdbls_jax._methods.newton.trust import Region, Step
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._objective.query import Answer, Point, Query

# What the next trip evaluates: new samples, a step, the squares of the gradients, or curvature.
OPENING, TRYING, SCANNING, MEASURING = range(4)
STEPPED, MEASURED = 4, 5  # within a trip: what the decision that is due follows


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    """L-BFGS on samples that grow fourfold, with a stopping rule that is free of scale.

    It copes with raw, badly scaled columns and with losses that are not convex, and drops a stage
    whose result is worse than its start on fresh samples. On a data set it ends at the minimiser
    over all rows, if the budget allows. It rests on measurement, not on the paper's theorem.
    """

    def _plan(self, task: Task) -> tuple[Plan, int]:
        growth = Growth.of(task)
        return Stages(growth), growth.most_revisited(task)


class Course(NamedTuple):
    """The part of the state that is small, whatever is known of the curvature."""

    status: Array
    phase: Array
    stage: Array
    samples: Count  # on which `here` is known
    following: Count  # the size of the stage that is opening
    here: Point
    anchor: Point  # where this stage began
    is_settled: Array  # the last stage met its tolerance
    was_near: Array  # S was measured so near the minimum that it will hardly change
    was_calibrated: Array  # the metric of the last decision was in the Hessian's units
    debt: Array  # toward better curvature; at 1 it is bought
    tolerance: Array  # on the score, for the end of the run
    refuted: Array  # the value at which the check last sent the run on
    memory: Memory
    region: Region
    effort: Effort


class State(NamedTuple):
    course: Course
    geometry: Geometry


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages:
    growth: Growth

    max_stages = 64

    def init(self, x: Array, context: Context) -> State:
        zero = jnp.zeros((), jnp.int32)
        course = Course(
            status=zero + RUNNING,
            phase=zero + OPENING,
            stage=zero,
            samples=ZERO,
            following=self.growth.first,
            here=Point.unknown(x),
            anchor=Point.unknown(x),
            is_settled=jnp.asarray(False),
            was_near=jnp.asarray(False),
            was_calibrated=jnp.asarray(False),
            debt=jnp.zeros((), jnp.float32),
            tolerance=jnp.full((), NEGLIGIBLE, x.dtype),
            refuted=jnp.full((), jnp.inf, x.dtype),
            memory=Memory.empty(x),
            region=Region.unknown(x),
            effort=Effort.none(x, jnp.zeros((), jnp.float32)),
        )
        return State(course, Geometry.unknown(x))

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        course, geometry = state
        cost, x, phase = self.growth.cost, course.here.x, course.phase
        is_opening, is_measuring, measured = (
            phase == OPENING,
            phase == MEASURING,
            self._measured(course),
        )
        start = self._first_fresh(course, context).where(is_opening, ZERO)
        stop = course.following.where(is_opening, course.samples.where(phase == TRYING, measured))
        rechecks = is_opening & course.effort.was_hard()
        # The scatter comes from gradients that the trial or the opening has paid for.
        price = ((stop - start) * (cost.value + cost.grad)).where(phase <= TRYING, ZERO)
        price += ((stop - start) * cost.value).where(rechecks, ZERO)
        query = Query(
            jnp.where(phase == TRYING, context.box.project(x + course.region.step()), x),
            start,
            stop,
            probes=course.anchor.x[None],
            num_probes=rechecks.astype(jnp.int32),
            squares=phase == SCANNING,
        )
        if geometry.fits_matrix and not self.growth.is_unlimited:  # S is then most of the metric
            query = query._replace(damping=geometry.damping(measured.approx(x.dtype)))
        query = geometry.ask(
            query, is_measuring, self._free(course, context), course.effort.iterations
        )
        if not geometry.fits_matrix:
            return query, price + (measured * (2 * cost.hvp)).where(is_measuring, ZERO)
        hessians = self.growth.hessians(measured, course.samples, x.size, context.remaining)
        hessians = hessians.where(is_measuring & (course.debt >= 1), ZERO)
        return query._replace(hessian_stop=hessians), price + hessians * (x.size * cost.hvp)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        course, answer = state.course, reply.answer
        n, buys = course.samples.approx(course.here.x.dtype), course.debt >= 1

        def scan(geometry: Geometry) -> Geometry:
            return geometry.scanned(answer, course.here.grad, n, buys)

        def measure(geometry: Geometry) -> Geometry:
            if not geometry.fits_matrix:
                return geometry.by_products(answer)
            free, may_shrink = self._free(course, context), not self.growth.is_unlimited
            return geometry.by_matrices(answer, free, buys, n, may_shrink, context.eps)

        def learn(geometry: Geometry, live: Array) -> Geometry:
            return lax.cond(course.phase == SCANNING, scan, measure, geometry)

        return State(course, update_if(is_due & (course.phase >= SCANNING), learn, state.geometry))

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        course, before = state.course, context._replace(remaining=context.remaining + reply.paid)
        steps = [
            lambda: self._open(course, reply.answer, before),
            lambda: self._judge(state, reply.answer.point, context),
            lambda: _after_learning(*state),
            lambda: course._replace(status=jnp.int32(Status.BUDGET_SPENT)),
        ]
        choice = jnp.where(reply.granted, jnp.minimum(course.phase, SCANNING), 3)
        after = state._replace(course=lax.switch(choice, steps))
        is_due = after.course.phase >= STEPPED
        decided = lax.cond(is_due, lambda: self._decide(after, context), lambda: after.course)
        return state._replace(course=decided)

    def resume(self, state: State, step: Array, is_offered: Array, context: Context) -> State:
        course = state.course
        here = course.here
        has_gained = here.value < course.refuted - self._rounding(state, context)
        resumed = course._replace(
            status=jnp.int32(RUNNING),
            phase=jnp.int32(TRYING),
            debt=course.debt + 0.5,
            tolerance=course.tolerance / 4,
            refuted=here.value,
            region=Region(course.region.scales, jnp.full_like(here.value, jnp.inf), step, step),
            effort=course.effort._replace(futile=0 * course.effort.futile),
        )
        is_stuck = course.effort.is_creeping | (
            course.effort.is_stalled(state.geometry.has_matrix) & ~has_gained
        )
        helps = (
            is_offered & ~is_stuck & (course.tolerance > context.eps**2) & jnp.isfinite(step).all()
        )
        return State(optax.tree.where(helps, resumed, course), state.geometry)

    def report(self, state: State) -> Report:
        course, geometry = state
        n, x = course.samples.approx(), course.here.x
        return Report(
            status=course.status,
            point=course.here,
            residual=course.here.grad,
            samples=course.samples,
            effective=n,
            settled=jnp.where(
                course.effort.was_hard() | (course.status == Status.CONVERGED), n, n / 4
            ),
            strict=jnp.asarray(False),
            stage=course.stage,
            tolerance=jnp.zeros((), x.dtype),
            iterations=course.effort.iterations,
            is_exact=course.status == Status.CONVERGED,
            basis=geometry.basis,
            noise=geometry.noise.sum(),
        )

    def _first_fresh(self, course: Course, context: Context) -> Count:
        is_whole = self.growth.opens_whole(course.following, context.remaining)
        return course.samples.where(~is_whole, ZERO)

    def _measured(self, course: Course) -> Count:
        return self.growth.measured(course.samples, course.here.x.size, course.effort.doublings)

    def _free(self, course: Course, context: Context) -> Array:
        return context.box.free(course.here.x, course.here.grad)

    def _rounding(self, state: State, context: Context) -> Array:
        """Of the value. Terms that cancel inside `f` show in how it would feel x's own rounding."""
        here = state.course.here
        felt = context.eps * jnp.sqrt(state.geometry.squares @ here.x**2)
        return here.rounding(context.eps) + jnp.minimum(jnp.nan_to_num(felt), 0.01 * here.magnitude)

    def _open(self, course: Course, answer: Answer, context: Context) -> Course:
        fresh, dtype = answer.point, course.here.x.dtype
        count = course.following - self._first_fresh(course, context)
        here = course.here.extended(fresh, count.approx(dtype) / course.following.approx(dtype))
        here = optax.tree.where(course.following <= count, fresh, here)
        effort = Effort.none(here.x, context.remaining.approx())
        opened = course._replace(
            phase=jnp.int32(SCANNING),
            stage=jnp.minimum(course.stage + 1, self.max_stages),
            samples=course.following,
            here=here,
            anchor=here,
            region=Region.unknown(here.x, jnp.where(course.is_settled, jnp.inf, jnp.nan)),
            effort=effort,
        )
        buys = self.growth.buys_on_opening(self._measured(opened).approx(), here.x.size)
        opened = opened._replace(debt=jnp.where(buys, 1, course.debt))
        # The anchor's means are on the last stage's samples too, so the opening can start over.
        undone = course._replace(
            here=course.anchor,
            is_settled=jnp.asarray(False),
            memory=Memory.empty(here.x),
            effort=effort,
        )
        failed = course._replace(status=jnp.int32(Status.NONFINITE))
        is_worse = course.effort.was_hard() & (fresh.value > answer.probes[0])
        is_worse |= (course.effort.iterations > 0) & ~here.is_finite()
        return optax.tree.where(
            is_worse, undone, optax.tree.where(here.is_finite(), opened, failed)
        )

    def _judge(self, state: State, trial: Point, context: Context) -> Course:
        (course, geometry), here = state, state.course.here
        step, effort = Step(here, trial, self._rounding(state, context), context.eps), course.effort
        course = course._replace(region=course.region.after(step))
        memory = course.memory.after(trial.x - here.x, trial.grad - here.grad)
        accepted = course._replace(
            phase=jnp.int32(STEPPED),
            here=trial,
            memory=memory,
            effort=effort.stepped(step.is_flat()),
        )
        # So poor a step suggests that the subsample has missed a direction.
        widens = (effort.rejections >= 2) & (geometry.samples < course.samples.approx(here.x.dtype))
        rejected = course._replace(
            phase=jnp.where(widens, SCANNING, TRYING).astype(jnp.int32),
            debt=jnp.where(widens & geometry.has_matrix, 1, course.debt),
            effort=effort._replace(
                rejections=jnp.where(widens, 0, effort.rejections + 1),
                doublings=effort.doublings + 4 * widens.astype(jnp.int32),
            ),
        )
        return optax.tree.where(step.is_acceptable(), accepted, rejected)

    def _decide(self, state: State, context: Context) -> Course:
        """Take another step, measure again, open the next stage, or end."""
        (course, geometry), growth, here = state, self.growth, state.course.here
        grad, has_stepped = (
            jnp.where(self._free(course, context), here.grad, 0),
            course.phase == STEPPED,
        )
        newton, scale = course.memory.direction(here, geometry.basis, context.box)
        n, remaining = course.samples.approx(), context.remaining.approx()
        score = Score.of(grad, newton, n.astype(grad.dtype), geometry, scale, context.eps)
        is_slow = has_stepped & ~(score.worst < course.effort.best_score / 4)
        rent = growth.rent(n, self._measured(course).approx(), grad.size, remaining)
        effort = course.effort.scored(score, here.value, has_stepped)
        debt = course.debt + jnp.where(is_slow, rent, 0) * 1.001
        # Nothing is bought for a run that will be done before that could pay.
        is_nearly_done = effort.steps_to(course.tolerance).astype(rent.dtype) * rent < 1
        debt = jnp.where(is_nearly_done & (course.debt < 1), jnp.minimum(debt, 0.999), debt)

        is_final, is_stalled = (
            growth.is_whole(course.samples),
            effort.is_stalled(geometry.has_matrix),
        )
        is_exact = is_stalled | (score.worst <= course.tolerance)
        is_settled = is_exact | (score.is_small & ~is_final)
        following = growth.following(
            course.samples, remaining, effort.expected_steps(is_settled), effort.was_hard()
        )
        grows = (course.samples < following) & (is_settled | effort.is_capped(remaining))
        # The last stage that the budget allows goes on polishing while it can.
        is_done = ~grows & is_exact
        # S changes with x, so an old one may tell the run to go on, but never to stop.
        was_near = jnp.where(
            has_stepped, course.was_near, score.worst <= 1e-3 * n.astype(grad.dtype)
        )
        confirms = has_stepped & ~was_near & (is_done | (grows & is_settled))
        buys = (debt >= 1) & ~grows & ~is_done
        status = jnp.where(is_final, int(Status.CONVERGED), int(Status.BUDGET_SPENT))
        phase = jnp.where(confirms | buys, SCANNING, jnp.where(grows, OPENING, TRYING))
        # Lengths in S's units cannot be compared from one measurement to the next.
        forgets = ~has_stepped & ~(geometry.is_calibrated & course.was_calibrated)
        region = course.region.rescaled(geometry.basis, forgets)
        return course._replace(
            status=jnp.where(is_done & ~confirms, status, RUNNING).astype(jnp.int32),
            phase=phase.astype(jnp.int32),
            following=following,
            is_settled=is_settled,
            was_near=was_near,
            was_calibrated=geometry.is_calibrated,
            debt=debt,
            region=region.aimed(here.x, grad, newton, geometry.basis, scale),
            effort=effort._replace(
                doublings=effort.doublings + 2 * (buys & geometry.is_bought).astype(jnp.int32)
            ),
        )


def _after_learning(course: Course, geometry: Geometry) -> Course:
    """Go on with the scan or the measurement, or on from it."""
    buys, has_measured = course.debt >= 1, course.phase == MEASURING
    # Old pairs help a rough metric and spoil a good one.
    memory = optax.tree.where(geometry.share < 0.5, Memory.empty(course.here.x), course.memory)
    memory = memory._replace(scale=jnp.where(geometry.is_calibrated, 1, geometry.share))
    rebuilt = course._replace(debt=jnp.zeros_like(course.debt), memory=memory)
    after = optax.tree.where(has_measured & buys, rebuilt, course)
    phase = jnp.where(~has_measured & (buys | geometry.has_matrix), MEASURING, MEASURED)
    return optax.tree.where(
        geometry.passes > 0, course, after._replace(phase=phase.astype(jnp.int32))
    )
