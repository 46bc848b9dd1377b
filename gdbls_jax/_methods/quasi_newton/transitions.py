"""What QuasiNewton makes of each evaluation, and what it evaluates next.

NEW_SAMPLES -> SQUARES -> [CURVATURE] -> [SECANTS] -> [HESSIANS] -> decide
TRIAL -> decide if the step is accepted, else TRIAL again with a smaller radius
decide -> TRIAL, SQUARES, HELD_OUT, NEW_SAMPLES or the end
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from gdbls_jax._core.backend import either, first_true, xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.dogleg import Region, Step
from gdbls_jax._methods.quasi_newton.lbfgs import PAIRS, Memory
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.quasi_newton.state import (
    CURVATURE,
    HELD_OUT,
    HESSIANS,
    MAX_STAGES,
    MEASURED,
    NEW_SAMPLES,
    SECANTS,
    SQUARES,
    STEPPED,
    TRIAL,
    Solver,
    State,
)
from gdbls_jax._methods.quasi_newton.stopping import PROGRESS, Score, StageProgress
from gdbls_jax._objective.query import Answer, Point, Values
from gdbls_jax._objective.tolerances import NEAR, NEGLIGIBLE

_OLD_PAIRS = 4  # So many are kept beside a new matrix that is mostly a model, to correct its scale.
_MOST_REJECTIONS = 20  # After so many, the radius has shrunk a millionfold.
_FEW_SCORE = 0.1  # Steps on a few samples are cheap, and their score misses the flat directions.
_FAR = 30  # A loss that still falls so many times as far as the run has come has no minimum.


class Transitions:
    def __init__(self, sizes: SampleSizes, context: Context) -> None:
        self.sizes, self.context = sizes, context

    def subsample(self, solver: Solver) -> Count:
        return self.sizes.subsample(solver.samples, solver.progress.doublings)

    def face(self, state: State) -> Face:
        """The face on which the gradient presses. A difference must not cross any bound."""
        (x, _, _, grad), box = state.solver.here, self.context.box
        face = box.pressed(x, grad, state.preconditioner.basis.scales())
        is_difference = (state.solver.phase == SECANTS) | (state.solver.phase == HESSIANS)
        return face._replace(free=face.free & (box.inside(x) | ~is_difference))

    def wants_matrix(self, solver: Solver) -> Any:
        """S has the geometry of a regression, but says little if a few samples determine theta."""
        sizes, context = self.sizes, self.context
        if not (sizes.fits_matrix and sizes.is_tight):
            return np.bool_(sizes.fits_matrix)
        is_preferred = sizes.prefers_matrix(context.allowance)
        return ~sizes.is_few(solver.samples) & (is_preferred | ~solver.few_samples_suffice)

    @property
    def has_secants(self) -> bool:
        """Whether this program holds the code for them."""
        sizes, context = self.sizes, self.context
        return context.can_kink or (sizes.fits_matrix and not sizes.is_unlimited)

    def rounding(self, state: State) -> Array:
        """Of the value. Terms that cancel inside `f` show in how x's own rounding would move it."""
        here, eps = state.solver.here, self.context.eps
        through_x = xp.nan_to_num(eps * xp.sqrt(state.preconditioner.squares @ here.x**2))
        return here.rounding(eps) + xp.minimum(through_x, NEAR * here.magnitude)

    def after_new_samples(self, solver: Solver, answer: Answer) -> Solver:
        """Open the stage; or undo the last one, if its result is worse than its fallback there."""
        fresh, query, sizes = answer.point, answer.query, self.sizes
        share = answer.samples / solver.next_samples.approx(fresh.x.dtype)
        here = xp.select(share == 1, fresh, solver.here.extended(fresh, share))
        progress = StageProgress.begin(here.x, (self.context.remaining + query.price).approx())
        opened = solver._replace(
            phase=xp.int32(SQUARES),
            stage=xp.minimum(solver.stage + 1, MAX_STAGES),
            samples=solver.next_samples,
            here=here,
            fallback=here,
            is_undone=xp.False_,
            first=xp.select(solver.stage == 0, here, solver.first),
            held_out_at=xp.int32(0),
            region=Region.unknown(here.x, xp.where(solver.is_settled, xp.inf, xp.nan)),
            progress=progress,
        )
        refines = xp.where(
            self.wants_matrix(opened),
            sizes.matrix_is_cheap(self.subsample(opened).approx()),
            sizes.is_few(opened.samples) & (solver.stage == 0),
        )
        opened = opened._replace(slow_cost=xp.where(refines, 1, solver.slow_cost))
        failed = solver._replace(status=xp.int32(Status.NONFINITE))
        is_worse = solver.progress.was_hard() & (fresh.value > answer.values[0])
        is_worse = is_worse | (solver.progress.iterations > 0) & ~here.is_finite()
        undone = solver.undone()._replace(progress=progress)
        return xp.select(is_worse, undone, xp.select(here.is_finite(), opened, failed))

    def after_held_out(self, state: State, answer: Answer) -> Solver:
        """A tight budget could not undo a long runaway, so its first stages are tested early."""
        solver, steps = state.solver, state.solver.progress.iterations
        kept = solver._replace(phase=xp.int32(MEASURED), held_out_at=steps)
        by_gradients, by_loss = (
            self._unless_dropped(state, kept, answer),
            _unless_stopped(kept, answer),
        )
        return xp.select(self.sizes.is_few(solver.samples), by_gradients, by_loss)

    def _unless_dropped(self, state: State, kept: Solver, held_out: Answer) -> Solver:
        """Drop a stage of few samples that has fitted those alone."""
        solver = state.solver
        dropped = solver.undone()._replace(
            next_samples=self.sizes.after_overfit(solver.samples, self.context.remaining),
            few_samples_suffice=xp.False_,
            has_overfitted=xp.True_,
            progress=StageProgress.begin(solver.here.x, solver.progress.budget),
        )
        is_overfitted = state.preconditioner.is_overfitted(held_out.squares)
        # One long step can make any sample look overfitted, so there is a second chance.
        is_excused = solver.few_samples_suffice & solver.is_held_out_test_due
        # A regression overfits a larger sample more slowly, so a later pass does not clear it. It
        # does if the bounds hold most coordinates, since those cannot be overfitted.
        may_suffice = ~solver.has_overfitted | (self.context.box.inside(solver.here.x).mean() < 0.5)
        kept = kept._replace(few_samples_suffice=~is_overfitted & may_suffice)
        return xp.select(is_overfitted & ~is_excused, dropped, kept)

    def after_trial(self, state: State, trial: Point) -> Solver:
        (solver, preconditioner), here = state, state.solver.here
        step, progress = Step(here, trial, self.rounding(state), self.context.eps), solver.progress
        progress = progress._replace(trials=progress.trials + 1)
        if (box := self.context.box).has_constraints:
            step = step.along(box.touched(here.x), box.touched(trial.x), solver.region.scales)
        # A loss that has fallen to nearly zero may still be the difference of large terms.
        rounding = xp.maximum(step.rounding, solver.first.rounding(self.context.eps))
        is_nonconvex = solver.is_nonconvex | here.refutes_convexity(trial, rounding)
        solver = solver._replace(region=solver.region.after(step), is_nonconvex=is_nonconvex)
        n = solver.samples.approx(here.x.dtype)
        # The fallback follows the steps while a rare event could not undo their gains. It does not
        # follow a loss that grows in size, which may be on its way to minus infinity. Under a tight
        # budget the gains may come from overfitting, so only held-out samples move it.
        follows = (solver.fallback.x == here.x).all() & (not self.sizes.is_tight)
        follows = follows & _is_sure(-step.rise, n, solver.first, trial)
        follows = follows & (trial.magnitude < here.magnitude)
        accepted = solver._replace(
            fallback=xp.select(follows, trial, solver.fallback),
            phase=xp.int32(STEPPED),
            here=trial,
            memory=solver.memory.after(trial.x - here.x, trial.grad - here.grad, here.grad),
            progress=progress.after_step(step.is_flat()),
        )
        # So poor a step suggests that the subsample has missed a direction.
        widens = (progress.rejections >= 2) & (preconditioner.samples < n)
        # On a kink, no step along the gradient may be short enough.
        is_stuck = (progress.rejections >= _MOST_REJECTIONS) & (xp.abs(step.rise) <= step.rounding)
        decides = is_stuck | progress.is_review_due
        rejected = solver._replace(
            phase=xp.where(widens, SQUARES, xp.where(decides, MEASURED, TRIAL)),
            slow_cost=xp.where(widens & preconditioner.has_matrix, 1, solver.slow_cost),
            progress=progress._replace(
                rejections=xp.where(widens, 0, progress.rejections + 1),
                doublings=xp.where(widens, progress.doublings + 2, progress.doublings),
                is_stagnant=progress.is_stagnant | is_stuck,
            ),
        )
        return xp.select(step.is_acceptable(), accepted, rejected)

    def other_points(self, solver: Solver, is_first_pass: Array) -> Values:
        """The points with which the estimate of a hard stage is compared.

        The fallback is tested on the next stage's samples. Before that, a small stage is tested at
        two points far ahead, since its samples may have no minimum.
        """
        x, sizes, box = solver.here.x, self.sizes, self.context.box
        was_hard = solver.progress.was_hard()
        fallback = Values(xp.stack([solver.fallback.x, x]), was_hard.astype(xp.int32))
        # A small sample can run far before a loose bound stops it, so the test is made within the
        # bounds too. It needs room for twice the distance that the run has come.
        way = xp.where(box.inside(x), x - solver.first.x, 0)
        reach = xp.minimum(_FAR, box.max_step(x, way) / 2)
        far = box.clip(x + reach * xp.stack([way, 2 * way]))
        n = solver.samples
        is_small = (n <= self.subsample(solver)) & (n < solver.next_samples)
        is_due = was_hard & is_first_pass & (solver.phase == SQUARES) & is_small
        is_due = is_due & way.any() & (reach >= 1) & box.contains(far[1])
        # A fit leaves this test to the check, and a tight budget has held-out samples for it.
        is_due = is_due & (not (sizes.is_unlimited or sizes.is_tight))
        ahead = Values(far, 2 * is_due.astype(xp.int32))
        is_held_out = (solver.phase == HELD_OUT) & ~sizes.is_few(n)
        return xp.select((solver.phase == NEW_SAMPLES) | is_held_out, fallback, ahead)

    def after_measurement(self, state: State, answer: Answer) -> Solver:
        """Go on with a measurement that is incomplete, or on from one that is complete."""
        solver, preconditioner = state
        phase, has_kinks = solver.phase, preconditioner.has_kinks
        wants_matrix = self.wants_matrix(solver)
        refines = solver.refines | has_kinks  # A step crosses too few kinks to show the curvature.
        by_secants = has_kinks | wants_matrix & (not self.sizes.is_unlimited)
        wants_curvature = xp.where(has_kinks, wants_matrix, refines | preconditioner.has_matrix)
        following = xp.where(refines & by_secants & (phase < SECANTS), SECANTS, MEASURED)
        following = xp.where((phase == SECANTS) & wants_matrix, HESSIANS, following)
        following = xp.where((phase == SQUARES) & wants_curvature, CURVATURE, following)

        pairs = xp.where(preconditioner.shrinkage < 0.5, 0, _OLD_PAIRS)
        memory = solver.memory.latest(xp.where(preconditioner.has_matrix | has_kinks, pairs, PAIRS))
        scale = xp.where(preconditioner.is_calibrated, 1, preconditioner.shrinkage)
        refined = solver._replace(slow_cost=xp.float32(0), memory=memory._replace(scale=scale))
        unfinished = solver._replace(slow_cost=xp.where(refines, 1, solver.slow_cost))
        after = xp.select(refines & (following == MEASURED), refined, unfinished)
        after = xp.select(preconditioner.passes > 0, solver, after._replace(phase=following))
        near, far = answer.values[:2]
        has_no_minimum = answer.query.wants_values & (far <= near) & (near <= solver.here.value)
        return xp.select(has_no_minimum, solver.undone(), after)

    def decide(self, state: State) -> Solver:
        """Take another step, measure again, open the next stage, or end."""
        (solver, preconditioner), context = state, self.context
        here, basis, has_stepped = solver.here, preconditioner.basis, solver.phase == STEPPED
        face, n = self.face(state), solver.samples.approx(here.x.dtype)
        grad = face.reduced(here.grad, basis.scales())
        step, scale = solver.memory.direction(here, grad, basis, context.box)
        score = Score.of(grad, step, n, preconditioner, scale, context.eps)
        # Steps across kinks make the curvature look ever larger, and so the errors smaller. In a
        # curved valley it can look too small, and steady gains would then pass for none.
        unit, by_size = score.unit / context.sharpness, here.magnitude / n
        unit = xp.where(preconditioner.has_kinks, xp.maximum(unit, by_size), xp.fmin(unit, by_size))
        loss = here.value, here.rounding(context.eps)
        progress = solver.progress.after_score(score._replace(unit=unit), *loss)
        is_slow = has_stepped & ~(score.statistic < solver.progress.best_score / PROGRESS)

        # Lengths in S's units cannot be compared from one measurement to the next.
        is_comparable = preconditioner.is_calibrated & solver.was_calibrated
        is_comparable = is_comparable & ~self.sizes.is_few(solver.samples)
        region = solver.region.rescaled(basis, forgets=~has_stepped & ~is_comparable)
        downhill = face.reduced(here.grad, region.scales)
        scored = solver._replace(
            was_near=xp.where(has_stepped, solver.was_near, score.statistic <= NEGLIGIBLE * n),
            was_calibrated=preconditioner.is_calibrated,
            slow_cost=self._slow_cost(solver, progress, is_slow),
            region=region.with_model(here.x, downhill, step, basis, scale),
            progress=progress,
        )
        return self._next_phase(State(scored, preconditioner), score)

    def _next_phase(self, state: State, score: Score) -> Solver:
        (solver, preconditioner), sizes = state, self.sizes
        progress, remaining = solver.progress, self.context.remaining.approx()
        is_few, is_final = sizes.is_few(solver.samples), sizes.is_all(solver.samples)
        # A stage that has done enough makes way for the next. The last goes on while it can.
        is_exact = score.statistic <= solver.tolerance
        is_exact = is_exact | progress.is_stalled(preconditioner.has_matrix)
        is_small = xp.where(is_few, score.statistic <= _FEW_SCORE, score.is_small)
        is_settled = is_exact | is_small & ~is_final
        steps = progress.expected_steps(is_settled)
        following = sizes.following(solver.samples, remaining, steps, progress.was_hard())
        is_over = is_settled | progress.has_spent_its_share(remaining, is_few, sizes.is_tight)
        grows = (solver.samples < following) & is_over
        is_done = ~grows & is_exact

        has_stepped = solver.phase == STEPPED
        is_untested = is_few & (progress.iterations > solver.held_out_at)
        is_untested = is_untested & (grows | is_done | solver.is_held_out_test_due)
        # Under a tight budget a stage of the usual size may overfit too. It can afford few steps,
        # so every third is tested.
        if sizes.is_tight:
            is_due = (progress.iterations > solver.held_out_at + 2) & ~is_final & ~grows
            is_untested = is_untested | is_due & ~is_few & (solver.samples <= sizes.enough)
        # S changes with x, so an old one may tell the run to go on, but never to stop.
        is_stale = has_stepped & (is_untested | ~solver.was_near & (is_done | grows & is_settled))
        refines = solver.refines & ~grows & ~is_done & ~(is_untested & ~has_stepped)
        phase = first_true(
            (is_untested & ~has_stepped, HELD_OUT),
            (is_stale | refines, SQUARES),
            (grows, NEW_SAMPLES),
            otherwise=TRIAL,
        )
        status = xp.where(is_final, int(Status.CONVERGED), int(Status.BUDGET_SPENT))
        doublings = progress.doublings + 2 * (refines & preconditioner.is_refined).astype(xp.int32)
        return solver._replace(
            status=xp.where(is_done & ~is_stale & ~is_untested, status, RUNNING),
            phase=phase,
            next_samples=following,
            is_settled=is_settled,
            progress=progress._replace(doublings=doublings),
        )

    def _slow_cost(self, solver: Solver, progress: StageProgress, is_slow: Array) -> Array:
        sizes, n, subsample = self.sizes, solver.samples.approx(), self.subsample(solver).approx()
        cost = either(
            self.wants_matrix(solver),
            lambda: sizes.step_over_matrix(n, subsample),
            lambda: sizes.step_over_diagonal(n, subsample, self.context.remaining.approx()),
        )
        # A stage of few samples has no more to measure, so it waits longer each time.
        waits = xp.where(sizes.is_few(solver.samples), 1 + solver.progress.doublings, 1)
        cost = cost / waits.astype(cost.dtype)
        # The sum is rounded up, so that three thirds reach 1.
        total = solver.slow_cost + xp.where(is_slow, cost, 0) * (1 + NEGLIGIBLE)
        # Nothing is measured for a run that will be done before that could pay.
        is_nearly_done = progress.steps_to(solver.tolerance).astype(cost.dtype) * cost < 1
        # A best score within the tolerance is stale, since the stage would have ended on it.
        is_nearly_done = is_nearly_done & (progress.best_score > solver.tolerance)
        return xp.where(is_nearly_done & ~solver.refines, xp.minimum(total, 1 - NEGLIGIBLE), total)


def _is_sure(gain: Array, samples: Array, first: Point, reached: Point) -> Array:
    """Whether one further sample, with the loss of theta0, would leave some of a gain.

    A smaller gain may come from missing a rare event.
    """
    return samples * gain > first.value - reached.value


def _unless_stopped(solver: Solver, held_out: Answer) -> Solver:
    """Early stopping: a stage ends at its fallback, once fresh samples clearly prefer that."""
    here, fallback, rise = solver.here, solver.fallback, held_out.point.value - held_out.values[0]
    follows = _is_sure(-rise, held_out.samples, solver.first, here)
    goes_on = solver._replace(fallback=xp.select(follows, here, fallback))
    # Overfitting shrinks the gradients, so S is measured again at the fallback.
    stopped = solver._replace(
        phase=xp.int32(SQUARES),
        here=fallback,
        memory=Memory.empty(here.x),
        progress=solver.progress._replace(has_stopped_early=xp.True_),
    )
    # A rise that is small beside the stage's own gain may come from one sample in a heavy tail.
    return xp.select(rise <= (fallback.value - here.value) / 2, goes_on, stopped)
