"""From what the check has seen to a status.

The solvers of H s = -g, and the probes that follow them, only report `Sign`s. `status` reads the
table below from the top, and the first row whose signs are all there gives the answer.
"""

import enum
from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.status import Status

SOUND = Status.CONVERGED  # As a verdict, it says only that no fault was found.


class Sign(enum.IntFlag):
    """What may be wrong at an estimate. A set of them is one integer."""

    NONFINITE = enum.auto()  # The loss is not finite on fresh samples.
    EDGE = enum.auto()  # It is not finite a little way downhill.
    ROUNDING = enum.auto()  # Only rounding stops its fall.
    FLAT = enum.auto()  # It has no curvature in some direction.
    WAS_CURVED = enum.auto()  # It had curvature in that direction at theta0.
    FALLS_ON = enum.auto()  # It is lower again as far on as the run has come.
    CONCAVE = enum.auto()  # It curves down in some direction.
    REFUTED = enum.auto()  # Its value or its slope does not change as the Hessian says.
    STEPS_PERSIST = enum.auto()  # The steps toward a minimum do not get shorter.
    FAR = enum.auto()  # The minimum is further off than the `criteria` allow.


_TABLE = [
    (Sign.NONFINITE, Status.NONFINITE),
    (Sign.EDGE, Status.AT_EDGE),
    (Sign.ROUNDING, Status.RUNAWAY),
    (Sign.FLAT | Sign.WAS_CURVED, Status.RUNAWAY),
    (Sign.FLAT | Sign.FALLS_ON, Status.RUNAWAY),
    (Sign.FLAT, Status.NOT_IDENTIFIED),
    (Sign.CONCAVE, Status.NOT_CONVERGED),
    (Sign.REFUTED, Status.NOT_CONVERGED),
    (Sign.STEPS_PERSIST, Status.RUNAWAY),
    (Sign.FAR, Status.NOT_CONVERGED),
]


def status(signs: Array) -> Array:
    found = xp.int32(SOUND)
    for needed, outcome in reversed(_TABLE):
        found = xp.where(signs & int(needed) == int(needed), xp.int32(outcome), found)
    return found


def signs_of(seen: dict[Sign, Any]) -> Array:
    """The set of those whose condition holds."""
    return xp.asarray(sum(xp.where(holds, int(sign), 0) for sign, holds in seen.items()), xp.int32)
