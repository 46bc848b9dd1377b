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

import functools
import math
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import either, xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.streaming.blocks import StreamPosition, next_block
from gdbls_jax._objective.query import Answer, Curvature, Moments, Point, Query, Values
from gdbls_jax._objective.tolerances import CHANCE, CLEAR
from gdbls_jax._preconditioners.online import Dense, Diagonal, OnlinePreconditioner
from gdbls_jax._preconditioners.secants import WIDTH

# Dense steps, over those that would track the minimiser of the samples so far. Long ones make up
# for a rough M, but spread the points out, which leaves a bias if the loss is not quadratic.
_EARLY_GAIN, _GAIN = 6.0, 2.0
# Weights rise over a share of the stream, so that early errors are forgotten. With the usual share,
# a tight budget's rough pilot would add a tenth to the error.
_BURN_IN, _TIGHT_BURN_IN, _DIAGONAL_BURN_IN = 0.1, 0.2, 0.4
# These are in typical lengths. A longer gradient moves the point no further, and early on it also
# counts for less. Otherwise one outlier would throw the stream off.
_EARLY_CLIP, _CLIP = CHANCE / 2, CHANCE
_EARLY = 20  # The gain has half fallen after so many times the samples that show every direction.
_STALE_POWER = 6  # Weights rise as this power while the means are stale, or those would linger.
# The estimate takes this share of Newton's step, since all of it overshoots where M is too small.
_CORRECTION = 0.75
_MOST_WASTE = 0.02  # A stream fails once rejected blocks have cost this share of what is left.


class Checkpoint(NamedTuple):
    estimate: Array
    samples: Array
    noise: Array


class SGDState(NamedTuple):
    status: Array
    stage: Array  # There is a stage for each doubling of the samples.
    blocks: Array  # This stage has had so many.
    is_retry: Array
    samples: Count
    with_products: Array  # So many samples have had Hessian-vector products.
    x: Array  # The next block is evaluated here.
    last_step: Array
    overshoot: Array  # A diagonal's recent steps have passed the bounds by this much.
    mean: Point  # It holds t and g.
    weight: Array  # This is the sum of the samples' weights, in units of the latest.
    weight_squares: Array
    noise: Array  # This is the mean of g_i' M^-1 g_i over single samples.
    estimate: Array
    is_stale: Array
    anchor: Array  # The latest point that the loss has borne out.
    squared_radius: Array  # The trust region is measured in the norm of the pilot's M.
    wasted: Array  # The blocks that were rejected had so many samples.
    has_failed: Array
    # These are the starts of this stage and of the one before.
    checkpoints: tuple[Checkpoint, Checkpoint]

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


class _Block(NamedTuple):
    """What a step needs to know of the block that it follows."""

    size: Array
    samples: Array  # So many have been seen, with these.
    grad: Array
    solved: Array  # This is M^-1 times that gradient.
    clipped: Array  # The step is shortened by this factor.
    share: Array  # The block has this share of the weight in the means.
    centre: Array  # This is the mean of the points, which is feasible but for rounding.


