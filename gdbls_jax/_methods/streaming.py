"""After a short QuasiNewton pilot, each fresh sample is used for one gradient.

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

from gdbls_jax._count import Count
from gdbls_jax._methods import curvature, quasi_newton
from gdbls_jax._methods.curvature import Moments
from gdbls_jax._methods.growth import Growth
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._objective import DENSE_LIMIT, Answer, Point, Query
from gdbls_jax._status import RUNNING, Status

_BLOCK_SHARE = 0.05  # of the samples so far; small blocks keep the overshoot stable
_OVERSHOOT = 3.0
_BURN_IN = 0.1  # share of the stream over which weights rise to 1: early errors are forgotten
_HESSIAN_SHARE = 0.03  # of the budget
_STRIDES = 3.0  # no move is longer than this many usual ones: one outlier cannot throw the run
_RETRIES = 4
_DRIFT_SCORE = 25.0  # per parameter; a larger move over the last stages is not sampling noise


@dataclasses.dataclass(frozen=True)
class Streaming(Method):
    """One gradient per sample, for an error close to the statistical limit.

    It is `QuasiNewton` until that has converged on a pilot sample and has a Hessian. So it is
    `QuasiNewton` throughout if the budget is too small for that, if theta has more than 512
    elements, or if the budget pays for many passes over a whole data set. It rests on
    measurement, not on the paper's theorem.
    """

    def _plan(self, task: Task) -> tuple[Plan, int]:
        growth, d = Growth.of(task), task.size
        pilot = quasi_newton.Stages(growth)
        if d > DENSE_LIMIT or growth.is_ample(task):
            return pilot, growth.most_revisited(task)
        length = min(task.budget // task.cost.grad, task.rows or task.budget)
        least_pilot = max(10 * d, min(length // 1000, 2**14))
        hessians = min(_HESSIAN_SHARE * task.budget / (d * task.cost.hvp), 2**17)
        sizes = Sizes(
            least_pilot, _BURN_IN * length, hessians, min(max(2**17, 4000 * d), 2e10 / d**2)
        )
        revisited = min(16 * max(least_pilot, 100), growth.most_revisited(task))
        return Streamer(pilot, jax.tree.map(np.float32, sizes)), revisited


class Sizes(NamedTuple):
    """In samples."""

    least_pilot: Any
    burn_in: Any
    hessians: Any
    scatter: Any  # beyond this, S gains little and costs d^2 a sample


class Checkpoint(NamedTuple):
    estimate: Array
    samples: Array


class Stream(NamedTuple):
    status: Array
    stage: Array  # one per doubling of the samples
    blocks: Array  # in this stage
    retries: Array
    samples: Count
    x: Array  # where the next block is evaluated
    stride: Array  # the usual length of a move, in the metric
    mean: Point
    weight: Array  # the sum of the samples' weights
    weight_squares: Array
    estimate: Array
    drift: Array  # the gradient that the estimate's recent movement implies, if that is suspect
    checkpoints: tuple[Checkpoint, Checkpoint]  # the starts of this stage and of the one before
    moments: Moments
    metric: Array


class State(NamedTuple):
    is_streaming: Array
    pilot: quasi_newton.State
    stream: Stream


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Streamer:
    pilot: quasi_newton.Stages
    sizes: Sizes

    max_stages = 128

    def init(self, x: Array) -> State:
        pilot = self.pilot.init(x)
        return State(jnp.asarray(False), pilot, self._begin(pilot))

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        stream, cost = state.stream, self.pilot.growth.cost
        piloting = self.pilot.ask(state.pilot, context)
        size, hessians, scatters = self._block(stream, context.remaining)
        query = piloting[0]._replace(
            x=stream.x,
            start=stream.samples,
            stop=stream.samples + size,
            num_probes=jnp.int32(0),
            scatter=scatters,
            hessian_stop=stream.samples + hessians,
        )
        price = size * cost.grad + hessians * (stream.x.size * cost.hvp)
        return optax.tree.where(state.is_streaming, (query, price), piloting)

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        def steer() -> State:
            pilot = self.pilot.tell(state.pilot, reply, context)
            return State(self._is_ready(pilot, context), pilot, self._begin(pilot))

        def flow() -> State:
            stream = lax.cond(
                jnp.isfinite(reply.answer.point.grad).all() & ~jnp.isnan(reply.answer.point.value),
                lambda: self._absorb(state.stream, reply, context),
                lambda: self._retreat(state.stream),
            )
            is_over = ~reply.granted | self._is_over(stream, context.remaining)
            ends = is_over & (stream.status == RUNNING)
            status = jnp.where(ends, int(Status.BUDGET_SPENT), stream.status)
            return state._replace(stream=stream._replace(status=status))

        return lax.cond(state.is_streaming, flow, steer)

    def report(self, state: State) -> Report:
        stream = state.stream
        streaming = Report(
            status=stream.status,
            point=stream.mean._replace(x=stream.estimate),
            residual=stream.drift,
            samples=stream.samples,
            effective=stream.weight * (stream.weight / stream.weight_squares),
            settled=stream.samples.approx(),
            strict=jnp.asarray(True),
            stage=stream.stage,
            tolerance=jnp.zeros_like(stream.stride),
            iterations=stream.blocks,
        )
        return optax.tree.where(state.is_streaming, streaming, self.pilot.report(state.pilot))

    def _is_ready(self, pilot: quasi_newton.State, context: Context) -> Array:
        """Whether the pilot has just ended a stage from which a stream can start."""
        n, is_seen = pilot.samples.approx(), (jnp.diag(pilot.metric) > 0).all()
        is_between = (pilot.phase == quasi_newton.OPENING) & (pilot.status == RUNNING)
        # A stage that began near its minimiser shows that the one before it can be trusted.
        is_calm = pilot.is_settled & (pilot.stage > 1) & (pilot.effort.iterations <= 4)
        is_calm &= (pilot.effort.best_score < jnp.inf) & pilot.is_calibrated & is_seen
        has_room = context.remaining.approx() >= 5.0 * self.pilot.growth.price * n
        return is_between & is_calm & has_room & (n >= self.sizes.least_pilot)

    def _begin(self, pilot: quasi_newton.State) -> Stream:
        x, n, zero = pilot.here.x, pilot.samples.approx(), jnp.zeros((), jnp.int32)
        weight, checkpoint = self._weight(n), Checkpoint(x, n)
        return Stream(
            status=zero + RUNNING,
            stage=pilot.stage,
            blocks=zero,
            retries=zero,
            samples=pilot.samples,
            x=x,
            stride=jnp.zeros((), x.dtype),
            mean=pilot.here,
            weight=weight * n,
            weight_squares=weight**2 * n,
            estimate=x,
            drift=jnp.zeros_like(x),
            checkpoints=(checkpoint, checkpoint),
            moments=pilot.moments,
            metric=pilot.metric,
        )

    def _weight(self, samples: Array) -> Array:
        return jnp.minimum(1, samples / self.sizes.burn_in)

    def _block(self, stream: Stream, remaining: Count) -> tuple[Count, Count, Array]:
        """The next block's size, how many of it get a Hessian, and whether it adds to S."""
        growth, moments = self.pilot.growth, stream.moments
        n, left = stream.samples.approx(), remaining.approx() * (1 - 1e-6)
        size = jnp.maximum(_BLOCK_SHARE * n, 16)
        hessian_price = float(stream.x.size * growth.cost.hvp)
        unspent = self.sizes.hessians - moments.hessian_samples.astype(n.dtype)
        hessians = jnp.minimum(jnp.minimum(size, unspent / 4), left / 10 / hessian_price)
        hessians = jnp.where(self._starts_stage(stream) & (hessians >= 2), hessians // 2 * 2, 0)
        size = Count.floor(jnp.minimum(size, (left - hessians * hessian_price) / growth.cost.grad))
        if growth.rows is not None:
            size = size.minimum(Count.of(growth.rows) - stream.samples)
        scatters = moments.scatter_samples.astype(n.dtype) < self.sizes.scatter
        return size, size.minimum(Count.floor(hessians)), scatters

    def _starts_stage(self, stream: Stream) -> Array:
        return (stream.blocks == 0) | (stream.samples.approx() >= 2 * stream.checkpoints[0].samples)

    def _is_over(self, stream: Stream, remaining: Count) -> Array:
        growth = self.pilot.growth
        return (remaining <= Count.of(2 * growth.cost.grad)) | growth.is_whole(stream.samples)

    def _retreat(self, stream: Stream) -> Stream:
        """Take the same block again, nearer to where gradients were finite."""
        status = jnp.where(stream.retries >= _RETRIES, int(Status.NONFINITE), stream.status)
        x = stream.mean.x + (stream.x - stream.mean.x) / 4
        return stream._replace(status=status, retries=stream.retries + 1, x=x)

    def _absorb(self, stream: Stream, reply: Reply, context: Context) -> Stream:
        answer, dtype = reply.answer, stream.x.dtype
        block = self._block(stream, context.remaining + reply.paid)
        samples, size = stream.samples + block[0], block[0].approx()
        each = self._weight(samples.approx())
        weight = stream.weight + each * size
        share = (each * size / weight).astype(dtype)
        mean = stream.mean.extended(answer.point, share)
        is_new = self._starts_stage(stream)
        started = (Checkpoint(stream.estimate, stream.samples.approx()), stream.checkpoints[0])
        stream = stream._replace(
            stage=stream.stage + is_new.astype(jnp.int32),
            blocks=jnp.where(is_new, 1, stream.blocks + 1),
            retries=jnp.zeros_like(stream.retries),
            samples=samples,
            mean=mean._replace(x=stream.mean.x + share * (stream.x - stream.mean.x)),
            weight=weight,
            weight_squares=stream.weight_squares + each**2 * size,
            checkpoints=optax.tree.where(is_new, started, stream.checkpoints),
            moments=self._pool(stream.moments, answer, *block),
        )

        def rebuild() -> Array:
            metric, shrinkage = stream.moments.metric(jnp.full((), jnp.inf, dtype))
            return jnp.where(jnp.isnan(shrinkage), stream.metric, metric)

        metric = lax.cond(is_new, rebuild, lambda: stream.metric)
        return self._move(stream._replace(metric=metric), context)

    def _pool(
        self, moments: Moments, answer: Answer, size: Count, hessians: Count, scatters: Array
    ) -> Moments:
        dtype = answer.point.x.dtype
        scattered = jnp.where(scatters & jnp.isfinite(answer.scatter).all(), size.approx(dtype), 0)
        curved = jnp.where(jnp.isfinite(answer.hessians).all(), hessians.approx(dtype), 0)
        return moments.pooled(Moments(answer.scatter, scattered, answer.hessians, curved))

    def _move(self, stream: Stream, context: Context) -> Stream:
        """The new estimate, and the point for the next block."""
        box, mean, metric = context.box, stream.mean, stream.metric
        n = stream.samples.approx(mean.x.dtype)

        def solve(vector: Array, free: Array) -> Array:
            return curvature.solve(metric, vector, free)

        estimate = box.newton(box.project(mean.x), mean.grad, metric, solve)
        gain = 1 + (_OVERSHOOT - 1) * self._weight(stream.samples.approx()).astype(n.dtype)
        move = box.project(mean.x + gain * (estimate - mean.x)) - stream.x
        length = jnp.sqrt(move @ metric @ move)
        allowed = jnp.where(stream.stride > 0, jnp.minimum(length, _STRIDES * stream.stride), length)
        x = box.project(stream.x + jnp.where(length > allowed, allowed / length, 1) * move)
        stride = jnp.where(stream.stride > 0, 0.8 * stream.stride + 0.2 * allowed, allowed)

        earlier = stream.checkpoints[1]
        drift = metric @ (earlier.estimate - estimate)
        free = ~box.touches(estimate)
        score = drift @ curvature.solve(stream.moments.noise(), drift, free)
        is_suspect = earlier.samples.astype(n.dtype) * score > _DRIFT_SCORE * estimate.size
        is_finite = jnp.isfinite(estimate).all() & jnp.isfinite(x).all()
        return stream._replace(
            status=jnp.where(is_finite, stream.status, int(Status.NONFINITE)),
            estimate=jnp.where(is_finite, estimate, stream.estimate),
            x=x,
            stride=stride,
            drift=jnp.where(is_suspect, drift, 0),
        )
