"""A stream's metric where a matrix fits: S, mixed with what sample Hessians the budget buys.

S takes in each block before the step is made, so a wild gradient shortens its own step. Its
multiple comes from Hessian products, which cost d times less than Hessians do.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.blocks import cholesky
from gdbls_jax._core.box import Box
from gdbls_jax._core.hashing import signs
from gdbls_jax._methods.moments import SECANT, Moments
from gdbls_jax._methods.newton.geometry import Geometry
from gdbls_jax._objective.query import Answer, Point

_PRIOR_SAMPLES = 16  # what the pilot's secant is worth, against products


class Matrix(NamedTuple):
    """Every matrix here is along `frame`, the pilot's last basis made triangular."""

    frame: Basis
    moments: Moments
    hessian: Array  # the Hessians' part of the metric
    share: Array  # of S in it
    probed: Array  # sums of v'Hv and of v'Sv on the same samples, so that chance cancels
    felt: Array  # the like, from how the gradients have changed between the points visited
    noise: Array  # about the trace of S over the metric
    damping: Array
    metric: Array
    factor: tuple[Array, Array]  # Cholesky's
    directions: Array  # for the next products

    @staticmethod
    def of(geometry: Geometry, scale: Array) -> Matrix:
        """From the pilot's metric, whose inverse must be multiplied by `scale`."""
        frame, noise = geometry.basis.stretched(scale**-0.5), geometry.noise * scale
        # Where eigenvalues tie, rounding has turned the axes at will, and the probes would follow.
        turn, triangle = xp.qr(frame.axes.T)
        turn = xp.where(xp.diag(triangle) < 0, -turn, turn)
        frame = Basis(frame.axes @ turn, frame.dual @ turn)
        eye, ones = xp.eye(noise.size, dtype=noise.dtype), xp.ones_like(noise)
        moments = Moments.empty(noise)._replace(
            scatter=turn.T * noise @ turn, scatter_samples=geometry.samples
        )
        share = xp.where(geometry.is_calibrated, geometry.share, 1)
        probed = _PRIOR_SAMPLES * xp.stack([ones[0], noise.mean()])
        damping, directions = geometry.damping(geometry.samples), frame.step(_signs(ones, 0))
        rest = probed, noise.sum(), damping, eye, (eye, ones), directions
        return Matrix(frame, moments, (1 - share) * eye, share, probed, *rest)

    def solve(self, grad: Array) -> Array:
        root, factors = self.factor
        return self.frame.step(factors * xp.cho_solve(root, factors * self.frame.slopes(grad)))

    def times(self, step: Array) -> Array:
        return self.frame.transposed().step(self.metric @ self.frame.coordinates(step))

    def widths(self) -> Array:
        """For secants along the frame."""
        outer = SECANT * xp.sqrt(xp.diag(self.moments.scatter)) / xp.diag(self.metric)
        return xp.stack([outer, xp.zeros_like(outer)])

    def descend(self, x: Array, grad: Array, box: Box) -> Array:
        target, dual = x - self.solve(grad), self.frame.dual
        if box.lower is None:
            return target
        is_inside = (box.project(target) == target).all()
        return xp.cond(
            is_inside, lambda: target, lambda: box.newton(x, grad, dual @ self.metric @ dual.T)
        )

    def learned(self, answer: Answer, mean: Point) -> Matrix:
        query, fresh, old = answer.query, Moments.of(answer), self.moments
        kept = query.start.approx(query.x.dtype) / query.stop.approx(query.x.dtype)
        size = xp.where(xp.isfinite(fresh.scatter).all(), fresh.scatter_samples, 0)
        fresh = fresh._replace(
            scatter_samples=size,
            hessian_samples=xp.where(xp.isfinite(fresh.hessians).all(), fresh.hessian_samples, 0),
        )
        # Early gradients were taken far from here.
        moments = old._replace(scatter_samples=old.scatter_samples * kept**2).pooled(fresh)
        after = xp.cond(
            fresh.hessian_samples > 0, _mixed, lambda m: m, self._replace(moments=moments)
        )
        if query.products is not None:
            along = self.frame.coordinates(self.directions)
            sums = xp.stack(
                [xp.sum(self.directions * answer.products), xp.sum(along @ fresh.scatter * along)]
            )
            may_be_zero = query.span is not None and query.span > 0  # if it has crossed no kink
            counts = query.products & xp.isfinite(sums).all() & ((sums[0] != 0) | may_be_zero)
            # The metric forecasts a first sum of 2. No block may count for many times that.
            sums = size * xp.abs(sums) / xp.maximum(2, xp.abs(sums[0]) / 2)
            probed = kept**2 * after.probed + xp.where(counts, sums, 0)
            felt = kept**2 * after.felt + size * self._secant(answer.point, mean, moments)
            after = after._replace(probed=probed, felt=felt)
        after = after._factorised(query.stop.words[1], query.products is not None)
        return xp.choose(xp.isfinite(after.directions).all(), after, self)

    def _secant(self, found: Point, mean: Point, moments: Moments) -> Array:
        """Where the loss flattens out, the Hessian alone would allow ever longer steps."""
        gap = found.x - mean.x
        along = self.frame.coordinates(gap)
        sums = xp.stack([(found.grad - mean.grad) @ gap, along @ moments.scatter @ along])
        sums = sums / xp.maximum(along @ self.metric @ along, xp.abs(sums[0]) / 8)
        return xp.where(xp.isfinite(sums).all(), sums, 0)

    def _factorised(self, seed: Array, has_secants: bool) -> Matrix:
        noise, dual = self.moments.noise(), self.frame.dual
        ratio = self.probed[0] / self.probed[1]
        if has_secants:
            ratio = xp.fmax(ratio, 0.7 * self.felt[0] / self.felt[1])
        metric = self.hessian + self.share * ratio * noise
        # Along a direction in which nothing changes, rounding must not be magnified into steps.
        metric = metric + 1e-6 * xp.diag(metric).mean() * xp.eye(len(metric), dtype=metric.dtype)
        root, factors = cholesky(metric, xp.ones(len(metric), bool))
        random = xp.solve_lower(root, _signs(factors, seed).T, trans=1).T * factors
        squares = xp.sum(dual @ noise * dual, axis=1)
        most = xp.maximum(self.moments.scatter_samples / 2, 2 * len(metric)) * squares
        return self._replace(
            damping=xp.where(squares > 0, 1 / most, 0),
            noise=len(metric) * xp.sum(random @ noise * random) / 2,
            metric=metric,
            factor=(root, factors),
            directions=self.frame.step(random),
        )


def _mixed(matrix: Matrix) -> Matrix:
    """With as much of the Hessians as cross-validation supports. Their size counts as a probe."""
    moments = matrix.moments
    metric, share, ratio = moments.metric(xp.full_like(matrix.share, xp.inf))
    sums = moments.hessian_samples * xp.stack([xp.ones_like(ratio), 1 / ratio])
    mixed = matrix._replace(
        hessian=metric - share * ratio * moments.noise(),
        share=share,
        probed=matrix.probed / 2 + xp.where(ratio > 0, sums, 0),
    )
    return xp.choose(xp.isnan(share), matrix, mixed)


def _signs(like: Array, seed: Array | int) -> Array:
    return signs(seed, (2, like.size), like.dtype) / like.size**0.5
