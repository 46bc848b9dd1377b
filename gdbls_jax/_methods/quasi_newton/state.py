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
from gdbls_jax._methods.quasi_newton.stopping import EXACT_SCORE, Progress
from gdbls_jax._objective.query import Point
from gdbls_jax._preconditioners.batch import Preconditioner

MAX_STAGES = 64

# What the next query evaluates.
NEW_SAMPLES = 0  # to open a stage
TRIAL = 1  # a step
SQUARES = 2  # the diagonal of S
CURVATURE = 3  # Hessian-vector products, and the whole of S if a matrix is wanted
HELD_OUT = 4  # the diagonal of S on samples outside the stage
SECANTS = 5  # differences of the gradient along two directions, on samples outside the stage
HESSIANS = 6  # differences of the gradient along every axis, as far as the budget allows
# Within `tell`: a decision is due, after a step or after a measurement.
STEPPED, MEASURED = 7, 8


class Solver(NamedTuple):
    """All of the state but the preconditioner, which may be large."""

    status: Array
    phase: Array
    stage: Array
    samples: Count  # on which `here` is known
    next_samples: Count  # the size of the stage that opens next
    here: Point
    fallback: Point  # An earlier point, to which the run returns if fresh samples prefer it.
    is_undone: Array  # It has returned there, and the next stage has yet to open.
    first: Point  # theta0, on the first stage's samples
    is_settled: Array  # the last stage met its tolerance
    few_suffice: Array  # a few samples determine theta, as far as has been seen
    held_out_at: Array  # the stage's iterations when that was last tested
    was_near: Array  # S was measured so near the minimum that it will hardly change
    was_calibrated: Array  # at the last decision, the preconditioner had the units of H
    is_nonconvex: Array  # some step has shown that the loss is not convex
    slow_cost: Array  # of slow steps, over that of a better preconditioner; at 1 that is measured
    tolerance: Array  # on the score statistic, for the end of the run
    refuted_value: Array  # at which the convergence check last sent the run on
    memory: Memory
    region: Region
    progress: Progress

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
            few_suffice=xp.True_,
            held_out_at=xp.int32(0),
            was_near=xp.False_,
            was_calibrated=xp.False_,
            is_nonconvex=xp.False_,
            slow_cost=xp.float32(0),
            tolerance=xp.full((), EXACT_SCORE / sharpness, x.dtype),
            refuted_value=x.dtype.type(np.inf),
            memory=Memory.empty(x),
            region=Region.unknown(x),
            progress=Progress.begin(x, xp.float32(0)),
        )

    @property
    def refines(self) -> Array:
        """Whether the next measurement is to give a better preconditioner."""
        return self.slow_cost >= 1

    @property
    def is_held_out_test_due(self) -> Array:
        """After 6, 12, 24, ... steps."""
        return self.progress.iterations >= xp.maximum(2 * self.held_out_at, 6)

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
