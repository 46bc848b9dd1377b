"""A run's end in words: the cause, the coordinates involved, and what has not yet been tried."""

import enum
import math
from typing import Any

import numpy as np

from gdbls_jax._core.status import Status

_MOST_NAMES = 8


class Fact(enum.IntFlag):
    """About a run. These numbers are stored with results."""

    SCALE_FREE = 1  # The method is QuasiNewton or Streaming, or the call was `fit`.
    UNLIMITED = 2  # More budget would have changed nothing.
    BOUNDS = 4
    FLOAT64 = 8
    SAMPLER = 16
    KINKS = 32
    L1 = 64
    OPTAX = 128
    ABOVE_START = 256  # The loss ended above its start.
    NOT_CONVEX = 512
    EARLIER = 1024  # Theta is an earlier estimate than the last.
    LOOSE = 2048  # Theta is several standard errors from the minimiser of its samples.
    PRECISION = 4096  # A precision was asked for.
    CAPPED = 8192  # The check ran out of what it may spend.
    HIDDEN_NAN = 16384  # A NaN in the data has decided a comparison.
    GRADIENTS = 32768  # The method took gradients of f. Older results have neither of these two.
    DIFFERENCES = 65536  # The method was DerivativeFree.
    MEANS = 2**17  # The problem had an outer function or nonlinear constraints.
    NONLINEAR = 2**18  # It had such constraints.
    CLASSICAL = 2**19  # The covariance is the inverse of the Hessian.


_ROLES = {
    Status.RUNAWAY: "Running away",
    Status.NOT_CONVERGED: "Farthest off",
    Status.NOT_IDENTIFIED: "Collinear or unused",
    Status.AT_EDGE: "At the edge",
    Status.DISCONTINUOUS: "It jumps in",
    Status.NOT_SMOOTH: "Not smooth in",
}
# Each with the facts that it needs, and those that rule it out.
_BUDGET = "Raise the budget.", 0, Fact.UNLIMITED | Fact.ABOVE_START
_RESCALE = (
    "If the loss or the columns are badly scaled, use QuasiNewton.",
    0,
    Fact.SCALE_FREE | Fact.OPTAX,
)
_RATE = "The learning rate may be too small, or too large at the end.", Fact.OPTAX, Fact.ABOVE_START
_KINKS = (
    "The loss has kinks, on which fit can reach the minimum.",
    Fact.KINKS,
    Fact.SCALE_FREE | Fact.SAMPLER,
)
_LASSO = "If f adds abs(theta) as a penalty, pass l1= in its place.", Fact.KINKS, Fact.L1
# These come first, whatever the fault.
_FINDINGS: list[tuple[str, int, int]] = [
    ("Its loss ended above that at theta0; lower the learning rate.", Fact.ABOVE_START, 0),
    ("Theta is an earlier estimate, whose loss is below the last one's.", Fact.EARLIER, 0),
    (
        "The loss is not convex; try another start, or for a neural network gb.Optax().",
        Fact.NOT_CONVEX,
        0,
    ),
]
_BETTER = (
    "Theta is several standard errors short of the minimum of its own samples. On this budget "
    "method=gb.QuasiNewton() or gb.Streaming() would do far better.",
    Fact.LOOSE,
    Fact.SCALE_FREE,
)
_ADVICE: dict[Status, list[tuple[str, int, int]]] = {
    Status.BUDGET_SPENT: [_BETTER],
    Status.CONVERGED: [_BETTER],
    Status.NONFINITE: [("A smaller learning rate may avoid it.", Fact.OPTAX, 0)],
    Status.RUNAWAY: [
        (
            "Look for separable classes, a group with no events, or a variance of 0.",
            0,
            0,
        ),
        ("Add a penalty or bounds.", 0, Fact.BOUNDS),
        ("Add a penalty, or bound these coordinates too.", Fact.BOUNDS, 0),
        ("With heavy tails, use QuasiNewton or a larger min_samples.", 0, Fact.SCALE_FREE),
    ],
    Status.NO_PROGRESS: [
        _RATE,
        _BUDGET,
        _RESCALE,
        _KINKS,
        _LASSO,
        ("Try another start.", Fact.SCALE_FREE, 0),
    ],
    Status.NOT_CONVERGED: [
        _RATE,
        _BUDGET,
        _RESCALE,
        _KINKS,
        _LASSO,
        ("If the loss is not convex, try another start.", 0, Fact.OPTAX | Fact.NOT_CONVEX),
        ("Turn on x64, in case rounding hides the way.", Fact.UNLIMITED, Fact.FLOAT64),
    ],
    Status.NOT_IDENTIFIED: [
        ("Drop or fix one of them, or use more samples than parameters.", 0, Fact.DIFFERENCES),
        (
            "If they are only nearly collinear, centre the columns or turn on x64.",
            0,
            Fact.FLOAT64 | Fact.DIFFERENCES,
        ),
        (
            "Start where they affect the loss, bound them, or raise the budget.",
            Fact.DIFFERENCES,
            0,
        ),
    ],
    Status.AT_EDGE: [
        ("Keep theta inside with bounds, or use a logarithm as the parameter.", 0, Fact.BOUNDS),
        ("Move the bounds inside that region.", Fact.BOUNDS, 0),
    ],
    Status.INFEASIBLE: [
        ("If they are not convex, another start may meet them.", Fact.NONLINEAR, 0),
        ("If they are nearly parallel, turn on x64.", 0, Fact.FLOAT64),
    ],
    Status.DISCONTINUOUS: [
        (
            "If a constraint is on a probability, limit the CVaR in its place: with a further "
            "parameter t, P(L > 0) <= p holds wherever E[t + maximum(L - t, 0) / p] <= 0.",
            Fact.NONLINEAR,
            0,
        ),
        (
            "Take the expectation of the jump in closed form, or smooth it with a sigmoid.",
            0,
            Fact.GRADIENTS,
        ),
        (
            "Use method=gb.DerivativeFree(), which needs only the mean to be smooth; or take the "
            "expectation of the jump in closed form.",
            Fact.GRADIENTS,
            0,
        ),
    ],
    Status.NOT_SMOOTH: [
        _BUDGET,
        ("Look for samples with few distinct values, or a kink that all of them share.", 0, 0),
        ("If f is continuous and written in JAX, gb.Streaming() copes with such kinks.", 0, 0),
    ],
}


