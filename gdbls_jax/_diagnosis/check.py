"""The convergence check: whether an estimate can be trusted, whatever method gave it.

It asks how far the estimate is from a minimum of the samples that the run has used, and holds that
distance to the `criteria`. The distance is the solution of H s = -g, found in one of three ways:

    `newton`                with whole Hessians, for few parameters
    `conjugate_gradient`    with Hessian-vector products, for many
    `nonsmooth`             by the bundle method, if there is a kink near the estimate

They report what they see, and `verdict` turns that into a status. They work on a subsample first,
and confirm a fault on all the samples. Then `failure` looks for the fault's cause, `comparison`
looks for a better estimate among earlier ones, and `covariance` gives the error bars. A run that is
judged by its loss gets `comparison` alone.

All of this is outside the budget, and within an `allowance`. A solver that runs out of that hands
over to the `score` test.

Like a method, the check is a state machine that asks for evaluations. So it can share the driver's
loop, and that loop's one copy of the sampler and the loss.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import by_phase, either, first_true, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis import covariance, score, verdict
from gdbls_jax._diagnosis.allowance import SOLVERS_SHARE
from gdbls_jax._diagnosis.comparison import Comparison, Earlier
from gdbls_jax._diagnosis.conjugate_gradient import ConjugateGradientCheck
from gdbls_jax._diagnosis.criteria import Criteria, Estimate, Finding, Spending
from gdbls_jax._diagnosis.error_bars import ErrorBars
from gdbls_jax._diagnosis.failure import Bisection, Perturbation
from gdbls_jax._diagnosis.newton import NewtonCheck
from gdbls_jax._diagnosis.nonsmooth import NonsmoothCheck, ask_for_kink, can_descend
from gdbls_jax._diagnosis.shared_kinks import SharedKinks
from gdbls_jax._diagnosis.verdict import SOUND, Sign
from gdbls_jax._job import Job
from gdbls_jax._objective.query import Answer, Query, query_of_phase
from gdbls_jax._objective.tolerances import REPEATS
from gdbls_jax._preconditioners.finite_differences import better_widths

# These are the phases, in the order in which they can come. BEGIN and VERDICT evaluate nothing.
BEGIN, BAD_ROW, GRADIENT, KINK_SEARCH, SMOOTH, NONSMOOTH, SCORE, VERDICT = range(8)
PERTURBATION, COMPARISON, SHARED_KINKS, COVARIANCE, DONE = range(VERDICT + 1, 13)


class Reply(NamedTuple):
    """What the driver tells the check after a query."""

    answer: Answer
    estimate: Callable[[], Estimate]  # It gives the method's latest, which only BEGIN reads.
    earlier: Earlier
    evaluator: Any  # It makes the few passes that are not queries.


class State(NamedTuple):
    phase: Array
    uses_all: Array  # True in the second round, which confirms a fault on all the samples.
    estimate: Estimate
    finding: Finding
    suspected: Array  # These are the signs that the subsample showed.
    is_capped: Array  # The allowance ran out before a solver had its answer.
    has_kinks: Array
    resizes: Array  # How often the covariance has been measured again, with other widths.
    # The states of the parts. One that cannot be needed is None, and is not compiled.
    bad_row: Any
    smooth: Any
    nonsmooth: Any
    perturbation: Any
    comparison: Any
    shared: Any
    inference: Any


class Check:
    """The check of one estimate."""

    def __init__(
        self, job: Job, estimate: Estimate, uses_all: Any, has_kinks: Any, spending: Spending
    ) -> None:
        self.job, self.rows, settings = job, job.source.rows, job.settings
        self.criteria = criteria = Criteria(job, estimate, uses_all, has_kinks, spending)
        self.smooth: Any = None
        self.nonsmooth: Any = None
        self.comparison: Any = None
        if not job.is_judged_by_loss:
            self.smooth = (NewtonCheck if settings.is_small else ConjugateGradientCheck)(criteria)
        if job.is_judged_by_loss or job.plan.is_scale_free:
            self.comparison = Comparison(criteria)
        if job.can_kink and can_descend(job):
            self.nonsmooth = NonsmoothCheck(criteria)

    @staticmethod
    def of(job: Job, state: State, spending: Spending = Spending()) -> Check:  # noqa: B008
        return Check(job, state.estimate, state.uses_all, state.has_kinks, spending)

    def init(self, uses_all: Any = xp.False_, covariance_cost: Count = ZERO) -> State:
        criteria, job = self.criteria, self.job
        return State(
            phase=xp.int32(BEGIN),
            uses_all=uses_all,
            estimate=criteria.estimate,
            finding=Finding.none(criteria.x),
            suspected=xp.int32(0),
            is_capped=xp.False_,
            has_kinks=xp.False_,
            resizes=xp.int32(0),
            bad_row=self.rows and Bisection.begin(self.rows),
            smooth=self.smooth and self.smooth.init(),
            nonsmooth=self.nonsmooth and self.nonsmooth.init(),
            perturbation=self.smooth and Perturbation.begin(criteria),
            comparison=self.comparison and self.comparison.init(),
            shared=SharedKinks.begin(criteria.x) if self.seeks_shared_kinks else None,
            inference=covariance.unknown(job, covariance_cost) if job.settings.covariance else None,
        )

    def _parts(self, state: State) -> dict[int, tuple[Callable, Callable]]:
        """For each phase that this job can reach, what asks its query and what takes the reply."""
        criteria, rows, job = self.criteria, self.rows, self.job
        nothing = functools.partial(Query, criteria.x, ZERO, ZERO)
        parts: dict[int, Any] = {BEGIN: (nothing, self._begin)}
        if self.smooth:
            parts[SMOOTH] = lambda: self.smooth.ask(state.smooth), self._after_smooth
            parts[SCORE] = lambda: score.ask(criteria), self._after_score
            parts[VERDICT] = nothing, self._after_verdict
            parts[PERTURBATION] = lambda: state.perturbation.ask(criteria), self._after_perturbation
        if self.comparison:
            parts[COMPARISON] = (
                lambda: self.comparison.ask(state.comparison),
                self._after_comparison,
            )
        if self.lacks_gradient:
            whole = Query(criteria.x, ZERO, criteria.estimate.samples)
            parts[GRADIENT] = lambda: whole, self._after_gradient
        if rows:
            parts[BAD_ROW] = lambda: state.bad_row.ask(criteria.x, rows), self._after_rows
        if job.can_kink:
            seems_flat = state.suspected == int(Sign.FLAT)
            parts[KINK_SEARCH] = lambda: ask_for_kink(criteria, seems_flat), self._after_kink_search
        if self.nonsmooth:
            parts[NONSMOOTH] = lambda: self.nonsmooth.ask(state.nonsmooth), self._after_nonsmooth
        if self.seeks_shared_kinks:
            known = criteria, state.nonsmooth.point, state.nonsmooth.hessian
            parts[SHARED_KINKS] = lambda: state.shared.ask(*known), self._after_shared_kinks
        if job.settings.covariance:
            parts[COVARIANCE] = lambda: self.error_bars(state).ask(), self._after_covariance
        return parts

    def ask(self, state: State) -> Query:
        return query_of_phase(state.phase, {k: ask for k, (ask, _) in self._parts(state).items()})

    def tell(self, state: State, reply: Reply) -> State:
        parts = self._parts(state).items()
        updates: Any = {k: functools.partial(tell, state, reply) for k, (_, tell) in parts}
        return by_phase(state.phase, updates, state)

    def affords(self, state: State, price: Array) -> Array:
        """The search for a bad row is always made. The score test fits itself to what is left."""
        is_solving = (state.phase >= KINK_SEARCH) & (state.phase <= NONSMOOTH)
        is_optional = (state.phase == PERTURBATION) | (state.phase == COMPARISON)
        reserve = xp.where(is_solving, 1 - SOLVERS_SHARE, 0) * self.criteria.allowance
        is_limited = is_solving | is_optional & (not self.job.is_judged_by_loss)
        return ~is_limited | (price == 0) | (price + reserve <= self.criteria.left)

    def refused(self, state: State) -> State:
        """After a query that it could not afford."""
        is_solving = state.phase < SCORE
        phase = xp.where(is_solving, SCORE, self._last_phase(state))
        return state._replace(phase=phase, is_capped=state.is_capped | is_solving)

    def outcome(self, state: State) -> Estimate:
        """The estimate, whose status is the method's or else the fault that it missed."""
        estimate, found = state.estimate, verdict.status(state.finding.signs)
        if self.nonsmooth:
            estimate = xp.select(state.has_kinks, self.nonsmooth.outcome(state.nonsmooth), estimate)
        has_stayed = (estimate.point.x == self.criteria.x0).all()
        status = first_true(
            (estimate.status > Status.CONVERGED, estimate.status),
            ((found == Status.NOT_CONVERGED) & has_stayed, Status.NO_PROGRESS),
            (found != SOUND, found),
            (state.is_capped & estimate.evidence.is_exact, Status.BUDGET_SPENT),  # It is unproved.
            otherwise=estimate.status,
        )
        if self.comparison:
            point = self.comparison.outcome(state.comparison, estimate.point)
            estimate = estimate._replace(point=point)
        return estimate._replace(status=status)

    def error_bars(self, state: State) -> ErrorBars:
        is_narrow = state.smooth.is_narrow if self.job.settings.is_small else None
        kinks = state.has_kinks, state.nonsmooth and state.nonsmooth.hessian, state.shared
        basis = self.smooth.basis(state.smooth)
        return ErrorBars(self.criteria, self.outcome(state), basis, is_narrow, *kinks)

    @property
    def seeks_shared_kinks(self) -> bool:
        return self.nonsmooth is not None and self.job.settings.covariance

    @property
    def lacks_gradient(self) -> bool:
        """A method that takes minibatches has not seen the gradient at its estimate."""
        return self.job.plan.batch_size is not None and not self.job.is_judged_by_loss

    def _begin(self, state: State, reply: Reply) -> State:
        estimate = reply.estimate()
        if self.job.settings.is_small and self.smooth and estimate.evidence.widths is not None:
            # Newton's steps lowered the loss at least twice, so the sample Hessians are sound.
            # Differences that are too wide could hide the runaway, so they do not confirm it.
            has_run_away = (state.finding.verdict == Status.RUNAWAY) & (state.smooth.points > 2)
            widths = xp.where(has_run_away & state.uses_all, 0, estimate.evidence.widths)
            estimate = estimate._replace(evidence=estimate.evidence._replace(widths=widths))
        estimate = self._located(estimate)
        check = Check(self.job, estimate, state.uses_all, xp.False_, self.criteria.spending)
        fresh = check.init(state.uses_all, state.inference.cost if state.inference else ZERO)
        state = fresh._replace(
            finding=fresh.finding._replace(blamed=state.finding.blamed & state.uses_all),
            suspected=xp.where(state.uses_all, state.finding.signs, 0),
        )
        if not self.rows:
            return check._first_test(state)
        # A NaN in rows that the run never reached is not passed over in silence either.
        is_partial = estimate.samples < Count.of(self.rows)
        has_nan = either(is_partial, reply.evaluator.has_nan, lambda: xp.False_)
        looks = has_nan | (estimate.status == Status.NONFINITE)
        return xp.select(looks, state._replace(phase=xp.int32(BAD_ROW)), check._first_test(state))

    def _located(self, estimate: Estimate) -> Estimate:
        if self.job.is_judged_by_loss:
            return estimate
        return Criteria(self.job, estimate, xp.False_, xp.False_, Spending()).located()

    def _after_rows(self, state: State, reply: Reply) -> State:
        search = state.bad_row.after(reply.answer.point.is_finite(), self.rows)
        is_found = search.culprit(self.rows) >= 0
        status = xp.where(is_found, int(Status.NONFINITE), state.estimate.status)
        state = state._replace(bad_row=search, estimate=state.estimate._replace(status=status))
        return xp.select(search.is_over, self._first_test(state), state)

    def _first_test(self, state: State) -> State:
        if self.job.plan.batch_size is None:
            return self._test_of_distance(state)
        phase = GRADIENT if self.lacks_gradient else COMPARISON
        return state._replace(phase=xp.where(state.estimate.status > Status.CONVERGED, DONE, phase))

    def _after_gradient(self, state: State, reply: Reply) -> State:
        point = reply.answer.point
        estimate = state.estimate._replace(
            status=xp.where(point.is_finite(), state.estimate.status, int(Status.NONFINITE)),
            point=point,
            evidence=state.estimate.evidence._replace(residual=point.grad),
        )
        own = state.nonsmooth and state.nonsmooth._replace(point=point)
        return self._test_of_distance(
            state._replace(estimate=self._located(estimate), nonsmooth=own)
        )

    def _test_of_distance(self, state: State) -> State:
        # A validated estimate needs no test, but exact Hessians for its covariance need a search
        # for kinks.
        is_sound = state.estimate.evidence.is_validated
        needs_kinks = self.job.can_kink and self.job.settings.covariance
        is_sound = is_sound & (self.criteria.has_widths | (not needs_kinks))
        phase = first_true(
            (state.estimate.status > Status.CONVERGED, COMPARISON if self.comparison else DONE),
            (is_sound, VERDICT),
            otherwise=KINK_SEARCH if self.job.can_kink else SMOOTH,
        )
        return _sound_if(is_sound, state._replace(phase=phase))

    def _after_kink_search(self, state: State, reply: Reply) -> State:
        has_kink = reply.answer.has_kink
        descends = has_kink & can_descend(self.job)
        is_sound = state.estimate.evidence.is_validated & ~descends
        phase = first_true((descends, NONSMOOTH), (is_sound, VERDICT), otherwise=SMOOTH)
        return _sound_if(is_sound, state._replace(phase=phase, has_kinks=has_kink))

    def _after_smooth(self, state: State, reply: Reply) -> State:
        own, finding = self.smooth.tell(state.smooth, state.finding, reply.answer)
        phase = xp.where(finding.is_over, VERDICT, state.phase)
        return state._replace(phase=phase, finding=finding, smooth=own)

    def _after_nonsmooth(self, state: State, reply: Reply) -> State:
        own, finding = self.nonsmooth.tell(state.nonsmooth, state.finding, reply.answer)
        phase = xp.where(finding.is_over, VERDICT, state.phase)
        return state._replace(phase=phase, finding=finding, nonsmooth=own)

    def _after_score(self, state: State, reply: Reply) -> State:
        finding = score.judge(self.criteria, state.finding, state.suspected, reply.answer)
        return state._replace(phase=xp.int32(VERDICT), finding=finding)

    def is_subsample(self, state: State) -> Array:
        """Whether the verdict rests on only some of the samples."""
        if self.nonsmooth:
            return self.criteria.is_subsample & ~state.nonsmooth.has_used_all
        return self.criteria.is_subsample

    def _after_verdict(self, state: State, _: Reply) -> State:
        # A second round may also take differences, or look further for kinks.
        may_differ = self.criteria.has_widths & self.job.settings.is_small
        may_differ = may_differ | (state.finding.signs == int(Sign.FLAT)) & self.job.can_kink
        may_differ = may_differ & ~state.uses_all & ~state.has_kinks
        confirms = (state.finding.verdict != SOUND) & (self.is_subsample(state) | may_differ)
        confirms = confirms & ~state.is_capped
        phase = first_true(
            (confirms, BEGIN),
            (Perturbation.is_due(self.criteria, state.finding), PERTURBATION),
            otherwise=self._after_diagnosis(state),
        )
        return state._replace(phase=phase, uses_all=state.uses_all | confirms)

    def _after_perturbation(self, state: State, reply: Reply) -> State:
        known = self.criteria, state.finding, state.has_kinks
        after, finding = state.perturbation.tell(*known, reply.answer)
        state = state._replace(finding=finding, perturbation=after)
        phase = xp.where(after.is_over, self._after_diagnosis(state), PERTURBATION)
        return state._replace(phase=phase)

    def _after_diagnosis(self, state: State) -> Any:
        # Where the loss has flattened out, Newton's step may be within errors that are enormous.
        is_suspect = (state.finding.verdict != SOUND) | state.estimate.evidence.is_rejected
        return xp.where(
            is_suspect & (self.comparison is not None), COMPARISON, self._last_phase(state)
        )

    def _after_comparison(self, state: State, reply: Reply) -> State:
        after = self.comparison.tell(state.comparison, reply.answer, reply.earlier)
        finding = state.finding
        if self.job.is_judged_by_loss:
            finding = finding._replace(signs=self.comparison.signs(after.test))
        else:
            finding = finding.with_signs({Sign.FAR: after.test.has_better})
        last = xp.where(after.test.has_better, DONE, self._last_phase(state))
        phase = xp.where(after.is_over, last, COMPARISON)
        return state._replace(phase=phase, finding=finding, comparison=after)

    def _last_phase(self, state: State) -> Any:
        """An estimate that is merely short of the minimum still has error bars."""
        if not self.job.settings.covariance or self.job.settings.heavy_tails:
            return DONE
        found = state.finding.verdict
        has_errors = (found == SOUND) | (found == Status.NOT_CONVERGED)
        first = xp.where(state.has_kinks & self.seeks_shared_kinks, SHARED_KINKS, COVARIANCE)
        return xp.where(has_errors & ~(state.is_capped & state.has_kinks), first, DONE)

    def _after_shared_kinks(self, state: State, reply: Reply) -> State:
        known = state.nonsmooth.point, state.nonsmooth.hessian
        shared, is_over = state.shared.tell(self.criteria, *known, reply.answer)
        return state._replace(phase=xp.where(is_over, COVARIANCE, state.phase), shared=shared)

    def _after_covariance(self, state: State, reply: Reply) -> State:
        job, answer, is_due = self.job, reply.answer, state.phase == COVARIANCE
        inference, signs = self.error_bars(state).tell(answer, reply.evaluator, is_due)
        inference = inference._replace(cost=inference.cost + state.inference.cost)
        signs = xp.where(state.finding.verdict == SOUND, signs, state.finding.signs)
        finding = state.finding._replace(signs=signs)
        evidence = state.estimate.evidence
        done = state._replace(phase=xp.int32(DONE), finding=finding, inference=inference)
        if evidence.widths is None:
            return done
        # The method's widths rest on its own idea of H, which this pass may have refuted.
        widths = better_widths(answer, evidence.widths, job.settings.eps)
        again = state._replace(
            estimate=state.estimate._replace(evidence=evidence._replace(widths=widths)),
            resizes=state.resizes + 1,
            inference=inference,
        )
        repeats = self.criteria.has_widths & (widths != evidence.widths).any()
        return xp.select(repeats & (state.resizes < REPEATS), again, done)


def _sound_if(is_sound: Array, state: State) -> State:
    return state._replace(finding=state.finding._replace(is_over=is_sound))
