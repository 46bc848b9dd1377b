"""What QuasiNewton makes of each evaluation, and what it does next."""

from __future__ import annotations

import dataclasses

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.in_place import either
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.newton.course import (
    MAX_STAGES,
    MEASURED,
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
from gdbls_jax._methods.newton.lbfgs import PAIRS, Memory
from gdbls_jax._methods.newton.stopping import Effort, Score
from gdbls_jax._methods.newton.trust import Region, Step
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Answer, Point

_PAIRS_BESIDE_S = 4
_MOST_REJECTIONS = 20


@dataclasses.dataclass(frozen=True)
class Rules:
    growth: Growth

    def first_fresh(self, course: Course, context: Context) -> Count:
        is_whole = self.growth.opens_whole(course.following, context.remaining)
        return course.samples.where(~is_whole, ZERO)

    def measured(self, course: Course) -> Count:
        return self.growth.measured(course.samples, course.effort.doublings)

    def free(self, course: Course, context: Context) -> Array:
        return context.box.free(course.here.x, course.here.grad)

    def wants_matrix(self, course: Course, context: Context) -> Array | bool:
        """S has the geometry of a regression, but says little where a handful pins theta down."""
        growth = self.growth
        if not (growth.fits_matrix and growth.is_tight):
            return growth.fits_matrix
        is_preferred = growth.prefers_matrix(context.spent + context.remaining)
        return ~growth.is_small(course.samples) & (is_preferred | ~course.is_pinned)

    def rounding(self, state: State, context: Context) -> Array:
        """Of the value. Terms that cancel inside `f` show in how it would feel x's own rounding."""
        here = state.course.here
        felt = context.eps * xp.sqrt(state.geometry.squares @ here.x**2)
        return here.rounding(context.eps) + xp.minimum(xp.nan_to_num(felt), 0.01 * here.magnitude)

    def open(self, course: Course, answer: Answer, context: Context) -> Course:
        fresh, dtype = answer.point, course.here.x.dtype
        count = course.following - self.first_fresh(course, context)
        here = course.here.extended(fresh, count.approx(dtype) / course.following.approx(dtype))
        here = xp.choose(course.following <= count, fresh, here)
        effort = Effort.none(here.x, context.remaining.approx())
        opened = course._replace(
            phase=xp.int32(SCANNING),
            stage=xp.minimum(course.stage + 1, MAX_STAGES),
            samples=course.following,
            here=here,
            anchor=here,
            reviewed=0 * course.reviewed,
            region=Region.unknown(here.x, xp.where(course.is_settled, xp.inf, xp.nan)),
            effort=effort,
        )
        buys = either(
            self.wants_matrix(opened, context),
            lambda: self.growth.buys_on_opening(self.measured(opened).approx()),
            lambda: self.growth.is_small(opened.samples) & (course.stage == 0),
        )
        opened = opened._replace(debt=xp.where(buys, 1, course.debt))
        undone = _undone(course)._replace(effort=effort)
        failed = course._replace(status=xp.int32(Status.NONFINITE))
        is_worse = course.effort.was_hard() & (fresh.value > answer.probes[0])
        is_worse = is_worse | (course.effort.iterations > 0) & ~here.is_finite()
        return xp.choose(is_worse, undone, xp.choose(here.is_finite(), opened, failed))

    def review(self, state: State, answer: Answer, context: Context) -> Course:
        """Drop a small stage that has fitted its own samples alone."""
        course = state.course
        dropped = _undone(course)._replace(
            following=self.growth.after_overfit(course.samples, context.remaining),
            is_pinned=xp.asarray(False),
            effort=Effort.none(course.here.x, course.effort.budget),
        )
        # One long step can make any sample look overfitted, so there is a second chance.
        is_overfitted, steps = (
            state.geometry.is_overfitted(answer.squares),
            course.effort.iterations,
        )
        is_excused = course.is_pinned & course.is_due_review
        kept = course._replace(phase=xp.int32(MEASURED), reviewed=steps, is_pinned=~is_overfitted)
        return xp.choose(is_overfitted & ~is_excused, dropped, kept)

    def judge(self, state: State, trial: Point, context: Context) -> Course:
        (course, geometry), here = state, state.course.here
        step, effort = Step(here, trial, self.rounding(state, context), context.eps), course.effort
        course = course._replace(region=course.region.after(step))
        memory = course.memory.after(trial.x - here.x, trial.grad - here.grad)
        if context.can_kink:  # between kinks there is no curvature, so no pair lengthens the steps
            memory = memory.stretched(xp.where((trial.grad == here.grad).all(), 4, 1))
        accepted = course._replace(
            phase=xp.int32(STEPPED),
            here=trial,
            memory=memory,
            effort=effort.stepped(step.is_flat()),
        )
        # So poor a step suggests that the subsample has missed a direction.
        widens = (effort.rejections >= 2) & (geometry.samples < course.samples.approx(here.x.dtype))
        # On a kink, no step along the gradient may be short enough.
        is_stuck = (effort.rejections >= _MOST_REJECTIONS) & (xp.abs(step.rise) <= step.rounding)
        rejected = course._replace(
            phase=xp.where(widens, SCANNING, xp.where(is_stuck, MEASURED, TRYING)).astype(xp.int32),
            debt=xp.where(widens & geometry.has_matrix, 1, course.debt),
            effort=effort._replace(
                rejections=xp.where(widens, 0, effort.rejections + 1),
                doublings=effort.doublings + 4 * widens.astype(xp.int32),
                is_creeping=effort.is_creeping | is_stuck,
            ),
        )
        return xp.choose(step.is_acceptable(), accepted, rejected)

    def decide(self, state: State, context: Context) -> Course:
        """Take another step, measure again, open the next stage, or end."""
        (course, geometry), growth, here = state, self.growth, state.course.here
        grad, has_stepped = (
            xp.where(self.free(course, context), here.grad, 0),
            course.phase == STEPPED,
        )
        newton, scale = course.memory.direction(here, geometry.basis, context.box)
        n, remaining = course.samples.approx(), context.remaining.approx()
        score = Score.of(grad, newton, n.astype(grad.dtype), geometry, scale, context.eps)
        is_slow = has_stepped & ~(score.worst < course.effort.best_score / 4)
        measured, is_small = self.measured(course).approx(), growth.is_small(course.samples)
        rent = either(
            self.wants_matrix(course, context),
            lambda: growth.rent(n, measured),
            lambda: growth.diagonal_rent(n, measured, remaining),
        )
        # Such a stage has no more samples to measure, so it waits longer each time.
        rent = rent / xp.where(is_small, 1 + course.effort.doublings, 1).astype(rent.dtype)
        # Steps across kinks make the curvature look ever larger, and so the errors smaller.
        least = xp.where(geometry.is_kinked, here.magnitude / n.astype(grad.dtype), 0)
        unit = xp.maximum(score.unit, least) / context.sharpness
        effort = course.effort.scored(
            score._replace(unit=unit), here.value, has_stepped, geometry.is_kinked
        )
        debt = course.debt + xp.where(is_slow, rent, 0) * 1.001
        # Nothing is bought for a run that will be done before that could pay.
        is_nearly_done = effort.steps_to(course.tolerance).astype(rent.dtype) * rent < 1
        debt = xp.where(is_nearly_done & (course.debt < 1), xp.minimum(debt, 0.999), debt)

        is_final, is_stalled = (
            growth.is_whole(course.samples),
            effort.is_stalled(geometry.has_matrix),
        )
        is_exact = is_stalled | (score.worst <= course.tolerance)
        # Steps on a handful are cheap, and their score misses the gentle directions.
        is_settled = is_exact | (xp.where(is_small, score.worst <= 0.1, score.is_small) & ~is_final)
        following = growth.following(
            course.samples, remaining, effort.expected_steps(is_settled), effort.was_hard()
        )
        grows = (course.samples < following) & (is_settled | effort.is_capped(remaining, is_small))
        # The last stage that the budget allows goes on polishing while it can.
        is_done = ~grows & is_exact
        # S changes with x, so an old one may tell the run to go on, but never to stop.
        was_near = xp.where(
            has_stepped, course.was_near, score.worst <= 1e-3 * n.astype(grad.dtype)
        )
        confirms = has_stepped & ~was_near & (is_done | (grows & is_settled))
        reviews = is_small & (effort.iterations > course.reviewed)
        reviews = reviews & (grows | is_done | course.is_due_review)
        confirms = confirms | reviews & has_stepped
        buys = (debt >= 1) & ~grows & ~is_done & ~(reviews & ~has_stepped)
        status = xp.where(is_final, int(Status.CONVERGED), int(Status.BUDGET_SPENT))
        phase = xp.where(confirms | buys, SCANNING, xp.where(grows, OPENING, TRYING))
        phase = xp.where(reviews & ~has_stepped, REVIEWING, phase)
        # Lengths in S's units cannot be compared from one measurement to the next.
        forgets = ~has_stepped & ~(geometry.is_calibrated & course.was_calibrated & ~is_small)
        region = course.region.rescaled(geometry.basis, forgets)
        return course._replace(
            status=xp.where(is_done & ~confirms & ~reviews, status, RUNNING).astype(xp.int32),
            phase=phase.astype(xp.int32),
            following=following,
            is_settled=is_settled,
            was_near=was_near,
            was_calibrated=geometry.is_calibrated,
            debt=debt,
            region=region.aimed(here.x, grad, newton, geometry.basis, scale),
            effort=effort._replace(
                doublings=effort.doublings + 2 * (buys & geometry.is_bought).astype(xp.int32)
            ),
        )


def _undone(course: Course) -> Course:
    """The anchor's means are on the stage's samples too, so the next can open from there."""
    return course._replace(
        phase=xp.int32(OPENING),
        here=course.anchor,
        is_settled=xp.asarray(False),
        memory=Memory.empty(course.here.x),
    )


def after_learning(course: Course, geometry: Geometry) -> Course:
    """Go on with the scan or the measurement, or on from it."""
    buys, has_measured = course.debt >= 1, course.phase == MEASURING
    # The better the new metric, the fewer old pairs can add to it.
    count = xp.where(geometry.share < 0.5, 0, _PAIRS_BESIDE_S)
    memory = course.memory.latest(xp.where(geometry.has_matrix, count, PAIRS))
    memory = memory._replace(scale=xp.where(geometry.is_calibrated, 1, geometry.share))
    rebuilt = course._replace(debt=xp.zeros_like(course.debt), memory=memory)
    after = xp.choose(has_measured & buys, rebuilt, course)
    fresh = Memory.empty(course.here.x)._replace(scale=geometry.scale())
    after = after._replace(memory=xp.choose(geometry.is_kinked, fresh, after.memory))
    phase = xp.where(~has_measured & (buys | geometry.has_matrix), MEASURING, MEASURED)
    return xp.choose(geometry.passes > 0, course, after._replace(phase=phase.astype(xp.int32)))
