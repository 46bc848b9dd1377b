"""Any Optax optimiser as a method: x <- project(x + update(g)), for minibatch gradients g.

With no optimiser it is Prodigy (Mishchenko and Defazio, 2023), which is Adam with a rate that it
estimates from how far the iterates have moved. Over T steps that rate is multiplied by
sqrt(400 / T), the order that is best for stochastic gradient, and falls linearly to zero.

An optimiser that scales each coordinate, as Adam does, would come to rest away from the minimum if
its steps were simply projected onto linear constraints. So it is given the gradient reduced to the
face on which the mean of recent gradients presses, which is zero at the minimum in any scaling.

The history has a stage for each doubling of the steps, and then up to 32 of equal length.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.backend import with_types_of, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context, Evidence, Method, Plan, Report, SampleUse, Task
from gdbls_jax._objective.query import Answer, Point, Query
from gdbls_jax._objective.tolerances import RESOLUTION, SUBSAMPLE
from gdbls_jax._tracing.optimizer import TracedOptimizer

# Prodigy's own rate suits a run of about so many steps. On seven small networks it was best for
# 3,000 steps at half its size, and for 30,000 at a tenth.
_PLAIN_STEPS = 400
_EQUAL_STAGES = 32  # With fewer, the history would not show how the loss has fallen.
# A query takes so many samples, but no fewer steps. A longer one would delay Ctrl-C.
_SAMPLES_PER_QUERY, _LEAST_STEPS_PER_QUERY = 2 * SUBSAMPLE, 8
_NONZERO = 1e-25  # Prodigy divides by the sum of the gradients, which may start at exactly zero.
# This is Prodigy's own first rate. Its usual eps, which is far more than the square of that, would
# stall it on a loss of small scale.
_FIRST_RATE = 1e-6
_RECENT = 10  # The mean gradient is over about the last of so many parts of the steps.


@dataclasses.dataclass(frozen=True)
class Optax(Method):
    """Minibatch stochastic gradient, for neural networks or to compare with what you use today.

    Each step costs `batch_size` gradients, and the estimate is the last iterate, or a schedule-free
    optimiser's own average. A data set is passed over again and again, in a new order each time
    unless it has `shuffle=False`. A run is judged by its loss, since a network's weights are not
    identified; `covariance=True` asks for the full convergence check.

    Args:
        optimizer: An Optax optimiser, which sees theta as its own pytree. It is given the batch's
            loss as `value` if it needs that. By default it is Prodigy with a rate that falls to
            zero over the budget, which needs no tuning.
        batch_size: The samples in one step.

    Examples:
        >>> import optax, gdbls_jax as gb
        >>> f, theta0, sampler, theta_star = gb.problems.poisson()
        >>> result = gb.minimize(f, theta0, sampler, budget=1e5, method=gb.Optax(optax.adam(0.01)))
        >>> print(result.success, abs(result.theta - theta_star) < 0.1)
        True True
    """

    optimizer: Any = None
    batch_size: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "batch_size", validation.whole("batch_size", self.batch_size))
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            raise TypeError(
                "optimizer must be an Optax optimiser, with init and update, such as "
                f"optax.adam(1e-3); got {self.optimizer!r}."
            )

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        price = self.batch_size * task.cost.grad
        task.require(price, self.batch_size, " or lower batch_size")
        steps = task.budget // price
        given = self.optimizer or _annealed_prodigy(steps)
        optimizer = TracedOptimizer.of(given, task.layout, finds_frozen=task.has_constraints)
        longest = Count.of(1 << ((steps - 1) // _EQUAL_STAGES).bit_length())
        plan = Steps(optimizer, Count.of(steps), longest, self.batch_size, price, task.rows)
        return plan, SampleUse(revisited=0, has_tiny_queries=True)


def _annealed_prodigy(steps: int) -> optax.GradientTransformation:
    # In an array, so that another budget compiles nothing.
    sizes = np.array([min(1, (_PLAIN_STEPS / steps) ** 0.5), steps], np.float32)

    def schedule(step: Any) -> Array:
        peak, length = jnp.asarray(sizes)
        return peak * (1 - step.astype(length.dtype) / length)

    prodigy = optax.chain(
        optax.stateless_with_tree_map(lambda grad, _: grad + _NONZERO),
        optax.contrib.prodigy(eps=_FIRST_RATE**2),
        optax.scale_by_schedule(schedule),
    )

    def init(theta: Any) -> Any:
        """Its rate grows only once theta has moved, so a first step must outlast rounding."""
        largest = optax.tree.norm(theta, "inf")
        move = RESOLUTION * jnp.finfo(largest.dtype).eps * largest
        least = move / jnp.asarray(sizes, largest.dtype)[0]
        return optax.tree.set(prodigy.init(theta), estim_lr=jnp.maximum(least, _FIRST_RATE))

    return optax.GradientTransformation(init, prodigy.update)


class State(NamedTuple):
    status: Array
    steps: Count
    stage: Array
    stage_start: Count
    stage_stop: Count
    point: Point  # This is the estimate, with the means of the stage's values and gradients.
    x: Array  # The last iterate, which is the estimate unless the optimiser has its own.
    has_moved: Array  # The optimiser has changed these coordinates.
    inner: Any  # This is the optimiser's own state.
    guide: _Guide | None


class _Guide(NamedTuple):
    """What keeps the steps of any optimiser on the active constraints."""

    steps: Array
    grad: Array  # A mean over about the last tenth of the steps.
    was_pushed: Array  # The optimiser has been given a gradient for these coordinates.

    def step(self, update: Callable, found: Point, has_moved: Array, box: FeasibleSet) -> tuple:
        """The next point, the optimiser's own change and its state, and the guide."""
        x, is_frozen = found.x, self.was_pushed & ~has_moved
        mean = self.grad + (found.grad - self.grad) / (1 + self.steps / _RECENT)
        face = box.holding(x, is_frozen).pressed(x, mean)
        grad = jnp.where(is_frozen, found.grad, face.reduced(found.grad))
        change, inner = update(grad)
        after = _Guide(self.steps + 1, mean, self.was_pushed | (grad != 0))
        is_frozen = after.was_pushed & ~has_moved & (change == 0)
        along = face._replace(free=face.free & ~is_frozen).reduced(change)
        return box.holding(x, is_frozen).project(x + along), change, inner, after


