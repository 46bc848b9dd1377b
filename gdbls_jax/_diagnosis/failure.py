"""Failure diagnosis: find out whether `f` itself stopped the run, and where.

A loss that is not finite is traced to a row of the data. An estimate that is not at a minimum is
perturbed, to see whether it is at the edge of the region where `f` is finite, or so far out that
its gradient is only rounding error. The row, or the coordinate at the edge, is found by bisection.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.criteria import Criteria, Finding, largest
from gdbls_jax._diagnosis.verdict import SOUND, Sign
from gdbls_jax._objective.query import Answer, Query
from gdbls_jax._objective.tolerances import NEGLIGIBLE, RESOLUTION

# The random moves have so many sizes, each so many times the last, since rounding can look smooth
# at any one size. The first is this power of eps, where neither rounding nor curvature shows much.
_SIZES, _GROWTH, _FIRST_POWER = 4, 1.6, 0.55
_ERRATIC = 0.1  # Over so small a move, curvature cannot make the two sides differ by this share.
_PASSES = 64  # The allowance pays for so many moves downhill, or it would cut their search short.
_DOWNHILL, _OVER = 2 * _SIZES, 2 * _SIZES + 1


class Bisection(NamedTuple):
    """Find the first of `count` items that fails, by trying prefixes. The first is all of them."""

    passes: Array  # A prefix of this length is known to pass.
    fails: Array  # A prefix of this length fails. Until one has, this is count + 1.
    is_over: Array

    @staticmethod
    def begin(count: int) -> Bisection:
        return Bisection(xp.int32(0), xp.int32(count + 1), xp.False_)

    def trial(self, count: int) -> Array:
        half = xp.maximum((self.fails - self.passes) >> 1, 1)
        return xp.where(self.fails > count, count, self.passes + half)

    def after(self, has_passed: Array, count: int) -> Bisection:
        # A sum can overflow though no term does, so the last trial must be of the item alone.
        trial = self.trial(count)
        is_over = trial == xp.where(has_passed, xp.minimum(self.fails, count), self.passes + 1)
        passes, fails = xp.select(has_passed, (trial, self.fails), (self.passes, trial))
        return Bisection(passes, fails, is_over)

    def culprit(self, count: int) -> Array:
        """The item, or -1 if there is none."""
        is_found = self.is_over & (self.passes < xp.minimum(self.fails, count))
        return xp.where(is_found, self.passes, -1)

    def ask(self, x: Array, rows: int) -> Query:
        """If the items are rows: those of the next prefix that are not yet known to be finite."""
        start, stop = Count.of_int32(self.passes), Count.of_int32(self.trial(rows))
        return Query(x, start, stop, in_file_order=xp.True_)


def _least_move(criteria: Criteria) -> Array:
    return RESOLUTION * criteria.eps * xp.abs(criteria.x)


class Perturbation(NamedTuple):
    """Small random moves, if the run claims to be exact; and then a move downhill.

    A smooth gradient changes by opposite amounts either way, and one that is rounding error does
    not. A loss that more than doubles on both sides of so small a move is a spike, which has
    sharpened until only rounding holds it.
    """

    phase: Array
    change_ahead: Array  # The last move changed the gradient by this much.
    has_soared: Array  # The last move has raised the loss by more than its own size.
    coordinates: Bisection  # This searches the coordinates that are moved downhill.

    @staticmethod
    def is_due(criteria: Criteria, finding: Finding) -> Array:
        # Curvature may grow without bound toward an edge, and then Newton's step shows no fault.
        verdict = finding.verdict
        is_suspect = (verdict == SOUND) & finding.is_steep & ~criteria.evidence.is_exact
        is_unexplained = (verdict == Status.NOT_CONVERGED) | (verdict == Status.NOT_IDENTIFIED)
        # A loss that falls without end over theta's last digits has a pole there.
        point = criteria.estimate.point
        fall = xp.abs(point.grad) @ _least_move(criteria)
        falls = fall > RESOLUTION * point.rounding(criteria.eps)
        return is_suspect | is_unexplained | (verdict == Status.RUNAWAY) & falls

    @staticmethod
    def begin(criteria: Criteria) -> Perturbation:
        phase, x = xp.where(criteria.evidence.is_exact, 0, _DOWNHILL).astype(xp.int32), criteria.x
        return Perturbation(phase, xp.zeros_like(x), xp.False_, Bisection.begin(x.size))

    @property
    def is_over(self) -> Array:
        return self.phase == _OVER

    def ask(self, criteria: Criteria) -> Query:
        estimate, scales, x = criteria.estimate, criteria.scales, criteria.x
        face = criteria.box.touched(x)
        grad = face._replace(free=xp.ones_like(face.free)).reduced(estimate.point.grad, scales)
        downhill = -grad / (1 if scales is None else scales**2)
        sizes = xp.abs(x) + xp.abs(criteria.travel)
        shares = xp.abs(downhill) / xp.where(sizes > 0, sizes, xp.where(sizes.any(), xp.inf, 1))
        downhill = xp.nan_to_num(NEGLIGIBLE * downhill / shares.max(), posinf=0, neginf=0)
        # At a pole the curvature is enormous, and would leave that coordinate where it is.
        least = xp.where(grad > 0, -1, 1).astype(x.dtype) * _least_move(criteria)
        downhill = xp.where(xp.abs(downhill) > xp.abs(least), downhill, least)
        is_moved = xp.arange(x.size, dtype=xp.int32) < self.coordinates.trial(x.size)
        downhill = xp.where(is_moved, downhill, 0)
        size = criteria.eps**_FIRST_POWER * _GROWTH ** (self.phase >> 1).astype(x.dtype)
        size = xp.where(self.phase & 1 == 1, -size, size)
        random = size * signs(0, x.shape, x.dtype) * criteria.travel
        move = xp.where(self.phase == _DOWNHILL, downhill, xp.where(face.free, random, 0))
        # The random moves are compared with the estimate's own gradient, on all of its samples.
        affordable = criteria.allowance / float(_PASSES * criteria.job.settings.cost.grad)
        samples = estimate.samples.minimum(Count.floor(affordable + 1))
        samples = estimate.samples.where(criteria.evidence.is_exact, samples)
        return Query(criteria.box.clip(x + move), ZERO, samples)

    def tell(
        self, criteria: Criteria, finding: Finding, has_kinks: Array, answer: Answer
    ) -> tuple[Perturbation, Finding]:
        here, d = criteria.estimate.point, criteria.x.size
        change = answer.point.grad - here.grad
        soars = ~(answer.point.value < here.value + here.magnitude)
        even, odd = xp.abs(change + self.change_ahead), xp.abs(change - self.change_ahead)
        is_erratic = even > _ERRATIC * odd
        is_erratic = is_erratic & (finding.verdict == Status.NOT_CONVERGED) & ~has_kinks
        # A perfect fit soars too, but from a loss that is about zero and never less.
        is_spike = soars & self.has_soared & (self.phase & 1 == 1) & (here.value < here.magnitude)
        is_erratic = is_spike | is_erratic & (self.phase & 1 == 1)
        blamed = xp.where(is_spike, largest(here.grad * criteria.travel), is_erratic)
        blamed = xp.where(finding.verdict == Status.RUNAWAY, finding.blamed, blamed)
        runaway = finding.with_signs({Sign.ROUNDING: True})._replace(blamed=blamed)
        # Beside a spike, a loss that is not finite has overflowed, and shows no edge.
        phase = xp.where(is_spike & is_erratic.any(), _OVER, self.phase + 1)
        by_random = self._replace(phase=phase, change_ahead=change, has_soared=soars)

        search = self.coordinates.after(xp.isfinite(answer.point.value), d)
        culprit = xp.arange(d, dtype=xp.int32) == search.culprit(d)
        edge = finding.with_signs({Sign.EDGE: True})._replace(blamed=culprit)
        phase = xp.where(search.is_over, _OVER, self.phase)
        by_downhill = self._replace(phase=phase, coordinates=search)
        return xp.select(
            self.phase == _DOWNHILL,
            (by_downhill, xp.select(culprit.any(), edge, finding)),
            (by_random, xp.select(is_erratic.any(), runaway, finding)),
        )
