"""Algorithm 3: descent on one F_n, charged line by line as its pseudo-code is."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.paper.line_search import LOOK_AHEAD, Line, Search
from gdbls_jax._methods.paper.rules import Rule
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Answer, Point, Query

# What the next trip pays for.
OPENING = 0  # the first gradient; only the samples new to this stage are evaluated
VALUE = 1  # a value that is already in hand
GRADIENT = 2  # a gradient that is already in hand
TRIALS = 3  # the ones known to fail, and the next unless this trip only looks ahead
PROPOSAL = 4  # the point that the descent rule suggests
FAILING = 5  # all the trials that are still affordable, which are known to fail
IDLING = 6  # all the trials that the pseudo-code would waste once rounding has stopped it
# How a stage ends.
CONVERGED, STALLED, REFUSED, NONFINITE = 7, 8, 9, 10

_LEAST_SCOUTED = 1024
_PATIENCE = 30  # iterations lost in rounding before a stage counts as stalled


class Stage(NamedTuple):
    """One call of Algorithm 3."""

    known: Count  # samples whose means are carried over from the stage before
    samples: Count
    tolerance: Array
    value_price: Count
    grad_price: Count
    allowance: Count


class Descent(NamedTuple):
    phase: Array
    here: Point
    search: Search
    memory: Any  # the rule's
    iterations: Array
    best_norm: Array
    futile: Array  # iterations since either the value or the gradient improved

    @staticmethod
    def begin(here: Point, search: Search, rule: Rule) -> Descent:
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, here.x.dtype)
        return Descent(zero + OPENING, here, search.restart(), rule.init(here), zero, unknown, zero)

    def to(self, phase: Array | int) -> Descent:
        return self._replace(phase=jnp.asarray(phase, jnp.int32))


class Descender(NamedTuple):
    """The transitions of a Descent within one stage."""

    stage: Stage
    rule: Rule
    beta: Array
    context: Context

    def ask(self, state: Descent, spendable: Count) -> tuple[Query, Count]:
        stage, phase, search, line = self.stage, state.phase, state.search, self._line(state)
        is_trials = phase == TRIALS
        is_looking = is_trials & (search.held != search.trial)
        # The trip that pays for a gradient makes the next search's first pass, if there is one.
        opens_search = (phase == VALUE) | ((phase == GRADIENT) & self.rule.uses_values)
        is_looking |= opens_search & (self._norm(state) > stage.tolerance)
        # Never work on a trial that the budget cannot reach.
        affordable = jnp.minimum(spendable.approx() / stage.value_price.approx(), 99)
        reach = jnp.minimum(search.reach(), affordable.astype(jnp.int32) - 1)
        reach = jnp.where(is_looking, jnp.maximum(reach, 0), 0)
        x = jnp.where(is_looking, line.at(search.first() + reach), state.here.x)
        has_work, pays_grad = (
            is_looking | (phase == OPENING),
            (phase == OPENING) | (phase == GRADIENT),
        )
        if self.rule.proposes:
            proposal = self.context.box.project(self.rule.propose(state.memory, state.here))
            x = jnp.where(phase == PROPOSAL, proposal, x)
            has_work |= phase == PROPOSAL
            pays_grad |= (phase == PROPOSAL) & (not self.rule.uses_values)
        values = jnp.where(
            is_trials, search.trial - search.paid + (reach == 0).astype(jnp.int32), 1
        )
        price = stage.grad_price.where(pays_grad, stage.value_price.times(values))
        burnt = spendable.where(phase >= FAILING, ZERO)
        price = (burnt - burnt % stage.value_price).where(phase >= FAILING, price)
        start = stage.known.where(phase == OPENING, ZERO).where(has_work, stage.samples)
        query = Query(x, start, stage.samples, line.probes(search), reach)
        # On many samples that trip scouts first, so that the pass can leave out long steps.
        n = stage.samples.approx()
        scouted = Count.floor(jnp.maximum(n / 32, _LEAST_SCOUTED)).round_down(_LEAST_SCOUTED)
        scouts = is_looking & ~is_trials & (n >= 8 * _LEAST_SCOUTED) & (affordable > LOOK_AHEAD + 1)
        scouts &= search.scouting_reach() > 0
        scouting = query._replace(x=state.here.x, stop=scouted, num_probes=search.scouting_reach())
        return optax.tree.where(scouts, scouting, query), price

    def tell(self, state: Descent, answer: Answer, granted: Array) -> Descent:
        phase = state.phase

        def stop() -> Descent:
            ending = jnp.where(granted & (phase == IDLING), STALLED, REFUSED)
            return state.to(jnp.where(phase == TRIALS, FAILING, ending))

        steps = [stop, lambda: self._open(state, answer), lambda: self._search(state, answer)]
        step = jnp.where(phase == OPENING, 1, jnp.where(phase <= TRIALS, 2, 3))
        if self.rule.proposes:
            steps.append(lambda: self._judge_proposal(state, answer))
        after = lax.switch(jnp.where(granted & (phase < FAILING), step, 0), steps)
        search = lax.cond(
            (after.phase == VALUE) | (after.phase == GRADIENT),
            lambda: self._line(after).predict(after.search, state.here),
            lambda: after.search,
        )
        return after._replace(search=search)

    def _norm(self, state: Descent) -> Array:
        return self.context.box.grad_norm(state.here.x, state.here.grad)

    def _line(self, state: Descent) -> Line:
        return Line(state.here, self.beta, self.context)

    def _open(self, state: Descent, answer: Answer) -> Descent:
        dtype, stage = state.here.x.dtype, self.stage
        share = (stage.samples - stage.known).approx(dtype) / stage.samples.approx(dtype)
        here = state.here.extended(answer.point, share)
        opened = state._replace(here=here).to(VALUE)
        return optax.tree.where(here.is_finite(), opened, state.to(NONFINITE))

    def _check(self, state: Descent) -> Descent:
        """The head of the outer loop, with the gradient paid for."""
        norm = self._norm(state)
        futile = jnp.where(norm < state.best_norm, 0, state.futile)
        # A gradient of exactly zero, after steps, is rounding too.
        is_stalled = futile > jnp.maximum(_PATIENCE, state.iterations // 2)
        is_stalled |= (norm == 0) & (state.iterations > 0) & (futile < state.futile)
        skips_search = (not self.rule.uses_values) & (state.phase != VALUE)
        onward = jnp.where(skips_search, PROPOSAL, TRIALS)
        phase = jnp.where(norm > self.stage.tolerance, onward, CONVERGED)
        state = state._replace(best_norm=jnp.minimum(norm, state.best_norm), futile=futile)
        return state.to(jnp.where(is_stalled, self._stall(), phase))

    def _stall(self) -> Array:
        return jnp.where(self.stage.tolerance > 0, STALLED, IDLING)

    def _search(self, state: Descent, answer: Answer) -> Descent:
        line, search, query = self._line(state), state.search, answer.query
        search = search._replace(paid=search.trial)
        search = optax.tree.where(
            query.stop < self.stage.samples,
            line.scout(search, answer),
            optax.tree.where(query.start < query.stop, line.record(search, answer), search),
        )
        state = state._replace(search=search)

        def accept() -> Descent:
            memory = self.rule.after_search(state.memory, state.here, line.step_size(search.trial))
            following = search.accepted().restart(self.rule.first_trial(search.trial))
            moved = self._move(state, search.candidate)._replace(search=following, memory=memory)
            phase = jnp.where(self.rule.extrapolates(memory), PROPOSAL, GRADIENT)
            return moved.to(jnp.where((moved.here.x == state.here.x).all(), self._stall(), phase))

        def reject() -> Descent:
            following = search._replace(paid=search.trial + 1, trial=search.trial + 1)
            # With a step of zero, nothing is left to shrink.
            phase = jnp.where(line.step_size(search.trial) > 0, TRIALS, self._stall())
            return state._replace(search=following).to(phase)

        verdict = jnp.where(line.passes(search.trial, search.candidate), 2, 3)
        choice = jnp.where(state.phase != TRIALS, 0, jnp.where(query.num_probes > 0, 1, verdict))
        return lax.switch(choice, [lambda: self._check(state), lambda: state, accept, reject])

    def _judge_proposal(self, state: Descent, answer: Answer) -> Descent:
        here, proposal, rule = state.here, answer.point, self.rule
        if rule.uses_values:
            is_kept = proposal.is_finite() & (proposal.value <= here.value)
            kept, dropped = state._replace(here=proposal).to(GRADIENT), state.to(GRADIENT)
        else:
            is_kept = proposal.is_finite() & (proposal.x != here.x).any()
            kept, dropped = self._check(self._move(state, proposal)), state.to(VALUE)
        memory = rule.after_proposal(state.memory, here, is_kept)
        return optax.tree.where(is_kept, kept, dropped)._replace(memory=memory)

    def _move(self, state: Descent, to: Point) -> Descent:
        is_flat = jnp.abs(to.value - state.here.value) <= to.rounding(self.context.eps)
        futile = jnp.where(is_flat, state.futile + 1, 0)
        return state._replace(here=to, iterations=state.iterations + 1, futile=futile)
