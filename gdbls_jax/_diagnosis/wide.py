"""The check for many parameters, from Hessian products: time and memory are linear in d.

Conjugate gradients solve two systems at once. One gives the Newton step that the run has left. The
other has a random right-hand side, which reaches every direction: it can be solved only if H is
positive definite, and otherwise leads to a direction in which H is not.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis, least_curvature
from gdbls_jax._core.count import ZERO
from gdbls_jax._core.hashing import normals
from gdbls_jax._core.status import RUNNING, Status
from gdbls_jax._diagnosis.audit import (
    FAR_IN_TRAVEL,
    SOUND,
    Check,
    Walk,
    first_true,
    largest,
)
from gdbls_jax._objective.query import Answer, Query

_OPENING, _SOLVING, _LOOKING_BACK = range(3)
_RESIDUAL = 0.01  # of the random system: the chance of missing a flat direction is about as much
_LEAST_ITERATIONS = 8


class _Notes(NamedTuple):
    phase: Array
    scales: Array  # stand in for the basis of a method that has none
    reach: Array  # of the probe along a flat direction: as far as the run has come
    value: Array
    scores_high: Array
    falls_further: Array
    is_pulled: Array  # per coordinate: the samples that it touches all pull one way
    solution: Array  # this and the next two are in the basis, with one row per system
    residual: Array
    direction: Array
    plain: Array  # the direction again, in the plain coordinates
    iterations: Array
    least: Array  # the curvatures met so far
    most: Array
    typical: Array


class WideCheck(Check):
    def blank_notes(self) -> _Notes:
        x, none, no = self.x, xp.zeros((), xp.int32), xp.asarray(False)
        zero, rows = xp.zeros((), x.dtype), xp.zeros((2, x.size), x.dtype)
        known = none + _OPENING, xp.ones_like(x), zero, zero, no, no, xp.zeros(x.size, bool)
        return _Notes(*known, rows, rows, rows, rows, none, zero + xp.inf, zero, zero)

    def basis(self, walk: Walk) -> Basis:
        return self.report.basis or Basis(1 / walk.notes.scales, walk.notes.scales)

    def ask(self, walk: Walk) -> Query:
        phase, directions = walk.notes.phase, walk.notes.plain
        aside = self.box.project(self.x + walk.notes.reach * directions[0])
        return Query(
            xp.where(phase == _LOOKING_BACK, self.x0, self.x),
            ZERO,
            self.stop(walk),
            probes=xp.where(phase == _OPENING, self.beyond(), aside[None]),
            num_probes=(phase != _SOLVING).astype(xp.int32),
            squares=phase == _OPENING,
            directions=directions,
            products=phase != _OPENING,
        )

    def tell(self, walk: Walk, answer: Answer) -> Walk:
        steps = self._open, self._iterate, self._look_back
        walk = xp.switch(walk.notes.phase, [functools.partial(s, walk, answer) for s in steps])
        return walk._replace(
            notes=walk.notes._replace(plain=self._plain(walk, walk.notes.direction))
        )

    def _plain(self, walk: Walk, coordinates: Array) -> Array:
        return xp.where(self.free, self.basis(walk).step(coordinates), 0)

    def _slopes(self, walk: Walk, grad: Array) -> Array:
        return self.basis(walk).slopes(xp.where(self.free, grad, 0))

    def _open(self, walk: Walk, answer: Answer) -> Walk:
        point, squares, n = answer.point, answer.squares, self.report.samples.approx(self.x.dtype)
        notes = walk.notes._replace(
            phase=xp.int32(_SOLVING),
            scales=xp.sqrt(
                xp.where(squares > 0, squares, xp.where(squares.any(), squares.max(), 1))
            ),
            value=point.value,
            scores_high=self.scores_high(answer),
            falls_further=answer.probes[0] < point.value - point.rounding(self.eps),
            is_pulled=self.free & (2 * n * self.report.residual**2 > squares),
        )
        walk = walk._replace(is_pressed=notes.scores_high, notes=notes)
        basis = self.basis(walk)
        random = basis.transposed().step(normals(self.x.size, self.x.dtype))
        sides = self._slopes(walk, xp.stack([-self.report.residual, random]))
        reach = xp.norm(basis.coordinates(self.travel))
        notes = notes._replace(residual=sides, direction=sides, reach=xp.where(reach > 0, reach, 1))
        return walk._replace(notes=notes)

    def _iterate(self, walk: Walk, answer: Answer) -> Walk:
        notes, report, d = walk.notes, self.report, self.x.size
        products, lengths = self._slopes(walk, answer.products), xp.sum(notes.direction**2, axis=1)
        curvatures, before = (
            xp.sum(notes.direction * products, axis=1),
            xp.sum(notes.residual**2, axis=1),
        )
        is_live = before > xp.finfo(before.dtype).tiny ** 0.5
        quotients = xp.where(is_live, curvatures / lengths, xp.inf)
        most = xp.maximum(notes.most, xp.where(is_live, xp.abs(quotients), 0).max())
        share = xp.where(is_live, before / curvatures, 0)[:, None]
        residual = notes.residual - share * products
        after = xp.sum(residual**2, axis=1)
        notes = notes._replace(
            solution=notes.solution + share * notes.direction,
            residual=residual,
            direction=residual + xp.where(is_live, after / before, 0)[:, None] * notes.direction,
            iterations=notes.iterations + 1,
            least=xp.minimum(notes.least, quotients.min()),
            most=most,
            typical=xp.where(notes.iterations == 0, quotients[1], notes.typical),
        )
        spent = walk.products + 2 * self.stop(walk).approx()
        step, basis = self._plain(walk, notes.solution[0]), self.basis(walk)

        # The rise in the loss, doubled, at one standard error from the minimum.
        unit = (d if report.noise is None else report.noise) / (
            d * notes.typical * report.settled.astype(step.dtype)
        )
        gain, doubt = -(report.residual @ step), after[0] / notes.least
        blur = self.blur(basis.scales()) * xp.sqrt(notes.typical)
        allowed = (self.exact_in_errors * xp.sqrt(unit) + blur) ** 2
        # The gain bounds every coordinate's distance; so does what it would gain on its own.
        farthest = xp.max((step * basis.scales()) ** 2) * notes.typical
        is_near = (gain <= allowed) | ((farthest <= allowed) & (gain <= 100 * allowed))
        is_solved = (after[1] <= _RESIDUAL**2) & (doubt <= 0.1 * xp.maximum(gain, allowed))
        # A claim to be exact must be proved. Otherwise the check may work as hard as the run did.
        is_spent = (
            (spent > self.allowance) & (notes.iterations >= _LEAST_ITERATIONS) & ~report.is_exact
        )
        ends = is_solved | is_spent | (notes.iterations >= 20 * d)

        # The step's worst coordinate is about twice as many errors long as a typical one.
        errors = xp.abs(step) / (2 * xp.sqrt(gain / unit / d))
        is_far = xp.where(
            report.is_exact, ~(is_near & is_solved), self.is_far(step, errors, report.strict)
        )
        keeps_going = notes.is_pulled & (xp.abs(step) > 1e-3 * xp.abs(self.travel) + self.noise)
        has_left = (report.is_exact | report.strict) & keeps_going.any() & ~is_far
        verdict = first_true(
            (~ends, RUNNING),
            (has_left | notes.falls_further, Status.RUNAWAY),
            (is_far, Status.NOT_CONVERGED),
            otherwise=SOUND,
        )

        weakest, floor = quotients.argmin(), 8 * self.eps * most
        flat = walk.notes.direction[weakest] / xp.sqrt(lengths[weakest])
        is_negative = ~(quotients.min() >= -30 * floor)
        gross = xp.sum((basis.scales() * walk.notes.plain[weakest]) ** 2) / lengths[weakest]
        floor = xp.maximum(floor, least_curvature(self.eps) * gross * notes.typical)
        is_flat = ~is_negative & (quotients.min() <= floor)
        # From a saddle, the way on is downhill along the negative curvature.
        escape = self._plain(walk, flat) * xp.sqrt(answer.point.magnitude / -quotients.min())
        escape = escape * xp.where(escape @ report.residual > 0, -1, 1)
        return walk._replace(
            verdict=first_true(
                (is_negative, Status.NOT_CONVERGED), (is_flat, RUNNING), otherwise=verdict
            ),
            products=spent,
            blamed=xp.where(
                has_left & ~is_flat,
                keeps_going,
                largest(basis.scales() * xp.where(is_flat, walk.notes.plain[weakest], step), 0.2),
            ),
            step=xp.where(
                is_negative,
                escape,
                xp.where(is_flat, self._plain(walk, walk.notes.solution[0]), step),
            ),
            notes=notes._replace(
                phase=xp.where(is_flat, _LOOKING_BACK, _SOLVING).astype(xp.int32),
                direction=xp.where(is_flat, flat, notes.direction),
            ),
        )

    def _look_back(self, walk: Walk, answer: Answer) -> Walk:
        """Along the flat direction: the curvature at theta0, and the loss some way off."""
        notes, floor = walk.notes, 8 * self.eps * walk.notes.most
        was_curved = notes.direction[0] @ self._slopes(walk, answer.products[0]) > 1e3 * floor
        rise = answer.probes[0] - notes.value
        slack = 10 * self.report.point.rounding(self.eps) + 1e3 * floor * notes.reach**2
        has_left = was_curved | notes.falls_further | (rise < -slack)
        # If the loss rises without curvature, kinks pin theta down, and only gradients can judge.
        grads = self.report.residual, answer.point.grad
        left, first = (self.box.grad_norm(self.x, grad) for grad in grads)
        verdict = first_true(
            (has_left, Status.RUNAWAY),
            (~(rise > slack), Status.NOT_IDENTIFIED),
            (notes.scores_high & (left > FAR_IN_TRAVEL * first), Status.NOT_CONVERGED),
            otherwise=SOUND,
        )
        return walk._replace(verdict=verdict)
