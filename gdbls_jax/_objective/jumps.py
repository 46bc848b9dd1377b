"""Find out whether f jumps near the estimate, by enough to bias its gradient.

If a share p of the samples has a jump of height J on a step of length w, the mean gradient misses a
slope of p J / w. That matters once it nears the gradient's standard error, about |g| / sqrt(n).

Each sample gets a random segment through x. The segments grow until the gradient changes along them
by about its own size, which is the scale on which samples differ. Where f is continuous, its change
agrees with the integral of its gradient, ever better as the segment is halved. Where it jumps, the
disagreement stays. So bisection, which keeps the half that disagrees more, ends on the jump.

Only a few samples are bisected, each on one side of x. They are drawn in proportion to their
disagreement, by priority sampling (Duffield, Lund and Thorup, 2007), so that their jumps give an
estimate of the total.

Rounding makes jumps too, but between those the loss lags behind its gradient by as much, which the
other halves show. After a run that seems sound, only jumps down count: one that rises on the way
out leaves a minimum as it is. So a side on which f rises is drawn less often, or the many samples
that could run into a fine would crowd out the few that could escape it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import xp, zeros_like
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.hashing import signs, uniforms
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.tolerances import (
    AMPLE,
    LARGE_SUBSAMPLE,
    RESOLUTION,
    ROUNDINGS,
    SEARCHED_SHARE,
    SLIGHT,
    STEEPER,
)
from gdbls_jax._samples import batch
from gdbls_jax._samples.reader import Chunk, Reader

# The half-widths are sized in so many trials, in each of which they grow by at most this factor.
# They start one such factor short of theta's own size, so that they are likely to be in f's domain.
_TRIALS, _MOST_GROWTH = 5, 16
_LEAST_GROWTH = 1.25  # A smaller change would not be worth another trial.
_SHRINKAGE = 1 / 4  # With less, the trials would end before a segment was back in the domain.
_FEW = 256  # A trial takes at most so many samples, since it needs only their mean gradient.
_BISECTED = 8  # One sample in so many of a chunk is bisected, and no fewer than that in all.
# Bisection leaves a part of 2^-24. After the first halvings, curvature no longer looks like a jump.
_HALVINGS, _COARSE_HALVINGS = 24, 6
# Naming the coordinates that jump may take this share of the cost. More would starve the search.
_BLAME_SHARE = 1 / 4
_OVER_LAG = 16  # A jump must be so many times the lag beside it, or rounding would pass for one.
_PLACES = 0, -1, 1  # Each sample is evaluated at x, and at both ends of its segment.


class _End(NamedTuple):
    """One end of a part of each sample's segment."""

    place: Array  # This is 0 at x, and 1 at the end of the step.
    value: Array
    slope: Array


def _disagreement(near: _End, far: _End) -> Array:
    """The change of f, less what the trapezoid rule makes of its slopes."""
    expected = (near.slope + far.slope) / 2 * (far.place - near.place)
    return jnp.nan_to_num(far.value - near.value - expected, posinf=0, neginf=0)


def _excess(near: _End, far: _End) -> Array:
    """The part of the disagreement that no kink between the ends could explain."""
    by_kink, found = (
        jnp.abs((far.slope - near.slope) * (far.place - near.place)),
        _disagreement(near, far),
    )
    return jnp.sign(found) * jnp.fmax(jnp.abs(found) - by_kink / 2, 0)


class _Suspects(NamedTuple):
    """The samples with the highest priority so far, in falling order."""

    samples: Any
    steps: Array  # Each leads from x to one end of its segment.
    ends: tuple[_End, _End]
    rounding: Array
    weights: Array
    priorities: Array

    def joined(self, others: _Suspects) -> _Suspects:
        order = lax.top_k(jnp.append(self.priorities, others.priorities), self.weights.size)[1]

        def best(axis: int, *parts: Array) -> Array:
            return jnp.take(jnp.concatenate(parts, axis), order, axis, mode="clip")

        return jax.tree.map(best, batch.sample_axes(self), self, others)


class Jumps(NamedTuple):
    is_found: Array
    blamed: Array
    clear_samples: Array  # So many were searched, if none of them jumps. Otherwise it is zero.
    evaluations: Array


