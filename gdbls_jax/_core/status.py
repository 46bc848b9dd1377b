"""How a run ended, and what to tell the user."""

import enum


class ConvergenceWarning(UserWarning):
    """An eager call gave an estimate, or error bars, that should not be trusted."""


class Status(enum.IntEnum):
    """Why a run ended. The first two are successes."""

    BUDGET_SPENT = 0
    CONVERGED = 1
    NONFINITE = 2
    RUNAWAY = 3
    NO_PROGRESS = 4
    NOT_CONVERGED = 5
    NOT_IDENTIFIED = 6
    INTERRUPTED = 7
    IMPRECISE = 8

    @property
    def message(self) -> str:
        return _MESSAGES[self]


RUNNING = -1  # a method's status until it ends; never seen in a Result

_MESSAGES = {
    Status.BUDGET_SPENT: "The budget is spent.",
    Status.CONVERGED: "The last stage converged.",
    Status.NONFINITE: (
        "The loss or its gradient was non-finite (NaN or infinite); theta is the last finite "
        "estimate. Look for missing data, overflow at theta0, or a log or root of a negative."
    ),
    Status.RUNAWAY: (
        "The estimate ran away: the loss has no finite minimum on the samples used. Look for "
        "separable classes, a group whose counts are all zero, or heavy tails. Add a penalty or "
        "bounds; if more samples would cure it, use QuasiNewton or a larger min_samples."
    ),
    Status.NO_PROGRESS: (
        "No progress: theta never left theta0, which is not a minimum. Raise the budget, rescale "
        "the loss, or use QuasiNewton, which is free of scale."
    ),
    Status.NOT_CONVERGED: (
        "The run did not converge: it ended far from a minimum of its own samples. Raise the "
        "budget; if the loss or the columns are badly scaled, use QuasiNewton or fit; if the loss "
        "is not convex, try another start."
    ),
    Status.NOT_IDENTIFIED: (
        "Theta is not identified: the Hessian is singular to working precision, so other values "
        "fit as well. Look for collinear columns, unused parameters or too few samples. In "
        "float32, centre the columns or turn on x64."
    ),
    Status.INTERRUPTED: "The run was interrupted; theta is the estimate so far, unchecked.",
    Status.IMPRECISE: "The standard errors have not come within the precision asked for.",
}