def explain(result: Any) -> str:
    """The message of a single run."""
    facts = 0 if result._details.facts is None else int(result._details.facts)
    parts = _outcome(result, facts) + _remarks(result, facts) + _missing_errors(result, facts)
    return " ".join(parts)


def _outcome(result: Any, facts: int) -> list[str]:
    """The status in words, and the rows or coordinates at fault."""
    details, status = result._details, result.status
    parts = [status.message]
    if status == Status.BUDGET_SPENT and facts & Fact.PRECISION:
        parts = ["The standard errors are within the precision that was asked for."]
    if status == Status.NOT_IDENTIFIED and facts & Fact.DIFFERENCES:
        parts = ["Theta is on a plateau: no slope or curvature stands out from the noise there."]
    if facts & Fact.HIDDEN_NAN and status == Status.NONFINITE:
        parts = [
            "The data has missing values (NaN) that f reads through a comparison, where they pass "
            f"for ordinary values. The first is in row {details.bad_row}, counting from 0. Drop "
            "those rows, or test for NaN in f."
        ]
    elif details.bad_row >= 0:
        fault = "such an index" if status == Status.BAD_INDEX else "a non-finite loss"
        parts.append(f"The first row with {fault} is row {details.bad_row}, counting from 0.")
    if status in _ROLES and np.any(details.blamed):
        parts.append(f"{_ROLES[status]}: {_names(result, details.blamed)}.")
    if status in (Status.INFEASIBLE, Status.DISCONTINUOUS) and details.constraints is not None:
        rows = np.flatnonzero(np.isnan(details.constraints[2]))  # Their multipliers are unknown.
        parts += [f"Rows at fault: {_listed(rows.astype(str))}."] if rows.size else []
    return parts


def _remarks(result: Any, facts: int) -> list[str]:
    """What the user can do, and what the check may have missed."""
    details, status, parts = result._details, result.status, []
    findings = [] if result.success else _FINDINGS
    for advice, needed, barred in findings + _ADVICE.get(status, []):
        if facts & needed == needed and not facts & barred:
            parts.append(advice)
    if facts & Fact.CAPPED:
        parts.append(
            "The check reached the cap on its cost, and judged by the gradient alone, so it could "
            "miss a flat or runaway direction. A larger budget, or covariance=True, raises the cap."
        )
    if result.success and details.clear_samples is not None and details.clear_samples >= 3:
        parts.append(
            "f could jump, but did not in the samples searched, so any jump near theta is rarer "
            f"than about 1 in {float(f'{details.clear_samples / 3:.1g}'):,.0f}."
        )
    if status == Status.IMPRECISE and math.isfinite(shortfall := float(details.shortfall)):
        spent, samples = (shortfall * float(n) for n in (result.spent, result.num_samples))
        parts.append(
            f"The worst is {shortfall**0.5:.3g} times too large. It needs a budget of about "
            f"{spent:.1e}, and a data set needs about {samples:.1e} rows."
        )
    return parts


def _missing_errors(result: Any, facts: int) -> list[str]:
    if (inference := result._details.inference) is not None and not inference.is_valid:
        return [f"The covariance is invalid, and left as NaN{_why_no_errors(result, facts)}."]
    if inference is None or not np.any(inference.has_leverage_one):
        return []
    names = _names(result, inference.has_leverage_one)
    unit = "row" if inference.clusters is None else "row or cluster"
    return [
        f"No error is given for {names}: a single {unit} is fitted exactly there, and says "
        "nothing of its own noise."
    ]


def _names(result: Any, chosen: Any) -> str:
    return _listed(np.array(result._layout.names())[np.asarray(chosen)])


def _listed(names: Any) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _why_no_errors(result: Any, facts: int) -> str:
    if result._heavy_tails:
        return ": with heavy tails (alpha < 1) the gradient has no finite variance"
    if not (result.success or result.status == Status.IMPRECISE):
        return ""
    inference = result._details.inference
    if inference.is_alike:
        return (
            ": every sample has the same gradient, so they show no noise. f must be the loss of "
            "its own sample, and not a criterion of the whole data"
        )
    if inference.clusters is not None:
        if not inference.clusters > 1:
            return ": there is a single cluster, or a missing label"
        if inference.observations <= np.sum(~inference.on_bound):
            return ": clustered errors need more observations than parameters"
    if facts & Fact.KINKS:
        return ": the loss has kinks, with too many ties or parameters to measure their curvature"
    return ": the Hessian is singular or indefinite"
