"""`frequencies=` and `clusters=`: check them, and put them in the form that a job needs.

Traced values cannot be refused, so bad ones become NaN, and the run or its covariance is flagged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdbls_jax._core.arrays import as_arrays
from gdbls_jax._core.validation import is_traced
from gdbls_jax._objective.units import Clusters, Units
from gdbls_jax._restated.problem import Problem
from gdbls_jax._samples.dataset import Dataset, check_labels, pandas_indexes
from gdbls_jax._samples.sources import Rows, WeightedRows


def with_units(problem: Problem, data: Dataset, frequencies: Any, clusters: Any) -> Problem:
    """With the rows weighted if they have frequencies, and with the units that are independent."""
    rows, dtype = problem.samples, problem.layout.dtype
    assert isinstance(rows, Rows)
    given = {"frequencies": frequencies, "clusters": clusters}
    check_labels(dict(data._index) | pandas_indexes(given))
    counts = None if frequencies is None else _check_frequencies(frequencies, rows.rows)
    labels = None if clusters is None else _check_clusters(clusters, rows.rows)
    xp: Any = jnp if is_traced((counts, labels)) else np
    total, repeats, is_kept = rows.rows, 1.0, np.ones(rows.rows, bool)
    if counts is not None:
        total, is_kept, stand_ins = xp.nansum(counts), counts != 0, None
        if xp is jnp or not is_kept.all():
            kept = xp.where(is_kept, xp.arange(rows.rows), is_kept.argmax())
            stand_ins = (jax.lax.cummax if xp is jnp else np.maximum.accumulate)(kept)
            stand_ins = stand_ins.astype(np.int32)
        weights = (counts * (rows.rows / total)).astype(dtype)
        rows = WeightedRows(rows.data, rows.rows, rows.shuffle, weights, stand_ins)
        repeats = xp.fmax(counts @ (counts / total), 1) if labels is None else 1.0
    grouped = None if labels is None else _group(labels, is_kept, xp, dtype)
    counts = None if counts is None or grouped else counts.astype(dtype)
    units = Units(counts, grouped, xp.asarray(total, dtype), xp.asarray(repeats, dtype))
    f = problem.f if frequencies is None else _weighted(problem.f)
    return problem._replace(f=f, samples=rows, units=units)


def _weighted(f: Callable) -> Callable:
    """The loss of a sample of `WeightedRows`."""

    def loss(theta: Any, sample: tuple[Any, jax.Array], *args: Any) -> jax.Array:
        value = f(theta, sample[0], *args)
        return sample[1].astype(value.dtype) * value

    return loss


def _one_per_row(name: str, array: Any, rows: int) -> Any:
    if array.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {rows:,} rows of the data; got shape "
            f"{array.shape}."
        )
    return array.reshape(rows)


def _check_frequencies(frequencies: Any, rows: int) -> Any:
    if isinstance(frequencies, list | tuple) and not is_traced(frequencies):
        frequencies = np.array(frequencies)
    counts = as_arrays(frequencies, "frequencies")
    counts = counts if hasattr(counts, "shape") else jnp.array(counts)
    counts = _one_per_row("frequencies", counts, rows)
    if is_traced(counts):
        counts = counts.astype(float)
        return jnp.where((counts >= 0) & (counts < np.inf), counts, jnp.nan)
    counts = np.asarray(counts, float)
    if not (is_valid := (counts >= 0) & (counts < np.inf)).all():
        row = is_valid.argmin()
        found = "missing" if np.isnan(counts[row]) else f"{counts[row]:g}"
        raise ValueError(
            f"frequencies must be finite and not negative, but that of row {row} is {found}. "
            "To leave a row out, give it 0."
        )
    if not counts.any():
        raise ValueError("frequencies are all 0, which leaves no rows to fit.")
    return counts


def _check_clusters(clusters: Any, rows: int) -> Any:
    """Labels that can be sorted."""
    if is_traced(clusters):
        return _one_per_row("clusters", jnp.asarray(clusters), rows)
    if isinstance(clusters, list | tuple):  # NumPy would turn a NaN among text into text.
        labels = np.fromiter(clusters, object)
    else:
        labels = np.asarray(clusters.to_numpy() if hasattr(clusters, "to_numpy") else clusters)
    labels, is_masked = _one_per_row("clusters", labels, rows), np.ma.is_masked(clusters)
    if labels.dtype == object:
        codes: dict[Any, int] = {}
        labels = np.array([codes.setdefault(label, len(codes)) for label in labels])
        is_missing = np.array(list(map(_is_missing, codes)))[labels]
    else:
        is_missing = np.ma.getmaskarray(clusters) if is_masked else labels != labels
    if is_missing.any():
        raise ValueError(
            f"clusters has a missing label, first in row {is_missing.argmax()}. Drop such rows, "
            "or give each a cluster of its own."
        )
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _group(labels: Any, is_kept: Any, xp: Any, dtype: np.dtype) -> Clusters:
    order = xp.argsort(labels, stable=True).astype(np.int32)
    ranked, seen = xp.asarray(labels)[order], xp.cumsum(xp.asarray(is_kept)[order])
    is_last = xp.append(ranked[1:] != ranked[:-1], True)
    # A cluster counts if more rows have been kept by its end than by the end of the one before.
    totals = xp.sort(xp.where(is_last, seen, 0))
    number = xp.count_nonzero(xp.diff(totals, prepend=0))
    if not is_traced(number) and number < 2:
        raise ValueError("clusters has a single cluster, and errors need at least two.")
    return Clusters(
        order, is_last, xp.where((ranked != ranked).any(), np.nan, number).astype(dtype)
    )
