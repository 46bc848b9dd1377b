"""The part of the covariance that comes from the noise of the constraints.

The solver takes the limits of its linearised rows as exact. Let H be the Lagrangian's Hessian, and
P its inverse along the active constraints. Let the columns of K be the moves of the solution as
each limit rises by 1. Errors e in the gradient and c in the constraints' means move the estimate by

    -(P e + K c).

For any moves N that raise each active row alone by 1, K = N - P H N. H N comes from differences of
the gradient, which hold among kinks too.
"""

from __future__ import annotations

from typing import Any

from jax import Array

from gdbls_jax._core import linalg
from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.polyhedron import Polyhedron
from gdbls_jax._objective.tolerances import AMPLE
from gdbls_jax._restated.means.sqp import SQP
from gdbls_jax._restated.means.stack import Linearisation
from gdbls_jax._results.result import Inference

# A difference moves its row by so many standard errors of `AMPLE` samples. With fewer, it would
# cross too few kinks.
_WIDTH = 16


def with_noise_of_rows(
    inference: Inference, sqp: SQP, box: Polyhedron, places: Any, known: tuple
) -> Inference:
    """`known` has the linearisation at the estimate, its samples, the multipliers, and B."""
    (here, samples, multipliers, matrix), d = known, box.lower.size
    moves, fewer = _unit_moves(here, box, matrix)[places], samples.minimum(Count.of(AMPLE))
    errors = here.errors * xp.sqrt(samples.approx() / AMPLE).astype(here.x.dtype)

    def curvature_along(k: Array) -> Array:
        room = xp.minimum(box.max_step(here.x, moves[k]), box.max_step(here.x, -moves[k]))
        width = xp.where(moves[k].any(), xp.minimum(_WIDTH * errors[k], room), 0)
        count, weights = fewer.where(width > 0, Count.of(1)), here.weights(multipliers)

        def grad(side: Array) -> Array:
            there = sqp.linearise(here.x + side * width * moves[k], weights, count)
            return there.lagrangian_grad(multipliers)

        ahead, behind = xp.map(grad, xp.array([1, -1], here.x.dtype))
        return xp.where(width > 0, (ahead - behind) / (2 * width), 0)

    assert inference.bread is not None
    axes, influence = inference.bread
    shifts = (
        moves - xp.map(curvature_along, xp.arange(len(places), dtype=xp.int32)) @ axes @ influence
    )
    cross = influence.T @ (axes.T @ here.joint[:d, d:]) @ shifts
    more = shifts.T @ here.joint[d:, d:] @ shifts
    # If every sample has the same gradient, the constraints' noise is all that there is.
    is_alone = inference.is_alike & xp.isfinite(more).all() & more.any()
    free = xp.outer(~inference.on_bound, ~inference.on_bound)
    given = xp.where(is_alone & free, 0, inference.covariance)
    # The solver has measured the gradient's part on other samples, and so the sum could cancel.
    own = influence.T @ (axes.T @ here.joint[:d, :d] @ axes) @ influence
    lacking = xp.diag(xp.fmax(xp.diag(own - given), 0))
    covariance, is_valid = given + lacking + cross + cross.T + more, inference.is_valid | is_alone
    passes = xp.asarray(2 * (moves.any(axis=1) & (errors > 0)).sum(), xp.float32)
    cost = inference.cost + Count.floor(passes * fewer.approx() * sqp.price)
    return inference._replace(covariance=covariance, is_valid=is_valid, cost=cost)


def _unit_moves(here: Linearisation, box: Polyhedron, matrix: Array) -> Array:
    """For each row, the shortest move in the norm of B that raises it alone; zero if not active."""
    face = box.touched(here.x)
    root, factors = linalg.cholesky(matrix, face.free)
    lengths, left, values, right = linalg.Span.of(
        xp.solve_lower(root, (factors * face.normals).T).T
    )
    whitened = (left / values / (lengths * box.sizes)[:, None]) @ right
    return factors * xp.solve_lower(root, whitened.T, trans=1).T
