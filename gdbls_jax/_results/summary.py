"""A result as a table."""

import math
from typing import Any

import numpy as np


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
