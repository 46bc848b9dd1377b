"""Algorithm 3: descent on one F_n, charged line by line as its pseudo-code is."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from gdbls_jax._count import ZERO, Count
from gdbls_jax._methods.line_search import Line, Search
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.rules import Rule
from gdbls_jax._objective import Answer, Point, Query

# What the next trip pays for.
OPENING = 0  # the first gradient; only the samples new to this stage are evaluated
VALUE = 1  # a value that is already in hand
GRADIENT = 2  # a gradient that is already in hand
TRIAL = 3
PAID_TRIAL = 4  # nothing: a trial's value looks good, and now its gradient is needed
PROPOSAL = 5  # the point that the descent rule suggests
IDLING = 6  # all the trials that the pseudo-code would waste once rounding has stopped it
# How a stage ends.
CONVERGED, REFUSED, NONFINITE = 7, 8, 9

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
        stage, phase, search = self.stage, state.phase, state.search
        is_trial = (phase == TRIAL) | (phase == PAID_TRIAL)
        points = self._line(state).points(search)
        x = jnp.where(is_trial, points[search.reach()], state.here.x)
        has_work = (phase == OPENING) | (is_trial & search.needs_work())
        pays_value = (phase == VALUE) | (phase == TRIAL)
        if self.rule.proposes:
            proposal = self.context.box.project(self.rule.propose(state.memory, state.here))
            x = jnp.where(phase == PROPOSAL, proposal, x)
            has_work |= phase == PROPOSAL
            pays_value |= (phase == PROPOSAL) & self.rule.uses_values
        idle = spendable.where(phase == IDLING, ZERO)
        price = stage.value_price.where(pays_value, stage.grad_price)
        price = (idle - idle % stage.value_price).where(
            (phase == IDLING) | (phase == PAID_TRIAL), price
        )
        start = stage.known.where(phase == OPENING, ZERO).where(has_work, stage.samples)
        num_probes = jnp.where(is_trial, search.reach(), 0)
        return Query(x, start, stage.samples, points[:-1], num_probes), price

    def tell(self, state: Descent, answer: Answer, granted: Array) -> Descent:
        steps = [
            lambda: self._open(state, answer),
            lambda: self._check(state),
            lambda: self._judge_trial(state, answer),
            lambda: state.to(jnp.where(granted, CONVERGED, REFUSED)),
        ]
        step_of_phase = jnp.array([0, 1, 1, 2, 2, 4, 3], jnp.int32)
        if self.rule.proposes:
            steps.append(lambda: self._judge_proposal(state, answer))
        return lax.switch(jnp.where(granted, step_of_phase[state.phase], 3), steps)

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
        norm = self.context.box.grad_norm(state.here.x, state.here.grad)
        futile = jnp.where(norm < state.best_norm, 0, state.futile)
        # A gradient of exactly zero, after steps, is rounding too.
        is_stalled = futile > jnp.maximum(_PATIENCE, state.iterations // 2)
        is_stalled |= (norm == 0) & (state.iterations > 0) & (futile < state.futile)
        skips_search = (not self.rule.uses_values) & (state.phase != VALUE)
        onward = jnp.where(skips_search, PROPOSAL, TRIAL)
        phase = jnp.where(norm > self.stage.tolerance, onward, CONVERGED)
        state = state._replace(best_norm=jnp.minimum(norm, state.best_norm), futile=futile)
        return state.to(jnp.where(is_stalled, self._stall(), phase))

    def _stall(self) -> Array:
        return jnp.where(self.stage.tolerance > 0, CONVERGED, IDLING)

    def _judge_trial(self, state: Descent, answer: Answer) -> Descent:
        line, search = self._line(state), state.search
        search = lax.cond(search.needs_work(), lambda: line.record(search, answer), lambda: search)

        def accept() -> Descent:
            memory = self.rule.after_search(state.memory, state.here, line.step_size(search.trial))
            following = search._replace(guess=search.trial)
            following = following.restart(self.rule.first_trial(search.trial))
            moved = self._move(state, search.candidate)._replace(search=following, memory=memory)
            phase = jnp.where(self.rule.extrapolates(memory), PROPOSAL, GRADIENT)
            return moved.to(jnp.where((moved.here.x == state.here.x).all(), self._stall(), phase))

        def go_on() -> Descent:
            is_pending = search.needs_work()
            following = search._replace(trial=search.trial + (~is_pending).astype(jnp.int32))
            # With a step of zero, nothing is left to shrink.
            phase = jnp.where(line.step_size(search.trial) > 0, TRIAL, self._stall())
            return state._replace(search=following).to(jnp.where(is_pending, PAID_TRIAL, phase))

        return lax.cond(line.passes(search), accept, go_on)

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
