"""Find out whether f jumps near the estimate, by enough to bias its gradient.

If a share p of the samples has a jump of height J on a step of length w, the mean gradient misses a
slope of p J / w. That matters once it nears the gradient's standard error, about |g| / sqrt(n).

Each sample takes a random step from x. Where f is continuous, its change agrees with the integral
of its gradient, ever better as the step is halved. Where it jumps, the disagreement stays. So
bisection, which keeps the half that disagrees more, ends on the jump. It counts only if one of f's
own decisions changes there, since rounding makes small jumps too.

The steps start short. Along each coordinate they grow until its gradient changes by a part of its
own size, which is the scale on which samples differ. Jumps further off are not near. After a run
that seems sound, only jumps down count: one that rises on the way out leaves a minimum as it is.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.box import Box
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.linalg import LARGEST_MATRIX
from gdbls_jax._objective.loss import Loss
from gdbls_jax._samples.batch import sample_axes
from gdbls_jax._samples.reader import Chunk, Reader

# In units of a coordinate and its travel. A gradient without noise needs a least width.
_FIRST_WIDTH, _LEAST_WIDTH, _GROWTH, _MOST_WIDTHS = 2.0**-10, 2.0**-4, 4, 12
_GRADIENT_CHANGE = 0.25
_BIAS = 0.1  # about a quarter of a standard error, since only half of the steps go down a jump
_HALVINGS = 30
# Steps grow on few samples. The longest are then tried on many, which shows a rare, large jump.
_FEW, _SHARE, _LEAST_MANY, _MOST_MANY = 256, 1 / 16, 2**13, 2**16


class _End(NamedTuple):
    """Of the part of each sample's step that is left."""

    place: Array  # in [0, 1]
    value: Array
    slope: Array


def _disagreement(near: _End, far: _End) -> Array:
    """Between the change of f and the trapezoid rule."""
    expected = (near.slope + far.slope) / 2 * (far.place - near.place)
    return jnp.nan_to_num(jnp.abs(far.value - near.value - expected), posinf=0)


class _Sums(NamedTuple):
    """Over samples, by coordinate."""

    sizes: Array  # of the gradient at x
    changes: Array  # of the gradient over the step
    heights: Array  # of the jumps in which the coordinate has a part; and last, of them all
    has_left_domain: Array


