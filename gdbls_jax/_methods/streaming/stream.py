"""One gradient per fresh sample.

If t and g are the weighted means of the points visited and of the gradients found there, the
estimate is t - H^-1 g: Le Cam's one-step correction. With the true H it is as good as the exact
minimiser on all the samples. An error in H enters only through its product with g, so each
block is evaluated past the estimate, which drives g toward zero and lets a rough H do.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from gdbls_jax._core import blocks
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.moments import Moments
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.protocol import Context, Reply, Report, Task
from gdbls_jax._objective.query import Answer, Point, Query

_BLOCK_SHARE = 0.05  # of the samples so far; small blocks keep the overshoot stable
_OVERSHOOT = 3.0
_BURN_IN = 0.1  # share of the stream over which weights rise to 1: early errors are forgotten
_HESSIAN_SHARE = 0.03  # of the budget
_RADIUS = 6.0  # in standard errors, around the mean point: one outlier cannot throw the run
_WILD = 3.0  # a block that would move the estimate this many radii is checked at the mean point
_DRIFT = 5.0  # in standard errors; a larger move over the last stages is not sampling noise


class Checkpoint(NamedTuple):
    estimate: Array
    samples: Array


class Flow(NamedTuple):
    status: Array
    stage: Array  # one per doubling of the samples
    blocks: Array  # in this stage
    is_retry: Array
    samples: Count
    x: Array  # where the next block is evaluated
    mean: Point
    weight: Array  # the sum of the samples' weights
    weight_squares: Array
    estimate: Array
    drift: Array  # the gradient that the estimate's recent movement implies, if that is suspect
    checkpoints: tuple[Checkpoint, Checkpoint]  # the starts of this stage and of the one before
    moments: Moments
    metric: Array
    spread: Array  # the standard error from one sample, as a length in the metric


class Block(NamedTuple):
    size: Count
    hessians: Count  # how many of its samples get a Hessian
    scatters: Array  # whether it adds to S


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    growth: Growth
    burn_in: Any  # these three count samples
    most_hessians: Any
    most_scatter: Any  # beyond this, S gains little and costs d^2 a sample

    @staticmethod
    def of(task: Task, growth: Growth, length: int) -> Stream:
        d = task.size
        hessians = min(_HESSIAN_SHARE * task.budget / (d * task.cost.hvp), 2**17)
        scatter = min(max(2**17, 4000 * d), 2e10 / d**2)
        return Stream(growth, *np.array([_BURN_IN * length, hessians, scatter], np.float32))

    def begin(
        self,
        here: Point,
        samples: Count,
        stage: Array,
        moments: Moments,
        metric: Array,
        spread: Array,
    ) -> Flow:
        """The pilot's samples are the first block."""
        n, zero = samples.approx(), jnp.zeros((), jnp.int32)
        return Flow(
            status=zero + RUNNING,
            stage=stage,
            blocks=zero,
            is_retry=jnp.asarray(False),
            samples=samples,
            x=here.x,
            mean=here,
            weight=self._weight(n) * n,
            weight_squares=self._weight(n) ** 2 * n,
            estimate=here.x,
            drift=jnp.zeros_like(here.x),
            checkpoints=(Checkpoint(here.x, n), Checkpoint(here.x, n)),
            moments=moments,
            metric=metric,
            spread=spread,
        )

    def ask(self, state: Flow, context: Context) -> tuple[Query, Count]:
        start, cost = state.samples, self.growth.cost
        size, hessians, scatters = self._block(state, context.remaining)
        query = Query(state.x, start, start + size, scatter=scatters, hessian_stop=start + hessians)
        query = query._replace(axes=jnp.eye(state.x.size, dtype=state.x.dtype))
        return query, size * cost.grad + hessians * (state.x.size * cost.hvp)

    def tell(self, state: Flow, reply: Reply, context: Context) -> Flow:
        block, found = self._block(state, context.remaining + reply.paid), reply.answer.point
        # The value comes free with the gradient. Unless it is NaN, it steers nothing.
        is_finite = jnp.isfinite(found.grad).all() & ~jnp.isnan(found.value)
        free = context.box.free(state.estimate, state.mean.grad)
        push = jnp.sqrt(found.grad @ blocks.solve(state.metric, found.grad, free))
        is_tame = _BLOCK_SHARE * push <= _WILD * _radius(state)

        def retry() -> Flow:
            status = jnp.where(state.is_retry, int(Status.NONFINITE), state.status)
            x = context.box.project(state.mean.x)
            return state._replace(status=status, is_retry=jnp.asarray(True), x=x)

        def absorb() -> Flow:
            absorbed = self._absorb(state, block, reply.answer)
            return _aim(absorbed, self._weight(absorbed.samples.approx()), context)

        after = lax.cond(reply.granted & is_finite & (is_tame | state.is_retry), absorb, retry)
        is_over = (context.remaining <= Count.of(2 * self.growth.cost.grad)) | ~reply.granted
        ends = (is_over | self.growth.is_whole(after.samples)) & (after.status == RUNNING)
        return after._replace(status=jnp.where(ends, int(Status.BUDGET_SPENT), after.status))

    def report(self, state: Flow) -> Report:
        return Report(
            status=state.status,
            point=state.mean._replace(x=state.estimate),
            residual=state.drift,
            samples=state.samples,
            effective=state.weight * (state.weight / state.weight_squares),
            settled=state.samples.approx(),
            strict=jnp.asarray(False),
            stage=state.stage,
            tolerance=jnp.zeros_like(state.spread),
            iterations=state.blocks,
        )

    def _weight(self, samples: Array) -> Array:
        return jnp.minimum(1, samples / self.burn_in)

    def _block(self, state: Flow, remaining: Count) -> Block:
        growth, moments = self.growth, state.moments
        n, left = state.samples.approx(), remaining.approx() * (1 - 1e-6)
        size, price = jnp.maximum(_BLOCK_SHARE * n, 16), float(state.x.size * growth.cost.hvp)
        unspent = self.most_hessians - moments.hessian_samples.astype(n.dtype)
        hessians = jnp.minimum(jnp.minimum(size, unspent / 2), left / 10 / price)
        hessians = jnp.where(_starts_stage(state) & (hessians >= 2), hessians // 2 * 2, 0)
        count = Count.floor(jnp.minimum(size, (left - hessians * price) / float(growth.cost.grad)))
        if growth.rows is not None:
            count = count.minimum(Count.of(growth.rows) - state.samples)
        scatters = moments.scatter_samples.astype(n.dtype) < self.most_scatter
        return Block(count, count.minimum(Count.floor(hessians)), scatters)

    def _absorb(self, state: Flow, block: Block, answer: Answer) -> Flow:
        dtype, is_new = state.x.dtype, _starts_stage(state)
        samples, size = state.samples + block.size, block.size.approx()
        each = self._weight(samples.approx())
        weight = state.weight + each * size
        share = (each * size / weight).astype(dtype)
        mean = state.mean.extended(answer.point, share)
        scattered = jnp.where(block.scatters & jnp.isfinite(answer.scatter).all(), size, 0)
        curved = jnp.where(jnp.isfinite(answer.hessians).all(), block.hessians.approx(), 0)
        fresh = Moments(
            answer.scatter, scattered.astype(dtype), answer.hessians, curved.astype(dtype)
        )
        moments = state.moments.pooled(fresh)

        def rebuild() -> tuple[Array, Array]:
            metric, shrinkage = moments.metric(jnp.full((), jnp.inf, dtype))
            metric = jnp.where(jnp.isnan(shrinkage), state.metric, metric)
            # The pilot may have missed rare noise, but an outlier must not widen the radius.
            return metric, jnp.fmin(_spread(moments, metric), 2**0.5 * state.spread)

        metric, spread = lax.cond(is_new, rebuild, lambda: (state.metric, state.spread))
        started = (Checkpoint(state.estimate, state.samples.approx()), state.checkpoints[0])
        return state._replace(
            stage=state.stage + is_new.astype(jnp.int32),
            blocks=jnp.where(is_new, 1, state.blocks + 1),
            is_retry=jnp.asarray(False),
            samples=samples,
            mean=mean._replace(x=state.mean.x + share * (state.x - state.mean.x)),
            weight=weight,
            weight_squares=state.weight_squares + each**2 * size,
            checkpoints=optax.tree.where(is_new, started, state.checkpoints),
            moments=moments,
            metric=metric,
            spread=spread,
        )


def _starts_stage(state: Flow) -> Array:
    return (state.blocks == 0) | (state.samples.approx() >= 2 * state.checkpoints[0].samples)


def _spread(moments: Moments, metric: Array) -> Array:
    free = jnp.ones(len(metric), bool)
    return jnp.sqrt(
        jnp.trace(jax.vmap(lambda row: blocks.solve(metric, row, free))(moments.noise()))
    )


def _radius(state: Flow) -> Array:
    return _RADIUS * state.spread / jnp.sqrt(state.samples.approx(state.x.dtype))


def _aim(state: Flow, weight: Array, context: Context) -> Flow:
    """The new estimate, and the point for the next block."""
    box, mean, metric, dtype = context.box, state.mean, state.metric, state.x.dtype
    estimate = box.newton(box.project(mean.x), mean.grad, metric)
    gain = 1 + (_OVERSHOOT - 1) * weight.astype(dtype)
    move = gain * (estimate - mean.x)
    length, radius = jnp.sqrt(move @ metric @ move), _radius(state)
    x = box.project(mean.x + jnp.where(length > radius, radius / length, 1) * move)

    earlier = state.checkpoints[1]
    gap = earlier.estimate - estimate
    drift = metric @ gap
    is_suspect = earlier.samples.astype(dtype) * (gap @ drift) > (_DRIFT * state.spread) ** 2
    is_finite = jnp.isfinite(estimate).all() & jnp.isfinite(x).all()
    return state._replace(
        status=jnp.where(is_finite, state.status, int(Status.NONFINITE)),
        estimate=jnp.where(is_finite, estimate, state.estimate),
        x=x,
        drift=jnp.where(is_suspect, drift, 0),
    )
