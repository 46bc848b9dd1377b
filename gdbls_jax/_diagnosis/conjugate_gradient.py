"""Solve H s = -g by preconditioned conjugate gradients, in time and memory linear in d.

The iteration is that of Hestenes and Stiefel (1952), on Hessian-vector products, and it solves two
systems at once. One gives the Newton step that the run has left. The other has a random right-hand
side, which reaches every direction: it can be solved only if H is positive definite, and otherwise
it leads to a direction in which H is flat or negative. The standard errors take S to be a multiple
of H.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import by_phase, xp
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.hashing import normals
from gdbls_jax._diagnosis.criteria import FAR_IN_TRAVEL, LEAST_PRODUCTS, Criteria, Finding, largest
from gdbls_jax._diagnosis.verdict import Sign, signs_of
from gdbls_jax._objective.query import Answer, Curvature, Moments, Query, Values
from gdbls_jax._objective.tolerances import MARGIN, NEGLIGIBLE, ROUNDINGS
from gdbls_jax._preconditioners.basis import Basis, least_curvature

_OPENING, _ITERATING, _AT_THETA0 = range(3)
_RESIDUAL = 0.01  # A flat direction is missed with about the chance of this relative residual.
_UNSEEN = 0.1  # The solution may lack this share of its gain, which moves no verdict.
_MOST_PER_PARAMETER = 20  # Rounding can make the solution take so many iterations for each.


class State(NamedTuple):
    phase: Array
    scales: Array  # The roots of S's diagonal stand in for a basis, if the method has none.
    reach: Array  # A flat direction is followed as far as the run has come.
    value: Array
    falls_further: Array
    is_one_sided: Array  # True where the samples that depend on a coordinate all pull it one way.
    solution: Array  # This and the next two are in the basis, with one row for each system.
    residual: Array
    direction: Array
    plain_direction: Array  # This is `direction` in theta's own coordinates.
    iterations: Array
    least: Array  # These are the least, the largest and the first of the Rayleigh quotients.
    most: Array
    typical: Array


class ConjugateGradientCheck:
    def __init__(self, criteria: Criteria) -> None:
        self.criteria, self.box, self.eps = criteria, criteria.box, criteria.eps

    def init(self) -> State:
        x = self.criteria.x
        zero, rows = xp.zeros((), x.dtype), xp.zeros((2, x.size), x.dtype)
        known = xp.int32(_OPENING), xp.ones_like(x), zero, zero, xp.False_, xp.zeros(x.size, bool)
        return State(*known, rows, rows, rows, rows, xp.int32(0), zero + xp.inf, zero, zero)

    def basis(self, state: State) -> Basis:
        """The best that is known at the estimate."""
        return self.criteria.evidence.basis or Basis(1 / state.scales, state.scales)

    def ask(self, state: State) -> Query:
        criteria, phase, directions = self.criteria, state.phase, state.plain_direction
        aside = self.box.project(criteria.x + state.reach * directions[0])
        points = xp.where(phase == _OPENING, criteria.beyond().points, aside[None])
        return Query(
            xp.where(phase == _AT_THETA0, criteria.x0, criteria.x),
            ZERO,
            criteria.samples,
            values=Values(points, (phase != _ITERATING).astype(xp.int32)),
            moments=Moments(phase == _OPENING),
            curvature=Curvature(
                criteria.samples.where(phase != _OPENING, ZERO), directions=directions
            ),
        )

    def tell(self, state: State, finding: Finding, answer: Answer) -> tuple[State, Finding]:
        updates = {
            _OPENING: lambda: self._open(state, finding, answer),
            _ITERATING: lambda: self._iterate(state, finding, answer),
            _AT_THETA0: lambda: (state, self._judge_flat_direction(state, finding, answer)),
        }
        after, found = by_phase(state.phase, updates, (state, finding))
        return after._replace(plain_direction=self._plain(after, after.direction)), found

    def _plain(self, state: State, coordinates: Array) -> Array:
        return xp.where(self.criteria.face.free, self.basis(state).step(coordinates), 0)

    def _slopes(self, state: State, grad: Array) -> Array:
        return self.basis(state).slopes(xp.where(self.criteria.face.free, grad, 0))

    def _open(self, state: State, finding: Finding, answer: Answer) -> tuple[State, Finding]:
        criteria, point, squares = self.criteria, answer.point, answer.squares
        n, residual = criteria.estimate.samples.approx(squares.dtype), criteria.evidence.residual
        largest_square = xp.where(squares.any(), squares.max(), 1)
        # A penalty pulls all samples one way too, on a coordinate that the data lack. But that pull
        # is back toward where the run began, and a runaway's is onward.
        is_onward = residual * criteria.travel <= 0
        state = state._replace(
            phase=xp.int32(_ITERATING),
            scales=xp.sqrt(xp.where(squares > 0, squares, largest_square)),
            value=point.value,
            falls_further=answer.values[0] < point.value - point.rounding(self.eps),
            is_one_sided=criteria.face.free & is_onward & (2 * n * residual**2 > squares),
        )
        basis = self.basis(state)
        random = basis.transposed().step(normals(squares.size, squares.dtype))
        sides = self._slopes(state, xp.stack([-residual, random]))
        reach = xp.norm(basis.coordinates(criteria.travel))
        state = state._replace(residual=sides, direction=sides, reach=xp.where(reach > 0, reach, 1))
        return state, finding._replace(is_steep=criteria.is_steep(answer))

    def _iterate(self, before: State, finding: Finding, answer: Answer) -> tuple[State, Finding]:
        products = self._slopes(before, answer.hessian_times_directions)
        lengths, old = xp.sum(before.direction**2, axis=1), xp.sum(before.residual**2, axis=1)
        curvatures = xp.sum(before.direction * products, axis=1)
        is_unsolved = old > xp.finfo(old.dtype).tiny ** 0.5
        quotients = xp.where(is_unsolved, curvatures / lengths, xp.inf)
        alpha = xp.where(is_unsolved, old / curvatures, 0)[:, None]
        residual = before.residual - alpha * products
        beta = xp.where(is_unsolved, xp.sum(residual**2, axis=1) / old, 0)[:, None]
        state = before._replace(
            solution=before.solution + alpha * before.direction,
            residual=residual,
            direction=residual + beta * before.direction,
            iterations=before.iterations + 1,
            least=xp.minimum(before.least, quotients.min()),
            most=xp.maximum(before.most, xp.where(is_unsolved, xp.abs(quotients), 0).max()),
            typical=xp.where(before.iterations == 0, quotients[1], before.typical),
        )
        finding = finding._replace(products=finding.products + 2 * self.criteria.samples.approx())
        judged = self._judge_step(state, finding)

        # A direction that is flat or negative ends the iteration.
        weakest, scales = quotients.argmin(), self.basis(state).scales()
        floor, plain = ROUNDINGS * self.eps * state.most, before.plain_direction[weakest]
        unit = before.direction[weakest] / xp.sqrt(lengths[weakest])
        is_negative = ~(quotients.min() >= -MARGIN * floor)
        gross = xp.sum((scales * plain) ** 2) / lengths[weakest]
        floor = xp.maximum(floor, least_curvature(self.eps) * gross * state.typical)
        is_flat = ~is_negative & (quotients.min() <= floor)
        flat = finding._replace(
            step=self._plain(state, before.solution[0]), blamed=largest(scales * plain)
        )
        # From a saddle, the way on is downhill along the negative curvature.
        downhill = self._plain(state, unit) * xp.sqrt(answer.point.magnitude / -quotients.min())
        downhill = downhill * xp.where(downhill @ self.criteria.evidence.residual > 0, -1, 1)
        saddle = judged._replace(is_over=xp.True_, signs=xp.int32(Sign.CONCAVE), step=downhill)
        state = state._replace(
            phase=xp.where(is_flat, _AT_THETA0, _ITERATING),
            direction=xp.where(is_flat, unit, state.direction),
        )
        return state, xp.select(is_flat, flat, xp.select(is_negative, saddle, judged))

    def _judge_step(self, state: State, finding: Finding) -> Finding:
        """By the solution so far."""
        criteria, evidence, d = self.criteria, self.criteria.evidence, state.scales.size
        step, scales = self._plain(state, state.solution[0]), self.basis(state).scales()
        residuals = xp.sum(state.residual**2, axis=1)
        # Twice the fall in the loss: `unit` over one standard error, `gain` over the step, and at
        # most `unseen` over what the solution still lacks.
        noise = d if evidence.noise is None else evidence.noise
        unit = noise / (d * state.typical * evidence.settled_samples.astype(step.dtype))
        gain, unseen = -(evidence.residual @ step), residuals[0] / state.least
        rounding = criteria.rounding_distance(scales) * xp.sqrt(state.typical)
        allowed = (criteria.exact_in_errors * xp.sqrt(unit) + rounding) ** 2
        # The gain bounds every coordinate's distance; so does what it would gain on its own.
        farthest = xp.max((step * scales) ** 2) * state.typical
        is_near = (gain <= allowed) | ((farthest <= allowed) & (gain <= allowed / _RESIDUAL))
        is_solved = (residuals[1] <= _RESIDUAL**2) & (unseen <= _UNSEEN * xp.maximum(gain, allowed))
        # A claim to be exact must be proved. Otherwise the check may work as hard as the run did.
        work = finding.products * criteria.job.settings.cost.hvp
        is_spent = work > criteria.spending.spent.approx()
        is_spent = is_spent & (state.iterations >= LEAST_PRODUCTS) & ~evidence.is_exact

        # The step's worst coordinate is about twice as many errors long as a typical one.
        errors = xp.abs(step) / (2 * xp.sqrt(gain / unit / d))
        is_far = criteria.is_far(step, errors, evidence.is_strict)
        is_over = is_solved | is_spent | (state.iterations >= _MOST_PER_PARAMETER * d)
        is_far = xp.where(evidence.is_exact, ~is_near | is_over & ~is_solved, is_far)
        is_moving = xp.abs(step) > NEGLIGIBLE * xp.abs(criteria.travel) + criteria.resolution
        runs_away = criteria.had_stopped & (state.is_one_sided & is_moving).any() & ~is_far
        signs = signs_of({Sign.STEPS_PERSIST: runs_away | state.falls_further, Sign.FAR: is_far})
        blamed = xp.where(runs_away, state.is_one_sided & is_moving, largest(scales * step))
        return finding._replace(is_over=is_over, signs=signs, step=step, blamed=blamed)

    def _judge_flat_direction(self, state: State, finding: Finding, answer: Answer) -> Finding:
        """By the curvature along it at theta0, and the loss some way along it."""
        criteria, floor = self.criteria, ROUNDINGS * self.eps * state.most / NEGLIGIBLE
        curvature = state.direction[0] @ self._slopes(state, answer.hessian_times_directions[0])
        rise = answer.values[0] - state.value
        slack = MARGIN * criteria.estimate.point.rounding(self.eps) + floor * state.reach**2
        # If the loss rises without curvature, kinks determine theta, and only gradients can judge.
        grads = criteria.evidence.residual, answer.point.grad
        last, first = (self.box.grad_norm(criteria.x, grad) for grad in grads)
        is_lower = state.falls_further | (rise < -slack)
        was_curved = curvature > floor
        seen = {
            Sign.FLAT: ~(rise > slack) | was_curved | is_lower,
            Sign.WAS_CURVED: was_curved,
            Sign.FALLS_ON: is_lower,
            Sign.FAR: finding.is_steep & (last > FAR_IN_TRAVEL * first),
        }
        return finding._replace(is_over=xp.True_, signs=signs_of(seen))