class JumpSearch:
    def __init__(self, loss: Loss, box: FeasibleSet, reader: Reader, eps: float, x: Array) -> None:
        self.loss, self.box, self.reader, self.eps, self.x = loss, box, reader, eps, x
        self.count = max(_BISECTED, reader.tiling.slot_size // _BISECTED)

    def run(self, sizes: Array, n: Array, allowed: Array, has_failed: Array) -> Jumps:
        """For an estimate from n samples, with at most `allowed` evaluations of f."""
        tiling, d = self.reader.tiling, self.x.size
        each_side = self.count * tiling.devices
        can_blame = 2 * d * each_side <= jnp.minimum(_BLAME_SHARE * allowed, AMPLE)
        widths, sizes, suspects, searched, spent = self._screen(
            sizes / _MOST_GROWTH, n, allowed - (_HALVINGS + 2 * d * can_blame) * each_side
        )
        near, far, heights, halvings = self._bisect(suspects)
        falls = far.value < near.value
        # The last suspect's priority is the bar that the others had to pass.
        chances = jnp.fmin(suspects.weights / suspects.priorities[-1], 1)
        totals = jnp.where((heights > 0) & (falls | has_failed), heights / chances, 0)
        at = self.x + near.place[:, None] * suspects.steps
        tried = jnp.where(can_blame & totals.any(), jnp.int32(d), 0)
        by_coordinate = self._attribute(suspects.samples, at, widths, heights, totals, tried)
        by_coordinate, total, met, more = tiling.total(
            (by_coordinate, totals.sum(), heights.sum(), (halvings + 2 * tried) * self.count)
        )
        limits = (SLIGHT / jnp.sqrt(n)).astype(total.dtype) * widths * sizes
        is_found = (by_coordinate > limits).any() | (total > limits.max())
        return Jumps(
            is_found, by_coordinate > limits, jnp.where(met > 0, 0, searched), spent + more
        )

    def _screen(self, widths: Array, n: Array, allowed: Array) -> tuple:
        """Size the segments on a few samples, and then examine them on many.

        Returns the half-widths, the sum of the gradients' sizes, the suspects, the number of
        samples and that of evaluations.
        """
        reader, chunk = self.reader, self.reader.tiling.chunk
        rows = Count.of(reader.source.rows or AMPLE)
        few = jnp.maximum(jnp.minimum(SEARCHED_SHARE * allowed / _TRIALS, _FEW), chunk)
        zeros, each = jnp.zeros_like(self.x), jnp.zeros(self.count, self.x.dtype)
        samples, end = zeros_like(reader.source.chunk_shapes(self.count)), _End(each, each, each)
        nobody = _Suspects(samples, jnp.outer(each, zeros), (end, end), each, each, each - 1)

        def try_widths(state: tuple) -> tuple:
            trials, grows, _, (widths, *_, spent), cache = state
            is_last = ~grows.any() | (trials == _TRIALS)
            # Only many samples show a rare, large jump.
            many = jnp.clip(SEARCHED_SHARE * n, LARGE_SUBSAMPLE / 2, AMPLE / 2)
            many = jnp.minimum(many, (allowed - spent) / len(_PLACES))
            stop = Count.floor(jnp.where(is_last, jnp.maximum(many, few), few)).round_down(chunk)
            stop = stop.minimum(rows)

            def add(before: tuple, chunk: Chunk) -> tuple:
                sums, suspects = self._examine(chunk, widths)
                return before[0] + sums, before[1].joined(suspects)

            span = reader.span(ZERO, stop, jnp.asarray(reader.source.is_covered(stop)))
            (sums, suspects), cache = reader.fold(
                add, (jnp.stack([zeros] * 4), nobody), span, cache
            )
            sizes, changes, lost, excess = reader.tiling.total(sums)
            factors = jnp.fmin(sizes / changes, _MOST_GROWTH)
            # Where the gradient is zero, only the values can show that a segment is long enough.
            grows = grows & ~is_last & (factors > _LEAST_GROWTH) & ((sizes > 0) | (excess == 0))
            # Segments that leave the domain of f show nothing, so they shrink and grow no more.
            shrinks = (lost > stop.approx(lost.dtype) / 2) & ~is_last
            factors = jnp.where(grows & (lost == 0), factors, 1)
            widths = widths * jnp.where(shrinks, _SHRINKAGE, factors)
            found = widths, sizes, suspects, stop.approx(), spent + len(_PLACES) * stop.approx()
            return trials + 1, grows & (lost == 0) | shrinks, ~is_last, found, cache

        blank = widths, zeros, nobody, jnp.float32(0), jnp.float32(0)
        start = jnp.int32(0), jnp.ones(zeros.shape, bool), allowed > 0, blank, reader.empty_cache()
        return lax.while_loop(lambda state: state[2], try_widths, start)[-2]

    def _evaluate(self, samples: Any, at: Array, steps: Array, place: Array) -> tuple[_End, Array]:
        """Returns the ends at these places, and the gradients. A bound only bends a segment."""
        points = self.box.clip(straight := at + place[:, None] * steps)
        each = jax.vmap(
            jax.value_and_grad(self.loss.one_without_rejection), (0, batch.sample_axes(samples))
        )
        values, grads = each(points, samples)
        slopes = jnp.where(points == straight, grads * steps, 0).sum(axis=1)
        return _End(place, values, slopes), grads

    def _at_places(
        self, samples: Any, at: Array, steps: Array, places: tuple
    ) -> tuple[_End, Array]:
        """The ends and the gradients, with a first axis for the places."""
        rows = jnp.outer(jnp.array(places), jnp.ones(len(steps))).astype(steps.dtype)
        return lax.map(lambda place: self._evaluate(samples, at, steps, place), rows)

    def _examine(self, chunk: Chunk, widths: Array) -> tuple[Array, _Suspects]:
        """The sums of the gradients' sizes and changes, of the samples lost, and of the excess."""
        x, is_inside = self.x, chunk.weights > 0
        steps = signs(chunk.number, (len(is_inside), x.size), x.dtype) * widths
        (places, values, slopes), grads = self._at_places(chunk.samples, x, steps, _PLACES)
        # These have a row for each side of x. Both sides are seen from x, on the way out.
        steps = places[1:, :, None] * steps
        at_x = jnp.where(self.box.clip(x + steps) != x, grads[0] * steps, 0).sum(axis=2)
        near = _End(0 * places[1:], jnp.stack([values[0]] * 2), at_x)
        far = _End(near.place + 1, values[1:], places[1:] * slopes[1:])
        is_finite = jnp.isfinite(near.value + near.slope + far.value + far.slope).all(axis=0)
        grads = jnp.where((is_finite & is_inside)[:, None], grads[1:], 0)
        sizes, changes = jnp.abs(grads).mean(axis=0), jnp.abs(grads[1] - grads[0])
        rounding = jnp.abs(far.value).sum(axis=0) + sizes @ (jnp.abs(x) + widths)
        rounding = ROUNDINGS / 2 * self.eps * rounding
        # Kinks make the trapezoid rule disagree too, but a small jump can hide beside them.
        excess, found = jnp.abs(_excess(near, far)), _disagreement(near, far)
        weights = excess + jnp.abs(found) / _OVER_LAG
        weights = jnp.where(is_finite & is_inside & (weights > rounding), weights, 0)
        weights = jnp.where(found > 0, weights / _OVER_LAG, weights)
        is_behind = weights[0] > weights[1]
        steps, ends, weights = jax.tree.map(
            lambda sides: jnp.where(is_behind, sides[0].T, sides[1].T).T,
            (steps, (near, far), weights),
        )
        priorities = weights / uniforms(~chunk.number, weights.shape, x.dtype)
        suspects = _Suspects(chunk.samples, steps, ends, rounding, weights, priorities)
        flags = is_inside & ~is_finite, is_inside & (excess > rounding).any(axis=0)
        columns = jnp.broadcast_arrays(sizes, changes, *(flag[:, None] for flag in flags))
        return jnp.stack(columns).sum(axis=1), suspects

    def _bisect(self, suspects: _Suspects) -> tuple[_End, _End, Array, Array]:
        """The ends of the part that is left, the height of a jump there, and the halvings made."""
        is_real = suspects.weights > 0
        suspects = batch.padded(suspects, is_real, jnp.int32(0))

        def may_jump(state: tuple) -> Array:
            halvings, near, far, _ = state
            is_left = is_real & (jnp.abs(_disagreement(near, far)) > suspects.rounding)
            return (halvings < _HALVINGS) & is_left.any()

        def halve(state: tuple) -> tuple:
            halvings, near, far, lags = state
            place = (near.place + far.place) / 2
            middle = self._evaluate(suspects.samples, self.x, suspects.steps, place)[0]
            is_further = jnp.abs(_disagreement(middle, far)) > jnp.abs(_disagreement(near, middle))
            other = jnp.where(is_further, _excess(near, middle), _excess(middle, far))
            other = jnp.where(halvings < _COARSE_HALVINGS, 0, jnp.stack([other, -other]))
            kept = xp.select(is_further, (middle, far), (near, middle))
            return halvings + 1, *kept, jnp.maximum(lags, other)

        start = jnp.int32(0), *suspects.ends, jnp.zeros((2, self.count), self.x.dtype)
        halvings, near, far, lags = lax.while_loop(may_jump, halve, start)
        rise = far.value - near.value
        lag = jnp.where(rise < 0, lags[0], lags[1])
        steepest = STEEPER * jnp.maximum(jnp.abs(near.slope), jnp.abs(far.slope))
        by_slopes = steepest * (far.place - near.place)
        heights = jnp.abs(rise) - by_slopes - suspects.rounding
        is_jump = is_real & (halvings == _HALVINGS) & jnp.isfinite(heights)
        is_jump = is_jump & (heights > _OVER_LAG * jnp.maximum(lag, jnp.median(lag)))
        return near, far, jnp.where(is_jump, heights, 0), halvings

    def _attribute(
        self, samples: Any, at: Array, widths: Array, heights: Array, totals: Array, tried: Array
    ) -> Array:
        """For each coordinate, the total of the jumps that a tiny move in it crosses."""
        lengths = widths / _MOST_GROWTH**2 + RESOLUTION * self.eps * jnp.abs(self.x)
        samples = batch.padded(samples, heights > 0, heights.argmax().astype(jnp.int32))

        def cross(k: Array, found: Array) -> Array:
            is_own = jnp.arange(self.x.size, dtype=jnp.int32) == k
            moves = jnp.broadcast_to(jnp.where(is_own, lengths, 0), at.shape)
            ends = self._at_places(samples, at, moves, _PLACES[1:])[0]
            near, far = (_End(*side) for side in zip(*ends, strict=True))
            is_crossed = jnp.abs(_disagreement(near, far)) > heights / 2
            return jnp.where(is_own, jnp.where(is_crossed, totals, 0).sum(), found)

        return lax.fori_loop(jnp.int32(0), tried, cross, jnp.zeros_like(self.x))
