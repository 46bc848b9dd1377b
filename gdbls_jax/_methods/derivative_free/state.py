"""What DerivativeFree knows after a stage, and what follows: trust, a verdict, the next widths."""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import first_true, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import Status
from gdbls_jax._methods.derivative_free import stencil, widths
from gdbls_jax._methods.derivative_free.model import Model
from gdbls_jax._methods.derivative_free.stages import Schedule, Stage
from gdbls_jax._methods.derivative_free.stencil import POINTS, Stencil
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Point
from gdbls_jax._objective.tolerances import CHANCE, CLEAR, MARGIN, NEGLIGIBLE, RESOLUTION

# A fault is put down to the first of these that a stencil has shown within so many stages.
CAUSES, RECENT = (Status.AT_EDGE, Status.NOT_IDENTIFIED, Status.NOT_SMOOTH), 3


class State(NamedTuple):
    phase: Array
    status: Array
    stages: Array
    round: Array
    stage: Stage
    used: Count  # The samples from this one on are fresh.
    samples: Count  # The latest stencil had so many.
    x0: Array
    here: Point  # This is the estimate, and the centre of the next stencil.
    last_x: Array  # This was the centre of the latest stencil.
    widths: Array
    widest: Array
    errors: Array  # By the model that led here, these are the standard errors of the estimate.
    found: Stencil
    # For each coordinate, the rows count the stages since its stencil was last not finite, last
    # flat, and last rough. A run may go to and fro between these.
    ages: Array
    edge: Array  # The rows are the ends of each coordinate's last stencil that was not finite.
    hessians: Array  # These are the rounds so far; see `stencil.with_round`.
    mixed: Array  # These are the latest `correlations`.
    model: Model
    has_gained: Array  # The stage's step was clearly more than noise.


def is_vouched(state: State, points: Array) -> Array:
    """Whether each point needs no test: it lies within the stencil, where F is not rough."""
    reach = xp.where(widths.is_rough(state.found), 0, (1 + NEGLIGIBLE) * state.widths)
    return (xp.abs(points - state.last_x) <= reach).all(axis=-1)


def is_trusted(state: State) -> Array:
    """Whether the model is clearly convex, fits its stencil, and has its minimum there."""
    return ~_is_faulty(state).any()


def _is_faulty(state: State) -> Array:
    return state.model.is_weak | state.model.is_outside | _is_rough(state) | ~state.found.is_finite


def verdict(state: State, schedule: Schedule) -> tuple[Array, Array]:
    """The status, and the coordinates that it blames. The first case that holds gives both."""
    found, model = state.found, state.model
    is_level = xp.abs(model.reduced_slopes) <= CLEAR * found.slope.error
    # A few samples say too little of their own noise, unless they are all that there are.
    is_proved = (state.samples.approx() >= MARGIN) | schedule.is_all(state.samples)
    is_proved = is_proved & (state.stage.mixed > ZERO)
    is_faulty = _is_faulty(state)
    is_recent = (state.ages < RECENT) & is_faulty & is_proved
    # A run that creeps toward an edge narrows its widths, and may not meet it for many stages.
    is_near_edge = (state.edge[0] <= state.here.x) & (state.here.x <= state.edge[1])
    cases = [
        (is_faulty & (xp.abs(state.here.x) > state.widest), Status.RUNAWAY),
        *zip(is_recent, CAUSES, strict=True),
        (is_near_edge & found.falls_on & is_faulty & is_proved, Status.AT_EDGE),
        (model.is_weak & is_level.all() & is_proved, Status.NOT_IDENTIFIED),
        (is_faulty, Status.NOT_CONVERGED),
        ((state.here.x != model.target) | ~is_proved, Status.NOT_CONVERGED),
    ]
    is_all = schedule.is_all(state.samples)
    status = first_true((is_all, Status.CONVERGED), otherwise=Status.BUDGET_SPENT)
    blamed = xp.zeros_like(is_faulty)
    for culprits, fault in reversed(cases):
        found_here = xp.int32(fault), culprits
        status, blamed = xp.select(culprits.any(), found_here, (status, blamed))
    return status, blamed


def is_concave(state: State) -> Array:
    """Whether F curves down along each coordinate, so that its lowest point is at an end."""
    return state.found.curvature.z < -stencil.LIKELY


def _is_rough(state: State) -> Array:
    """Where F is too rough for the model. A held coordinate needs only the sign of its slope."""
    found, is_free = state.found, xp.diag(state.model.covariance) > 0
    is_unsure = 2 * widths.bias(found, xp.abs(found.third.mean)) > xp.abs(found.slope.mean)
    return widths.is_rough(found) & (is_free | is_unsure)


def resized(state: State, growth: Any, is_last: Any, context: Context) -> Array:
    """The widths for a stage with `growth` times the samples."""
    found, x, box, reduced = state.found, state.here.x, context.box, state.model.reduced_slopes
    spare = xp.where(box.inside(x), state.has_gained * reduced, found.slope.mean)
    factors = widths.factors(found, state.model, xp.asarray(growth, x.dtype), spare, is_last)
    wanted, step = state.widths * factors, xp.abs(x - state.last_x)
    # Where no curvature has shown yet, a long step shows the scale.
    wanted = xp.where(found.curvature.z > CHANCE, wanted, xp.maximum(wanted, step / POINTS))
    # A loss may well be linear along a clear slope, so there a width stays within theta's own size.
    size = xp.maximum((xp.abs(x) + xp.abs(x - state.x0)) / 2, state.widths)
    is_sloped = (xp.abs(found.slope.z) > CLEAR) & (found.curvature.z < CHANCE)
    wanted = xp.minimum(wanted, xp.where(is_sloped, size, xp.maximum(size, state.widest)))
    # Points that are all on one side could reach past everything near x, and would not show it.
    most = xp.maximum(stencil.widest_centred(x, box), state.widths)
    wanted = xp.where(widths.is_parabola(found), wanted, xp.minimum(wanted, most))
    return stencil.fitted(x, xp.maximum(wanted, RESOLUTION * context.eps * xp.abs(x)), box)