def updates_preconditioner(answer: Answer) -> Array:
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
        compares = preconditioner.apply(lambda d: state.is_outside(state.x, d), lambda _: xp.False_)
        position = StreamPosition(
            start, state.with_products, state.starts_stage, state.blocks, compares
        )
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
        """If the block `updates_preconditioner`, that must have been done already."""
        found, kept = answer.point, (xp.False_, state.anchor, state.squared_radius)
        compared = functools.partial(self._compared, state, answer)
        is_refuted, anchor, squared_radius = preconditioner.apply(compared, lambda _: kept)
        state = state._replace(anchor=anchor, squared_radius=squared_radius)
        # A block that is not finite gets a second try, at the mean of the points so far.
        fails = state.is_retry & ~_is_finite(found)
        wasted = state.wasted + answer.samples.astype(state.wasted.dtype)
        left, box = self.context.remaining, self.context.box
        # With less than half of the budget left, another method would do worse still.
        gives_up = (wasted > _MOST_WASTE * left.approx()) & (self.context.spent < left)
        rejected = state._replace(
            status=xp.where(fails, int(Status.NONFINITE), state.status),
            is_retry=xp.True_,
            x=xp.where(is_refuted & state.is_retry, state.anchor, box.clip(state.mean.x)),
            last_step=xp.zeros_like(state.x),
            wasted=wasted,
            has_failed=is_refuted & gives_up,
        )
        stepped = self._step(state, preconditioner, answer)
        return xp.select(_is_finite(found) & ~is_refuted, stepped, rejected)

    def _compared(self, state: SGDState, answer: Answer, dense: Dense) -> tuple:
        """Whether the loss refutes the block's point; then the anchor, and the squared radius."""
        is_compared, rise = answer.query.wants_values, answer.point.value - answer.values[0]
        along = dense.basis.coordinates(state.x - state.anchor)
        error = xp.sqrt(along @ dense.means.moment @ along / answer.samples)
        # The radius becomes twice the distance, or a long way would need a test at every step.
        moved, kept = (state.x, xp.sum((2 * along) ** 2)), (state.anchor, state.squared_radius)
        return is_compared & (rise > 2 * error), *xp.select(is_compared & (rise < 0), moved, kept)

    def is_over(self, state: SGDState) -> Array:
        is_spent = self.context.remaining <= Count.of(self.sizes.cost.grad + self.sizes.price)
        return is_spent | self.sizes.is_all(state.samples)

    def _step(
        self, state: SGDState, preconditioner: OnlinePreconditioner, answer: Answer
    ) -> SGDState:
        query, grad = answer.query, answer.point.grad
        before, n, size = (c.approx() for c in (query.start, query.stop, query.stop - query.start))
        # What the constraints balance is no outlier, however large.
        grads = grad, grad - self.balanced(state, preconditioner)
        solved, reduced = preconditioner.apply(lambda kind: [kind.solve(each) for each in grads])
        squared = answer.samples * (grads[1] @ reduced)
        length = xp.sqrt(xp.where(squared > 0, squared / state.noise, 0))  # It is typically 1.
        after, block = self._averaged(state, preconditioner.is_dense, answer, solved, length)
        targets, scales = preconditioner.apply(
            functools.partial(self._by_dense, after, block),
            functools.partial(self._by_diagonal, after, block),
        )
        # Both points go through one site, since a projection onto constraints is slow to compile.
        x, estimate = self.context.box.project(targets, scales)
        is_finite = xp.isfinite(estimate).all() & xp.isfinite(x).all()
        pace = xp.minimum(2 * size / n, 0.5).astype(x.dtype)
        is_new, started = state.starts_stage, Checkpoint(state.estimate, before, state.noise)
        had_products = query.wants_curvature & ~query.wants_hessian
        after = after._replace(
            has_failed=~is_finite,
            stage=xp.where(is_new, state.stage + 1, state.stage),
            blocks=xp.where(is_new, 1, state.blocks + 1),
            is_retry=xp.False_,
            samples=query.stop,
            with_products=state.with_products + xp.where(had_products, size, 0),
            x=x,
            last_step=x - state.x,
            overshoot=self.context.box.overshoot(targets[0], x),
            noise=state.noise * (1 + pace * (xp.minimum(length, _CLIP) ** 2 - 1)),
            estimate=xp.where(is_finite, estimate, state.estimate),
            checkpoints=xp.select(is_new, (started, state.checkpoints[0]), state.checkpoints),
        )
        return after._replace(is_stale=self._is_stale(after, preconditioner))

    def _averaged(
        self, state: SGDState, is_dense: Array, answer: Answer, solved: Array, length: Array
    ) -> tuple[SGDState, _Block]:
        """With the block added to the means. A diagonal's pilot leaves more to forget."""
        start, stop, found = answer.query.start, answer.query.stop, answer.point
        n, size, is_stale = stop.approx(), (stop - start).approx(), state.is_stale & is_dense
        is_early = is_stale | (n < self._burn_in(n, is_dense))
        ratio = xp.where(is_early, start.approx() / n, 1)
        decay = xp.where(is_stale, ratio**_STALE_POWER, xp.where(is_dense, ratio, ratio**2))
        clipped = 1 / xp.maximum(length / xp.where(is_early, _EARLY_CLIP, _CLIP), 1)
        each = xp.where(is_early, clipped**2, 1).astype(n.dtype)
        weight = decay * state.weight + each * size
        share = (each * size / weight).astype(state.x.dtype)
        mean = state.mean.extended(found, share)
        after = state._replace(
            mean=mean._replace(x=state.mean.x + share * (state.x - state.mean.x)),
            weight=weight,
            weight_squares=decay**2 * state.weight_squares + each**2 * size,
        )
        centre = self.context.box.clip(after.mean.x)
        return after, _Block(size, n, found.grad, solved, clipped, share, centre)

    def _by_dense(self, state: SGDState, block: _Block, dense: Dense) -> tuple[Array, Array]:
        """The next point and the estimate, as rows; and the scales in which to project them.

        Where M has next to no curvature, rounding can leave its steps far outside the constraints.
        So M has no say in their projection.
        """
        box, d, n = self.context.box, state.x.size, block.samples
        # It takes about d samples that carry the gradient to show every direction.
        needed = d / dense.spread.carriers.mean()
        earliness = xp.where(state.is_stale, 1, 1 / (1 + n / (_EARLY * needed)))
        gain = _GAIN + (_EARLY_GAIN - _GAIN) * earliness
        # One sample's Hessian may be d times the mean, so the first steps are held back.
        rate = xp.minimum(gain * block.size / (n + gain * d), 1).astype(state.x.dtype)
        rate, left = rate * block.clipped, _CORRECTION * state.mean.grad
        step = xp.stack([state.x, rate * block.grad, rate * block.solved])
        correction = xp.stack([block.centre, left, dense.solve(left)])
        x, estimate = xp.map(
            lambda rows: dense.newton_point(rows[0], rows[1], rows[2], box),
            xp.stack([step, correction]),
        )
        estimate = xp.where(state.is_outside(estimate, dense), block.centre, estimate)
        return xp.stack([x, estimate]), xp.ones_like(x)

    def _by_diagonal(self, state: SGDState, block: _Block, diagonal: Diagonal) -> tuple:
        """Likewise. These steps stay long, and noise would bounce them off a bound that the
        gradient presses on. So they must first make up for what the bound has cut off."""
        rate = diagonal.stable_step()
        target = state.x + diagonal.momentum() * state.last_step
        target = target + (1 - block.share) * state.overshoot - rate * block.clipped * block.solved
        corrected = block.centre - rate * diagonal.solve(state.mean.grad)
        return xp.stack([target, corrected]), diagonal.scales

    def _is_stale(self, state: SGDState, preconditioner: OnlinePreconditioner) -> Array:
        """Whether the mean gradient is too large for chance, so that the means lag behind."""
        face = self.context.box.touched(state.estimate)
        grad, weight = face.reduced(state.mean.grad, preconditioner.scales), state.weight
        # The largest of d squared normal numbers is about 2 log d.
        chance = CLEAR + 2 * math.log(grad.size)
        return preconditioner.pick(
            lambda dense: (weight * grad**2 > chance * dense.spread.squared).any(),
            lambda diagonal: weight * (grad @ diagonal.solve(grad)) > 2 * CLEAR * state.noise,
        )

    def _burn_in(self, samples: Array, is_dense: Array) -> Array:
        sizes = self.sizes
        length = samples + self.context.remaining.approx() / float(sizes.cost.grad)
        if_dense = _TIGHT_BURN_IN if sizes.is_tight else _BURN_IN
        share = xp.where(is_dense, if_dense, _DIAGONAL_BURN_IN)
        return share * xp.minimum(length, float(sizes.rows or xp.inf))
