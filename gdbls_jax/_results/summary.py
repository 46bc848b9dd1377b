"""A result as a table."""

from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax import lax
from scipy import special

from gdbls_jax._core.linalg import DEPENDENT
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import in_interval, is_traced
from gdbls_jax._results.message import Fact

_MOST_ROWS, _ROWS_AT_EACH_END = 60, 20
_FEW_CLUSTERS = 30
_STUDENT = "z is referred to Student's t with {:,.0f} degrees of freedom."
_RELATIONS = {-1: ">=", 1: "<=", 2: "="}
_FORMATS = ".6g", ".4g", ".2f", ".3f", ".6g", ".6g"


def critical_value(level: float, degrees: Any) -> Any:
    """Two-sided: of Student's t with so many degrees of freedom, or else normal."""
    if degrees is None:
        return NormalDist().inv_cdf((1 + level) / 2)

    def quantile(degrees: Any) -> np.ndarray:
        return np.asarray(special.stdtrit(np.asarray(degrees), (1 + level) / 2), degrees.dtype)

    if not is_traced(degrees):
        return quantile(degrees)
    number = lax.stop_gradient(degrees).astype(np.float32)  # A callback may not see x64.
    return jax.pure_callback(quantile, number, number, vmap_method="broadcast_all")


def intervals(layout: Layout, values: Any, errors: Any, level: float, degrees: Any) -> tuple:
    """The lower and the upper ends, as pytrees like the values."""
    z, lower, upper = critical_value(in_interval("level", level, 0, 1), degrees), [], []
    for value, error in zip(*map(layout.parts, (values, errors)), strict=True):
        factor = z if degrees is None else z[(..., *[None] * (error.ndim - z.ndim))]
        lower.append(value - factor * error)
        upper.append(value + factor * error)
    return layout.assemble(lower), layout.assemble(upper)


def columns(estimates: Any, errors: Any, level: float, degrees: Any) -> dict[str, np.ndarray]:
    estimates, errors = np.asarray(estimates, float), np.asarray(errors, float)
    z = estimates / np.where(errors > 0, errors, np.nan)
    margins = critical_value(level, degrees) * errors
    tails = special.ndtr(-abs(z)) if degrees is None else special.stdtr(float(degrees), -abs(z))
    return {
        "estimate": estimates,
        "std err": errors,
        "z": z,
        "P>|z|": 2 * tails,
        f"[{100 * (1 - level) / 2:.4g}%": estimates - margins,
        f"{100 * (1 + level) / 2:.4g}%]": estimates + margins,
    }


def describe(result: Any, table: dict[str, np.ndarray]) -> str:
    details, inference = result._details, result._details.inference
    is_zeroed = np.asarray(inference.on_bound) & (table["estimate"] == 0)
    is_zeroed &= details.facts is not None and bool(details.facts & int(Fact.L1))
    objective = "objective" if int(details.facts or 0) & Fact.MEANS else "mean loss"
    lines = [
        f"{result.status.name}: {result.message}",
        f"{result.num_samples:,} samples, {objective} {result.value:.6g}. Budget spent: "
        f"{result.spent:,}, {_on_errors(result)}.",
        *_on_units(inference),
    ]
    # A kink or the optimiser may hold a coordinate too.
    held = "held" if int(details.facts or 0) & (Fact.KINKS | Fact.OPTAX) else "on bound"
    marks = np.where(is_zeroed, "at zero", np.where(inference.on_bound, held, ""))
    if details.constraints is not None:
        marks = np.where(table["std err"] == 0, "fixed", marks)
    rows = list(zip(result._layout.names(), marks, *table.values(), strict=True))
    hidden = []
    if len(rows) > _MOST_ROWS and is_zeroed.any():
        rows = [row for row, is_zero in zip(rows, is_zeroed, strict=True) if not is_zero]
        hidden.append(f"{is_zeroed.sum():,} at zero")
    if len(rows) > _MOST_ROWS:
        hidden.append(f"{len(rows) - 2 * _ROWS_AT_EACH_END:,} in the middle")
    lines += ["", *_abridged(list(table), rows)]
    if hidden:
        lines.append(f"Not shown: {' and '.join(hidden)}. to_frame() has them all.")
    return "\n".join(lines + _on_constraints(details.constraints))


def describe_estimate(names: list[str], table: dict, covariance: Any, degrees: Any) -> str:
    marks = np.where(np.isnan(table["std err"]), "no error", "")
    lines = _abridged(list(table), list(zip(names, marks, *table.values(), strict=True)))
    lines += [] if degrees is None else ["", _STUDENT.format(float(degrees))]
    if len(names) > 1 and covariance is not None:
        lines += [""] * (degrees is None) + [_joint_test(table, covariance, degrees)]
    return "\n".join(lines)


