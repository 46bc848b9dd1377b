"""A short QuasiNewton pilot, then averaged stochastic gradient, then a test of the estimate.

Stochastic gradient reaches the statistical limit, but only from near the minimum and with a good
preconditioner. The pilot supplies both, for a small share of the budget. This file decides when it
has. If the stream fails, the pilot goes on with the rest of the budget.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import update_by_phase, update_if, xp, zeros_like
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context, Evidence, Method, Plan, Report, SampleUse, Task
from gdbls_jax._methods.quasi_newton import state as quasi_newton
from gdbls_jax._methods.quasi_newton.method import Stages
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.quasi_newton.stopping import USUAL_STEPS
from gdbls_jax._methods.quasi_newton.transitions import Transitions
from gdbls_jax._methods.streaming import validation
from gdbls_jax._methods.streaming.averaged_sgd import AveragedSGD, SGDState, updates_preconditioner
from gdbls_jax._objective.query import Answer, Query, query_of_phase
from gdbls_jax._objective.tolerances import AMPLE, LARGE_SUBSAMPLE, NEGLIGIBLE, PER_PARAMETER
from gdbls_jax._preconditioners.online import Dense, Diagonal, OnlinePreconditioner

_PILOT, _STREAM, _VALIDATION, _IDLE = range(4)
# The pilot hands over once it would pass the first share of the budget, and on a tight budget at
# the second whatever its state. What it spends is lost to the stream.
_PILOT_SHARE, _MOST_PILOT_SHARE = 0.08, 0.35
# Without a matrix, more samples than this take thousands of steps.
_SHORT_STREAM = 2 * LARGE_SUBSAMPLE
_FEWEST_CARRIERS = 20  # A hard stage with fewer samples that carry the gradient may have run away.


@dataclasses.dataclass(frozen=True)
class Streaming(Method):
    """One gradient per sample, for an error close to the statistical limit.

    `QuasiNewton` on a few samples finds the neighbourhood of the minimum and a preconditioner;
    averaged steps on fresh samples do the rest. It is `QuasiNewton` throughout if the budget pays
    for many passes over a whole data set. It rests on measurement, not on the paper's theorem.

    Examples:
        >>> import gdbls_jax as gb
        >>> f, theta0, sampler, theta_star = gb.problems.poisson()
        >>> result = gb.minimize(f, theta0, sampler, budget=1e6, method=gb.Streaming())
        >>> print(result.num_samples > 900_000, abs(result.theta - theta_star) < 0.003)
        True True
    """

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        sizes = SampleSizes.of(task)
        pilot, use = Stages(sizes), sizes.use(task)
        if sizes.is_ample(task):
            return pilot, use
        length = min(task.budget // task.cost.grad, task.rows or task.budget)
        least_pilot = min(NEGLIGIBLE * length, LARGE_SUBSAMPLE)
        least_pilot = max(least_pilot, PER_PARAMETER * task.size * sizes.fits_matrix)
        revisited = min(AMPLE, use.revisited)
        has_few_steps = sizes.fits_matrix or length <= _SHORT_STREAM
        use = use._replace(revisited=revisited, checks_itself=True, has_few_steps=has_few_steps)
        return PilotThenStream(pilot, np.float32(least_pilot)), use


class State(NamedTuple):
    phase: Array
    x0: Array
    pilot: quasi_newton.State
    sgd: SGDState
    preconditioner: OnlinePreconditioner
    is_rejected: Array  # The last test has found the estimate to be clearly short of a minimum.
    is_validated: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PilotThenStream(Plan):
    pilot: Stages
    least_pilot: Any  # The pilot takes at least so many samples, unless that costs too much.

    max_stages = 2 * quasi_newton.MAX_STAGES
    can_resume = is_scale_free = True

    def init(self, x: Array, context: Context) -> State:
        pilot = self.pilot.init(x, context)
        sgd, preconditioner = zeros_like(self._begin_stream(pilot, context))
        return State(xp.int32(_PILOT), x, pilot, sgd, preconditioner, xp.False_, xp.False_)

    def ask(self, state: State, context: Context) -> Query:
        sizes, has_kinks = self.pilot.sizes, state.pilot.preconditioner.has_kinks
        sgd = AveragedSGD(sizes, context)
        askers = {
            _PILOT: lambda: self.pilot.ask(state.pilot, context),
            _STREAM: lambda: sgd.ask(state.sgd, state.preconditioner, has_kinks),
            _VALIDATION: lambda: validation.ask(state.sgd, state.x0, sizes.fits_matrix, context),
        }
        return query_of_phase(state.phase, askers)

    def tell(self, state: State, answer: Answer, context: Context) -> tuple[State, Count]:
        sgd = AveragedSGD(self.pilot.sizes, context)

        def run_pilot(state: State) -> State:
            # After a stream has failed, the pilot's stages follow that one's in the history.
            solver = state.pilot.solver
            solver = solver._replace(stage=xp.maximum(solver.stage, state.sgd.stage))
            pilot = self.pilot.tell(state.pilot._replace(solver=solver), answer, context)[0]
            is_ready = self._is_ready(pilot, context) & ~state.sgd.has_failed
            stream = state.sgd, state.preconditioner
            stream = update_if(is_ready, lambda _: self._begin_stream(pilot, context), stream)
            phase = xp.where(is_ready, _STREAM, state.phase)
            return state._replace(phase=phase, pilot=pilot, sgd=stream[0], preconditioner=stream[1])

        def learn(state: State) -> State:
            parts = answer, state.sgd.mean, self.pilot.sizes.stream_hessians, context.box
            return state._replace(preconditioner=state.preconditioner.updated(*parts))

        def step(state: State) -> State:
            after = sgd.tell(state.sgd, state.preconditioner, answer)
            phase = xp.where(sgd.is_over(after), _VALIDATION, state.phase)
            return state._replace(phase=xp.where(after.has_failed, _PILOT, phase), sgd=after)

        def validate(state: State) -> State:
            parts = state.sgd, state.preconditioner, state.x0, answer, context
            is_rejected, passes = validation.judge(*parts)
            # The mean gradient of a stream that has swung about would mislead the check.
            mean = xp.select(is_rejected, answer.point, state.sgd.mean)
            status = xp.int32(Status.BUDGET_SPENT)
            ended = state.sgd._replace(status=status, mean=mean, estimate=answer.query.x)
            return state._replace(sgd=ended, is_rejected=is_rejected, is_validated=passes)

        is_block = state.phase == _STREAM
        phase = xp.where(is_block & ~updates_preconditioner(answer), _IDLE, state.phase)
        updates = {_PILOT: run_pilot, _STREAM: learn, _VALIDATION: validate}
        state = update_by_phase(phase, updates, state)
        return update_if(is_block, step, state, is_usual=True, is_short=True), ZERO

    def report(self, state: State) -> Report:
        sgd, pilot = state.sgd, self.pilot.report(state.pilot)
        point = sgd.mean._replace(x=sgd.estimate)
        streamed = Report(sgd.status, point, sgd.samples, sgd.stage, sgd.blocks, pilot.tolerance)
        pilot = pilot._replace(stage=xp.maximum(pilot.stage, sgd.stage))
        return xp.select(state.phase == _PILOT, pilot, streamed)

    def evidence(self, state: State) -> Evidence:
        sgd, dense = state.sgd, state.preconditioner.dense
        basis, noise, widths = validation.known_curvature(sgd, state.preconditioner)
        is_singular = state.pilot.preconditioner.is_singular & ~state.is_validated
        residual = validation.residual(sgd, state.preconditioner)
        streamed = Evidence(
            residual=xp.where(state.is_rejected, sgd.mean.grad, residual),
            effective_samples=sgd.weight * (sgd.weight / sgd.weight_squares),
            settled_samples=sgd.samples.approx(),
            is_streamed=xp.True_,
            is_validated=state.is_validated,
            is_rejected=state.is_rejected,
            has_kinks=state.pilot.preconditioner.has_kinks,
            basis=basis,
            noise=noise,
            widths=dense and xp.where(is_singular, 0, widths),
            carriers=dense and dense.spread.carriers.min(),
        )
        return xp.select(state.phase == _PILOT, self.pilot.evidence(state.pilot), streamed)

    def is_checking(self, state: State) -> Array:
        return state.phase == _VALIDATION

    def resume(self, state: State, step: Array, context: Context) -> tuple[State, Array]:
        """A stream never claims to be exact, so this is for the pilot."""
        pilot, helps = self.pilot.resume(state.pilot, step, context)
        return state._replace(pilot=pilot), helps

    def extend(self, state: State, factor: Array) -> tuple[State, Array]:
        pilot, by_pilot = self.pilot.extend(state.pilot, factor)
        sgd, sizes = state.sgd, self.pilot.sizes
        units = (factor - 1) * sgd.samples.approx() * float(sizes.cost.grad)
        units = xp.where(sizes.is_all(sgd.samples), xp.nan, units)
        resumed = state._replace(
            phase=xp.minimum(state.phase, _STREAM),
            pilot=pilot,
            sgd=sgd._replace(status=xp.int32(RUNNING)),
            is_rejected=xp.False_,
            is_validated=xp.False_,
        )
        return resumed, xp.where(state.phase == _PILOT, by_pilot, units)

    def _is_ready(self, state: quasi_newton.State, context: Context) -> Array:
        """Whether the pilot can hand over. The more it has spent, the less is asked of it."""
        (solver, preconditioner), sizes, d = state, self.pilot.sizes, self.pilot.sizes.size
        n, spent, progress = solver.samples.approx(), context.spent.approx(), solver.progress
        budget, steps = context.allowance, solver.phase == quasi_newton.TRIAL
        opens = (solver.phase == quasi_newton.NEW_SAMPLES) & ~solver.is_undone
        # A stage that began near its minimiser confirms the one before it, on fresh samples.
        # Each further stage costs more to wait for, so each may have taken more steps.
        was_quick = (solver.stage > 1 + sizes.is_tight) & (progress.iterations < 2 * solver.stage)
        is_ready = opens & was_quick & solver.is_settled & (n >= self.least_pilot)
        is_ready = is_ready & (preconditioner.squares > 0).all()

        has_all = preconditioner.has_matrix & (n >= PER_PARAMETER * d) | (not sizes.fits_matrix)
        ahead = USUAL_STEPS * sizes.price * solver.next_samples.approx()
        is_late = has_all & (spent + ahead >= _PILOT_SHARE * budget)
        if sizes.is_tight:
            is_spent = (opens | steps) & (spent >= _MOST_PILOT_SHARE * budget)
            is_ready = (is_ready | is_late & opens | is_spent) & ~sizes.is_few(solver.samples)
            # A few samples have done what they can, and no matrix is to come.
            grown = solver._replace(samples=sizes.enough)
            wants_matrix = Transitions(sizes, context).wants_matrix(grown)
            is_ready = (
                is_ready | opens & solver.few_samples_suffice & (solver.stage > 1) & ~wants_matrix
            )
        else:
            # A stage that may have run away must first pass the test of the next one's samples.
            has_carriers = n * preconditioner.spread.carriers.mean() >= _FEWEST_CARRIERS
            is_tested = steps & (solver.stage > 1) & (progress.iterations == 0)
            is_tested = is_tested & (spent >= _PILOT_SHARE * budget)
            is_settled = opens & (has_carriers | ~progress.was_hard())
            is_ready = is_ready | is_late & (is_settled | is_tested)
        has_more = (budget - spent >= sizes.price * n) & ~sizes.is_all(solver.samples)
        return is_ready & has_more & (progress.best_score < xp.inf) & (solver.status == RUNNING)

    def _begin_stream(
        self, pilot: quasi_newton.State, context: Context
    ) -> tuple[SGDState, OnlinePreconditioner]:
        (solver, known), sizes = pilot, self.pilot.sizes
        face = Transitions(sizes, context).face(pilot)
        grad = face.reduced(solver.here.grad, known.basis.scales())
        scale = solver.memory.gamma(solver.here, grad, known.basis, context.box)
        scale = xp.where(known.has_matrix | known.has_kinks, 1, scale)
        sgd = SGDState.begin(solver.here, solver.samples, solver.stage, known.noise.sum() * scale)
        dense, diagonal = Dense.of(known) if sizes.fits_matrix else None, None
        if sizes.may_lack_matrix:
            # A regression's small blocks have Hessians so noisy that momentum would diverge.
            allows_momentum = solver.few_samples_suffice & ~solver.has_overfitted & sizes.is_tight
            diagonal = Diagonal.of(known.basis.scales() / scale**0.5, allows_momentum)
        return sgd, OnlinePreconditioner(known.has_matrix, dense, diagonal)
