"""Preconditioned L-BFGS in a trust region, on growing samples.

A stage opens by evaluating its new samples, and measures the gradient's noise and the curvature
on a subsample. Then it steps until the gradient is small against that noise.
"""

from __future__ import annotations

import dataclasses
import functools

import jax
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.in_place import either, update_if
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.newton.course import (
    MAX_STAGES,
    MEASURING,
    OPENING,
    REVIEWING,
    SCANNING,
    STEPPED,
    TRYING,
    Course,
    State,
)
from gdbls_jax._methods.newton.geometry import Geometry
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.newton.rules import Rules, after_learning
from gdbls_jax._methods.newton.trust import Region
from gdbls_jax._methods.protocol import Context, Method, Plan, Reach, Reply, Report, Task
from gdbls_jax._objective.query import Query

_GAUGED = Count.of(1024)  # samples


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    """L-BFGS on samples that grow fourfold, with a stopping rule that is free of scale.

    It copes with raw, badly scaled columns and with losses that are not convex, and drops a stage
    whose result is worse than its start on fresh samples. On a data set it ends at the minimiser
    over all rows, if the budget allows. It rests on measurement, not on the paper's theorem.
    """

    def _plan(self, task: Task) -> tuple[Plan, Reach]:
        growth = Growth.of(task)
        return Stages(growth), growth.reach(task)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages(Rules):
    max_stages = MAX_STAGES

    def init(self, x: Array, context: Context) -> State:
        return State(
            Course.begin(x, self.growth.first, context.sharpness),
            Geometry.unknown(x, self.growth.fits_matrix),
        )

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        course, growth = state.course, self.growth
        cost, x, phase = growth.cost, course.here.x, course.phase
        is_opening, is_reviewing = phase == OPENING, phase == REVIEWING
        start = self.first_fresh(course, context).where(is_opening, ZERO)
        stop = course.samples.where(phase == TRYING, self.measured(course))
        stop = course.following.where(is_opening, stop)
        if growth.is_tight:
            start = course.samples.where(is_reviewing, start)
            stop = (course.samples * 2).minimum(growth.enough).where(is_reviewing, stop)
        rechecks = is_opening & course.effort.was_hard()
        # The scatter comes from gradients that the trial or the opening has paid for.
        price = ((stop - start) * growth.price).where(phase <= TRYING, ZERO)
        price = price + ((stop - start) * cost.value).where(rechecks, ZERO)
        query = Query(
            xp.where(phase == TRYING, context.box.project(x + course.region.step()), x),
            start,
            stop,
            probes=course.anchor.x[None],
            num_probes=rechecks.astype(xp.int32),
            squares=(phase == SCANNING) | is_reviewing,
        )
        if context.can_kink:
            step = course.memory.steps[0] + 0.01 * x * signs(0, x.shape, x.dtype)
            feels = (phase == SCANNING) & (state.geometry.samples > 0) & ~state.geometry.is_kinked
            ends = context.box.project(xp.stack([x - step, x + step]))
            query = query._replace(feels=feels, ends=ends)
        if context.handles_kinks:
            # The estimate sits on kinks of the samples that it was fitted to. The rest are new.
            half = Count.floor(course.samples.approx() / 2)
            query = query._replace(
                start=half.where(_gauges(state), start),
                stop=course.samples.minimum(half + _GAUGED).where(_gauges(state), stop),
                span=state.geometry.span(),
            )
        query, extra = self._ask_curvature(query, state, context)
        return query, price + extra

    def _ask_curvature(self, query: Query, state: State, context: Context) -> tuple[Query, Count]:
        (course, geometry), growth, d = state, self.growth, query.x.size
        is_measuring, measured = course.phase == MEASURING, self.measured(course)
        wants_matrix, free = self.wants_matrix(course, context), self.free(course, context)
        price = ZERO
        if wants_matrix is not True or context.handles_kinks:
            probes = is_measuring & xp.logical_not(wants_matrix)
            probes = probes | _gauges(state)
            query = geometry.ask_products(query, probes, free, course.effort.iterations)
            price = ((query.stop - query.start) * (2 * growth.cost.hvp)).where(probes, ZERO)
        if wants_matrix is False:
            return query, price
        if not growth.is_unlimited:  # S is then most of the metric
            damping = geometry.damping(measured.approx(query.x.dtype))
            is_known = wants_matrix & ~growth.is_small(Count.floor(geometry.samples))
            query = query._replace(damping=xp.where(is_known & ~geometry.is_kinked, damping, 0))
        is_measuring = is_measuring & wants_matrix
        hessians = growth.hessians(measured, course.samples, context.remaining)
        # Across kinks, S gives the shape and L-BFGS's own differences the rest.
        hessians = hessians.where(is_measuring & (course.debt >= 1) & ~geometry.is_kinked, ZERO)
        axes = geometry.basis.restricted(free)
        query = query._replace(scatter=is_measuring, axes=axes, hessian_stop=hessians)
        return query, price + hessians * (d * growth.cost.hvp)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        course, answer = state.course, reply.answer
        n, buys = course.samples.approx(course.here.x.dtype), course.debt >= 1
        wants_matrix = self.wants_matrix(course, context)

        def scan(geometry: Geometry) -> Geometry:
            scanned = geometry.scanned(answer, course.here.grad, n, buys & wants_matrix)
            if context.can_kink:
                # Slight kinks, which rounding can make too, only get in the way of an exact answer.
                is_exact = self.growth.is_unlimited | self.growth.is_whole(course.samples)
                matters = xp.where(is_exact, answer.has_kink, answer.is_mostly_kinks)
                guess = xp.where(matters, course.here.magnitude, 0)
                scanned = scanned._replace(
                    blunt=xp.where(geometry.is_kinked, geometry.blunt, guess)
                )
            if not context.handles_kinks:
                return scanned
            gauged = geometry.across_kinks(answer, course.stage)
            return xp.choose(_gauges(state), gauged, scanned)

        def by_matrices(geometry: Geometry) -> Geometry:
            free, may_shrink = self.free(course, context), not self.growth.is_unlimited
            return geometry.by_matrices(answer, free, buys, n, may_shrink, context.eps)

        def measure(geometry: Geometry) -> Geometry:
            is_small = self.growth.is_small(course.samples)
            by_products = functools.partial(Geometry.by_products, answer=answer, is_rough=is_small)
            return either(wants_matrix, by_matrices, by_products, geometry)

        def learn(geometry: Geometry, live: Array) -> Geometry:
            return xp.cond(course.phase == SCANNING, scan, measure, geometry)

        return State(course, update_if(is_due & (course.phase >= SCANNING), learn, state.geometry))

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        course, before = state.course, context._replace(remaining=context.remaining + reply.paid)
        steps = [
            lambda: self.open(course, reply.answer, before),
            lambda: self.judge(state, reply.answer.point, context),
            lambda: after_learning(*state),
            lambda: course._replace(status=xp.int32(Status.BUDGET_SPENT)),
        ]
        if self.growth.is_tight:
            steps.append(lambda: self.review(state, reply.answer, context))
        choice = xp.where(course.phase == REVIEWING, 4, xp.minimum(course.phase, SCANNING))
        choice = xp.where(reply.granted, choice, 3)
        after = state._replace(course=xp.switch(choice, steps))
        is_due = after.course.phase >= STEPPED
        decided = xp.cond(is_due, lambda: self.decide(after, context), lambda: after.course)
        return state._replace(course=decided)

    def resume(self, state: State, step: Array, is_offered: Array, context: Context) -> State:
        course = state.course
        here = course.here
        has_gained = here.value < course.refuted - self.rounding(state, context)
        resumed = course._replace(
            status=xp.int32(RUNNING),
            phase=xp.int32(TRYING),
            debt=course.debt + 0.5,
            tolerance=course.tolerance / 4,
            refuted=here.value,
            region=Region(course.region.scales, xp.full_like(here.value, xp.inf), step, step),
            effort=course.effort._replace(futile=0 * course.effort.futile),
        )
        is_stuck = course.effort.is_creeping | (
            course.effort.is_stalled(state.geometry.has_matrix) & ~has_gained
        )
        helps = (
            is_offered & ~is_stuck & (course.tolerance > context.eps**2) & xp.isfinite(step).all()
        )
        return State(xp.choose(helps, resumed, course), state.geometry)

    def extend(self, state: State, factor: Array) -> tuple[State, Array]:
        course, growth = state.course, self.growth
        is_unopened = course.samples <= ZERO
        phase = xp.where(is_unopened, OPENING, SCANNING).astype(xp.int32)
        resumed = course._replace(status=xp.int32(RUNNING), phase=phase)
        units = 4.0 * growth.price * xp.maximum(factor, 1.5) * course.samples.approx()
        is_over = growth.is_whole(course.samples) & (course.status == Status.CONVERGED)
        return state._replace(course=resumed), xp.where(is_over, xp.nan, units)

    def report(self, state: State) -> Report:
        course, geometry = state
        n, x = course.samples.approx(), course.here.x
        return Report(
            status=course.status,
            point=course.here,
            residual=course.here.grad,
            samples=course.samples,
            effective=n,
            settled=xp.where(
                course.effort.was_hard() | (course.status == Status.CONVERGED), n, n / 4
            ),
            strict=xp.asarray(False),
            stage=course.stage,
            tolerance=xp.zeros((), x.dtype),
            iterations=course.effort.iterations,
            is_exact=course.status == Status.CONVERGED,
            has_met_kink=geometry.is_kinked,
            basis=geometry.basis,
            noise=geometry.noise.sum(),
        )


def _gauges(state: State) -> Array:
    """Among kinks, a stage begins by measuring how dense they are."""
    course, geometry = state
    is_new = (course.effort.iterations == 0) & (geometry.gauged < course.stage)
    return (course.phase == SCANNING) & geometry.is_kinked & is_new
