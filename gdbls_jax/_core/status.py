"""How a run ended, and what to tell the user."""

import enum


class ConvergenceWarning(UserWarning):
    """An eager call gave an estimate, or error bars, that should not be trusted."""


class Status(enum.IntEnum):
    """Why a run ended. `BUDGET_SPENT` and `CONVERGED` are successes, and the rest are not.

    Examples:
        >>> import gdbls_jax as gb
        >>> print(gb.Status.CONVERGED.message)
        The last stage converged.
    """

    BUDGET_SPENT = 0
    CONVERGED = 1
    NONFINITE = 2
    RUNAWAY = 3
    NO_PROGRESS = 4
    NOT_CONVERGED = 5
    NOT_IDENTIFIED = 6
    INTERRUPTED = 7
    IMPRECISE = 8
    AT_EDGE = 9
    BAD_INDEX = 10
    DISCONTINUOUS = 11
    INFEASIBLE = 12
    NOT_SMOOTH = 13

    @property
    def message(self) -> str:
        """The status in a sentence. `Result.message` adds the details of a run."""
        return _MESSAGES[self]


RUNNING = -1  # A method has this status until it ends. No Result has it.

_MESSAGES = {
    Status.BUDGET_SPENT: "The budget is spent.",
    Status.CONVERGED: "The last stage converged.",
    Status.NONFINITE: (
        "The loss or its gradient was non-finite (NaN or infinite); theta is the last finite "
        "estimate. Look for missing data, overflow at theta0, or a log or root of a negative."
    ),
    Status.RUNAWAY: "The estimate ran away: the loss has no finite minimum on the samples used.",
    Status.NO_PROGRESS: "No progress: theta never left theta0, which is not a minimum.",
    Status.NOT_CONVERGED: "The run did not converge: it ended far from a minimum of its samples.",
    Status.NOT_IDENTIFIED: (
        "Theta is not identified: the Hessian is singular to working precision, so other values "
        "fit as well."
    ),
    Status.INTERRUPTED: "The run was interrupted; theta is the estimate so far, unchecked.",
    Status.IMPRECISE: "The standard errors have not come within the precision asked for.",
    Status.AT_EDGE: "The loss is still falling at the edge of the region where f is finite.",
    Status.BAD_INDEX: (
        "An index from the data is negative or out of range, and JAX read another entry in its "
        "place. Number the groups or labels from 0, and drop rows whose code is missing."
    ),
    Status.DISCONTINUOUS: (
        "The loss jumps as theta moves near the estimate, so the mean of its gradients is not the "
        "gradient of its mean."
    ),
    Status.INFEASIBLE: (
        "Theta does not meet the constraints: they conflict with each other or with the bounds, "
        "hold NaN, or are too nearly dependent for the precision."
    ),
    Status.NOT_SMOOTH: (
        "The mean loss itself has a kink or a jump near the estimate, as far as the budget can "
        "resolve it. Theta may be good, but it has no error bars."
    ),
}
