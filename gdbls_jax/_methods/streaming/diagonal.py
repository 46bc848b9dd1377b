"""A stream's metric where no matrix is affordable: a diagonal, from Hessian products.

It misses correlations, so the products also find the longest step that is stable.
"""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.hashing import signs
from gdbls_jax._objective.query import Answer, Point

_RANDOM, _STIFFEST, _DRIFT = range(3)  # the directions that products probe
_RATE = 0.2  # at which a probe corrects what is known


class Diagonal(NamedTuple):
    scales: Array  # roots of the metric
    curvatures: Array  # the means of v'Hv, for v of each kind and of unit length in the metric
    growths: Array  # and of |Hv|^2, with the noise of one block
    probes: Array
    stiffest: Array  # the power method's vector
    is_pinned: Array  # a handful of samples has the curvature of all

    @staticmethod
    def of(scales: Array, is_pinned: Array) -> Diagonal:
        ones, none = xp.ones(3, scales.dtype), xp.zeros((), xp.int32)
        # Not all equal: a loss that feels only differences has no curvature that way.
        stiffest = _unit(xp.linspace(1, 2, scales.size, dtype=scales.dtype))
        return Diagonal(scales, ones, ones, none, stiffest, is_pinned)

    @property
    def size(self) -> Array:
        """Of H against the metric, on average."""
        return self.curvatures[_RANDOM]

    def solve(self, grad: Array) -> Array:
        return grad / self.scales**2

    def times(self, drift: Array) -> Array:
        """The Hessian times the estimate's recent movement, which is often in gentle directions."""
        return self.curvatures[_DRIFT] * self.scales**2 * drift

    def stable_step(self) -> Array:
        """A quarter of the step at which a block's noisy Hessian would make errors grow."""
        return 0.5 * xp.min(self.curvatures[:_DRIFT] / self.growths[:_DRIFT])

    def momentum(self) -> Array:
        """It gives typical directions the step that the stiffest denies them.

        Where the limit on the step is the noise of the Hessians, it would only be unstable.
        """
        return xp.where(self.is_pinned, xp.clip(1 - 4 * self.stable_step() * self.size, 0, 0.98), 0)

    def directions(self, drift: Array) -> Array:
        """A random one, and in turns the other two kinds."""
        random = _unit(signs(self.probes, drift.shape, drift.dtype))
        other = xp.where(self._kind() == _DRIFT, _unit(drift * self.scales), self.stiffest)
        return xp.stack([random, xp.where(xp.isfinite(other).all(), other, random)]) / self.scales

    def learned(self, answer: Answer, mean: Point) -> Diagonal:
        assert answer.query.directions is not None
        products = answer.products / self.scales
        curvatures = xp.abs(xp.sum(answer.query.directions * answer.products, axis=1))
        growths = xp.sum(products**2, axis=1)
        # Each scale moves toward the length of its row of H, as the pilot's did.
        logs = xp.log(xp.where(products[0] == 0, xp.nan, products[0] ** 2))
        ratios = xp.exp(logs - xp.nanmean(logs) - 1.27)  # minus the mean log of a chi-square
        changes = xp.log1p(_RATE * (ratios - 1)) / 4
        factors = xp.exp(xp.nan_to_num(changes - xp.nanmean(changes), posinf=0, neginf=0))
        kinds = xp.stack([xp.int32(_RANDOM), self._kind()])
        # The drift changes its direction, and the first probes have nothing to correct.
        rate = xp.where(self.probes < 2, 1, xp.where(kinds == _DRIFT, 0.5, _RATE))
        rate = rate.astype(growths.dtype)
        known = xp.where(self.probes < 2, curvatures[0], self.curvatures)
        grown = self.growths[kinds]
        after = Diagonal(
            self.scales * factors,
            xp.set_at(known, kinds, known[kinds] + rate * (curvatures - known[kinds])),
            xp.set_at(self.growths, kinds, grown + rate * (growths - grown)),
            self.probes,
            xp.where(self._kind() == _STIFFEST, _unit(products[1]), self.stiffest),
            self.is_pinned,
        )
        is_sound = xp.isfinite(growths).all() & (growths > 0).all()
        return xp.choose(is_sound, after, self)._replace(probes=self.probes + 1)

    def _kind(self) -> Array:
        measures_drift = (self.probes > 4) & (self.probes % 2 == 0)
        return xp.where(measures_drift, _DRIFT, _STIFFEST).astype(xp.int32)


def _unit(vector: Array) -> Array:
    return vector / xp.norm(vector)
