"""One gradient per fresh sample: preconditioned stochastic gradient, averaged and corrected.

If t and g are the weighted means of the points visited and of the gradients found there, the
estimate is t - H^-1 g: Le Cam's one-step correction. With the true H it is as good as the exact
minimiser on all the samples. An error in H enters only through its product with g, so the steps
are several times longer than Newton's would be, which drives g toward zero and lets a rough H do.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.box import Box
from gdbls_jax._core.count import Count
from gdbls_jax._core.in_place import update_if
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.moments import SECANT
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.protocol import Context, Reply, Report
from gdbls_jax._methods.streaming.blocks import Block, Probing, next_block
from gdbls_jax._methods.streaming.metric import Metric
from gdbls_jax._objective.query import Answer, Point, Query

# A matrix's steps, over those that would track the minimiser of the samples so far. Long ones make
# up for a rough metric, but scatter the points, which leaves a bias if the loss is not quadratic.
_EARLY_GAIN, _GAIN = 6.0, 2.0
# Weights rise over a share of the stream, so that early errors are forgotten.
_BURN_IN, _TIGHT_BURN_IN, _ROUGH_BURN_IN = 0.1, 0.2, 0.4
# In typical gradients. A longer one moves the point no further; early on, it also counts less.
_EARLY_CLIP, _CLIP = 1.5, 3.0
_WILD = 50.0  # a block with so many is evaluated again at the mean point
# In standard errors. A larger move over the last stages is not sampling noise; a diagonal may have
# that much to go in gentle directions, as stochastic gradient at its best rate has.
_DRIFT, _ROUGH_DRIFT = 5.0, 20.0
_STORM = 30.0  # noise that has grown so much is no unit to judge a move by
_LAG = 3.0  # a correction that long shows that the means hold something stale


class Checkpoint(NamedTuple):
    estimate: Array
    samples: Array
    noise: Array


class Flow(NamedTuple):
    """The part of the stream's state that is small."""

    status: Array
    stage: Array  # one per doubling of the samples
    blocks: Array  # in this stage
    is_retry: Array
    samples: Count
    probing: Probing
    x: Array  # where the next block is evaluated
    move: Array  # that led there
    overshoot: Array  # of the bounds, by a diagonal's recent steps
    mean: Point
    weight: Array  # the sum of the samples' weights, in units of the latest
    weight_squares: Array
    noise: Array  # the mean of g' M^-1 g over samples, for the metric M
    estimate: Array
    drift: Array  # the gradient that the estimate's recent movement implies, if that is suspect
    is_steady: Array
    is_stale: Array
    checkpoints: tuple[Checkpoint, Checkpoint]  # the starts of this stage and of the one before

    @staticmethod
    def begin(here: Point, samples: Count, stage: Array, noise: Array) -> Flow:
        """The pilot's samples are the first block."""
        n, zero = samples.approx(), xp.zeros((), xp.int32)
        start = Checkpoint(here.x, n, noise)
        return Flow(
            status=zero + RUNNING,
            stage=stage,
            blocks=zero,
            is_retry=xp.asarray(False),
            samples=samples,
            probing=Probing(n, 0 * n),
            x=here.x,
            move=xp.zeros_like(here.x),
            overshoot=xp.zeros_like(here.x),
            mean=here,
            weight=n,
            weight_squares=n,
            noise=noise,
            estimate=here.x,
            drift=xp.zeros_like(here.x),
            is_steady=xp.asarray(False),
            is_stale=xp.asarray(False),
            checkpoints=(start, start),
        )

    @property
    def starts_stage(self) -> Array:
        return (self.blocks == 0) | (self.samples.approx() >= 2 * self.checkpoints[0].samples)

    @property
    def gap(self) -> Array:
        return self.checkpoints[1].estimate - self.estimate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    growth: Growth

    def ask(self, flow: Flow, metric: Metric, context: Context) -> tuple[Query, Count]:
        start, block = flow.samples, self._block(flow, metric, context)
        query = Query(flow.x, start, start + block.size)
        if (matrix := metric.matrix) is not None:
            query = query._replace(
                scatter=block.scatters,
                damping=matrix.damping,
                hessian_stop=start + block.hessians,
                axes=matrix.frame.axes,
                widths=xp.where(metric.is_kinked, matrix.widths(), 0)
                if context.handles_kinks
                else None,
            )
        if self.growth.probes_stream:
            directions = metric.apply(lambda m: m.directions, lambda m: m.directions(flow.gap))
            query = query._replace(products=block.probes, directions=directions)
            if context.handles_kinks:
                size = metric.apply(lambda _: xp.ones_like(flow.noise), lambda kind: kind.size)
                span = SECANT * xp.sqrt(flow.noise / flow.x.size) / size
                query = query._replace(span=xp.where(metric.is_kinked, span, 0))
        return query, block.price

    def digest(self, flow: Flow, metric: Metric, reply: Reply, is_due: Array) -> Metric:
        def learn(kind: Any, live: Array) -> Any:
            return xp.cond(live, lambda: kind.learned(reply.answer, flow.mean), lambda: kind)

        is_due = is_due & reply.answer.query.wants_moments() & _is_finite(reply)
        return metric._replace(
            matrix=update_if(is_due & metric.has_matrix, learn, metric.matrix),
            diagonal=update_if(is_due & ~metric.has_matrix, learn, metric.diagonal),
        )

    def tell(self, flow: Flow, metric: Metric, reply: Reply, context: Context) -> Flow:
        def retry() -> Flow:
            status = xp.where(flow.is_retry, int(Status.NONFINITE), flow.status)
            x = context.box.project(flow.mean.x)
            return flow._replace(status=status, is_retry=xp.asarray(True), x=x, move=0 * x)

        def absorb() -> Flow:
            return self._absorb(flow, metric, reply.answer, excess, context)

        query, grad = reply.answer.query, reply.answer.point.grad
        squared = grad @ metric.apply(lambda kind: kind.solve(grad))
        squared = squared * (query.stop - query.start).approx(grad.dtype)
        excess = xp.sqrt(xp.where(squared > 0, squared / flow.noise, 0))  # over a typical one
        is_tame = _is_finite(reply) & (flow.is_retry | (excess <= _WILD))
        after = xp.cond(reply.granted & is_tame, absorb, retry)
        is_over = (context.remaining <= Count.of(2 * self.growth.cost.grad)) | ~reply.granted
        ends = (is_over | self.growth.is_whole(after.samples)) & (after.status == RUNNING)
        return after._replace(status=xp.where(ends, int(Status.BUDGET_SPENT), after.status))

    def report(self, flow: Flow, metric: Metric) -> Report:
        basis, noise = _known_curvature(flow, metric)
        return Report(
            status=flow.status,
            point=flow.mean._replace(x=flow.estimate),
            residual=flow.drift,
            samples=flow.samples,
            effective=flow.weight * (flow.weight / flow.weight_squares),
            settled=flow.samples.approx(),
            strict=xp.asarray(False),
            stage=flow.stage,
            tolerance=xp.zeros_like(flow.noise),
            iterations=flow.blocks,
            is_streamed=xp.asarray(True),
            is_steady=flow.is_steady,
            is_rough=~metric.has_matrix,
            has_met_kink=metric.is_kinked,
            basis=basis,
            noise=noise,
        )

    def _block(self, flow: Flow, metric: Metric, context: Context) -> Block:
        return next_block(
            self.growth, metric, flow.samples, flow.probing, flow.starts_stage, context
        )

    def _absorb(
        self, flow: Flow, metric: Metric, answer: Answer, excess: Array, context: Context
    ) -> Flow:
        query, found, box, dtype = answer.query, answer.point, context.box, flow.x.dtype
        before, n, size = (c.approx() for c in (query.start, query.stop, query.stop - query.start))
        is_early = n < self._burn_in(n, metric, context)
        # A diagonal's pilot leaves more to forget.
        decay = xp.where(is_early, before / n, 1) ** xp.where(metric.has_matrix, 1, 2)
        is_stale = flow.is_stale & metric.has_matrix & self.growth.is_tight
        decay, is_early = xp.where(is_stale, (before / n) ** 6, decay), is_early | is_stale
        clipped = 1 / xp.maximum(excess / xp.where(is_early, _EARLY_CLIP, _CLIP), 1)
        each = xp.where(is_early, clipped**2, 1).astype(n.dtype)
        weight = decay * flow.weight + each * size
        share = (each * size / weight).astype(dtype)
        mean = flow.mean.extended(found, share)
        mean = mean._replace(x=flow.mean.x + share * (flow.x - flow.mean.x))

        def advance(matrix: Any) -> tuple[Array, Array, Array]:
            x = matrix.descend(flow.x, xp.minimum(rate, 1) * clipped * found.grad, box)
            return x, flow.overshoot, matrix.descend(box.project(mean.x), mean.grad, box)

        def coast(diagonal: Any) -> tuple[Array, Array, Array]:
            # These steps stay long, and noise would bounce them off a bound that the gradient
            # presses on. So they must first make up for what the bound has cut off.
            length = diagonal.stable_step()
            target = flow.x + diagonal.momentum() * flow.move + (1 - share) * flow.overshoot
            target = target - diagonal.solve(length * clipped * found.grad)
            estimate = box.project(box.project(mean.x) - diagonal.solve(length * mean.grad))
            return box.project(target), box.overshoot(target), estimate

        # One sample's Hessian may be d times the mean, so the first steps are held back.
        d = flow.x.size
        roughness = xp.where(is_stale, 1, 1 / (1 + n / (20 * d)))
        gain = _GAIN + (_EARLY_GAIN - _GAIN) * roughness
        rate = (gain * size / (n + gain * d)).astype(dtype)
        x, overshoot, estimate = metric.apply(advance, coast)
        is_finite = xp.isfinite(estimate).all() & xp.isfinite(x).all()
        is_new, started = flow.starts_stage, Checkpoint(flow.estimate, before, flow.noise)
        probed = 0 if query.products is None else xp.where(query.products, size, 0)
        pace = xp.clip(2 * size / n, 0.02, 0.5).astype(dtype)
        noise = flow.noise * (1 + pace * (xp.minimum(excess, _CLIP) ** 2 - 1))
        if self.growth.is_tight:  # steps that have gone wild must not become the standard
            noise = metric.apply(lambda m: xp.fmin(noise, 3 * m.noise), lambda _: noise)
        flow = flow._replace(
            status=xp.where(is_finite, flow.status, int(Status.NONFINITE)),
            stage=flow.stage + is_new.astype(xp.int32),
            blocks=xp.where(is_new, 1, flow.blocks + 1),
            is_retry=xp.asarray(False),
            samples=query.stop,
            probing=flow.probing._replace(done=flow.probing.done + probed),
            x=x,
            move=x - flow.x,
            overshoot=overshoot,
            mean=mean,
            weight=weight,
            weight_squares=decay**2 * flow.weight_squares + each**2 * size,
            noise=noise,
            estimate=xp.where(is_finite, estimate, flow.estimate),
            checkpoints=xp.choose(is_new, (started, flow.checkpoints[0]), flow.checkpoints),
        )
        return _judged(flow, metric, box)

    def _burn_in(self, samples: Array, metric: Metric, context: Context) -> Array:
        growth = self.growth
        length = samples + context.remaining.approx() / float(growth.cost.grad)
        by_matrix = _TIGHT_BURN_IN if growth.is_tight else _BURN_IN
        share = xp.where(metric.has_matrix, by_matrix, _ROUGH_BURN_IN)
        return share * xp.minimum(length, float(growth.rows or xp.inf))


