"""Where gradients jump: finding that they do, and the curvature that this gives their mean."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.box import Box
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.sweep import Chunk
from gdbls_jax._samples import batch

_HALVINGS = 14
_LEAST_JUMP = 3e-4  # of a typical slope; less may be rounding
_SMOOTH_SHARE = 1 / 16  # low, since few samples cross a kink and the one looked at does


def find(loss: Loss, chunk: Chunk, ends: Array) -> Array:
    """Whether there is a kink between two points, and whether Hessians miss most of the curvature.

    It looks at the sample whose slope changes most. Halving the segment halves a smooth change of
    slope, and leaves a jump as it is. A point that falls on the kink itself may split the jump in
    two, once.
    """
    path = ends[1] - ends[0]
    slopes = lax.map(lambda end: loss.slopes(end, chunk.samples, path), ends)
    worst = jnp.argmax(jnp.nan_to_num(jnp.abs(slopes[1] - slopes[0])))
    sample, one = batch.part(chunk.samples, worst, 1), jnp.ones(1, path.dtype)

    def halve(state: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], Array]:
        start, (first, last) = state
        middle = jax.grad(loss.total)(ends[0] + (start + length) * path, sample, one) @ path
        changes = jnp.abs(jnp.stack([middle - first, last - middle]))
        is_later = changes[1] > changes[0]
        kept = jnp.where(is_later, jnp.stack([middle, last]), jnp.stack([first, middle]))
        kept_and_left = jnp.where(is_later, changes[::-1], changes)
        return (jnp.where(is_later, start + length, start), kept), kept_and_left

    lengths = 0.5 ** jnp.arange(1, _HALVINGS + 1, dtype=path.dtype)
    jumps, beside = lax.scan(halve, (0 * one[0], slopes[:, worst]), lengths)[1].T
    has_kink = jumps[-1] > jnp.maximum(jumps[-5] / 4, _LEAST_JUMP * jnp.nanmean(jnp.abs(slopes)))
    curvatures = (beside / lengths)[-2:]
    is_missed = curvatures.min() < _SMOOTH_SHARE * jumps[0] / lengths[0]
    return jnp.stack([has_kink, has_kink & is_missed])


def secants(grad: Callable[[Array], Array], x: Array, box: Box) -> Callable:
    """A stand-in for Hessian products: the change of `grad` over some width either way.

    The change within an inner width is left out. A minimiser sits on kinks of its own making.
    """

    def product(vector: Array, widths: Array, count: Array) -> Array:
        rooms = box.room(x, vector), box.room(x, -vector)
        ahead, behind = (jnp.minimum(room, widths[0]) for room in rooms)
        share = widths[1] / widths[0]
        offsets = jnp.stack([ahead, -behind, -share * behind, share * ahead])

        def add(k: Array, total: Array) -> Array:
            found = grad(box.project(x + offsets[k] * vector))
            return total + jnp.where(k % 2 == 0, found, -found)

        length = (ahead + behind) * (1 - share)
        return jnp.where(length > 0, lax.fori_loop(0, count, add, jnp.zeros_like(x)) / length, 0)

    return product
