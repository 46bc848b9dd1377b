"""Newton's method on differences of f, with a test of each doubtful step against the loss.

Each stage measures a `stencil` on fresh samples and steps to the minimum of its `model`. If that is
not trusted, or the step leaves the stencil, a few points along the step are tried on further
samples, and the best is kept. Then the `widths` and the number of samples (`stages`) are chosen
anew. Like ASTRO-DF (Shashaani, Hashemi and Pasupathy, 2018), it takes more samples only as its
steps sink into the noise.

STENCIL -> [MIXED, once for each round] -> [TEST] -> STENCIL or the end

The last stage's model gives the verdict and the covariance, so neither costs anything more.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import by_phase, first_true, update_if, xp, zeros_like
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.derivative_free import stencil, widths
from gdbls_jax._methods.derivative_free.model import Model, Quadratic, correlations, pooled
from gdbls_jax._methods.derivative_free.stages import CLOSING, MOVING, SEARCHING, Schedule
from gdbls_jax._methods.derivative_free.state import (
    CAUSES,
    RECENT,
    State,
    is_concave,
    is_trusted,
    is_vouched,
    resized,
    verdict,
)
from gdbls_jax._methods.derivative_free.stencil import LIKELY, POINTS, Stencil
from gdbls_jax._methods.protocol import Conclusion, Context, Method, Plan, Report, SampleUse, Task
from gdbls_jax._objective.query import GROUPS, Differences, Means, Point, Query, query_of_phase
from gdbls_jax._objective.tolerances import CHANCE, CLEAR

_STENCIL, _MIXED, _TEST, _MEASURED, _STEPPED = range(5)  # The last two evaluate nothing.
MOST_PARAMETERS = 100  # The mixed derivatives take 2 d^2 values of each sample.
_MULTIPLES = 0.25, 1.0, 3.0  # A test tries these multiples of the step, and one bolder point.
_MOST_WIDENING = 1e6  # If f has not changed within so many first widths, it is taken to be flat.


@dataclasses.dataclass(frozen=True)
class DerivativeFree(Method):
    """Only values of `f`, at several points on the same samples. For up to 100 parameters.

    `f` may jump, may be a `blackbox`, and may draw from a law that depends on theta if its samples
    are keys. Only the mean F must be smooth. The method chooses the width of each coordinate's
    differences, and its error bars include their bias. Each value costs `Cost.value`. The budget
    pays for the check and the errors too. It rests on measurement, not on the paper's theorem.

    Examples:
        >>> import jax, gdbls_jax as gb
        >>> lost_revenue = lambda price, worth: -price * (worth > price)
        >>> customers = lambda key, n: 20 * jax.random.exponential(key, (n,))
        >>> method = gb.DerivativeFree()
        >>> result = gb.minimize(lost_revenue, 5.0, customers, budget=1e6, method=method)
        >>> print(result.success, abs(result.theta - 20) < 1)
        True True
    """

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        if task.size > MOST_PARAMETERS:
            raise ValueError(
                f"DerivativeFree is limited to {MOST_PARAMETERS} parameters; theta0 has "
                f"{task.size:,}. If f has a gradient, use gb.Streaming()."
            )
        return NewtonOnDifferences(Schedule.of(task)), SampleUse(0, has_tiny_queries=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonOnDifferences(Plan):
    schedule: Schedule

    max_stages = 128  # Each stage spends a share of what has gone, so the budget ends a run first.
    is_scale_free = True
    takes_gradients = False

    def init(self, x: Array, context: Context) -> State:
        box, none, no = context.box, xp.int32(0), xp.zeros(x.size, bool)
        first, zeros = widths.first_widths(x, box), xp.zeros_like(x)
        sums = xp.zeros((GROUPS, (POINTS + 1) * x.size + 2), x.dtype)
        matrices, zero = xp.zeros((1 + GROUPS, x.size, x.size), x.dtype), zeros[0]
        blank = zeros_like(Stencil.of(Means(sums[:, 0], sums, None), x, first, box, context.eps))
        return State(
            phase=xp.int32(_STENCIL),
            status=xp.int32(RUNNING),
            stages=none,
            round=none,
            stage=self.schedule.first(context),
            used=ZERO,
            samples=ZERO,
            x0=x,
            here=Point.unknown(x),
            last_x=x,
            widths=stencil.fitted(x, first, box),
            widest=_MOST_WIDENING * first,
            errors=zeros,
            found=blank,
            ages=xp.full((len(CAUSES), x.size), RECENT, xp.int32),
            edge=xp.full((2, x.size), xp.nan, x.dtype),
            hessians=matrices,
            mixed=matrices,
            model=Model(x, zeros, zeros, zero, zeros, matrices[0], zero, zero, no, ~no, zeros),
            has_gained=xp.False_,
        )

    def ask(self, state: State, context: Context) -> Query:
        x, box, stage, schedule = state.here.x, context.box, state.stage, self.schedule

        def query(start: Count, samples: Count, differences: Differences) -> Query:
            d, used = x.size, differences.used
            price = samples * schedule.price(d)
            for sets in {1, d // 2} - {0, d}:
                price = (samples * schedule.price(sets)).where(used == sets, price)
            return Query(x, start, start + samples, price, differences=differences)

        def test() -> Query:
            samples = schedule.test_samples(stage, context.remaining)
            points = xp.broadcast_to(self._trials(state, context), (x.size, POINTS, x.size))
            weights = xp.broadcast_to(xp.eye(POINTS, dtype=x.dtype), (x.size, POINTS, POINTS))
            start = schedule.start_of(state.used, samples)
            return query(start, samples, Differences(points, weights, xp.int32(1)))

        around = x, state.widths, box
        askers = {
            _STENCIL: lambda: query(stage.start, stage.samples, stencil.along_axes(*around)),
            _MIXED: lambda: query(stage.start, stage.mixed, stencil.across(*around, state.round)),
            _TEST: test,
        }
        return query_of_phase(state.phase, askers)

    def tell(self, state: State, answer: Any, context: Context) -> tuple[State, Count]:
        updates = {
            _STENCIL: lambda: self._after_stencil(state, answer, context),
            _MIXED: lambda: self._after_round(state, answer),
            _TEST: lambda: self._after_test(state, answer, context),
        }
        after = by_phase(state.phase, updates, state)
        after = update_if(after.phase == _MEASURED, lambda s: self._modelled(s, context), after)
        return update_if(after.phase == _STEPPED, lambda s: self._next(s, context), after), ZERO

    def report(self, state: State) -> Report:
        return Report(state.status, state.here, state.samples, state.stages, xp.int32(1))

    def conclusion(self, state: State) -> Conclusion:
        status, blamed = verdict(state, self.schedule)
        covariance = xp.where(status <= Status.CONVERGED, state.model.covariance, xp.nan)
        return Conclusion(covariance, blamed, state.model.scales)

    def _after_stencil(self, state: State, means: Means, context: Context) -> State:
        here, stage, (value, magnitude) = state.here, state.stage, means.mean[-2:]
        found = Stencil.of(means, here.x, state.widths, context.box, context.eps)
        is_flat = found.is_linear & (xp.abs(found.slope.z) < CHANCE)
        causes = xp.stack([~found.is_finite, is_flat, widths.is_rough(found)])
        ends = here.x + 2 * xp.stack([-state.widths, state.widths])
        has_mixed = (stage.mixed > ZERO) & (self.schedule.size > 1)
        state = state._replace(stages=state.stages + 1, used=stage.start + stage.samples)
        measured = state._replace(
            phase=xp.where(has_mixed, _MIXED, _MEASURED),
            round=(stage.samples <= stage.mixed).astype(xp.int32),
            samples=stage.samples,
            here=here._replace(value=value, magnitude=magnitude),
            last_x=here.x,
            found=found,
            ages=xp.where(causes, 0, state.ages + 1),
            edge=xp.where(found.is_finite, state.edge, ends),
            hessians=stencil.with_round(state.hessians, xp.int32(0), means, offset=1),
        )
        failed = state._replace(
            status=xp.int32(Status.NONFINITE), here=here._replace(x=state.last_x)
        )
        return xp.select(xp.isfinite(value), measured, failed)

    def _after_round(self, state: State, means: Means) -> State:
        hessians = stencil.with_round(state.hessians, state.round, means)
        is_over = state.round >= self.schedule.last_round
        mixed = pooled(correlations(hessians, state.found), state.mixed, ~state.has_gained)
        return state._replace(
            phase=xp.where(is_over, _MEASURED, _MIXED),
            round=state.round + 1,
            hessians=hessians,
            mixed=xp.where(is_over, mixed, state.mixed),
        )

    def _modelled(self, state: State, context: Context) -> State:
        """Take the model's step, or have it tested."""
        here, known = state.here, (state.widths, state.found, state.mixed)
        model = Quadratic(here.x, *known, context.box, context.eps).solved()
        errors, step = xp.sqrt(xp.diag(model.covariance)), xp.abs(model.target - here.x)
        state = state._replace(model=model)
        # The last stage has left no budget for a test, and a flag will say if it needed one.
        takes_step = is_vouched(state, model.target) & ~is_concave(state).any()
        takes_step = takes_step | state.stage.is_last & is_trusted(state)
        is_paid = self.schedule.test_samples(state.stage, context.remaining) > ZERO
        stepped = Point(model.target, here.value - model.gain, here.magnitude, model.grad)
        return state._replace(
            phase=xp.where(~takes_step & is_paid, _TEST, _STEPPED),
            here=xp.select(takes_step, stepped, here._replace(grad=model.grad)),
            errors=errors,
            has_gained=(step > CLEAR * xp.sqrt(errors**2 + state.errors**2)).any() & takes_step,
        )

    def _trials(self, state: State, context: Context) -> Array:
        x, model = state.here.x, state.model
        multiples = np.array(_MULTIPLES, x.dtype)[:, None]
        step = model.target - x
        most = xp.maximum(model.reach, xp.abs(step))
        points = xp.where(multiples == 1, model.target, x + xp.clip(multiples * step, -most, most))
        ends = x - 2 * xp.sign(state.found.slope.mean) * state.widths
        points = xp.concatenate([points, xp.where(is_concave(state), ends, model.target)[None]])
        return context.box.project(points, model.scales)

    def _after_test(self, state: State, means: Means, context: Context) -> State:
        """Move to the best trial, if there is a good one.

        Outside the stencil it must be lower by a standard error, or noise would walk the estimate
        along a plateau.
        """
        here, rises = state.here, means.mean[:POINTS]
        errors = xp.sqrt(xp.abs(xp.diag(means.covariance(POINTS * here.x.size))[:POINTS]))
        trials = self._trials(state, context)
        doubts = xp.where(is_vouched(state, trials), -errors, errors)
        scores = xp.nan_to_num(rises + doubts, nan=xp.inf, posinf=xp.inf)
        best = xp.argmin(scores)
        moved = here._replace(x=trials[best], value=here.value + rises[best])
        samples = Count.floor(means.samples)
        return state._replace(
            phase=xp.int32(_STEPPED),
            used=self.schedule.start_of(state.used, samples) + samples,
            here=xp.select(scores[best] < 0, moved, here),
            has_gained=rises[best] + 2 * errors[best] < -here.rounding(context.eps),
        )

    def _next(self, state: State, context: Context) -> State:
        """Choose the next stage's samples and widths, or end."""
        stage, schedule, trusts = state.stage, self.schedule, is_trusted(state)
        # More samples would be wasted on widths that are still far from right.
        changes = xp.log(resized(state, 1, xp.False_, context) / state.widths)
        grows = ~state.has_gained & (POINTS * (xp.abs(changes) > 1).sum() < changes.size)
        is_convex = (state.found.curvature.z > LIKELY) | (xp.diag(state.model.covariance) == 0)
        is_near = trusts | (is_convex & ~state.model.is_outside).all()
        pace = first_true((~grows, MOVING), (is_near, CLOSING), otherwise=SEARCHING)
        error = xp.where(trusts, state.model.relative_error, xp.inf)
        following = schedule.following(stage, state.used, pace, error, context)
        ends = stage.is_last | (following.samples * 2 < stage.samples) | (following.samples <= ZERO)
        ends = ends | schedule.is_all(stage.samples) & trusts & grows & (state.stages > 1)
        status = first_true(
            ((xp.abs(state.here.x) * context.eps > state.widest).any(), Status.RUNAWAY),
            (ends | (state.stages >= self.max_stages), verdict(state, self.schedule)[0]),
            otherwise=RUNNING,
        )
        growth = following.samples.approx() / stage.samples.approx()
        new = resized(state, growth, following.is_last, context)
        going_on = state._replace(phase=xp.int32(_STENCIL), stage=following, widths=new)
        return xp.select(status == RUNNING, going_on, state._replace(status=status))
