"""Preconditioned L-BFGS in a trust region, on growing samples.

Stage j minimises F_n on the first n_j samples, from the result of the stage before. It opens by
evaluating only its new samples, and measures a preconditioner on a subsample. Then it takes dogleg
steps until the gradient is small against its own sampling noise. This is retrospective
approximation (Newton, Bollapragada, Pasupathy and Yip, 2021) with a stopping rule that has no
units.

This file builds the queries and updates the preconditioner. The decisions are in `transitions`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gdbls_jax._core.backend import by_phase, either, update_if, xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context, Evidence, Method, Plan, Report, SampleUse, Task
from gdbls_jax._methods.quasi_newton.dogleg import Region
from gdbls_jax._methods.quasi_newton.sample_sizes import SampleSizes
from gdbls_jax._methods.quasi_newton.state import (
    CURVATURE,
    HELD_OUT,
    MAX_STAGES,
    MEASURED,
    NEW_SAMPLES,
    SQUARES,
    STEPPED,
    TRIAL,
    Solver,
    State,
)
from gdbls_jax._methods.quasi_newton.transitions import Transitions
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query, Values
from gdbls_jax._preconditioners.batch import Preconditioner

_DIFFERENCED_SAMPLES = Count.of(1024)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    """L-BFGS on samples that grow fourfold, with a stopping rule that is free of scale.

    It copes with raw, badly scaled columns and with losses that are not convex, and drops a stage
    whose result is worse than its start on fresh samples. On a data set it ends at the minimiser
    over all rows, if the budget allows. It rests on measurement, not on the paper's theorem.

    Examples:
        >>> import gdbls_jax as gb
        >>> f, theta0, sampler, theta_star = gb.problems.poisson()
        >>> result = gb.minimize(f, theta0, sampler, budget=1e6, method=gb.QuasiNewton())
        >>> print(abs(result.theta - theta_star) < 0.01)
        True
    """

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        sizes = SampleSizes.of(task)
        return Stages(sizes), sizes.use(task)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stages(Plan):
    sizes: SampleSizes

    max_stages = MAX_STAGES
    can_resume = True

    @property
    def has_lean_form(self) -> bool:  # type: ignore[override]
        return self.sizes.seldom_has_matrix

    def init(self, x: Array, context: Context) -> State:
        solver = Solver.begin(x, self.sizes.first, context.sharpness)
        return State(solver, Preconditioner.identity(x, self.sizes.fits_matrix, context.can_kink))

    def ask(self, state: State, context: Context) -> Query:
        (solver, preconditioner), sizes, rules = state, self.sizes, Transitions(self.sizes, context)
        x, phase, subsample = solver.here.x, solver.phase, rules.subsample(solver)
        opens, steps = phase == NEW_SAMPLES, phase == TRIAL
        first_new = sizes.first_new_sample(solver.samples, solver.next_samples, context.remaining)
        start = first_new.where(opens, ZERO)
        stop = solver.next_samples.where(opens, solver.samples.where(steps, subsample))
        # S comes from gradients that a trial or an opening has paid for.
        is_paid = opens | steps
        if sizes.is_tight:
            start = solver.samples.where(phase == HELD_OUT, start)
            stop = (solver.samples * 2).minimum(sizes.enough).where(phase == HELD_OUT, stop)
            is_paid = is_paid | (phase == HELD_OUT)
        # After a hard stage, its start is evaluated on the new samples too.
        compares = opens & solver.progress.was_hard()
        price = ((stop - start) * sizes.price).where(is_paid, ZERO)
        price = price + ((stop - start) * sizes.cost.value).where(compares, ZERO)
        query = Query(
            xp.where(steps, context.box.project(x + solver.region.step(), solver.region.scales), x),
            start,
            stop,
            price,
            Values(solver.stage_start.x[None], compares.astype(xp.int32)),
            Moments((phase == SQUARES) | (phase == HELD_OUT)),
        )
        if context.can_kink:
            # Look for a kink along the last step, widened so that it moves every coordinate.
            step = solver.memory.steps[0] + 0.01 * x * signs(0, x.shape, x.dtype)
            looks = (phase == SQUARES) & (preconditioner.samples > 0) & ~preconditioner.has_kinks
            segment = xp.where(looks, context.box.clip(xp.stack([x - step, x + step])), 0)
            query = query._replace(moments=query.moments._replace(segment=segment))  # type: ignore[union-attr]
        return self._with_curvature(query, state, rules)

    def _with_curvature(self, query: Any, state: State, rules: Transitions) -> Query:
        (solver, preconditioner), sizes, context = state, self.sizes, rules.context
        wants_matrix = rules.wants_matrix(solver)
        is_matrix = (solver.phase == CURVATURE) & wants_matrix
        has_directions = (solver.phase == CURVATURE) & ~wants_matrix
        curvature, moments, d = Curvature(query.stop), query.moments, query.x.size
        if context.handles_kinks:
            # The estimate sits on kinks of the samples that it was fitted to, so use later ones.
            half, differences = Count.floor(solver.samples.approx() / 2), _takes_differences(state)
            stop = solver.samples.minimum(half + _DIFFERENCED_SAMPLES).where(
                differences, query.stop
            )
            query = query._replace(start=half.where(differences, query.start), stop=stop)
            has_directions = has_directions | differences
            outer = xp.where(has_directions, preconditioner.difference_width(), 0) * xp.ones_like(
                query.x
            )
            curvature = curvature._replace(widths=xp.stack([outer, 0 * outer]))
        count, price = ZERO, query.price
        if sizes.may_lack_matrix or context.handles_kinks:
            count = (query.stop - query.start).where(has_directions, ZERO)
            price = price + count * (2 * sizes.cost.hvp)
            directions = preconditioner.random_directions(
                rules.face(state).free, solver.progress.iterations
            )
            curvature = curvature._replace(directions=directions)
        if sizes.uses_matrix(context):
            subsample = rules.subsample(solver)
            if sizes.stage_hessians:
                hessians = sizes.hessians(subsample, solver.samples, context.remaining)
                hessians = hessians.where(
                    is_matrix & solver.refines & ~preconditioner.has_kinks, ZERO
                )
                count, price = count + hessians, price + hessians * (d * sizes.cost.hvp)
                curvature = curvature._replace(is_matrix=is_matrix)
            moments = moments._replace(is_wanted=moments.is_wanted | is_matrix, is_matrix=is_matrix)
            if not sizes.is_unlimited:  # S is then most of the preconditioner
                is_known = wants_matrix & ~sizes.is_few(Count.floor(preconditioner.samples))
                clipping = preconditioner.clipping(subsample.approx(query.x.dtype))
                clipping = xp.where(is_known & ~preconditioner.has_kinks, clipping, 0)
                moments = moments._replace(clipping=clipping)
            basis = preconditioner.basis
            # Under constraints, restricting the axes is slow enough to need a branch.
            is_read = is_matrix if context.box.has_constraints else True
            axes = either(is_read, lambda: basis.restricted(rules.face(state)), lambda: basis.axes)
            query = query._replace(axes=axes)
        query = query._replace(price=price, moments=moments)
        if curvature.is_matrix is None and curvature.directions is None:
            return query
        return query._replace(curvature=curvature._replace(stop=query.start + count))

    def tell(self, state: State, answer: Answer, context: Context) -> tuple[State, Count]:
        solver, rules = state.solver, Transitions(self.sizes, context)
        has_measured = (solver.phase == SQUARES) | (solver.phase == CURVATURE)
        preconditioner = update_if(
            has_measured,
            lambda old: self._measured(State(solver, old), answer, rules),
            state.preconditioner,
        )
        state = State(solver, preconditioner)
        updates = {
            NEW_SAMPLES: lambda: rules.after_new_samples(solver, answer),
            TRIAL: lambda: rules.after_trial(state, answer.point),
            SQUARES: lambda: rules.after_measurement(state),
        }
        if self.sizes.is_tight:
            updates[HELD_OUT] = lambda: rules.after_held_out(state, answer)
        after = by_phase(xp.where(has_measured, SQUARES, solver.phase), updates, solver)
        is_due = (after.phase == STEPPED) | (after.phase == MEASURED)
        after = update_if(is_due, lambda solver: rules.decide(State(solver, preconditioner)), after)
        return State(after, preconditioner), ZERO

    def _measured(self, state: State, answer: Answer, rules: Transitions) -> Preconditioner:
        (solver, old), sizes, context = state, self.sizes, rules.context
        n, wants_matrix = solver.samples.approx(solver.here.x.dtype), rules.wants_matrix(solver)

        def by_squares() -> Preconditioner:
            # A matrix is rebuilt from the diagonal of S; a diagonal is improved from the last one.
            new = old.with_squares(answer, solver.here.grad, n, solver.refines & wants_matrix)
            if context.can_kink:
                # Slight kinks, which rounding can make too, only get in the way of an exact answer.
                is_exact = sizes.is_unlimited | sizes.is_all(solver.samples)
                matters = xp.where(is_exact, answer.has_kink, answer.is_mostly_kinks)
                guess = xp.where(matters, solver.here.magnitude, 0)
                ratio = xp.where(old.has_kinks, old.noise_to_curvature, guess)
                new = new._replace(noise_to_curvature=ratio)
            if not context.handles_kinks:
                return new
            return xp.select(
                _takes_differences(state), old.with_differences(answer, solver.stage), new
            )

        def by_matrices() -> Preconditioner:
            face = rules.face(state)
            population = None if sizes.is_unlimited else n
            damps = old.has_kinks | solver.is_nonconvex & (not sizes.is_unlimited)
            return old.with_matrices(
                answer, face, solver.refines, damps, sizes.stage_hessians, population, context.eps
            )

        updates = {SQUARES: by_squares}
        by_products = lambda: old.with_products(answer, sizes.is_few(solver.samples))  # noqa: E731
        updates[CURVATURE] = lambda: either(wants_matrix, by_matrices, by_products)
        return by_phase(solver.phase, updates, old)

    def report(self, state: State) -> Report:
        solver, needs_more = state.solver, state.preconditioner.has_kinks
        if self.sizes.seldom_has_matrix:
            opens_large = (solver.phase == NEW_SAMPLES) & ~self.sizes.is_few(solver.next_samples)
            needs_more = needs_more | (opens_large & ~solver.few_suffice)
        steps = solver.progress.iterations
        return Report(
            solver.status, solver.here, solver.samples, solver.stage, steps, 0, needs_more
        )

    def evidence(self, state: State) -> Evidence:
        solver, preconditioner = state
        n, is_exact = solver.samples.approx(), solver.status == Status.CONVERGED
        basis, noise = preconditioner.basis, preconditioner.noise.sum()
        has_kinks, grad = preconditioner.has_kinks, solver.here.grad
        return Evidence(grad, n, n, is_exact, has_kinks=has_kinks, basis=basis, noise=noise)

    def resume(self, state: State, step: Array, context: Context) -> tuple[State, Array]:
        solver, progress = state.solver, state.solver.progress
        rounding = Transitions(self.sizes, context).rounding(state)
        has_gained = solver.here.value < solver.refuted_value - rounding
        resumed = solver._replace(
            status=xp.int32(RUNNING),
            phase=xp.int32(TRIAL),
            slow_cost=solver.slow_cost + 0.5,
            tolerance=solver.tolerance / 4,
            refuted_value=solver.here.value,
            region=Region(solver.region.scales, step.dtype.type(np.inf), step, step),
            progress=progress._replace(flat_steps=xp.int32(0)),
        )
        is_stalled = progress.is_stalled(state.preconditioner.has_matrix)
        is_stuck = progress.is_stagnant | (is_stalled & ~has_gained)
        helps = ~is_stuck & (solver.tolerance > context.eps**2) & xp.isfinite(step).all()
        return state._replace(solver=resumed), helps

    def extend(self, state: State, factor: Array) -> tuple[State, Array]:
        solver, sizes = state.solver, self.sizes
        phase = xp.where(solver.samples <= ZERO, NEW_SAMPLES, SQUARES)
        resumed = solver._replace(status=xp.int32(RUNNING), phase=phase)
        units = 4.0 * sizes.price * xp.maximum(factor, 1.5) * solver.samples.approx()
        is_over = sizes.is_all(solver.samples) & (solver.status == Status.CONVERGED)
        return state._replace(solver=resumed), xp.where(is_over, xp.nan, units)


def _takes_differences(state: State) -> Array:
    """Among kinks, a stage begins by measuring the scale of the curvature."""
    solver, preconditioner = state
    is_new = (solver.progress.iterations == 0) & (preconditioner.calibrated_stage < solver.stage)
    return (solver.phase == SQUARES) & preconditioner.has_kinks & is_new
