"""Find the first backtracking trial that passes, in few passes over the samples.

Nothing here is charged, or changes which trial that is. One pass gives the values of all trials
before the one expected to pass, and that one's gradient. A wrong guess costs another pass, so
the steps so far are fitted with a quadratic model.

On a large sample, a subsample scouts the line first. The trials that fail there are then taken
to fail on all samples once the next one does, which is certain if F_n is convex.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.paper.descent import Trials
from gdbls_jax._methods.paper.line import Line
from gdbls_jax._objective.query import Answer, Point, Query

_LOOK_AHEAD = 8
_MODEL_LIMIT = 64  # parameters
_LEAST_SCOUTED = 1024
WORTH_SCOUTING = 8 * _LEAST_SCOUTED  # samples


class Search(NamedTuple):
    trial: Array  # the first that is not known to fail
    guess: Array  # the one expected to pass
    last: Array  # the one that passed in the search before
    scouted: Any  # trials before this one fail on a subsample; None if there are too few rows
    is_new: Array  # nothing has been evaluated on this line
    hessian: Any  # the model's; None if there are too many parameters

    @staticmethod
    def init(x: Array, may_scout: bool) -> Search:
        zero = xp.zeros((), xp.int32)
        hessian = xp.zeros((x.size, x.size), x.dtype) if x.size <= _MODEL_LIMIT else None
        return Search(zero, zero, zero, zero if may_scout else None, xp.asarray(True), hessian)

    def begin(self, line: Line, before: Point, first: Array | int) -> Search:
        """Fit the model to the move from `before`, by a symmetric rank-one update, and guess."""
        first = xp.asarray(first, xp.int32)
        scouted = None if self.scouted is None else first
        search = self._replace(trial=first, scouted=scouted, is_new=xp.asarray(True))
        if self.hessian is None:
            return search
        here, move = line.here, line.here.x - before.x
        miss = here.grad - before.grad - self.hessian @ move
        is_stable = (miss @ move) ** 2 > 1e-4 * (miss @ miss) * (move @ move)
        hessian = self.hessian + xp.where(is_stable, xp.outer(miss, miss) / (miss @ move), 0)
        grad = xp.where(line.context.box.free(here.x, here.grad), here.grad, 0)
        # On a quadratic, a step passes if it is at most one over the curvature along the line.
        trial = xp.ceil(xp.log((grad @ grad) / (grad @ hessian @ grad)) / xp.log(line.beta))
        guess = xp.where(xp.isfinite(trial), trial.astype(xp.int32), self.guess)
        return search._replace(guess=guess, hessian=hessian)

    def ask(self, line: Line, samples: Count, affordable: Array) -> Query:
        """`affordable` is roughly how many more trials the budget can reach."""
        wanted = xp.clip(self.guess - self._first(), 0, _LOOK_AHEAD)
        reach = xp.clip(xp.minimum(affordable, 99).astype(xp.int32) - 1, 0, wanted)
        query = Query(line.at(self._first() + reach), ZERO, samples, line.at(self._window()), reach)
        if self.scouted is None:
            return query

        # With a model to guess by, scouting need not go past the trials that it can save.
        savings = xp.int32(_LOOK_AHEAD) if self.hessian is None else xp.maximum(wanted - 1, 0)
        n = samples.approx()
        subsample = Count.floor(xp.maximum(n / 32, _LEAST_SCOUTED)).round_down(_LEAST_SCOUTED)
        scouting = query._replace(x=line.here.x, stop=subsample, num_probes=savings)
        scouts = self.is_new & (n >= WORTH_SCOUTING) & (affordable > _LOOK_AHEAD + 1)
        return xp.choose(scouts & (savings > 0), scouting, query)

    def tell(self, line: Line, samples: Count, answer: Answer) -> tuple[Search, Trials]:
        """Also the trials that this evaluation has settled, which may be none."""
        search, has_scouted = self._record(line, answer), xp.asarray(False)
        if self.scouted is not None:
            has_scouted = answer.query.stop < samples
            search = xp.choose(has_scouted, self._scout(line, answer), search)
        last = self._first() + answer.query.num_probes  # the trial whose gradient has come
        is_tested = ~has_scouted & (search.trial == last)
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
        if self.scouted is None:
            return self.trial
        return xp.maximum(self.trial, xp.minimum(self.scouted, self.guess - 1))

    def _window(self) -> Array:
        return self._first() + xp.arange(_LOOK_AHEAD, dtype=xp.int32)[:, None]

    def _record(self, line: Line, answer: Answer) -> Search:
        """Rule out trials by their values on all samples."""
        required = line.required(line.step_size(self._window()))[0]
        failures = _count_failures(xp.logical_or(*line.test_value(answer.probes, required)), answer)
        hopeful = self._first() + failures
        return self._replace(
            trial=xp.where(failures > 0, hopeful, self.trial),
            guess=xp.where(failures < answer.query.num_probes, hopeful, self.guess),
        )

    def _scout(self, line: Line, answer: Answer) -> Search:
        """A subsample's slope along the line is too noisy to use, but its curvature is not."""
        steps = line.step_size(self._window())
        required, direction = line.required(steps)
        tilt = (steps * direction) @ (answer.point.grad - line.here.grad)
        failures = _count_failures(answer.point.value - answer.probes - tilt >= required, answer)
        is_guide = (self.hessian is None) & (failures < _LOOK_AHEAD)
        scouted = self.trial + failures
        return self._replace(guess=xp.where(is_guide, scouted, self.guess), scouted=scouted)


def _count_failures(may_pass: Array, answer: Answer) -> Array:
    """Of the probes that were evaluated, before the first that may pass."""
    made = xp.asarray(answer.query.num_probes, xp.int32)
    first = xp.where(may_pass, xp.arange(_LOOK_AHEAD, dtype=xp.int32), made).min()
    return xp.minimum(first, made)