def _joint_test(table: dict[str, np.ndarray], covariance: Any, degrees: Any) -> str:
    """Wald's test, on as many combinations of the values as are independent."""
    errors, eps = table["std err"], np.finfo(covariance.dtype).eps
    if not (np.isfinite(covariance).all() and errors.any()):
        return "There is no joint test, since a value has no error."
    varies, errors = errors > 0, errors[errors > 0]
    correlations = np.asarray(covariance, float)[np.ix_(varies, varies)] / np.outer(errors, errors)
    variances, axes = np.linalg.eigh(correlations)
    is_kept = variances > DEPENDENT * eps * len(errors)
    statistic = np.sum((table["z"][varies] @ axes[:, is_kept]) ** 2 / variances[is_kept])
    rank, start = int(is_kept.sum()), "Joint test that all are zero:"
    if degrees is None:
        return f"{start} chi2({rank}) = {statistic:.4g}, p = {special.chdtrc(rank, statistic):.3g}."
    p = special.fdtrc(rank, float(degrees), statistic / rank)
    return f"{start} F({rank}, {float(degrees):,.0f}) = {statistic / rank:.4g}, p = {p:.3g}."


def _abridged(headings: list[str], rows: list[tuple]) -> list[str]:
    cells = [_cells(*row) for row in rows]
    if len(rows) > _MOST_ROWS:
        cells[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [["...", *[""] * len(headings)]]
    return _aligned([["", *headings], *cells])


def _on_constraints(constraints: Any) -> list[str]:
    if constraints is None:
        return []
    sides, limits, multipliers, *means = map(np.asarray, constraints)
    is_nonlinear = ~np.isnan(means[0]) if means else np.zeros(len(sides), bool)

    def row(k: int) -> list[str]:
        limit = f"{_RELATIONS[sides[k]]} {limits[k]:.6g}" if sides[k] else "not active"
        own = [
            format(column[k], form) * int(is_nonlinear[k])
            for column, form in zip(means, _FORMATS, strict=False)
        ]
        return [f"row {k}", *own, limit, f"{multipliers[k]:.6g}"]

    if not (cells := list(map(row, np.flatnonzero((sides != 0) | is_nonlinear).tolist()))):
        return ["", "No constraint is active."]
    headings = ["constraint", "mean", "std err"] if means else ["active constraint"]
    lines = ["", *_aligned([[*headings, "limit", "multiplier"], *cells[:_MOST_ROWS]])]
    if len(cells) > _MOST_ROWS:
        lines.append(f"Not shown: {len(cells) - _MOST_ROWS:,} more. multipliers has them all.")
    return [*lines, "A multiplier is the change in the mean loss per unit rise of the limit."]


def _on_errors(result: Any) -> str:
    if int(result._details.facts or 0) & Fact.DIFFERENCES:
        return "with the sandwich covariance, which includes the bias of the differences"
    kind, lags = "sandwich covariance", result._details.inference.lags
    if int(result._details.facts or 0) & Fact.CLASSICAL:
        kind = "classical covariance, the inverse Hessian"
    elif lags is not None:
        kind = f"Newey-West covariance with {int(lags):,} lag{'s' * (int(lags) != 1)}"
    return f"and {result.covariance_cost:,} more on the {kind}"


def _on_units(inference: Any) -> list[str]:
    if inference.observations is None:
        if (degrees := inference.degrees_of_freedom) is None:
            return []
        scrambles = f"The errors are from {float(degrees) + 1:.0f} scrambles of the Sobol points."
        return [scrambles, _STUDENT.format(float(degrees))]
    line = f"{float(inference.observations):,.10g} observations"
    if inference.clusters is None:
        return [f"{line}, by their frequencies."]
    lines = [f"{line} in {float(inference.clusters):,.0f} clusters; the errors are cluster-robust."]
    if (degrees := inference.degrees_of_freedom) is not None:
        lines.append(_STUDENT.format(float(degrees)))
    if inference.clusters < _FEW_CLUSTERS:
        lines.append("Caution: with so few clusters, errors and intervals tend to be too small.")
    return lines


def _cells(name: str, mark: str, *numbers: float) -> list[str]:
    cells = list(map(format, numbers, _FORMATS))
    return [name, cells[0], mark, *[""] * 4] if mark else [name, *cells]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    return [lines[0], "-" * len(lines[0]), *lines[1:]]
