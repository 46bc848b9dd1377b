"""A short QuasiNewton pilot, then a stream of fresh samples."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import xp, zeros_like
from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._methods.newton import course, quasi_newton
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.protocol import Context, Method, Plan, Reach, Reply, Report, Task
from gdbls_jax._methods.streaming.metric import Metric
from gdbls_jax._methods.streaming.stream import Flow, Stream
from gdbls_jax._objective.query import Query

_PATIENT, _LATEST = 0.08, 0.35  # shares of the budget that the pilot has spent
_SCORED_SAMPLES = 400  # on fewer, a small score may be chance


@dataclasses.dataclass(frozen=True)
class Streaming(Method):
    """One gradient per sample, for an error close to the statistical limit.

    `QuasiNewton` on a few samples finds the neighbourhood of the minimum and its geometry; averaged
    steps on fresh samples do the rest. It is `QuasiNewton` throughout if the budget pays for many
    passes over a whole data set. It rests on measurement, not on the paper's theorem.
    """

    def _plan(self, task: Task) -> tuple[Plan, Reach]:
        growth = Growth.of(task)
        pilot, reach = quasi_newton.Stages(growth), growth.reach(task)
        if growth.is_ample(task):
            return pilot, reach
        length = min(task.budget // task.cost.grad, task.rows or task.budget)
        least_pilot = max(4 * task.size if growth.fits_matrix else 0, min(length // 1000, 2**14))
        revisited = min(32 * max(least_pilot, 100), 2**18, reach.revisited)
        plan = Handover(pilot, Stream(growth), np.float32(least_pilot))
        return plan, Reach(revisited, growth.probes_stream)


class State(NamedTuple):
    is_streaming: Array
    pilot: course.State
    flow: Flow
    metric: Metric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Handover:
    pilot: quasi_newton.Stages
    stream: Stream
    least_pilot: Any  # samples

    max_stages = 128
    may_stream = True

    def init(self, x: Array, context: Context) -> State:
        pilot = self.pilot.init(x, context)
        unused = zeros_like(self._begin(pilot, context))
        return State(xp.asarray(False), pilot, *unused)

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        query, price = self.stream.ask(state.flow, state.metric, context)
        pilot_query, pilot_price = self.pilot.ask(state.pilot, context)
        keep = state.is_streaming
        return query.where(keep, pilot_query), price.where(keep, pilot_price)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        flows, steers = is_due & state.is_streaming, is_due & ~state.is_streaming
        return state._replace(
            pilot=self.pilot.digest(state.pilot, reply, steers, context),
            metric=self.stream.digest(state.flow, state.metric, reply, flows),
        )

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        def steer() -> State:
            pilot = self.pilot.tell(state.pilot, reply, context)
            is_ready = self._is_ready(pilot, context)
            begun = xp.cond(is_ready, lambda: self._begin(pilot, context), lambda: state[2:])
            return State(is_ready, pilot, *begun)

        def flow() -> State:
            return state._replace(flow=self.stream.tell(state.flow, state.metric, reply, context))

        return xp.cond(state.is_streaming, flow, steer)

    def report(self, state: State) -> Report:
        streamed = self.stream.report(state.flow, state.metric)
        return xp.choose(state.is_streaming, streamed, self.pilot.report(state.pilot))

    def resume(self, state: State, step: Array, is_offered: Array, context: Context) -> State:
        """A stream never claims to be exact, so this is for the pilot."""
        return state._replace(pilot=self.pilot.resume(state.pilot, step, is_offered, context))

    def extend(self, state: State, factor: Array) -> tuple[State, Array]:
        (pilot, by_pilot), flow = self.pilot.extend(state.pilot, factor), state.flow
        growth, keep = self.pilot.growth, state.is_streaming
        units = (factor - 1) * flow.samples.approx() * float(growth.cost.grad)
        units = xp.where(growth.is_whole(flow.samples), xp.nan, units)
        resumed = state._replace(pilot=pilot, flow=flow._replace(status=xp.int32(RUNNING)))
        return resumed, xp.where(keep, units, by_pilot)

    def _is_ready(self, state: course.State, context: Context) -> Array:
        """The more of the budget the pilot has spent, the less is asked of it."""
        (pilot, geometry), growth = state, self.pilot.growth
        n, spent = pilot.samples.approx(), context.spent.approx()
        budget = spent + context.remaining.approx()
        is_between, has_decided = pilot.phase == course.OPENING, pilot.phase == course.TRYING
        # A stage that began near its minimiser confirms the one before it, on fresh samples.
        # Each further stage is dearer to wait for, so each may have taken more steps.
        is_calm = (
            is_between
            & (pilot.stage > 1 + growth.is_tight)
            & (pilot.effort.iterations < 2 * pilot.stage)
        )
        is_calm = (
            is_calm & pilot.is_settled & (n >= self.least_pilot) & (geometry.squares > 0).all()
        )
        is_calm = is_calm & (geometry.is_calibrated | (geometry.gauged > 0) | growth.probes_stream)
        is_ready = is_calm & ~growth.is_small(pilot.samples)
        if growth.probes_stream:
            is_full = geometry.has_matrix & (n >= 4 * pilot.here.x.size) | (not growth.fits_matrix)
            # Steps on a gradient that is below its own noise only overfit.
            is_noise = (pilot.effort.best_score < pilot.here.x.size / 2) & (n >= _SCORED_SAMPLES)
            ahead = xp.where(is_between, 3.0 * growth.price * pilot.following.approx(), 0)
            is_late = (is_between | (has_decided & is_noise)) & is_full
            is_late = is_late & (spent + ahead >= _PATIENT * budget)
            is_late = is_late | (is_between | has_decided) & (spent >= _LATEST * budget)
            # A handful has done what it can, and no matrix is to come.
            grown = pilot._replace(samples=growth.enough)
            is_done = is_between & pilot.is_pinned & (pilot.stage > 1) & growth.is_tight
            is_done = is_done & xp.logical_not(self.pilot.wants_matrix(grown, context))
            is_ready = is_ready | is_done | (is_late & ~growth.is_small(pilot.samples))
        # Where the loss has flattened out, a small gradient hides an enormous Newton step.
        reach = 10 * (xp.norm(pilot.here.x) + xp.norm(pilot.anchor.x))
        is_ready = (
            is_ready & (xp.norm(pilot.region.newton) <= reach) & (pilot.effort.best_score < xp.inf)
        )
        has_room = (context.remaining.approx() >= float(growth.price) * n) & ~growth.is_whole(
            pilot.samples
        )
        return is_ready & has_room & (pilot.status == RUNNING)

    def _begin(self, pilot: course.State, context: Context) -> tuple[Flow, Metric]:
        last, geometry = pilot
        scale = last.memory.direction(last.here, geometry.basis, context.box)[1]
        scale = xp.where(geometry.is_kinked, geometry.scale(), scale)
        noise = geometry.noise.sum() * scale
        flow = Flow.begin(last.here, last.samples, last.stage, noise)
        return flow, Metric.of(self.pilot.growth, geometry, scale, last.is_pinned)
