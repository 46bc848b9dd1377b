"""A result in words and as a table."""

import math
from typing import Any

import numpy as np

from gdbls_jax._core.status import Status


def explain(result: Any) -> str:
    """The message of a single run."""
    details, status = result._details, result.status
    parts = [status.message]
    if details.bad_row >= 0:
        row = details.bad_row
        parts.append(f"The first row with a non-finite loss is row {row}, counting from 0.")
    if status == Status.IMPRECISE and math.isfinite(shortfall := float(details.shortfall)):
        spent, samples = (shortfall * float(n) for n in (result.spent, result.num_samples))
        parts.append(
            f"The worst is {shortfall**0.5:.3g} times too large. It needs a budget of about "
            f"{spent:.1e}, and a data set needs about {samples:.1e} rows."
        )
    if details.inference is not None and not details.inference.is_valid:
        parts.append(f"The covariance is invalid, and left as NaN{_why_no_errors(result)}.")
    return " ".join(parts)


def _why_no_errors(result: Any) -> str:
    if result._heavy_tails:
        return ": with heavy tails (alpha < 1) the gradient has no finite variance"
    if result.success or result.status == Status.IMPRECISE:
        return ": the Hessian is singular or indefinite. The loss must be twice differentiable"
    return ""


def tabulate(names: list[str], columns: list[Any], on_bound: Any, level: float) -> str:
    """`columns` holds the estimates, standard errors, and lower and upper limits."""
    limits = [f"[{100 * (1 - level) / 2:.4g}%", f"{100 * (1 + level) / 2:.4g}%]"]
    rows = [["", "estimate", "std err", "z", "P>|z|", *limits]]
    for name, is_on_bound, *numbers in zip(names, np.asarray(on_bound), *columns, strict=True):
        estimate, error, lower, upper = map(float, numbers)
        if is_on_bound:
            rows.append([name, f"{estimate:.6g}", "on bound", "", "", "", ""])
            continue
        z = estimate / error if error > 0 else math.nan
        p = math.erfc(abs(z) / math.sqrt(2))
        tests = [f"{error:.4g}", f"{z:.2f}", f"{p:.3f}"]
        rows.append([name, f"{estimate:.6g}", *tests, f"{lower:.6g}", f"{upper:.6g}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])
