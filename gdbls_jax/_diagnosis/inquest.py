"""After a fault: was the run stopped by `f` itself?

It has met an edge if a nudge downhill makes the loss non-finite; halving the nudged coordinates
finds one that does. It has run away if it came to rest where rounding has eaten the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gdbls_jax._core.count import ZERO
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
        phase, d = jnp.where(check.report.is_exact, 0, _DOWNHILL), check.x.size
        return Inquest(phase.astype(jnp.int32), 0 * check.x, jnp.int32(d - 1), jnp.int32(d + 1))

    @property
    def is_over(self) -> Array:
        return self.phase == _OVER

    @property
    def _is_behind(self) -> Array:
        return self.phase % 2 == 1

    def ask(self, check: Check) -> Query:
        report, x = check.report, check.x
        downhill = -report.point.grad / (1 if report.basis is None else report.basis.scales() ** 2)
        sizes = jnp.abs(x) + jnp.abs(check.travel)
        shares = jnp.abs(downhill) / jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), jnp.inf, 1))
        nudge = jnp.nan_to_num(_NUDGE * downhill / shares.max(), posinf=0, neginf=0)
        is_nudged = jnp.arange(x.size, dtype=jnp.int32) < (self.safe + self.unsafe) // 2
        signs = jax.random.rademacher(jax.random.key(0), x.shape, x.dtype)
        size = check.eps**0.55 * 1.6 ** (self.phase // 2).astype(x.dtype)
        tremor = jnp.where(self._is_behind, -signs, signs) * size * check.travel
        tremor = jnp.where(check.box.touches(x), 0, tremor)
        shift = jnp.where(self.phase == _DOWNHILL, jnp.where(is_nudged, nudge, 0), tremor)
        return Query(check.box.project(x + shift), ZERO, report.samples)

    def tell(self, check: Check, walk: Walk, answer: Answer) -> tuple["Inquest", Walk]:
        change, d = answer.point.grad - check.report.point.grad, check.x.size
        is_rough = jnp.abs(change + self.ahead) > 0.1 * jnp.abs(change - self.ahead)
        is_rough &= (jnp.abs(check.travel) > 0.3 * jnp.abs(check.x)) & self._is_behind
        is_rough &= (walk.verdict == Status.NOT_CONVERGED) & ~check.is_kinked(walk)
        rough = walk._replace(verdict=jnp.int32(Status.RUNAWAY), blamed=is_rough)
        shaken = self._replace(phase=self.phase + 1, ahead=change)

        is_finite, middle = jnp.isfinite(answer.point.value), (self.safe + self.unsafe) // 2
        safe = jnp.where(is_finite, middle, jnp.where(self.unsafe > d, 0, self.safe))
        unsafe = jnp.where(is_finite, self.unsafe, middle)
        culprit = jnp.arange(d, dtype=jnp.int32) == safe
        edged = walk._replace(verdict=jnp.int32(Status.AT_EDGE), blamed=culprit)
        nudged = Inquest(self.phase + (unsafe - safe <= 1).astype(jnp.int32), change, safe, unsafe)
        return optax.tree.where(
            self.phase == _DOWNHILL,
            (nudged, optax.tree.where(unsafe <= d, edged, walk)),
            (shaken, optax.tree.where(is_rough.any(), rough, walk)),
        )


def is_due(check: Check, walk: Walk) -> Array:
    """Curvature may grow without bound toward an edge, and then the check sees no fault."""
    is_suspect = (walk.verdict == SOUND) & walk.is_pressed & ~check.report.is_exact
    return (
        is_suspect
        | (walk.verdict == Status.NOT_CONVERGED)
        | (walk.verdict == Status.NOT_IDENTIFIED)
    )
