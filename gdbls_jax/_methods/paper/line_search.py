"""Backtracking line search: find the first trial that passes, in few passes over the samples.

Nothing here is charged, or changes which trial that is. One pass gives the values of all trials
before the one expected to pass, and that one's gradient. A wrong guess costs another pass, so the
guess comes from a quadratic model of the steps so far, kept by the symmetric rank-one update.

On a large sample the line is first searched on a subsample. The trials that fail there are then
taken to fail on all samples once the next one does, which is certain if F_n is convex.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.linalg import SMALL_MATRIX
from gdbls_jax._methods.paper.armijo import Line
from gdbls_jax._methods.paper.descent import Trials
from gdbls_jax._objective.query import Answer, Point, Query, Values
from gdbls_jax._objective.tolerances import NEGLIGIBLE

_LOOK_AHEAD = 8  # One pass takes so many trials. With fewer, a search would read the samples often.
_SUBSAMPLE = 1024  # With more, a guess would cost a middling stage what it saves.
# With fewer samples, a subsample would save nothing.
WORTH_SUBSAMPLING = _LOOK_AHEAD * _SUBSAMPLE


class Search(NamedTuple):
    trial: Array  # This is the first trial that is not known to fail.
    guess: Array  # This trial is expected to pass.
    last: Array  # This trial passed in the search before.
    # Trials before this one fail on a subsample. It is None if no subsample is taken.
    candidate: Any
    is_new: Array  # True until something has been evaluated on this line.
    hessian: Any  # This is the model's Hessian, or None if there are too many parameters.

    @staticmethod
    def init(x: Array, may_subsample: bool) -> Search:
        zero = xp.zeros((), xp.int32)
        hessian = xp.zeros((x.size, x.size), x.dtype) if x.size <= SMALL_MATRIX else None
        return Search(zero, zero, zero, zero if may_subsample else None, xp.asarray(True), hessian)

    def begin(self, line: Line, before: Point, first: Array | int) -> Search:
        """Fit the model to the move from `before`, by a symmetric rank-one update, and guess."""
        first = xp.asarray(first, xp.int32)
        candidate = None if self.candidate is None else first
        search = self._replace(trial=first, candidate=candidate, is_new=xp.asarray(True))
        if self.hessian is None:
            return search
        here, move = line.here, line.here.x - before.x
        miss = here.grad - before.grad - self.hessian @ move
        # An update with a negligible denominator would blow up the model.
        is_stable = (miss @ move) ** 2 > NEGLIGIBLE * (miss @ miss) * (move @ move)
        hessian = self.hessian + xp.where(is_stable, xp.outer(miss, miss) / (miss @ move), 0)
        grad = line.context.box.pressed(here.x, here.grad).reduced(here.grad)
        # On a quadratic, a step passes if it is at most one over the curvature along the line.
        trial = xp.ceil(xp.log((grad @ grad) / (grad @ hessian @ grad)) / xp.log(line.beta))
        guess = xp.where(xp.isfinite(trial), trial.astype(xp.int32), self.guess)
        return search._replace(guess=guess, hessian=hessian)

    def ask(self, line: Line, samples: Count, affordable: Array) -> Query:
        """`affordable` is roughly how many more trials the budget can reach."""
        wanted = xp.clip(self.guess - self._first(), 0, _LOOK_AHEAD)
        reach = xp.clip(affordable - 1, 0, wanted.astype(affordable.dtype)).astype(xp.int32)
        values = Values(line.at(self._window()), reach)
        query = Query(line.at(self._first() + reach), ZERO, samples, values=values)
        if self.candidate is None:
            return query

        # With a model to guess by, the subsample need not go past the trials that it can save.
        savings = xp.int32(_LOOK_AHEAD) if self.hessian is None else xp.maximum(wanted - 1, 0)
        n, subsample = samples.approx(), Count.of(_SUBSAMPLE)
        preview = query._replace(
            x=line.here.x, stop=subsample, values=values._replace(used=savings)
        )
        previews = self.is_new & (n >= WORTH_SUBSAMPLING) & (affordable > _LOOK_AHEAD + 1)
        return xp.select(previews & (savings > 0), preview, query)

    def tell(self, line: Line, samples: Count, answer: Answer) -> tuple[Search, Trials]:
        """Also the trials that this evaluation has settled, which may be none."""
        search, was_subsample = self._record(line, answer), xp.asarray(False)
        if self.candidate is not None:
            was_subsample = answer.query.stop < samples
            search = xp.select(was_subsample, self._record_subsample(line, answer), search)
        last = self._first() + _num_values(answer)  # The gradient of this trial has come.
        is_tested = ~was_subsample & (search.trial == last)
        has_passed = is_tested & line.passes(last, answer.point)
        settled = search.trial + is_tested.astype(xp.int32)
        search = search._replace(
            trial=settled,
            # Gradient descent zigzags, so the search before last is the better guide.
            guess=xp.where(has_passed, self.last, search.guess),
            last=xp.where(has_passed, last, self.last),
            is_new=xp.asarray(False),
        )
        number = xp.maximum(settled - 1, 0)
        count = settled - self.trial
        return search, Trials(count, has_passed, number, line.step_size(number), answer.point)

    def _first(self) -> Array:
        """Where the next pass starts."""
        if self.candidate is None:
            return self.trial
        return xp.maximum(self.trial, xp.minimum(self.candidate, self.guess - 1))

    def _window(self) -> Array:
        return self._first() + xp.arange(_LOOK_AHEAD, dtype=xp.int32)[:, None]

    def _record(self, line: Line, answer: Answer) -> Search:
        """Rule out trials by their values on all samples."""
        required = line.required(line.step_size(self._window()))[0]
        by_value, undecided = line.test_value(answer.values, required)
        last = self._first() + _num_values(answer)
        overshoots = line.overshoots(self._window(), last, answer.point)
        failures = _count_failures(by_value | (undecided & ~overshoots), answer)
        hopeful = self._first() + failures
        return self._replace(
            trial=xp.where(failures > 0, hopeful, self.trial),
            guess=xp.where(failures < _num_values(answer), hopeful, self.guess),
        )

    def _record_subsample(self, line: Line, answer: Answer) -> Search:
        """A subsample's slope along the line is too noisy to use, but its curvature is not."""
        steps = line.step_size(self._window())
        required, direction = line.required(steps)
        tilt = (steps * direction) @ (answer.point.grad - line.here.grad)
        failures = _count_failures(answer.point.value - answer.values - tilt >= required, answer)
        is_guide = (self.hessian is None) & (failures < _LOOK_AHEAD)
        candidate = self.trial + failures
        return self._replace(guess=xp.where(is_guide, candidate, self.guess), candidate=candidate)


def _num_values(answer: Answer) -> Array:
    assert answer.query.values is not None
    return answer.query.values.used


def _count_failures(may_pass: Array, answer: Answer) -> Array:
    """Of the trials that were evaluated, before the first that may pass."""
    made = _num_values(answer)
    trials = xp.arange(_LOOK_AHEAD, dtype=xp.int32)
    return xp.where(may_pass & (trials < made), trials, made).min()
