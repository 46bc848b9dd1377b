"""A quadratic model of F from the differences: its step, and the covariance of where that ends.

    V = H^-1 (C + b b') H^-1,

where C is the covariance of the slopes, and b is their bias together with what the model's own
error adds over the step. Only the diagonal of b b' is kept, since the signs are unknown.

The mixed derivatives cost d times as much as the slopes, so they have fewer samples, or come from
an earlier stage. They are therefore kept as correlations, and scaled by the latest curvatures.
The model is trusted if every eigenvalue of H, along the active constraints, stands clear of its
own noise. Otherwise the noise stands in for it, and the step must be tested against the loss.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet, usable
from gdbls_jax._methods.derivative_free import widths as width_rules
from gdbls_jax._methods.derivative_free.stencil import Measured, Stencil
from gdbls_jax._objective.tolerances import CHANCE, MARGIN, ROUNDINGS

_MOST_REACH = 16  # The differences say nothing of F past so many widths.


def correlations(matrices: Array, found: Stencil) -> Array:
    """The correlations H_ij / sqrt(H_ii H_jj), with zeros on the diagonal.

    Both `matrices` and the result hold a matrix, and then its deviations by group of samples.
    Where the samples share their noise with the curvatures, as in a regression, dividing by those
    cancels it. A curvature that is itself mostly noise is replaced by the stencil's.
    """
    matrices = xp.where(xp.abs(matrices) <= ROUNDINGS * found.rounding.max(), 0, matrices)
    diagonals = matrices.diagonal(axis1=1, axis2=2)
    is_clear = diagonals[0] > CHANCE * xp.norm(diagonals[1:], axis=0) + ROUNDINGS * found.rounding
    sizes = xp.where(is_clear, diagonals[0], _safe(found))
    scaled = matrices / xp.sqrt(sizes[:, None] * sizes)
    shares = xp.where(is_clear, diagonals[1:] / sizes, 0)
    scaled = xp.concatenate([scaled[:1], scaled[1:] - _through_diagonal(scaled[0], shares)])
    return xp.where(xp.eye(len(sizes), dtype=bool) | ~xp.isfinite(scaled), 0, scaled)


def pooled(new: Array, old: Array, is_near: Array) -> Array:
    """Pool two measurements of the correlations by their precision, if they are of one place."""
    noise, old_noise = xp.sum(new[1:] ** 2), xp.sum(old[1:] ** 2)
    # The old one had other widths, so any disagreement beyond chance counts as its noise.
    old_noise = xp.maximum(old_noise, xp.sum((new[0] - old[0]) ** 2) - noise)
    share = xp.where(is_near & old.any() & (noise > 0), noise / (noise + old_noise), 0)
    return new + share * (old - new)


def _shrunk(mixed: Array) -> Array:
    """Shrink the correlations toward zero, as far as noise explains them (James and Stein, 1961).

    Their deviations shrink too, but keep a floor, since a real correlation may hide in the noise.
    """
    d, noise = len(mixed[0]), xp.sum(mixed[1:] ** 2)
    kept = xp.fmax(1 - noise / xp.sum(mixed[0] ** 2), 0)
    hidden = min(1, 2 / max(d - 1, 1))
    return xp.concatenate([kept * mixed[:1], xp.sqrt(xp.maximum(kept, hidden)) * mixed[1:]])


def _through_diagonal(matrix: Array, shares: Array) -> Array:
    """The changes in a matrix whose correlations stay as its diagonal changes by these shares."""
    return matrix * (shares[:, :, None] + shares[:, None]) / 2


def _safe(found: Stencil) -> Array:
    """The curvatures, made positive, and no smaller than their noise or a sliver of their slope."""
    curvature, slope = found.curvature, found.slope
    least = xp.maximum(2 * curvature.error, xp.abs(slope.mean) / MARGIN)
    return usable(xp.maximum(xp.abs(curvature.mean), least), curvature.mean)


class Spectrum(NamedTuple):
    """The eigenvalues of H along a face, in units that give H a diagonal of about 1."""

    values: Array
    axes: Array
    errors: Array
    is_clear: Array
    projector: Array

    @staticmethod
    def of(matrices: Array, face: Face, scales: Array, eps: float) -> Spectrum:
        projector = face.reduced(xp.diag(scales), scales) / scales
        reduced = projector @ matrices @ projector
        values, axes = xp.eigh(reduced[0] + xp.eye(scales.size, dtype=scales.dtype) - projector)
        # An eigenvalue's noise includes what couples it with the others, less so with larger ones.
        sizes, squares = xp.abs(values), xp.sum((axes.T @ reduced[1:] @ axes) ** 2, axis=0)
        errors = xp.sqrt(xp.sum(squares * xp.fmin(sizes[:, None] / sizes, 1), axis=1))
        errors = errors + ROUNDINGS * eps * scales.size
        is_clear = (values > CHANCE * xp.sqrt(xp.diag(squares))) & (values > errors)
        return Spectrum(values, axes, errors, is_clear, projector)

    @property
    def relative_error(self) -> Array:
        return xp.where(self.values > 0, self.errors / self.values, xp.inf).max()

    def power(self, exponent: int) -> Array:
        """H to this power, with no eigenvalue below its noise."""
        # Where F curves down, no minimum is near, and the step may be long.
        values = xp.maximum(xp.maximum(self.values, -self.values / CHANCE), 2 * self.errors)
        return self.axes * values**exponent @ self.axes.T


class Model(NamedTuple):
    target: Array  # The step ends here.
    reach: Array  # The evidence allows each coordinate to move so far.
    grad: Array  # This is the model's gradient at the target.
    gain: Array  # By the model, the step lowers F by so much.
    scales: Array  # These are the roots of H's diagonal.
    covariance: Array
    relative_error: Array  # This is the largest noise of an eigenvalue, over that eigenvalue.
    least_eigenvalue: Array
    is_outside: Array  # Along these coordinates the stencil does not hold the minimum.
    is_weak: Array  # These coordinates move along a direction whose curvature is not clear.
    reduced_slopes: Array  # These are the slopes, less what the constraints balance.


class Quadratic:
    """The model around x, in units that give H a diagonal of about 1.

    `mixed` are the `correlations`.
    """

    def __init__(
        self, x: Array, widths: Array, found: Stencil, mixed: Array, box: FeasibleSet, eps: float
    ) -> None:
        self.x, self.widths, self.box, self.eps = x, usable(widths, x), box, eps
        grad, scales = found.slope.mean / self.widths, xp.sqrt(_safe(found)) / self.widths
        self.face = box.pressed(x, grad, scales)
        self.reduced = self.face.reduced(grad, scales) * self.widths
        self.found = found = found._replace(curvature=_along_step(found, self.reduced))
        self.sizes, self.is_curved = _safe(found), found.curvature.z > CHANCE
        self.scales = xp.sqrt(self.sizes) / self.widths
        # Without curvature to stop it, noise in a slope would walk its coordinate onto a plateau.
        slopes = xp.where(self.is_curved, found.slope.mean, found.slope.beyond_noise)
        self.grad = slopes / self.widths

        own = found.curvature.mean / self.sizes
        roots = xp.where(
            self.is_curved, xp.sqrt(xp.abs(own)), xp.asarray(self.face.is_tied, own.dtype)
        )
        mixed = roots[:, None] * _shrunk(mixed) * roots
        self.hessian = mixed[0] + xp.diag(own)
        # The fourth difference shows the bias of a curvature, which matters beside correlations.
        bias = found.fourth.beyond_noise * xp.abs(mixed[0]).max(axis=1) / self.sizes
        unit = mixed[0] + xp.eye(x.size, dtype=x.dtype)
        noise = mixed[1:] + _through_diagonal(unit, found.curvature_deviations / self.sizes)
        self.noise = xp.concatenate([noise, xp.diag(bias)[None]])

    def solved(self) -> Model:
        target, reach = self._step()
        step, scales, face = target - self.x, self.scales, self.box.touched(target)
        spectrum = self._spectrum(face)
        is_weak = ~(spectrum.axes**2 @ ~spectrum.is_clear < 1 / (2 * step.size))
        # Noise alone may press a coordinate on its bound, where a plateau reaches that far.
        is_idle = ~self.is_curved & (xp.abs(self.found.slope.z) < CHANCE) & ~face.is_tied
        if self.box.lower is not None:
            is_weak = is_weak | is_idle & ~face.free & (self.box.lower < self.box.upper)
        change = scales * (self.hessian @ (scales * step))
        covariance, left = self._covariance(spectrum, target, self.grad + change)
        falls_on = self.found.falls_on & face.free & ~face.is_tied
        return Model(
            target=target,
            reach=reach,
            grad=self.grad + change,
            gain=-(self.grad + change / 2) @ step,
            scales=scales,
            covariance=covariance,
            is_outside=(xp.abs(step + left) > 2 * self.widths) | falls_on,
            least_eigenvalue=xp.abs(spectrum.values).min(),
            relative_error=spectrum.relative_error,
            is_weak=is_weak,
            reduced_slopes=self.reduced,
        )

    def _spectrum(self, face: Face) -> Spectrum:
        matrices = xp.concatenate([self.hessian[None], self.noise])
        return Spectrum.of(matrices, face, self.scales, self.eps)

    def _step(self) -> tuple[Array, Array]:
        """The end of a damped Newton step, and how far each coordinate was allowed to move.

        A step onto a plateau could not be undone. So a coordinate leaves its stencil only as far as
        its slope, or the whole Hessian, is clear of noise.
        """
        x, scales, spectrum = self.x, self.scales, self._spectrum(self.face)
        by_slope = (self.reduced / self.found.slope.error / CHANCE) ** 2
        evidence = xp.fmax(by_slope, 1 / (CHANCE * spectrum.relative_error))
        reach = xp.clip(evidence, 1, _MOST_REACH)
        damping = xp.maximum(xp.abs(self.reduced) / xp.sqrt(reach) / self.sizes - 1, 0)
        matrix = (spectrum.power(1) + xp.diag(damping)) * scales * scales[:, None]
        step = self.box.newton_point(x, self.grad, matrix) - x
        step = xp.nan_to_num(step / xp.max(xp.abs(step) / (2 * reach * self.widths), initial=1))
        # Rounding must not leave the target just short of a bound.
        further = self.box.clip(x + step * (1 + ROUNDINGS * self.eps))
        target = self.box.project(xp.where(self.box.inside(further), x + step, further), scales)
        return target, reach * self.widths

    def _covariance(self, spectrum: Spectrum, target: Array, grad: Array) -> tuple[Array, Array]:
        """The covariance V, and the rest of Newton's step, which V includes as an error."""
        step, roots, projector = target - self.x, xp.sqrt(self.sizes), spectrum.projector
        inverse = projector @ spectrum.power(-1) @ projector / self.scales[:, None]
        own = xp.sum((self.noise @ (self.scales * step)) ** 2, axis=0)
        own = own + (_bias(self.found, step / self.widths) / roots) ** 2
        noise, left = self.found.noise / roots / roots[:, None], -inverse @ (grad / self.scales)
        covariance = inverse @ (noise + xp.diag(own)) @ inverse.T + xp.outer(left, left)
        rounding = xp.where(xp.diag(covariance) > 0, (self.eps * target) ** 2, 0)
        return covariance + xp.diag(rounding), left


def _along_step(found: Stencil, slopes: Array) -> Measured:
    """The mean curvature on the way to each coordinate's minimum, by the cubic along its axis.

    With the slope g, the curvature c and the third difference t, the minimum is at s = -g / a,
    where g + c s + t s^2 = 0. So a is the larger root of a^2 - c a + t g.
    """
    (mean, error), third = found.curvature, found.third.beyond_noise
    along = (mean + xp.sqrt(xp.maximum(mean**2 - 4 * third * slopes, 0))) / 2
    return Measured(mean + xp.clip(along - mean, -xp.abs(third), xp.abs(third)), error)


def _bias(found: Stencil, step: Array) -> Array:
    """The bias of the model's slopes after a step of so many widths."""
    third, fourth = xp.abs(found.third.mean), xp.abs(found.fourth.beyond_noise)
    by_step = third * step**2 / 2 + fourth * xp.abs(step)
    return xp.sqrt(width_rules.bias(found, third) ** 2 + by_step**2)
