"""After a fault: was the run stopped by `f` itself?

It has met an edge if a nudge downhill makes the loss non-finite; halving the nudged coordinates
finds one that does. It has run away if it came to rest where rounding has eaten the gradient.
"""

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import Status
from gdbls_jax._diagnosis.audit import SOUND, Check, Walk
from gdbls_jax._objective.query import Answer, Query

_TREMORS = 4  # rounding can look smooth at any one size; each is a phase ahead, and one behind
_DOWNHILL, _OVER = 2 * _TREMORS, 2 * _TREMORS + 1
_NUDGE = 1e-3  # of a coordinate's size and travel


class Inquest(NamedTuple):
    phase: Array
    ahead: Array  # the change of gradient
    safe: Array  # so many leading coordinates can be nudged
    unsafe: Array

    @staticmethod
    def begin(check: Check) -> "Inquest":
        phase, d = xp.where(check.report.is_exact, 0, _DOWNHILL), check.x.size
        return Inquest(phase.astype(xp.int32), 0 * check.x, xp.int32(d - 1), xp.int32(d + 1))

    @property
    def is_over(self) -> Array:
        return self.phase == _OVER

    @property
    def _is_behind(self) -> Array:
        return self.phase % 2 == 1

    def ask(self, check: Check) -> Query:
        report, x = check.report, check.x
        downhill = -report.point.grad / (1 if report.basis is None else report.basis.scales() ** 2)
        sizes = xp.abs(x) + xp.abs(check.travel)
        shares = xp.abs(downhill) / xp.where(sizes > 0, sizes, xp.where(sizes.any(), xp.inf, 1))
        nudge = xp.nan_to_num(_NUDGE * downhill / shares.max(), posinf=0, neginf=0)
        is_nudged = xp.arange(x.size, dtype=xp.int32) < (self.safe + self.unsafe) // 2
        random = signs(0, x.shape, x.dtype)
        size = check.eps**0.55 * 1.6 ** (self.phase // 2).astype(x.dtype)
        tremor = xp.where(self._is_behind, -random, random) * size * check.travel
        tremor = xp.where(check.box.touches(x), 0, tremor)
        shift = xp.where(self.phase == _DOWNHILL, xp.where(is_nudged, nudge, 0), tremor)
        return Query(check.box.project(x + shift), ZERO, report.samples)

    def tell(self, check: Check, walk: Walk, answer: Answer) -> tuple["Inquest", Walk]:
        change, d = answer.point.grad - check.report.point.grad, check.x.size
        is_rough = xp.abs(change + self.ahead) > 0.1 * xp.abs(change - self.ahead)
        is_rough = is_rough & (xp.abs(check.travel) > 0.3 * xp.abs(check.x)) & self._is_behind
        is_rough = is_rough & (walk.verdict == Status.NOT_CONVERGED) & ~check.is_kinked(walk)
        rough = walk._replace(verdict=xp.int32(Status.RUNAWAY), blamed=is_rough)
        shaken = self._replace(phase=self.phase + 1, ahead=change)

        is_finite, middle = xp.isfinite(answer.point.value), (self.safe + self.unsafe) // 2
        safe = xp.where(is_finite, middle, xp.where(self.unsafe > d, 0, self.safe))
        unsafe = xp.where(is_finite, self.unsafe, middle)
        culprit = xp.arange(d, dtype=xp.int32) == safe
        edged = walk._replace(verdict=xp.int32(Status.AT_EDGE), blamed=culprit)
        nudged = Inquest(self.phase + (unsafe - safe <= 1).astype(xp.int32), change, safe, unsafe)
        return xp.choose(
            self.phase == _DOWNHILL,
            (nudged, xp.choose(unsafe <= d, edged, walk)),
            (shaken, xp.choose(is_rough.any(), rough, walk)),
        )


def is_due(check: Check, walk: Walk) -> Array:
    """Curvature may grow without bound toward an edge, and then the check sees no fault."""
    is_suspect = (walk.verdict == SOUND) & walk.is_pressed & ~check.report.is_exact
    return (
        is_suspect
        | (walk.verdict == Status.NOT_CONVERGED)
        | (walk.verdict == Status.NOT_IDENTIFIED)
    )
