"""The problem as the solver is to see it, with the way back from its result to the caller's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import Layout
from gdbls_jax._objective.units import Units
from gdbls_jax._results.result import Result
from gdbls_jax._samples.sources import Source


class Problem(NamedTuple):
    """Minimise the mean of `f(theta, z, *args)` over the samples, within `box`."""

    f: Callable
    args: tuple
    layout: Layout
    x0: Array
    box: FeasibleSet
    samples: Source
    precision: Array | None
    present: Callable[[Result], Result]  # It turns the solver's result into the caller's.
    units: Units | None = None
    least_samples: int = 0  # A stage with fewer would be of no use.

    def restated(self, unwrap: Callable[[Result], Result], **changes: Any) -> Problem:
        """Another problem, whose result `unwrap` turns into a result of this one."""
        return self._replace(present=lambda result: self.present(unwrap(result)), **changes)
