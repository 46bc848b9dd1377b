"""A short QuasiNewton pilot, then a stream of fresh samples."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from gdbls_jax._core.count import Count
from gdbls_jax._core.status import RUNNING
from gdbls_jax._methods.newton import quasi_newton
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._methods.streaming.stream import Flow, Stream
from gdbls_jax._objective.query import DENSE_LIMIT, Query

_CALM_ITERATIONS = 4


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
        plan = Handover(pilot, Stream.of(task, growth, length), np.float32(least_pilot))
        return plan, min(16 * max(least_pilot, 100), growth.most_revisited(task))


class State(NamedTuple):
    is_streaming: Array
    pilot: quasi_newton.State
    stream: Flow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Handover:
    pilot: quasi_newton.Stages
    stream: Stream
    least_pilot: Any  # samples

    max_stages = 128

    def init(self, x: Array, context: Context) -> State:
        pilot = self.pilot.init(x, context)
        unused = optax.tree.zeros_like(jax.eval_shape(self._begin, pilot))
        return State(jnp.asarray(False), pilot, unused)

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        query, price = self.stream.ask(state.stream, context)
        pilot_query, pilot_price = self.pilot.ask(state.pilot, context)
        keep = state.is_streaming
        return query.where(keep, pilot_query), price.where(keep, pilot_price)

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        def steer() -> State:
            pilot = self.pilot.tell(state.pilot, reply, context)
            is_ready = self._is_ready(pilot, context)
            begun = lax.cond(is_ready, lambda: self._begin(pilot), lambda: state.stream)
            return State(is_ready, pilot, begun)

        def flow() -> State:
            return state._replace(stream=self.stream.tell(state.stream, reply, context))

        return lax.cond(state.is_streaming, flow, steer)

    def report(self, state: State) -> Report:
        reports = self.stream.report(state.stream), self.pilot.report(state.pilot)
        return optax.tree.where(state.is_streaming, *reports)

    def _is_ready(self, pilot: quasi_newton.State, context: Context) -> Array:
        """Whether the pilot has just ended a stage from which a stream can start."""
        is_between = (pilot.phase == quasi_newton.OPENING) & (pilot.status == RUNNING)
        # A stage that began near its minimiser confirms the one before it, on fresh samples.
        is_calm = (pilot.stage > 1) & (pilot.effort.iterations <= _CALM_ITERATIONS)
        is_calm &= pilot.is_settled & (pilot.effort.best_score < jnp.inf)
        is_curved = pilot.is_calibrated & (jnp.diag(pilot.metric) > 0).all()
        # Where the loss has flattened out, a small gradient hides an enormous Newton step.
        reach = 10 * (jnp.linalg.norm(pilot.here.x) + jnp.linalg.norm(pilot.anchor.x))
        is_curved &= jnp.linalg.norm(pilot.step) <= reach
        n = pilot.samples.approx()
        has_room = context.remaining.approx() >= 5.0 * self.pilot.growth.price * n
        return is_between & is_calm & is_curved & has_room & (n >= self.least_pilot)

    def _begin(self, pilot: quasi_newton.State) -> Flow:
        return self.stream.begin(
            pilot.here, pilot.samples, pilot.stage, pilot.moments, pilot.metric, pilot.spread
        )