class _Iterate(NamedTuple):
    x: Array
    inner: Any
    guide: _Guide | None
    has_moved: Array
    last_finite: Array  # This is the last iterate before any loss that was not finite.
    values: Array  # This and the next are sums over the steps.
    grads: Array


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Steps(Plan):
    optimizer: TracedOptimizer
    total: Count
    longest: Count  # No stage has more steps.
    batch_size: int = _static()
    price: int = _static()  # One step costs this much.
    rows: int | None = _static()

    max_stages = 96

    def init(self, x: Array, context: Context) -> State:
        inner = [xp.zeros(leaf.shape, leaf.dtype) for leaf in self.optimizer.state_shapes]
        point, none = Point.unknown(x), xp.zeros(x.size, bool)
        guide = _Guide(point.value, point.grad, none) if context.box.has_constraints else None
        return State(xp.int32(RUNNING), ZERO, xp.int32(0), ZERO, ZERO, point, x, none, inner, guide)

    def ask(self, state: State, context: Context) -> Query:
        """It only pays for the steps that `tell` will take."""
        return Query(state.point.x, ZERO, ZERO, self._next_steps(self._opened(state)) * self.price)

    def tell(self, state: State, answer: Answer, context: Context) -> tuple[State, Count]:
        state = self._opened(state)
        x, steps = state.x, self._next_steps(state)

        def step(before: _Iterate, evaluate: Callable[[Array], Point]) -> _Iterate:
            found = evaluate(before.x)
            update = lambda grad: self.optimizer.update(before.inner, found.x, grad, found.value)  # noqa: E731
            if before.guide is None:
                change, inner = update(found.grad)
                moved, guide = context.box.project(found.x + change), None
            else:
                parts = update, found, before.has_moved, context.box
                moved, change, inner, guide = before.guide.step(*parts)
            values = before.values + found.value
            return _Iterate(
                moved,
                with_types_of(before.inner, inner),
                guide,
                before.has_moved | (change != 0),
                jnp.where(jnp.isfinite(values), found.x, before.last_finite),
                values,
                before.grads + found.grad,
            )

        # The optimiser's first state is made here, since the host would compile each operation.
        inner = xp.select(state.steps <= ZERO, self.optimizer.init(x), state.inner)
        sums = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        start = _Iterate(x, inner, state.guide, state.has_moved, x, *sums)
        end = context.minibatches.fold(step, start, state.steps, steps.split(1)[0])
        done, count = state.steps + steps, steps.approx(x.dtype)
        fresh = Point(x, end.values / count, jnp.abs(end.values) / count, end.grads / count)
        mean = state.point.extended(fresh, count / (done - state.stage_start).approx(x.dtype))
        status = jnp.where(done < self.total, RUNNING, int(Status.BUDGET_SPENT))
        after = state._replace(status=status, steps=done, inner=end.inner, guide=end.guide)
        after = after._replace(x=end.x, has_moved=end.has_moved)
        kept = jnp.where(jnp.isfinite(end.last_finite).all(), end.last_finite, x)
        last_finite = state.point._replace(x=kept)
        failed = after._replace(status=xp.int32(Status.NONFINITE), point=last_finite)
        is_finite = jnp.isfinite(end.values) & jnp.isfinite(end.x).all()
        point = mean._replace(x=self._estimate(end, context.box))
        return xp.select(is_finite, after._replace(point=point), failed), ZERO

    def evidence(self, state: State) -> Evidence:
        # An optimiser that has changed nothing at all is stuck, and has not frozen anything.
        is_frozen = ~state.has_moved & (state.point.grad != 0) & state.has_moved.any()
        return super().evidence(state)._replace(is_frozen=is_frozen)

    def report(self, state: State) -> Report:
        samples = state.steps * self.batch_size
        samples = samples if self.rows is None else samples.minimum(Count.of(self.rows))
        most = Count.of(np.iinfo(np.int32).max)
        iterations = (state.steps - state.stage_start).minimum(most).split(1)[0]
        return Report(state.status, state.point, samples, state.stage, iterations)

    def _estimate(self, end: _Iterate, box: FeasibleSet) -> Array:
        if self.optimizer.estimate is None:
            return end.x
        # The optimiser's own state knows nothing of the constraints that hold the iterate.
        change = self.optimizer.estimate(end.inner, end.x) - end.x
        return box.project(end.x + box.touched(end.x).reduced(change))

    def _opened(self, state: State) -> State:
        """With a new stage, if the last is over."""
        length = Count.of(1).where(state.steps <= ZERO, state.steps.minimum(self.longest))
        stop = (state.steps + length).minimum(self.total)
        new = state._replace(stage=state.stage + 1, stage_start=state.steps, stage_stop=stop)
        return xp.select(state.stage_stop <= state.steps, new, state)

    def _next_steps(self, state: State) -> Count:
        most = max(_LEAST_STEPS_PER_QUERY, _SAMPLES_PER_QUERY >> (self.batch_size - 1).bit_length())
        return (state.stage_stop - state.steps).minimum(Count.of(most))
