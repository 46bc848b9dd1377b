"""QuasiNewton's state."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._methods.newton.geometry import Geometry
from gdbls_jax._methods.newton.lbfgs import Memory
from gdbls_jax._methods.newton.stopping import NEGLIGIBLE, Effort
from gdbls_jax._methods.newton.trust import Region
from gdbls_jax._objective.query import Point

# What the next trip evaluates: new samples, a step, the squares of the gradients, curvature, or
# those squares on samples that are held out.
OPENING, TRYING, SCANNING, MEASURING = range(4)
REVIEWING = -1
STEPPED, MEASURED = 4, 5  # within a trip: what the decision that is due follows


MAX_STAGES = 64


class Course(NamedTuple):
    """The part of the state that is small, whatever is known of the curvature."""

    status: Array
    phase: Array
    stage: Array
    samples: Count  # on which `here` is known
    following: Count  # the size of the stage that is opening
    here: Point
    anchor: Point  # where this stage began
    is_settled: Array  # the last stage met its tolerance
    is_pinned: Array  # a handful of samples determines theta, as far as has been seen
    reviewed: Array  # the stage's iterations when that was last put to the test
    was_near: Array  # S was measured so near the minimum that it will hardly change
    was_calibrated: Array  # the metric of the last decision was in the Hessian's units
    debt: Array  # toward better curvature; at 1 it is bought
    tolerance: Array  # on the score, for the end of the run
    refuted: Array  # the value at which the check last sent the run on
    memory: Memory
    region: Region
    effort: Effort

    @property
    def is_due_review(self) -> Array:
        """After 6, 12, 24, ... steps."""
        return self.effort.iterations >= xp.maximum(2 * self.reviewed, 6)

    @staticmethod
    def begin(x: Array, first: Count, sharpness: Array) -> Course:
        zero = xp.zeros((), xp.int32)
        return Course(
            status=zero + RUNNING,
            phase=zero + OPENING,
            stage=zero,
            samples=ZERO,
            following=first,
            here=Point.unknown(x),
            anchor=Point.unknown(x),
            is_settled=xp.asarray(False),
            is_pinned=xp.asarray(True),
            reviewed=zero,
            was_near=xp.asarray(False),
            was_calibrated=xp.asarray(False),
            debt=xp.zeros((), xp.float32),
            tolerance=xp.full((), NEGLIGIBLE / sharpness, x.dtype),
            refuted=xp.full((), xp.inf, x.dtype),
            memory=Memory.empty(x),
            region=Region.unknown(x),
            effort=Effort.none(x, xp.zeros((), xp.float32)),
        )


class State(NamedTuple):
    course: Course
    geometry: Geometry
