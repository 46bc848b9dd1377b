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
from gdbls_jax._core.feasible.bounds import Face
from gdbls_jax._core.hashing import signs
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._methods.protocol import Context, Evidence, Method, Plan, Report, SampleUse, Task
from gdbls_jax._methods.quasi_newton.dogleg import Region
from gdbls_jax._methods.quasi_newton.sample_sizes import LEAST_GROWTH, SampleSizes
from gdbls_jax._methods.quasi_newton.state import (
    CURVATURE,
    HELD_OUT,
    HESSIANS,
    MAX_STAGES,
    MEASURED,
    NEW_SAMPLES,
    SECANTS,
    SQUARES,
    STEPPED,
    TRIAL,
    Solver,
    State,
)
from gdbls_jax._methods.quasi_newton.stopping import PROGRESS
from gdbls_jax._methods.quasi_newton.transitions import Transitions
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query
from gdbls_jax._objective.tolerances import GROWTH, KINK_SEARCH, NEAR, SEARCHED_SHARE
from gdbls_jax._preconditioners.batch import Preconditioner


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
    can_resume = is_scale_free = True

    def init(self, x: Array, context: Context) -> State:
        solver = Solver.begin(x, self.sizes.first, context.sharpness)
        return State(solver, Preconditioner.identity(x, self.sizes.fits_matrix))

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
            start, stop = xp.select(
                phase == HELD_OUT, sizes.held_out(solver.samples), (start, stop)
            )
            is_paid = is_paid | (phase == HELD_OUT)
        values = rules.other_points(solver, preconditioner.passes == 0)
        price = ((stop - start) * sizes.price).where(is_paid, ZERO)
        each = (stop - start) * sizes.cost.value
        price = price + each.where(values.used > 0, ZERO) + each.where(values.used > 1, ZERO)
        query: Any = Query(
            xp.where(steps, context.box.project(x + solver.region.step(), solver.region.scales), x),
            start,
            stop,
            price,
            values,
            Moments((phase == SQUARES) | (phase == HELD_OUT)),
        )
        if context.can_kink:
            # Look for a kink along the last step, widened so that it moves every coordinate.
            step = solver.memory.steps[0] + NEAR * x * signs(0, x.shape, x.dtype)
            looks = (phase == SQUARES) & (preconditioner.samples > 0) & ~preconditioner.has_kinks
            looks = looks & (preconditioner.passes == 0)  # A repeat would find the same.
            # The search is not charged, so it must be cheap beside the budget.
            looks = looks & (KINK_SEARCH * subsample.approx() <= SEARCHED_SHARE * context.allowance)
            segment = xp.where(looks, context.box.clip(xp.stack([x - step, x + step])), 0)
            query = query._replace(moments=query.moments._replace(segment=segment))
        # Under constraints, finding the face is slow enough to need a branch.
        is_read = phase >= SQUARES if context.box.has_constraints else True
        face = either(is_read, lambda: rules.face(state), lambda: context.box.equalities(x))
        if sizes.fits_matrix:
            wants_matrix, moments = rules.wants_matrix(solver), query.moments
            is_matrix, clipping = (phase == CURVATURE) & wants_matrix, None
            if not sizes.is_unlimited:  # S is then most of the preconditioner.
                clips = wants_matrix & (is_matrix | (preconditioner.passes > 0))
                clipping = preconditioner.clipping(subsample.approx(x.dtype))
                clipping = xp.where(clips & ~preconditioner.has_kinks, clipping, 0)
            moments = Moments(moments.is_wanted | is_matrix, is_matrix, clipping, moments.segment)
            query = query._replace(moments=moments, axes=preconditioner.basis.restricted(face))
        return self._with_curvature(query, state, rules, face)

    def _with_curvature(self, query: Any, state: State, rules: Transitions, face: Face) -> Query:
        """With the Hessian-vector products or the differences that are due, and their price."""
        (solver, preconditioner), sizes, context = state, self.sizes, rules.context
        phase, x, seed = solver.phase, query.x, solver.progress.iterations
        has_directions = (phase == CURVATURE) & ~rules.wants_matrix(solver)
        products, hessians = query.stop.where(has_directions, ZERO), ZERO
        is_matrix = directions = widths = None
        if sizes.may_lack_matrix:
            directions = preconditioner.random_directions(face.free, seed)
        if sizes.fits_matrix and sizes.stage_hessians:
            is_exact = query.wants_moment_matrix & solver.refines & ~preconditioner.has_kinks
            is_matrix = is_exact if sizes.is_unlimited else phase == HESSIANS
            hessians = sizes.hessians(rules.subsample(solver), solver.samples, context.remaining)
            hessians = hessians.where(is_matrix, ZERO)
        if rules.has_secants:
            is_secant, seed = phase == SECANTS, seed + solver.stage
            own = preconditioner.secant_directions(face, seed)
            directions = own if directions is None else xp.where(is_secant, own, directions)
            widths = xp.where(is_secant, xp.ones_like(x), 0)
            if is_matrix is not None:
                widths = xp.where(phase == HESSIANS, preconditioner.hessian_widths(), widths)
            widths, wanted = xp.stack([widths, 0 * x]), preconditioner.spread.secant_samples
            secants = sizes.secants(wanted, solver.samples, context.remaining)
            products = secants.where(is_secant, products)
            # The estimate sits on kinks of the samples that it was fitted to, so use later ones.
            later = sizes.after(solver.samples, products + hessians)
            start, stop = xp.select(phase >= SECANTS, later, (query.start, query.stop))
            query = query._replace(start=start, stop=stop)
            if context.box.has_constraints:
                centre = face.balanced(solver.here.grad, preconditioner.basis.scales())
                query = query._replace(moments=query.moments._replace(centre=centre))
        if is_matrix is None and directions is None:
            return query
        curvature = Curvature(query.start + products + hessians, is_matrix, directions, widths)
        price = query.price + (products * 2 + hessians * x.size) * sizes.cost.hvp
        return query._replace(price=price, curvature=curvature)

    def tell(self, state: State, answer: Answer, context: Context) -> tuple[State, Count]:
        solver, rules = state.solver, Transitions(self.sizes, context)
        has_measured = (solver.phase >= SQUARES) & (solver.phase != HELD_OUT)
        preconditioner = update_if(
            has_measured,
            lambda old: self._measured(State(solver, old), answer, rules),
            state.preconditioner,
            is_short=not xp.lanes,  # It begins with a branch of its own, but lanes would take all.
        )
        state = State(solver, preconditioner)
        updates = {
            NEW_SAMPLES: lambda: rules.after_new_samples(solver, answer),
            TRIAL: lambda: rules.after_trial(state, answer.point),
            SQUARES: lambda: rules.after_measurement(state, answer),
        }
        if self.sizes.is_tight:
            updates[HELD_OUT] = lambda: rules.after_held_out(state, answer)
        phase = xp.where(has_measured, SQUARES, solver.phase)
        after = by_phase(phase, updates, solver, is_short=True)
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
                new = new._replace(has_kinks=old.has_kinks | matters)
            return new

        def by_matrices() -> Preconditioner:
            damps = solver.is_nonconvex & (not sizes.is_unlimited)
            has_differences = sizes.stage_hessians and not sizes.is_unlimited
            matrices = either(
                rules.has_secants and solver.phase == HESSIANS,
                lambda: old.modelled_matrices(answer, has_differences),
                lambda: old.sample_matrices(answer, rules.face(state), damps, sizes.is_unlimited),
            )
            new = old.whitened(matrices, solver.refines, context.eps)
            return xp.select(solver.refines, new.untied(), new) if rules.has_secants else new

        updates = {SQUARES: by_squares}
        by_products = lambda: old.with_products(answer, sizes.is_few(solver.samples))  # noqa: E731
        updates[CURVATURE] = lambda: either(wants_matrix, by_matrices, by_products)
        if rules.has_secants:
            updates[SECANTS] = lambda: old.with_secants(answer, context.box)
        return by_phase(xp.where(solver.phase == HESSIANS, CURVATURE, solver.phase), updates, old)

    def report(self, state: State) -> Report:
        solver, steps = state.solver, state.solver.progress.iterations
        return Report(solver.status, solver.here, solver.samples, solver.stage, steps)

    def evidence(self, state: State) -> Evidence:
        solver, preconditioner = state
        n, is_exact = solver.samples.approx(), solver.status == Status.CONVERGED
        basis, noise = preconditioner.basis, preconditioner.noise.sum()
        has_kinks, grad = preconditioner.has_kinks, solver.here.grad
        evidence = Evidence(grad, n, n, is_exact, has_kinks=has_kinks, basis=basis, noise=noise)
        if self.sizes.is_unlimited or not self.sizes.fits_matrix:
            return evidence
        is_known = preconditioner.has_matrix & ~preconditioner.is_singular & ~is_exact
        widths = preconditioner.spread.widths(preconditioner.noise, n)
        widths = xp.where(is_known & preconditioner.is_calibrated, widths, 0)
        return evidence._replace(widths=widths, carriers=preconditioner.spread.carriers.min())

    def resume(self, state: State, step: Array, context: Context) -> tuple[State, Array]:
        solver, progress = state.solver, state.solver.progress
        rounding = Transitions(self.sizes, context).rounding(state)
        has_gained = solver.here.value < solver.refuted_value - rounding
        resumed = solver._replace(
            status=xp.int32(RUNNING),
            phase=xp.int32(TRIAL),
            slow_cost=solver.slow_cost + 0.5,
            tolerance=solver.tolerance / PROGRESS,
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
        units = GROWTH * sizes.price * xp.maximum(factor, LEAST_GROWTH) * solver.samples.approx()
        is_over = sizes.is_all(solver.samples) & (solver.status == Status.CONVERGED)
        return state._replace(solver=resumed), xp.where(is_over, xp.nan, units)
