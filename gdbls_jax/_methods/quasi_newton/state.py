"""QuasiNewton's state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._methods.quasi_newton.dogleg import Region
from gdbls_jax._methods.quasi_newton.lbfgs import Memory
from gdbls_jax._methods.quasi_newton.stopping import EXACT_SCORE, StageProgress
from gdbls_jax._objective.query import Point
from gdbls_jax._preconditioners.batch import Preconditioner

MAX_STAGES = 64  # The history has so many rows, which is more than any budget can fill.
FIRST_TEST = 6  # A stage is tested for overfitting after so many steps. Sooner, it would show none.

# A phase says what the next query evaluates.
(
    NEW_SAMPLES,  # These open a stage.
    TRIAL,  # This is a step.
    SQUARES,  # This is the diagonal of S.
    CURVATURE,  # These are Hessian-vector products, with the whole of S if a matrix is wanted.
    HELD_OUT,  # These are the loss and the diagonal of S, on samples outside the stage.
    SECANTS,  # These are differences of the gradient along two directions, outside the stage.
    HESSIANS,  # These are differences along every axis, as far as the budget allows.
    STEPPED,  # This and the next occur only within `tell`, and mean that a decision is due.
    MEASURED,
) = range(9)


class Solver(NamedTuple):
    """All of the state but the preconditioner, which may be large."""

    status: Array
    phase: Array
    stage: Array
    samples: Count  # `here` is known on so many samples.
    next_samples: Count  # The stage that opens next has so many.
    here: Point
    fallback: Point  # An earlier point, to which the run returns if fresh samples prefer it.
    is_undone: Array  # It has returned there, and the next stage has yet to open.
    first: Point  # This is theta0, on the first stage's samples.
    is_settled: Array  # True if the last stage met its tolerance.
    few_samples_suffice: Array  # True while a few samples seem to determine theta.
    has_overfitted: Array  # True once a stage has been dropped for overfitting its samples.
    held_out_at: Array  # The stage was last tested after so many of its iterations.
    was_near: Array  # True if S was measured so near the minimum that it will hardly change.
    was_calibrated: Array  # True if the preconditioner had the units of H at the last decision.
    is_nonconvex: Array  # True once some step has shown that the loss is not convex.
    # Slow steps have cost this share of a better preconditioner's price. At 1 that is measured.
    slow_cost: Array
    tolerance: Array  # The run ends once the score statistic is within this.
    refuted_value: Array  # The convergence check last sent the run on from this value.
    memory: Memory
    region: Region
    progress: StageProgress

    @staticmethod
    def begin(x: Array, first: Count, sharpness: Array) -> Solver:
        return Solver(
            status=xp.int32(RUNNING),
            phase=xp.int32(NEW_SAMPLES),
            stage=xp.int32(0),
            samples=ZERO,
            next_samples=first,
            here=Point.unknown(x),
            fallback=Point.unknown(x),
            is_undone=xp.False_,
            first=Point.unknown(x),
            is_settled=xp.False_,
            few_samples_suffice=xp.True_,
            has_overfitted=xp.False_,
            held_out_at=xp.int32(0),
            was_near=xp.False_,
            was_calibrated=xp.False_,
            is_nonconvex=xp.False_,
            slow_cost=xp.float32(0),
            tolerance=xp.full((), EXACT_SCORE / sharpness, x.dtype),
            refuted_value=x.dtype.type(np.inf),
            memory=Memory.empty(x),
            region=Region.unknown(x),
            progress=StageProgress.begin(x, xp.float32(0)),
        )

    @property
    def refines(self) -> Array:
        """Whether the next measurement is to give a better preconditioner."""
        return self.slow_cost >= 1

    @property
    def is_held_out_test_due(self) -> Array:
        """After 6, 12, 24, ... steps."""
        return self.progress.iterations >= xp.maximum(2 * self.held_out_at, FIRST_TEST)

    def undone(self) -> Solver:
        """Back at the fallback, from which the next stage opens."""
        return self._replace(
            phase=xp.int32(NEW_SAMPLES),
            here=self.fallback,
            is_undone=xp.True_,
            is_settled=xp.False_,
            memory=Memory.empty(self.here.x),
        )


class State(NamedTuple):
    solver: Solver
    preconditioner: Preconditioner
