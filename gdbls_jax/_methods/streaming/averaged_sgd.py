"""Preconditioned stochastic gradient on fresh samples, averaged and corrected by one Newton step.

With t and g the weighted means of the points visited and of the gradients found there, and M the
preconditioner, the estimate is

    t - M^-1 g.

The averaging is that of Polyak and Juditsky (1992), and the correction is Le Cam's one-step
estimator. If M is the true Hessian, the estimate is as good as the exact minimiser on all the
samples. An error in M enters only through its product with g. So the steps are several times longer
than Newton's would be, which drives g toward zero and lets a rough M do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.streaming.blocks import Position, next_block
from gdbls_jax._objective.query import Answer, Curvature, Moments, Point, Query
from gdbls_jax._preconditioners.batch import DIFFERENCE_WIDTH
from gdbls_jax._preconditioners.online import Dense, Diagonal, OnlinePreconditioner

# Dense steps, over those that would track the minimiser of the samples so far. Long ones make up
# for a rough M, but spread the points out, which leaves a bias if the loss is not quadratic.
_EARLY_GAIN, _GAIN = 6.0, 2.0
# Weights rise over a share of the stream, so that early errors are forgotten.
_BURN_IN, _TIGHT_BURN_IN, _DIAGONAL_BURN_IN = 0.1, 0.2, 0.4
# In typical lengths. A longer gradient moves the point no further; early on, it also counts less.
_EARLY_CLIP, _CLIP = 1.5, 3.0
_OUTLIER = 50.0  # a block with so long a gradient is evaluated again at the mean point
_STALE = 3.0  # a correction of so many standard errors shows that the means hold stale terms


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
    first_samples: Array  # the pilot's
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
            first_samples=n,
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
            checkpoints=(start, start),
        )

    @property
    def starts_stage(self) -> Array:
        return (self.blocks == 0) | (self.samples.approx() >= 2 * self.checkpoints[0].samples)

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
        start, dense = state.samples, preconditioner.dense
        position = Position(start, state.first_samples, state.with_products, state.starts_stage)
        block = next_block(self.sizes, preconditioner, position, self.context)
        query = Query(state.x, start, start + block.size, block.price)
        curvature = Curvature(start + block.curvature)
        if dense is not None:
            moments = Moments(block.has_moment, block.has_moment, dense.clipping)
            query = query._replace(moments=moments, axes=dense.basis.axes)
        if dense is not None and self.sizes.stream_hessians:
            curvature = curvature._replace(is_matrix=block.has_hessians)
        if self.sizes.may_lack_matrix:
            directions = preconditioner.pick(
                lambda dense: dense.directions,
                lambda diagonal: diagonal.next_directions(state.drift),
            )
            curvature = curvature._replace(directions=directions)
        if self.context.handles_kinks:
            size = preconditioner.pick(lambda _: 1, lambda diagonal: diagonal.mean_curvature)
            outer = (
                DIFFERENCE_WIDTH
                * xp.sqrt(state.noise / state.x.size)
                / size
                * xp.ones_like(state.x)
            )
            if dense is not None:
                outer = xp.where(block.has_hessians, dense.difference_widths(), outer)
            widths = xp.where(has_kinks, xp.stack([outer, xp.zeros_like(outer)]), 0)
            curvature = curvature._replace(widths=widths)
        is_used = curvature.is_matrix is not None or curvature.directions is not None
        return query._replace(curvature=curvature if is_used else None)

    def tell(
        self, state: SGDState, preconditioner: OnlinePreconditioner, answer: Answer
    ) -> SGDState:
        """The preconditioner must have taken in this block already, if it `has_news`."""
        found = answer.point
        solved = preconditioner.apply(lambda kind: kind.solve(found.grad))
        squared = answer.samples * (found.grad @ solved)
        if (box := self.context.box).has_constraints:  # what they balance is no outlier
            reduced = box.touched(state.estimate).reduced(state.mean.grad, preconditioner.scales)
            grad = found.grad - state.mean.grad + reduced
            squared = answer.samples * (grad @ preconditioner.apply(lambda kind: kind.solve(grad)))
        length = xp.sqrt(xp.where(squared > 0, squared / state.noise, 0))  # over a typical one
        is_usable = _is_finite(found) & (state.is_retry | (length <= _OUTLIER))
        stepped = self._step(state, preconditioner, answer, solved, length)
        retried = state._replace(
            status=xp.where(state.is_retry, int(Status.NONFINITE), state.status),
            is_retry=xp.True_,
            x=box.project(state.mean.x),
            last_step=xp.zeros_like(state.x),
        )
        return xp.select(is_usable, stepped, retried)

    def is_over(self, state: SGDState) -> Array:
        is_spent = self.context.remaining <= Count.of(2 * self.sizes.cost.grad)
        return is_spent | self.sizes.is_all(state.samples)

    def _step(
        self,
        state: SGDState,
        preconditioner: OnlinePreconditioner,
        answer: Answer,
        solved: Array,
        length: Array,
    ) -> SGDState:
        query, found, box, dtype = answer.query, answer.point, self.context.box, state.x.dtype
        before, n, size = (c.approx() for c in (query.start, query.stop, query.stop - query.start))
        is_dense, d = preconditioner.is_dense, state.x.size

        # Add the block to the means. A diagonal's pilot leaves more to forget.
        is_stale = state.is_stale & is_dense & self.sizes.is_tight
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
            gain = _GAIN + (_EARLY_GAIN - _GAIN) * xp.where(is_stale, 1, 1 / (1 + n / (20 * d)))
            # One sample's Hessian may be d times the mean, so the first steps are held back.
            rate = xp.minimum(gain * size / (n + gain * d), 1).astype(dtype) * clipped
            x = dense.newton_point(state.x, rate * found.grad, rate * solved, box)
            return (
                x,
                state.overshoot,
                dense.newton_point(centre, mean.grad, dense.solve(mean.grad), box),
            )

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
        if self.sizes.is_tight:  # steps that have diverged must not become the standard
            noise = preconditioner.pick(
                lambda dense: xp.fmin(noise, 3 * dense.noise), lambda _: noise
            )
        grad = box.touched(estimate).reduced(mean.grad, preconditioner.scales)
        correction = weight.astype(dtype) * (
            grad @ preconditioner.apply(lambda kind: kind.solve(grad))
        )
        is_new, started = state.starts_stage, Checkpoint(state.estimate, before, state.noise)
        had_products = query.wants_curvature & ~query.wants_hessian
        return state._replace(
            status=xp.where(is_finite, state.status, int(Status.NONFINITE)),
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
            is_stale=correction > _STALE**2 * noise,
            checkpoints=xp.select(is_new, (started, state.checkpoints[0]), state.checkpoints),
        )

    def _burn_in(self, samples: Array, is_dense: Array) -> Array:
        sizes = self.sizes
        length = samples + self.context.remaining.approx() / float(sizes.cost.grad)
        if_dense = _TIGHT_BURN_IN if sizes.is_tight else _BURN_IN
        share = xp.where(is_dense, if_dense, _DIAGONAL_BURN_IN)
        return share * xp.minimum(length, float(sizes.rows or xp.inf))
