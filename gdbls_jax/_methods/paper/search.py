"""Find the first backtracking trial that passes, in few passes over the samples.

Nothing here is charged, or changes which trial that is. One pass gives the values of all trials
before the one expected to pass, and that one's gradient. A wrong guess costs another pass, so
the steps so far are fitted with a quadratic model.

On a large sample, a subsample scouts the line first. The trials that fail there are then taken
to fail on all samples once the next one does, which is certain if F_n is convex.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.paper.descent import Trials
from gdbls_jax._methods.paper.line import Line
from gdbls_jax._objective.query import Answer, Point, Query

_LOOK_AHEAD = 8
_MODEL_LIMIT = 64  # parameters
_LEAST_SCOUTED = 1024


class Search(NamedTuple):
    trial: Array  # the first that is not known to fail
    guess: Array  # the one expected to pass
    last: Array  # the one that passed in the search before
    scouted: Array  # trials before this one fail on a subsample
    is_new: Array  # nothing has been evaluated on this line
    hessian: Any  # the model's; None if there are too many parameters

    @staticmethod
    def init(x: Array) -> Search:
        zero = jnp.zeros((), jnp.int32)
        hessian = jnp.zeros((x.size, x.size), x.dtype) if x.size <= _MODEL_LIMIT else None
        return Search(zero, zero, zero, zero, jnp.asarray(True), hessian)

    def begin(self, line: Line, before: Point, first: Array | int) -> Search:
        """Fit the model to the move from `before`, by a symmetric rank-one update, and guess."""
        first = jnp.asarray(first, jnp.int32)
        search = self._replace(trial=first, scouted=first, is_new=jnp.asarray(True))
        if self.hessian is None:
            return search
        here, move = line.here, line.here.x - before.x
        miss = here.grad - before.grad - self.hessian @ move
        is_stable = (miss @ move) ** 2 > 1e-4 * (miss @ miss) * (move @ move)
        hessian = self.hessian + jnp.where(is_stable, jnp.outer(miss, miss) / (miss @ move), 0)
        grad = jnp.where(line.context.box.free(here.x, here.grad), here.grad, 0)
        # On a quadratic, a step passes if it is at most one over the curvature along the line.
        trial = jnp.ceil(jnp.log((grad @ grad) / (grad @ hessian @ grad)) / jnp.log(line.beta))
        guess = jnp.where(jnp.isfinite(trial), trial.astype(jnp.int32), self.guess)
        return search._replace(guess=guess, hessian=hessian)

    def ask(self, line: Line, samples: Count, affordable: Array) -> Query:
        """`affordable` is roughly how many more trials the budget can reach."""
        wanted = jnp.clip(self.guess - self._first(), 0, _LOOK_AHEAD)
        reach = jnp.clip(jnp.minimum(affordable, 99).astype(jnp.int32) - 1, 0, wanted)
        query = Query(line.at(self._first() + reach), ZERO, samples, line.at(self._window()), reach)

        # With a model to guess by, scouting need not go past the trials that it can save.
        savings = jnp.int32(_LOOK_AHEAD) if self.hessian is None else jnp.maximum(wanted - 1, 0)
        n = samples.approx()
        subsample = Count.floor(jnp.maximum(n / 32, _LEAST_SCOUTED)).round_down(_LEAST_SCOUTED)
        scouting = query._replace(x=line.here.x, stop=subsample, num_probes=savings)
        scouts = self.is_new & (n >= 8 * _LEAST_SCOUTED) & (affordable > _LOOK_AHEAD + 1)
        return optax.tree.where(scouts & (savings > 0), scouting, query)

    def tell(self, line: Line, samples: Count, answer: Answer) -> tuple[Search, Trials]:
        """Also the trials that this evaluation has settled, which may be none."""
        has_scouted = answer.query.stop < samples
        search = optax.tree.where(
            has_scouted, self._scout(line, answer), self._record(line, answer)
        )
        last = self._first() + answer.query.num_probes  # the trial whose gradient has come
        is_tested = ~has_scouted & (search.trial == last)
        has_passed = is_tested & line.passes(last, answer.point)
        settled = search.trial + is_tested.astype(jnp.int32)
        search = search._replace(
            trial=settled,
            # Gradient descent zigzags, so the search before last is the better guide.
            guess=jnp.where(has_passed, self.last, search.guess),
            last=jnp.where(has_passed, last, self.last),
            is_new=jnp.asarray(False),
        )
        number = jnp.maximum(settled - 1, 0)
        count = settled - self.trial
        return search, Trials(count, has_passed, number, line.step_size(number), answer.point)

    def _first(self) -> Array:
        """Where the next pass starts."""
        return jnp.maximum(self.trial, jnp.minimum(self.scouted, self.guess - 1))

    def _window(self) -> Array:
        return self._first() + jnp.arange(_LOOK_AHEAD, dtype=jnp.int32)[:, None]

    def _record(self, line: Line, answer: Answer) -> Search:
        """Rule out trials by their values on all samples."""
        required = line.required(line.step_size(self._window()))[0]
        failures = _count_failures(
            jnp.logical_or(*line.test_value(answer.probes, required)), answer
        )
        hopeful = self._first() + failures
        return self._replace(
            trial=jnp.where(failures > 0, hopeful, self.trial),
            guess=jnp.where(failures < answer.query.num_probes, hopeful, self.guess),
        )

    def _scout(self, line: Line, answer: Answer) -> Search:
        """A subsample's slope along the line is too noisy to use, but its curvature is not."""
        steps = line.step_size(self._window())
        required, direction = line.required(steps)
        tilt = (steps * direction) @ (answer.point.grad - line.here.grad)
        failures = _count_failures(answer.point.value - answer.probes - tilt >= required, answer)
        is_guide = (self.hessian is None) & (failures < _LOOK_AHEAD)
        scouted = self.trial + failures
        return self._replace(guess=jnp.where(is_guide, scouted, self.guess), scouted=scouted)


def _count_failures(may_pass: Array, answer: Answer) -> Array:
    """Of the probes that were evaluated, before the first that may pass."""
    made = jnp.asarray(answer.query.num_probes, jnp.int32)
    first = jnp.where(may_pass, jnp.arange(_LOOK_AHEAD, dtype=jnp.int32), made).min()
    return jnp.minimum(first, made)
