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
from gdbls_jax._core.in_place import update_if
from gdbls_jax._core.status import RUNNING
from gdbls_jax._methods.moments import Moments
from gdbls_jax._methods.newton import course, quasi_newton
from gdbls_jax._methods.newton.growth import Growth
from gdbls_jax._methods.protocol import Context, Method, Plan, Reply, Report, Task
from gdbls_jax._methods.streaming.stream import Flow, Stream
from gdbls_jax._objective.query import Answer, Query

_MOST_PARAMETERS = 512  # a stream factorises its metric for every block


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
        if d > _MOST_PARAMETERS or growth.is_ample(task):
            return pilot, growth.most_revisited(task)
        length = min(task.budget // task.cost.grad, task.rows or task.budget)
        least_pilot = max(10 * d, min(length // 1000, 2**14))
        plan = Handover(pilot, Stream.of(task, growth, length), np.float32(least_pilot))
        return plan, min(16 * max(least_pilot, 100), growth.most_revisited(task))


class State(NamedTuple):
    is_streaming: Array
    pilot: course.State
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
        unused = optax.tree.zeros_like(jax.eval_shape(self._begin, pilot, Moments.empty(x)))
        return State(jnp.asarray(False), pilot, unused)

    def ask(self, state: State, context: Context) -> tuple[Query, Count]:
        query, price = self.stream.ask(state.stream, context)
        pilot_query, pilot_price = self.pilot.ask(state.pilot, context)
        keep = state.is_streaming
        return query.where(keep, pilot_query), price.where(keep, pilot_price)

    def digest(self, state: State, reply: Reply, is_due: Array, context: Context) -> State:
        def note(known: Moments, live: Array) -> Moments:
            return lax.cond(live, lambda: _noted(known, state.pilot, reply.answer), lambda: known)

        is_due &= ~state.is_streaming
        is_measured = is_due & (state.pilot.course.phase == course.MEASURING)
        stream = state.stream._replace(moments=update_if(is_measured, note, state.stream.moments))
        return state._replace(
            pilot=self.pilot.digest(state.pilot, reply, is_due, context), stream=stream
        )

    def tell(self, state: State, reply: Reply, context: Context) -> State:
        def steer() -> State:
            pilot = self.pilot.tell(state.pilot, reply, context)
            is_ready, moments = self._is_ready(pilot, context), state.stream.moments
            begun = lax.cond(is_ready, lambda: self._begin(pilot, moments), lambda: state.stream)
            return State(is_ready, pilot, begun)

        def flow() -> State:
            return state._replace(stream=self.stream.tell(state.stream, reply, context))

        return lax.cond(state.is_streaming, flow, steer)

    def report(self, state: State) -> Report:
        pilot = self.pilot.report(state.pilot)
        shared = {"basis": pilot.basis, "noise": pilot.noise}
        reports = self.stream.report(state.stream), pilot._replace(basis=None, noise=None)
        return optax.tree.where(state.is_streaming, *reports)._replace(**shared)

    def resume(self, state: State, step: Array, is_offered: Array, context: Context) -> State:
        """A stream never claims to be exact, so this is for the pilot."""
        return state._replace(pilot=self.pilot.resume(state.pilot, step, is_offered, context))

    def _is_ready(self, state: course.State, context: Context) -> Array:
        """Whether the pilot has just ended a stage from which a stream can start."""
        pilot, geometry = state
        is_between = (pilot.phase == course.OPENING) & (pilot.status == RUNNING)
        # A stage that began near its minimiser confirms the one before it, on fresh samples.
        # Each further stage is dearer to wait for, so each may have taken more steps.
        is_calm = (pilot.stage > 1) & (pilot.effort.iterations < 2 * pilot.stage)
        is_calm &= pilot.is_settled & (pilot.effort.best_score < jnp.inf)
        is_curved = geometry.is_calibrated & (geometry.squares > 0).all()
        # Where the loss has flattened out, a small gradient hides an enormous Newton step.
        reach = 10 * (jnp.linalg.norm(pilot.here.x) + jnp.linalg.norm(pilot.anchor.x))
        is_curved &= jnp.linalg.norm(pilot.region.newton) <= reach
        n = pilot.samples.approx()
        has_room = context.remaining.approx() >= 5.0 * self.pilot.growth.price * n
        return is_between & is_calm & is_curved & has_room & (n >= self.least_pilot)

    def _begin(self, pilot: course.State, moments: Moments) -> Flow:
        last, geometry = pilot
        metric, spread = geometry.basis.dual @ geometry.basis.dual.T, geometry.noise.sum() ** 0.5
        return self.stream.begin(last.here, last.samples, last.stage, moments, metric, spread)


def _noted(known: Moments, pilot: course.State, answer: Answer) -> Moments:
    """The pilot's latest S and Hessians, in the plain coordinates."""
    fresh, dual = Moments.of(answer), pilot.geometry.basis.dual
    scatter = dual @ fresh.scatter @ dual.T + jnp.diag(pilot.geometry.unseen)
    fresh = fresh._replace(scatter=scatter, hessians=dual @ answer.hessians)
    kept = fresh._replace(hessians=known.hessians, hessian_samples=known.hessian_samples)
    return optax.tree.where(pilot.course.debt >= 1, fresh, kept)
