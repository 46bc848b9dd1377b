"""Judge an estimate by its loss alone, which means something even if theta is not identified.

A search on one set of fresh samples picks a rival to the estimate. The estimate, the rival and
theta0 are then compared on a second set, by a paired test over eight groups of it. The search is

    a short descent    for `Optax`. The run is flagged if it ended above its start, or if the rival
                       gains a large share of what the run gained.
    earlier estimates  for a flagged run of `QuasiNewton` or `Streaming`, or a stream that its own
                       test has rejected. A rival that is clearly better is returned in the
                       estimate's place, and the run is flagged.

The descent is the projected gradient method with the steps of Barzilai and Borwein (1988).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core.backend import by_phase, first_true, xp
from gdbls_jax._core.count import Count
from gdbls_jax._diagnosis.criteria import Criteria
from gdbls_jax._diagnosis.verdict import Sign, signs_of
from gdbls_jax._objective.query import Answer, Point, Query, Values
from gdbls_jax._objective.tolerances import NEGLIGIBLE, ROUNDINGS, SUBSAMPLE

_OPENING, _SEARCHING, _COMPARING, _OVER = range(4)
_GROUPS = 8  # With fewer, the test's standard error would be too rough.
# A descent takes so many steps, which change in length by at most this factor. With less it could
# not find the scale of the loss.
_DESCENT_STEPS, _MOST_CHANGE = 6, 10
# Each set has this share of the run's gradients, and at least so many samples. A data set may be
# sorted, so more of it is compared.
_SHARE, _SHARE_OF_ROWS, _LEAST_SAMPLES = 1 / 128, 1 / 32, 256
# The check's allowance must pay for so many passes. After a fault, most of it has been spent.
_PASSES, _PASSES_AFTER_FAULT = 2 * _GROUPS, 200
_CLEAR = 4.0  # This is in standard errors. With more, a rival that gains much would be missed.
_LARGE_GAIN = 0.2  # Even a sound run leaves a smaller share of its own gain to a rival.
_MOST_ROWS = np.iinfo(np.int32).max // (2 * _GROUPS)  # More would overflow the groups' positions.


class Earlier(NamedTuple):
    """The estimates with which stages ended: the first `used` rows."""

    points: Array
    used: Array


class RivalSearch(NamedTuple):
    start: Count  # The search has the samples from here to `stop`.
    stop: Count
    trial: Array
    rival: Point  # This is the best point so far.
    gain: Array  # The rival's loss is so much lower than the estimate's.
    origin: Point  # This is theta0, if it was tried.
    step_size: Array
    is_nonconvex: Array  # True once a tangent plane has been seen above the loss.


class PairedTest(NamedTuple):
    start: Count  # The test has `size` samples from here on.
    size: Array
    point: Point  # This is the estimate, evaluated on them.
    gain: Array  # The estimate's loss is so much lower than theta0's.
    gains: Array  # Each group has its part of that gain, and of the rival's gain over the estimate.
    has_risen: Array  # True if the estimate is clearly worse than theta0.
    is_beaten: Array  # True if the rival is clearly better than the estimate.

    @property
    def has_better(self) -> Array:
        return self.has_risen | self.is_beaten


class State(NamedTuple):
    phase: Array
    done: Array  # This phase has made so many evaluations.
    search: RivalSearch
    test: PairedTest

    @property
    def is_over(self) -> Array:
        return self.phase == _OVER


class Comparison:
    def __init__(self, criteria: Criteria) -> None:
        self.criteria, self.box, self.eps = criteria, criteria.box, criteria.eps
        self.descends = criteria.job.is_judged_by_loss

    def init(self) -> State:
        """A sampler's two sets follow the run's samples. A data set's are its last rows."""
        criteria, x, no = self.criteria, self.criteria.x, xp.False_
        price = float(criteria.job.settings.cost.grad)
        gradients = criteria.spending.spent.approx() / price
        wanted = xp.clip(_SHARE * gradients, _LEAST_SAMPLES, SUBSAMPLE)
        passes = _PASSES if self.descends else _PASSES_AFTER_FAULT
        affordable = criteria.allowance / price / passes
        wanted = xp.minimum(wanted - wanted % _LEAST_SAMPLES, affordable + _GROUPS)
        searched = tested = Count.floor(wanted).round_down(_GROUPS)
        if (rows := criteria.job.source.rows) is None:
            start = (criteria.estimate.samples + Count.of(SUBSAMPLE)).round_down(SUBSAMPLE)
            middle = start + searched
        else:
            end, ample = Count.of(rows), xp.clip(_SHARE_OF_ROWS * gradients, wanted, _MOST_ROWS)
            searched, tested = searched.minimum(end), Count.floor(ample).minimum(end)
            start, middle = end - (searched + tested).minimum(end), end - tested
        unknown, gains = Point.unknown(x), xp.zeros((_GROUPS, 2), x.dtype)
        zero = unknown.value
        search = RivalSearch(start, start + searched, x, unknown, zero, unknown, zero, no)
        size = xp.asarray(tested.split(1)[0], xp.int32)
        test = PairedTest(middle, size, unknown, zero, gains, no, no)
        return State(xp.int32(_OPENING), xp.int32(0), search, test)

    def ask(self, state: State) -> Query:
        phase, done, search, test = state
        x, points = self.criteria.x, xp.stack([self.criteria.x0, search.rival.x])
        groups = (0, _GROUPS), (done, done + 1)
        start, stop = (
            test.start + Count.of_int32(test.size * xp.where(phase == _OPENING, *ends) // _GROUPS)
            for ends in zip(*groups, strict=True)
        )
        others = Values(points, xp.where(phase == _OPENING, xp.int32(1), 2))
        return xp.select(
            phase == _SEARCHING,
            Query(search.trial, search.start, search.stop, values=Values(points, xp.int32(0))),
            Query(x, start, stop, values=others),
        )

    def tell(self, state: State, answer: Answer, earlier: Earlier) -> State:
        def begin() -> State:
            gain = answer.values[0] - answer.point.value
            test = state.test._replace(point=answer.point, gain=gain)
            return state._replace(phase=xp.int32(_SEARCHING), test=test)

        def search() -> State:
            if self.descends:
                after, is_over = self._descend(state, answer.point), state.done >= _DESCENT_STEPS
                # The descent's own samples flatter it, so a small gain there needs no test.
                has_doubt = ~(after.gain < _LARGE_GAIN * state.test.gain)
            else:
                after, is_over = self._recall(state, answer.point, earlier)
                has_doubt = (after.rival.x != self.criteria.x).any() | ~(state.test.gain >= 0)
            phase = first_true((~is_over, _SEARCHING), (has_doubt, _COMPARING), otherwise=_OVER)
            return State(phase, xp.where(is_over, 0, state.done + 1), after, state.test)

        def compare() -> State:
            phase = xp.where(state.done + 1 < _GROUPS, _COMPARING, _OVER)
            return State(phase, state.done + 1, state.search, self._add_group(state, answer))

        updates = {_OPENING: begin, _SEARCHING: search, _COMPARING: compare}
        return by_phase(state.phase, updates, state, is_short=True)

    def signs(self, test: PairedTest) -> Array:
        """After a descent."""
        is_short = test.is_beaten & (test.gains[:, 1].sum() > _LARGE_GAIN * test.gain)
        is_finite = xp.isfinite(test.point.value)
        return signs_of({Sign.NONFINITE: ~is_finite, Sign.FAR: test.has_risen | is_short})

    def outcome(self, state: State, point: Point) -> Point:
        """What to report in the place of the method's estimate."""
        if self.descends:  # The run has seen only the losses of batches along its way.
            return xp.select(state.is_over & state.test.point.is_finite(), state.test.point, point)
        # The rival may blow up on samples that the search did not have.
        search, test = state.search, state.test
        is_start_best = test.has_risen & ~(test.is_beaten & ~(test.gains.sum() < 0))
        return xp.select(
            is_start_best, search.origin, xp.select(test.is_beaten, search.rival, point)
        )

    def _descend(self, state: State, found: Point) -> RivalSearch:
        search, is_first = state.search, state.done == 0
        is_lower = is_first | _is_lower(found, search.rival)
        step, change = found.x - search.rival.x, found.grad - search.rival.grad
        by_secant = xp.where(step @ change > 0, (step @ step) / (step @ change), xp.inf)
        factor = xp.where(is_lower, _MOST_CHANGE, _MOST_CHANGE**-0.5).astype(step.dtype)
        size = xp.fmin(by_secant, factor * search.step_size)
        # The first step would gain as much as the run has, if the loss were linear.
        wanted = xp.fmax(xp.abs(state.test.gain), NEGLIGIBLE * found.magnitude)
        first = wanted / self.box.grad_norm(found.x, found.grad) ** 2
        size, rival = xp.where(is_first, first, size), xp.select(is_lower, found, search.rival)
        trial = self.box.project(rival.x - xp.nan_to_num(size * rival.grad, posinf=0, neginf=0))
        gain = xp.where(is_first, 0, search.gain + search.rival.value - rival.value)
        return search._replace(trial=trial, rival=rival, gain=gain, step_size=size)

    def _recall(self, state: State, found: Point, earlier: Earlier) -> tuple[RivalSearch, Array]:
        """Try the earlier estimates and theta0; and whether that is over.

        Last comes zero, which is no rival, but is a saddle of most losses that are not convex.
        """
        search, done, rival = state.search, state.done, state.search.rival
        is_over = done > earlier.used + 1
        # A loss that has fallen to nearly zero may still be the difference of large terms.
        rounding = xp.fmax(rival.rounding(self.eps), ROUNDINGS * self.eps * state.test.gain)
        is_above = rival.refutes_convexity(found, rounding) & (done > 0)
        other = xp.where(done == earlier.used, self.criteria.x0, self.box.project(0 * found.x))
        after = search._replace(
            trial=xp.where(done < earlier.used, earlier.points[done % len(earlier.points)], other),
            rival=xp.select((done == 0) | _is_lower(found, rival) & ~is_over, found, rival),
            origin=xp.select(done == earlier.used + 1, found, search.origin),
            is_nonconvex=search.is_nonconvex | is_above,
        )
        return after, is_over

    def _add_group(self, state: State, answer: Answer) -> PairedTest:
        test, share = state.test, answer.samples / state.test.size.astype(answer.samples.dtype)
        # A loss that is NaN at only one of two points counts against that point.
        values = xp.stack([answer.values[0], answer.point.value, answer.values[1]])
        values = xp.where(xp.isnan(values), xp.inf, values)
        gains = xp.set_at(test.gains, state.done, (values[:2] - values[1:]) * share)
        rounding, is_last = test.point.rounding(self.eps), state.done == _GROUPS - 1
        # Without convexity the last estimate has no claim to the benefit of the doubt.
        errors = xp.where(state.search.is_nonconvex, 0, _CLEAR).astype(share.dtype)
        return test._replace(
            gains=gains,
            has_risen=is_last & _is_positive(-gains[:, 0], errors, rounding),
            is_beaten=is_last & _is_positive(gains[:, 1], errors, rounding),
        )


def _is_lower(found: Point, best: Point) -> Array:
    return found.is_finite() & ~(found.value >= best.value)


def _is_positive(parts: Array, errors: Array, rounding: Array) -> Array:
    """Whether their total is, by so many standard errors.

    The largest part has no say in the standard error, so that a loss which has blown up on a few
    samples cannot hide in the noise that they make.
    """
    is_kept = xp.arange(_GROUPS, dtype=xp.int32) != parts.argmax()
    mean = xp.where(is_kept, parts, 0).sum() / (_GROUPS - 1)
    variance = xp.where(is_kept, (parts - mean) ** 2, 0).sum() / (_GROUPS - 2)
    is_clear = parts.sum() > errors * xp.sqrt(_GROUPS * variance) + _CLEAR * rounding
    return is_clear | (parts.sum() == xp.inf)
