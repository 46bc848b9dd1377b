"""Preconditioned stochastic gradient on fresh samples, averaged and corrected by one Newton step.

With t and g the weighted means of the points visited and of the gradients found there, and M the
preconditioner, the estimate is

    t - (3/4) M^-1 g.

The averaging is that of Polyak and Juditsky (1992), and the correction is Le Cam's one-step
estimator. With the true Hessian and the whole step, it is as good as the exact minimiser on all
the samples. An error in M enters only through its product with g. So the steps are several times
longer than Newton's would be, which drives g toward zero and lets a rough M do.

Such steps are not tested one by one, so they are kept within a trust region around an anchor. Its
radius starts at zero, and owes nothing to M's size. A point outside it is compared with the anchor
on the block's fresh samples. If its loss is lower it becomes the anchor, and the radius twice its
distance. If that is clearly higher, the stream goes back to the mean of its points, and the second
time to the anchor. An estimate outside the region loses its correction. A stream that is sent back
too often has failed.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.streaming.blocks import Position, next_block
from gdbls_jax._objective.query import Answer, Curvature, Moments, Point, Query, Values
from gdbls_jax._preconditioners.online import Dense, Diagonal, OnlinePreconditioner
from gdbls_jax._preconditioners.secants import WIDTH

# Dense steps, over those that would track the minimiser of the samples so far. Long ones make up
# for a rough M, but spread the points out, which leaves a bias if the loss is not quadratic.
_EARLY_GAIN, _GAIN = 6.0, 2.0
# Weights rise over a share of the stream, so that early errors are forgotten.
_BURN_IN, _TIGHT_BURN_IN, _DIAGONAL_BURN_IN = 0.1, 0.2, 0.4
# In typical lengths. A longer gradient moves the point no further; early on, it also counts less.
_EARLY_CLIP, _CLIP = 1.5, 3.0
_STALE = 5.0  # A mean gradient so many variances beyond chance shows that the means are stale.
# The estimate takes this share of Newton's step, since all of it overshoots where M is too small.
_CORRECTION = 0.75
_MOST_WASTE = 0.02  # A stream fails once rejected blocks have cost this share of what is left.


class Checkpoint(NamedTuple):
    estimate: Array
    samples: Array
    noise: Array


class SGDState(NamedTuple):
    status: Array
    stage: Array  # one per doubling of the samples
    blocks: Array  # in this stage
    is_retry: Array
    samples: Count
    with_products: Array  # samples that have had Hessian-vector products
    x: Array  # where the next block is evaluated
    last_step: Array
    overshoot: Array  # of the bounds, by recent steps with a diagonal
    mean: Point  # t and g
    weight: Array  # the sum of the samples' weights, in units of the latest
    weight_squares: Array
    noise: Array  # the mean of g_i' M^-1 g_i over single samples
    estimate: Array
    is_stale: Array
    anchor: Array  # The latest point that the loss has borne out.
    squared_radius: Array  # of the trust region, in the norm of the pilot's M
    wasted: Array  # the samples of the blocks that were rejected
    has_failed: Array
    checkpoints: tuple[Checkpoint, Checkpoint]  # the starts of this stage and of the one before

    @staticmethod
    def begin(here: Point, samples: Count, stage: Array, noise: Array) -> SGDState:
        """The pilot's samples are the first block."""
        n, zeros = samples.approx(), xp.zeros_like(here.x)
        start = Checkpoint(here.x, n, noise)
        return SGDState(
            status=xp.int32(RUNNING),
            stage=stage,
            blocks=xp.int32(0),
            is_retry=xp.False_,
            samples=samples,
            with_products=xp.float32(0),
            x=here.x,
            last_step=zeros,
            overshoot=zeros,
            mean=here,
            weight=n,
            weight_squares=n,
            noise=noise,
            estimate=here.x,
            is_stale=xp.False_,
            anchor=here.x,
            squared_radius=0 * noise,
            wasted=0 * n,
            has_failed=xp.False_,
            checkpoints=(start, start),
        )

    @property
    def starts_stage(self) -> Array:
        return (self.blocks == 0) | (self.samples.approx() >= 2 * self.checkpoints[0].samples)

    def is_outside(self, x: Array, dense: Dense) -> Array:
        """Whether x is outside the trust region."""
        return xp.sum(dense.basis.coordinates(x - self.anchor) ** 2) > self.squared_radius

    @property
    def drift(self) -> Array:
        """From the estimate back to where it was one or two doublings ago."""
        return self.checkpoints[1].estimate - self.estimate


def has_news(answer: Answer) -> Array:
    """Whether a block has anything for the preconditioner."""
    return (answer.query.wants_moments | answer.query.wants_curvature) & _is_finite(answer.point)


