"""The curvature of the mean loss, from how its gradient changes over finite steps.

A sample's Hessian is zero on both sides of a kink, and enormous within a narrow bend, so the mean
of a few says little of H. The change y of the mean gradient over a step s, which is near H s, does
not depend on how sharp the bends are if the step is long enough to cross many of them.

Such secants are too few to give a whole matrix. They fit two models of it:

    H = c S           as in a regression, where every sample informs every coordinate;
    H = diag(h)       as for separate decisions, such as the stocks of several products.

Each secant corrects c and h as a Kalman filter would, by its share of the information about them.
A convex loss that is a sum over the coordinates has y_j s_j >= 0 in every coordinate and sample.
The second model is used for as long as that holds.

Steps are measured against the mean absolute gradient E|g|. A loss that is not quadratic changes its
curvature over about the distance that changes its gradient by so much. The ratio (E|g|)^2 / E g^2
is about the share of the samples that carry the gradient, and it is small if events are rare.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.feasible.bounds import Face, FeasibleSet
from gdbls_jax._objective.query import Answer
from gdbls_jax._objective.tolerances import CHANCE
from gdbls_jax._preconditioners.basis import Basis

# A difference reaches as far each way as changes the gradient by this share of E|g|. A narrower one
# crosses few bends, and a wider one measures the curvature of other places.
WIDTH = 0.3
_CARRIERS = 100  # A difference on more samples that carry the gradient would waste the budget.
# The loss counts as a sum over the coordinates until the negative terms y_j s_j pass this share of
# all. With less, rounding would refute that model.
_MOST_COUPLING = 0.01
NARROWING = -1 / 3  # Widths follow this power of the samples, which balances bias and noise.


class Spread(NamedTuple):
    """The size of one sample's gradient in each coordinate, less what the constraints balance."""

    absolute: Array  # This is E|g|.
    squared: Array  # This is E g^2.

    @staticmethod
    def of(answer: Answer) -> Spread:
        return Spread(answer.absolute_grad, answer.centred_squares)

    @property
    def carriers(self) -> Array:
        """The share of the samples that carry each coordinate of the gradient."""
        return xp.where(self.squared > 0, self.absolute**2 / self.squared, 1)

    @property
    def secant_samples(self) -> Array:
        return _CARRIERS / self.carriers.mean()

    def widths(self, noise: Array, samples: Any = 0) -> Array:
        """For central differences along axes on which H is 1 and S is `noise`.

        On many samples they narrow as n^(-1/3), as in Hall and Sheather's rule for quantiles.
        """
        share = xp.minimum(WIDTH, 2 * (self.carriers.mean() * samples) ** NARROWING)
        return (share * xp.sqrt(self.carriers.mean() * noise)).astype(noise.dtype)


def central_secants(answer: Answer, box: FeasibleSet) -> tuple[Array, Array]:
    """The steps s and the changes y of two central differences, as rows.

    The bounds may have cut a difference short, and then it says nothing of what lies beyond.
    """
    x, directions = answer.query.x, answer.query.curvature.directions  # type: ignore[union-attr]
    sides = [[box.max_step(x, sign * row) for sign in (1, -1)] for row in directions]
    lengths = xp.minimum(xp.asarray(sides, x.dtype), 1).sum(axis=1, keepdims=True)
    return lengths * directions, lengths * answer.hessian_times_directions


class SecantModel(NamedTuple):
    ratio: Array  # This is c.
    diagonal: Array  # This is h.
    information: Array  # One over the squared relative error, for each entry of h and then for c.
    coupling: Array  # This is the largest share of the terms y_j s_j that has been negative.

    @property
    def is_diagonal(self) -> Array:
        return self.coupling < _MOST_COUPLING

    def matrix(self, basis: Basis, moment: Array) -> Array:
        """The model in use, along the axes of a basis in which S is `moment`."""
        return xp.where(self.is_diagonal, basis.express(self.diagonal), self.ratio * moment)

    def moved(self, old: Spread, new: Spread, fade: Any, least: float) -> SecantModel:
        """For another point, at which the old secants count for less.

        The size of c S stays, since a change in the noise says nothing of the curvature.
        """
        logs = xp.log(old.squared / new.squared)
        change = xp.nan_to_num(xp.nanmean(xp.where(xp.isfinite(logs), logs, xp.nan)))
        information = xp.maximum(fade * self.information, least)
        return self._replace(ratio=self.ratio * xp.exp(change), information=information)

    def directions(self, signs: Array, white: Array, spread: Spread, face: Face) -> Array:
        """The half-steps of two central differences, as rows: one for c, and one for h.

        `signs` are random, and `white` is a random step with s'Ss = 1.
        """
        for_ratio = white * xp.sqrt(spread.carriers.mean()) / self.ratio
        for_diagonal = xp.where(self.diagonal > 0, signs * spread.absolute / self.diagonal, 0)
        return face.along(WIDTH * xp.stack([for_ratio, for_diagonal]), xp.sqrt(spread.squared))

    def updated(
        self, steps: Array, changes: Array, images: Array, samples: Array, spread: Spread, most: Any
    ) -> SecantModel:
        """After secants, whose s, y and S s are rows. No estimate changes over `most` times.

        The first two are the differences along `directions`, and each corrects its own model. Any
        other has different samples at its two ends, and corrects both.
        """
        rows = xp.arange(len(steps))[:, None]

        def columns(for_diagonal: Array, for_ratio: Array) -> Array:
            """The terms of s'y for each entry of h, and their sum for c."""
            total = xp.where(rows == 1, 0, steps * for_ratio).sum(axis=1, keepdims=True)
            return xp.concatenate([xp.where(rows == 0, 0, steps * for_diagonal), total], axis=1)

        predicted = columns(self.diagonal * steps, self.ratio * images)
        carriers = xp.append(spread.carriers, spread.carriers.mean())
        units = xp.append(self.diagonal / spread.squared, self.ratio) / carriers
        observed, lengths = columns(changes, changes), xp.sqrt(predicted * units)
        # A model that has collapsed predicts no change, so a clear one counts at its own size.
        clear = lengths * observed / predicted - CHANCE * (samples * carriers) ** -0.5
        lengths = xp.minimum(xp.fmax(lengths, clear), 1)  # This is y, in units of E|g|.
        # On the same samples at both ends, only those that cross a bend add any noise.
        weights = xp.nan_to_num(samples * carriers * xp.where(rows < 2, lengths, lengths**2))
        errors = xp.where(weights > 0, weights * (observed / predicted - 1), 0)
        chance, information = CHANCE * weights**0.5, self.information + weights.sum(0)
        # With heavy tails, a secant that is further off than chance allows would ruin an estimate.
        errors = xp.clip(errors, -chance - weights, chance + most * weights)
        # A gradient that is not finite means that the step was far too long.
        factors = xp.clip(xp.nan_to_num(1 + errors.sum(0) / information, nan=most), 1 / most, most)
        # A large correction shows that the earlier secants had steps of the wrong length.
        information = information * xp.exp(-2 * xp.log(factors) ** 2)

        terms = xp.nan_to_num(steps[:2] * changes[:2])
        negative = xp.nanmean(xp.maximum(-terms, 0).sum(axis=1) / xp.abs(terms).sum(axis=1))
        coupling = xp.fmax(negative, self.coupling)
        ratio, diagonal = self.ratio * factors[-1], self.diagonal * factors[:-1]
        return SecantModel(ratio, diagonal, information, coupling.astype(ratio.dtype))