def _judged(flow: Flow, metric: Metric, box: Box) -> Flow:
    """With what the estimate's recent movement, and its correction, say of it."""
    drift = metric.apply(lambda kind: kind.times(flow.gap))
    grad = xp.where(box.touches(flow.estimate), 0, flow.mean.grad)
    dtype, unit = drift.dtype, flow.noise
    moved = flow.checkpoints[1].samples.astype(dtype) * (flow.gap @ drift)
    moved = moved * metric.apply(lambda _: xp.ones_like(moved), lambda diagonal: diagonal.size)
    lag = flow.weight.astype(dtype) * (grad @ metric.apply(lambda kind: kind.solve(grad)))
    is_stale, limit = lag > _LAG**2 * unit, xp.where(metric.has_matrix, _DRIFT, _ROUGH_DRIFT)
    is_calm = unit <= _STORM * flow.checkpoints[1].noise
    return flow._replace(
        drift=xp.where(moved > _DRIFT**2 * unit, drift, 0),
        is_steady=(moved <= limit.astype(dtype) ** 2 * unit) & ~is_stale & is_calm,
        is_stale=is_stale,
    )


def _is_finite(reply: Reply) -> Array:
    """The value comes free with the gradient. Unless it is NaN, it steers nothing."""
    return xp.isfinite(reply.answer.point.grad).all() & ~xp.isnan(reply.answer.point.value)


def _known_curvature(flow: Flow, metric: Metric) -> tuple[Basis, Array]:
    """A basis, and the trace of S along it."""
    return metric.apply(
        lambda matrix: (matrix.frame, xp.trace(matrix.moments.scatter)),
        lambda diagonal: (Basis.diagonal(diagonal.scales, metric.matrix is not None), flow.noise),
    )