class JumpSearch:
    def __init__(self, loss: Loss, box: Box, reader: Reader, eps: float, x: Array) -> None:
        self.loss, self.box, self.reader, self.eps, self.x = loss, box, reader, eps, x

    def run(self, x0: Array, used: Count, spent: Count, is_due: Array, has_failed: Array) -> Array:
        """For each coordinate, whether f jumps in it; and last, whether f jumps at all."""
        x, reader, n = self.x, self.reader, jnp.maximum(used.approx(), 1)
        affordable = _SHARE * spent.approx()  # each takes about ten gradients
        count = jnp.maximum(jnp.minimum(_SHARE * affordable, _FEW), reader.tiling.chunk)
        few = used.minimum(Count.floor(count))
        wanted = jnp.clip(_SHARE * n, _LEAST_MANY, _MOST_MANY)
        many = Count.floor(jnp.minimum(wanted, jnp.maximum(affordable, few.approx())))
        many = many.minimum(Count.of(reader.source.rows or _MOST_MANY))
        bias = (_BIAS / jnp.sqrt(n)).astype(x.dtype)
        sizes = jnp.abs(x) + jnp.abs(x - x0)
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.mean(), 1))
        widths, least = _FIRST_WIDTH * sizes, _LEAST_WIDTH * sizes

        def try_widths(state: tuple) -> tuple:
            trials, widths, grows, found, _, cache = state
            is_last = ~grows.any() | (trials == _MOST_WIDTHS)
            stop = many.where(is_last, few)

            def add(sums: _Sums, chunk: Chunk) -> _Sums:
                more = self._examine(chunk, widths, bias, has_failed)
                return jax.tree.map(jnp.add, sums, more)

            zeros = jnp.zeros_like(x)
            sums = _Sums(zeros, zeros, jnp.append(zeros, 0), jnp.int32(0))
            span = reader.span(ZERO, stop, jnp.asarray(reader.source.is_covered(stop)))
            sums, cache = reader.fold(add, sums, span, cache)
            sums = reader.tiling.total(sums)
            # On a short step, one jump that a sample happens to cross would count for too much.
            limits = bias * jnp.where(is_last, widths, jnp.maximum(widths, least)) * sums.sizes
            found = found | (sums.heights > jnp.append(limits, limits.max()))
            found = found.at[-1].set(found.any())
            is_short = (sums.changes <= _GRADIENT_CHANGE * sums.sizes) | (widths < least)
            grows = grows & is_short & ~found[:-1] & (sums.has_left_domain == 0)
            widths = jnp.where(grows, _GROWTH * widths, widths)
            return trials + 1, widths, grows, found, ~is_last, cache

        grows, found = jnp.ones(x.size, bool), jnp.zeros(x.size + 1, bool)
        start = jnp.int32(0), widths, grows, found, jnp.asarray(is_due), reader.empty_cache()
        return lax.while_loop(lambda state: state[4], try_widths, start)[3]

    def _examine(self, chunk: Chunk, widths: Array, bias: Array, has_failed: Array) -> _Sums:
        x, size = self.x, chunk.weights.size
        steps = self.box.clip(x + signs(chunk.number, (size, x.size), x.dtype) * widths) - x

        def points(places: Array) -> Array:
            return self.box.clip(x + places[:, None] * steps)

        def evaluate(places: Array) -> tuple[_End, Array]:
            each = jax.vmap(jax.value_and_grad(self.loss.one), (0, sample_axes(chunk.samples)))
            values, grads = each(points(places), chunk.samples)
            return _End(places, values, jnp.sum(grads * steps, axis=1)), grads

        ends, grads = lax.map(
            evaluate, jnp.arange(2, dtype=x.dtype)[:, None] * jnp.ones(size, x.dtype)
        )
        is_finite = jnp.isfinite(ends.value + ends.slope)
        counts = is_finite.all(axis=0) & (chunk.weights > 0)
        grads = jnp.where(counts[:, None], grads, 0)
        sizes, changes = jnp.abs(grads[0]).sum(axis=0), jnp.abs(grads[1] - grads[0]).sum(axis=0)
        negligible = bias * jnp.min(widths * sizes)
        rounding = jnp.abs(ends.value).max(axis=0) + jnp.abs(grads).max(axis=0) @ jnp.abs(x)
        rounding = jnp.where(counts, 8 * self.eps * rounding, jnp.inf)

        def may_matter(state: tuple) -> Array:
            excess = jnp.fmax(_disagreement(*state[1:]) - rounding, 0)
            return (state[0] < _HALVINGS) & (excess.sum() > negligible)

        def halve(state: tuple) -> tuple:
            halvings, near, far = state
            middle = evaluate((near.place + far.place) / 2)[0]
            is_further = _disagreement(middle, far) > _disagreement(near, middle)
            choose = lambda further, nearer: jnp.where(is_further, further, nearer)  # noqa: E731
            return halvings + 1, *jax.tree.map(choose, (middle, far), (near, middle))

        near, far = (_End(*(part[k] for part in ends)) for k in range(2))
        halvings, near, far = lax.while_loop(may_matter, halve, (jnp.int32(0), near, far))
        fall = near.value - far.value
        # No slope is so much steeper inside than at both ends, not even a cube root's.
        by_slopes = (
            4 * jnp.maximum(jnp.abs(near.slope), jnp.abs(far.slope)) * (far.place - near.place)
        )
        heights = jnp.where(has_failed, jnp.abs(fall), fall) - by_slopes - rounding
        heights = jnp.where(
            (halvings == _HALVINGS) & (heights > 0) & (heights < jnp.inf), heights, 0
        )
        confirmed = self._confirm(chunk.samples, points(near.place), steps, widths, heights)
        return _Sums(sizes, changes, confirmed, (is_finite[0] & ~is_finite[1]).sum(dtype=jnp.int32))

    def _confirm(
        self, samples: Any, at: Array, steps: Array, widths: Array, heights: Array
    ) -> Array:
        """The total height of the jumps crossed by a tiny move in each coordinate, and in all."""
        d, resolution = self.x.size, 4 * self.eps * jnp.abs(self.x)
        # Another copy of f may round otherwise, and so jump a little to one side.
        along_steps = steps * (2.0**-18 + jnp.max(resolution / widths))
        lengths = widths / 256 + 16 * resolution
        each = jax.vmap(self.loss.one_with_decisions, (0, sample_axes(samples)))

        def cross(k: Array, totals: Array) -> Array:
            is_own = jnp.arange(d + 1, dtype=jnp.int32) == k
            moves = jnp.where(is_own[-1], along_steps, jnp.where(is_own[:-1], lengths, 0))
            sides = self.box.clip(at + jnp.stack([-moves, moves]))
            values, decisions = lax.map(lambda side: each(side, samples), sides)
            is_crossed = decisions[0] != decisions[1]
            is_crossed = is_crossed & (jnp.abs(values[1] - values[0]) > heights / 2)
            return jnp.where(is_own, jnp.where(is_crossed, heights, 0).sum(), totals)

        skipped = 0 if d <= LARGEST_MATRIX else d  # too many to try one by one
        first = jnp.where(heights.any(), jnp.int32(skipped), d + 1)
        totals = lax.fori_loop(first, jnp.int32(d + 1), cross, jnp.zeros(d + 1, at.dtype))
        return jnp.minimum(totals, totals[-1])