def _is_finite(found: Point) -> Array:
    """The value comes free with the gradient. Unless it is NaN, it decides nothing."""
    return xp.isfinite(found.grad).all() & ~xp.isnan(found.value)


class AveragedSGD:
    def __init__(self, sizes: SampleSizes, context: Context) -> None:
        self.sizes, self.context = sizes, context

    def ask(self, state: SGDState, preconditioner: OnlinePreconditioner, has_kinks: Any) -> Query:
        start, dense, box = state.samples, preconditioner.dense, self.context.box
        compares = dense is not None and preconditioner.is_dense & state.is_outside(state.x, dense)
        position = Position(start, state.with_products, state.starts_stage, state.blocks, compares)
        block = next_block(self.sizes, preconditioner, position, self.context)

        def by_dense(dense: Dense) -> tuple[Array, Array]:
            widths = xp.where(block.has_hessians, dense.hessian_widths(), 1)
            return dense.directions(box.touched(state.x)), widths

        def by_diagonal(diagonal: Diagonal) -> tuple[Array, Array]:
            width = WIDTH * xp.sqrt(state.noise / state.x.size) / diagonal.mean_curvature
            widths = xp.where(has_kinks, width, 0) * xp.ones_like(state.x)
            return diagonal.next_directions(state.drift), widths

        directions, widths = preconditioner.pick(by_dense, by_diagonal)
        curvature = Curvature(start + block.curvature, directions=directions)
        query = Query(state.x, start, start + block.size, block.price)
        if dense is not None or self.context.can_kink:
            curvature = curvature._replace(widths=xp.stack([widths, 0 * state.x]))
        if dense is not None:
            centre = self.balanced(state, preconditioner) if box.has_constraints else None
            moments = Moments(block.has_moment, block.has_moment, dense.clipping, centre=centre)
            values = Values(state.anchor[None], xp.asarray(compares, xp.int32))
            query = query._replace(values=values, moments=moments, axes=dense.basis.axes)
        if dense is not None and self.sizes.stream_hessians:
            curvature = curvature._replace(is_matrix=block.has_hessians)
            if box.lower is not None:  # A difference across a bound would have no length.
                along = lambda: dense.basis.restricted(box.touched(state.x))  # noqa: E731
                query = query._replace(axes=either(block.has_hessians, along, lambda: query.axes))
        return query._replace(curvature=curvature)

    def balanced(self, state: SGDState, preconditioner: OnlinePreconditioner) -> Array:
        """The part of the mean gradient that the active constraints balance."""
        face = self.context.box.touched(state.estimate)
        return face.balanced(state.mean.grad, preconditioner.scales)

    def tell(
        self, state: SGDState, preconditioner: OnlinePreconditioner, answer: Answer
    ) -> SGDState:
        """The preconditioner must have taken in this block already, if it `has_news`."""
        found, is_refuted = answer.point, xp.False_
        if (dense := preconditioner.dense) is not None:
            is_compared = answer.query.wants_values
            rise = found.value - answer.values[0]
            along = dense.basis.coordinates(state.x - state.anchor)
            error = xp.sqrt(along @ dense.means.moment @ along / answer.samples)
            is_refuted = is_compared & (rise > 2 * error)
            # The radius becomes twice the distance, or a long way would need a test at every step.
            moved, kept = (state.x, 4 * along @ along), (state.anchor, state.squared_radius)
            anchor, squared_radius = xp.select(is_compared & (rise < 0), moved, kept)
            state = state._replace(anchor=anchor, squared_radius=squared_radius)
        # A block that is not finite gets a second try, at the mean of the points so far.
        fails = state.is_retry & ~_is_finite(found)
        wasted = state.wasted + answer.samples.astype(state.wasted.dtype)
        left = self.context.remaining
        # With less than half of the budget left, another method would do worse still.
        gives_up = (wasted > _MOST_WASTE * left.approx()) & (self.context.spent < left)
        rejected = state._replace(
            status=xp.where(fails, int(Status.NONFINITE), state.status),
            is_retry=xp.True_,
            x=xp.where(
                is_refuted & state.is_retry, state.anchor, self.context.box.project(state.mean.x)
            ),
            last_step=xp.zeros_like(state.x),
            wasted=wasted,
            has_failed=is_refuted & gives_up,
        )
        stepped = self._step(state, preconditioner, answer)
        return xp.select(_is_finite(found) & ~is_refuted, stepped, rejected)

    def is_over(self, state: SGDState) -> Array:
        is_spent = self.context.remaining <= Count.of(self.sizes.cost.grad + self.sizes.price)
        return is_spent | self.sizes.is_all(state.samples)

    def _step(
        self, state: SGDState, preconditioner: OnlinePreconditioner, answer: Answer
    ) -> SGDState:
        query, found, box, dtype = answer.query, answer.point, self.context.box, state.x.dtype
        before, n, size = (c.approx() for c in (query.start, query.stop, query.stop - query.start))
        is_dense, d = preconditioner.is_dense, state.x.size
        balanced = self.balanced(state, preconditioner)  # It is no outlier, however large.
        grads = found.grad, found.grad - balanced
        solved, reduced = preconditioner.apply(lambda kind: [kind.solve(grad) for grad in grads])
        squared = answer.samples * (grads[1] @ reduced)
        length = xp.sqrt(xp.where(squared > 0, squared / state.noise, 0))  # over a typical one

        # Add the block to the means. A diagonal's pilot leaves more to forget.
        is_stale = state.is_stale & is_dense
        is_early = is_stale | (n < self._burn_in(n, is_dense))
        ratio = xp.where(is_early, before / n, 1)
        decay = xp.where(is_stale, ratio**6, xp.where(is_dense, ratio, ratio**2))
        clipped = 1 / xp.maximum(length / xp.where(is_early, _EARLY_CLIP, _CLIP), 1)
        each = xp.where(is_early, clipped**2, 1).astype(n.dtype)
        weight = decay * state.weight + each * size
        share = (each * size / weight).astype(dtype)
        mean = state.mean.extended(found, share)
        mean = mean._replace(x=state.mean.x + share * (state.x - state.mean.x))
        centre = box.project(mean.x)

        def by_dense(dense: Dense) -> tuple[Array, Array, Array]:
            # It takes about d samples that carry the gradient to show every direction.
            needed = d / dense.spread.carriers.mean()
            earliness = xp.where(is_stale, 1, 1 / (1 + n / (20 * needed)))
            gain = _GAIN + (_EARLY_GAIN - _GAIN) * earliness
            # One sample's Hessian may be d times the mean, so the first steps are held back.
            rate = xp.minimum(gain * size / (n + gain * d), 1).astype(dtype) * clipped
            x = dense.newton_point(state.x, rate * found.grad, rate * solved, box)
            left = _CORRECTION * mean.grad
            estimate = dense.newton_point(centre, left, dense.solve(left), box)
            return x, state.overshoot, xp.where(state.is_outside(estimate, dense), centre, estimate)

        def by_diagonal(diagonal: Diagonal) -> tuple[Array, Array, Array]:
            # These steps stay long, and noise would bounce them off a bound that the gradient
            # presses on. So they must first make up for what the bound has cut off.
            rate = diagonal.stable_step()
            target = state.x + diagonal.momentum() * state.last_step + (1 - share) * state.overshoot
            target = target - rate * clipped * solved
            scales = diagonal.scales
            estimate = box.project(centre - rate * diagonal.solve(mean.grad), scales)
            return box.project(target, scales), box.overshoot(target, scales), estimate

        x, overshoot, estimate = preconditioner.apply(by_dense, by_diagonal)
        is_finite = xp.isfinite(estimate).all() & xp.isfinite(x).all()
        estimate = xp.where(is_finite, estimate, state.estimate)
        pace = xp.clip(2 * size / n, 0.02, 0.5).astype(dtype)
        noise = state.noise * (1 + pace * (xp.minimum(length, _CLIP) ** 2 - 1))
        grad = box.touched(estimate).reduced(mean.grad, preconditioner.scales)
        # The largest of d squared normal numbers is about 2 log d.
        chance = _STALE + 2 * math.log(d)
        is_stale = preconditioner.pick(
            lambda dense: (weight * grad**2 > chance * dense.spread.squared).any(),
            lambda diagonal: weight * (grad @ diagonal.solve(grad)) > 2 * _STALE * noise,
        )
        is_new, started = state.starts_stage, Checkpoint(state.estimate, before, state.noise)
        had_products = query.wants_curvature & ~query.wants_hessian
        return state._replace(
            has_failed=~is_finite,
            stage=xp.where(is_new, state.stage + 1, state.stage),
            blocks=xp.where(is_new, 1, state.blocks + 1),
            is_retry=xp.False_,
            samples=query.stop,
            with_products=state.with_products + xp.where(had_products, size, 0),
            x=x,
            last_step=x - state.x,
            overshoot=overshoot,
            mean=mean,
            weight=weight,
            weight_squares=decay**2 * state.weight_squares + each**2 * size,
            noise=noise,
            estimate=estimate,
            is_stale=is_stale,
            checkpoints=xp.select(is_new, (started, state.checkpoints[0]), state.checkpoints),
        )

    def _burn_in(self, samples: Array, is_dense: Array) -> Array:
        sizes = self.sizes
        length = samples + self.context.remaining.approx() / float(sizes.cost.grad)
        if_dense = _TIGHT_BURN_IN if sizes.is_tight else _BURN_IN
        share = xp.where(is_dense, if_dense, _DIAGONAL_BURN_IN)
        return share * xp.minimum(length, float(sizes.rows or xp.inf))
