"""A stream's test of its own estimate, which spares a sound run the full convergence check.

A stream has met fresh samples all along. It passes if its estimate had stopped drifting, and if on
a sixteenth of its samples, outside the budget,

- a score test does not reject the estimate: n g' S^-1 g is within what chance allows;
- S has full rank, so that the loss depends on every direction;
- the loss rises beyond the estimate, so that it is not still falling toward infinity;
- it is not clearly lower halfway back. A score test in many parameters can miss one direction.
"""

from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.linalg import inverse_form
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.streaming.averaged_sgd import SGDState
from gdbls_jax._objective.query import Answer, Moments, Query, Values
from gdbls_jax._objective.tolerances import (
    CLEAR,
    LARGE_SUBSAMPLE,
    MARGIN,
    SEARCHED_SHARE,
    subsample,
)
from gdbls_jax._preconditioners.basis import Basis
from gdbls_jax._preconditioners.online import Dense, OnlinePreconditioner

# The score may be so many variances, and so many more for each parameter. With less, the noise in
# the estimate itself would send sound runs to the full check.
_SCORE, _SCORE_PER_PARAMETER = 6.0**2, 4


def ask(state: SGDState, x0: Array, has_matrix: bool, context: Context) -> Query:
    # A badly scaled diagonal meets the constraints only roughly, so x is projected too.
    x, d = state.estimate, x0.size
    x, further = context.box.project(xp.stack([x, x + (x - x0)]))
    most = max(LARGE_SUBSAMPLE, subsample(d))
    count = Count.floor(xp.minimum(SEARCHED_SHARE * state.samples.approx(), most))
    either_side = Values(xp.stack([further, context.box.clip((x + x0) / 2)]), xp.int32(2))
    query = Query(x, ZERO, count, values=either_side, moments=Moments(xp.True_))
    if not has_matrix:
        return query
    return query._replace(moments=Moments(xp.True_, xp.True_), axes=xp.eye(d, dtype=x.dtype))


def judge(
    state: SGDState,
    preconditioner: OnlinePreconditioner,
    x0: Array,
    answer: Answer,
    context: Context,
) -> tuple[Array, Array]:
    """Whether the score test rejects the estimate, and whether the estimate passes every test."""
    point, n, scales = answer.point, answer.samples, xp.sqrt(answer.squares)
    # A constraint that the estimate only touches excuses no gradient that points away from it.
    face = context.box.pressed(state.estimate, point.grad, scales)
    grad, free = face.reduced(point.grad, scales), face.free
    is_dense, by_chance = preconditioner.is_dense, _SCORE_PER_PARAMETER * grad.size + _SCORE
    is_small = (~free | (n * grad**2 < _SCORE * answer.squares)).all()
    is_small = is_small & ~_is_lower_halfway(answer, x0, context.eps)
    is_rejected = ~is_small & point.is_finite()
    if answer.query.axes is not None:
        form, has_full_rank = inverse_form(answer.second_moment, grad, free, context.eps)
        is_small = is_small & (~is_dense | (n * form < by_chance)) & has_full_rank
    # The loss must rise beyond the estimate, unless the run has hardly moved.
    rises = answer.values[0] > point.value + point.rounding(context.eps)
    basis, noise, _ = known_curvature(state, preconditioner)
    has_stayed = n * xp.sum(basis.coordinates(point.x - x0) ** 2) < by_chance * noise / grad.size

    is_steady = (_drift(state, preconditioner)[1] <= CLEAR**2 * state.noise) & ~state.is_stale
    # Noise that has blown up is no unit to judge a drift by.
    is_steady = is_steady & (state.noise <= MARGIN * state.checkpoints[1].noise)
    return is_rejected, is_small & (rises | has_stayed) & is_steady


def _is_lower_halfway(answer: Answer, x0: Array, eps: float) -> Array:
    """Whether the loss halfway back to x0 is lower by more than sampling noise could explain."""
    point, way = answer.point, (answer.point.x - x0) / 2
    if answer.query.axes is not None:
        variance = way @ answer.second_moment @ way
    else:  # The diagonal of S can overstate the variance many times over, so the loss caps it.
        variance = xp.fmin(way**2 @ answer.squares, point.magnitude**2)
    chance = CLEAR * xp.sqrt(xp.abs(variance) / answer.samples)
    return point.value - answer.values[1] > chance + point.rounding(eps)


def residual(state: SGDState, preconditioner: OnlinePreconditioner) -> Array:
    """The gradient that the drift implies, if the drift is more than noise."""
    grad, size = _drift(state, preconditioner)
    return xp.where(size > CLEAR**2 * state.noise, grad, 0)


def known_curvature(
    state: SGDState, preconditioner: OnlinePreconditioner
) -> tuple[Basis, Array, Any]:
    """A basis, the trace of S along it, and the widths of differences; see `Evidence`."""
    as_matrices = preconditioner.dense is not None

    def of_dense(dense: Dense) -> tuple[Basis, Array, Array]:
        basis, noise = dense.whitened()
        return basis, noise.sum(), dense.spread.widths(noise, state.samples.approx())

    none = 0 * state.x if as_matrices else None
    return preconditioner.pick(
        of_dense, lambda diagonal: (Basis.diagonal(diagonal.scales, as_matrices), state.noise, none)
    )


def _drift(state: SGDState, preconditioner: OnlinePreconditioner) -> tuple[Array, Array]:
    """H times the drift; and n drift' H drift, which is about `state.noise` if it is only noise."""
    times = lambda kind: kind.times(state.drift)  # noqa: E731
    grad = preconditioner.pick(times, times)
    size = state.checkpoints[1].samples.astype(grad.dtype) * (state.drift @ grad)
    return grad, size * preconditioner.pick(lambda _: 1, lambda diagonal: diagonal.mean_curvature)
