"""Figures from results. Each function takes and returns a matplotlib axis.

matplotlib is an extra, and is imported only when a new axis is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gdbls_jax._core import validation
from gdbls_jax._core.parameters import flatten_start
from gdbls_jax._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["error_vs_budget", "history", "stages_vs_budget"]

_RESAMPLES = 500


def error_vs_budget(
    budgets: Sequence[float],
    results: Sequence[Result],
    theta_star: Any,
    *,
    ax: Axes | None = None,
    slope: float | None = -0.5,
    trim: float = 0.0,
    level: float = 0.95,
    **style: Any,
) -> Axes:
    """Mean error against budget on log axes, with a bootstrap band. Flagged runs count too.

    Args:
        budgets: One budget per result.
        results: Batches of runs, as `replicate` gives.
        theta_star: The true minimiser.
        ax: Where to draw; by default a new figure.
        slope: Of a dotted reference line through the last point; None for no line.
        trim: The share of runs to drop at each end before taking the mean.
        level: The coverage of the band.
        style: Passed to `Axes.plot`, such as `label` or `color`.

    Returns:
        The axis.

    Examples:
        >>> import gdbls_jax as gb
        >>> problem, budgets = gb.problems.poisson(), [2e5, 1e6]
        >>> runs = [gb.replicate(*problem[:3], replications=4, budget=B) for B in budgets]
        >>> gb.plot.error_vs_budget(budgets, runs, problem.theta_star).get_ylabel()
        'mean error'
    """
    validation.in_interval("trim", trim, 0, 0.5, "[)")

    def mean(errors: np.ndarray) -> np.ndarray:
        cut = int(trim * errors.shape[-1])
        return np.sort(errors)[..., cut : errors.shape[-1] - cut].mean(axis=-1)

    errors = [_distance(result.theta, theta_star) for result in results]
    ax, means = _draw_band(ax, budgets, errors, mean, level, style)
    if slope is not None:
        reference = means[-1] * (np.asarray(budgets) / budgets[-1]) ** slope
        ax.plot(budgets, reference, ":", color="0.3", label=f"slope {slope:.2g}")
    ax.set(yscale="log", ylabel=f"{trim:.0%} trimmed mean error" if trim else "mean error")
    return _with_legend(ax)


def stages_vs_budget(
    budgets: Sequence[float],
    results: Sequence[Result],
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    **style: Any,
) -> Axes:
    """The mean of `num_stages` against budget, with a bootstrap band.

    Args:
        budgets: One budget per result.
        results: Batches of runs, as `replicate` gives.
        ax: Where to draw; by default a new figure.
        level: The coverage of the band.
        style: Passed to `Axes.plot`.

    Returns:
        The axis.

    Examples:
        >>> import gdbls_jax as gb
        >>> problem, budgets = gb.problems.poisson(), [2e5, 1e6]
        >>> runs = [gb.replicate(*problem[:3], replications=4, budget=B) for B in budgets]
        >>> gb.plot.stages_vs_budget(budgets, runs).get_ylabel()
        'mean stages'
    """
    stages = [np.asarray(result.num_stages) for result in results]
    ax, _ = _draw_band(ax, budgets, stages, lambda runs: runs.mean(axis=-1), level, style)
    ax.set(ylabel="mean stages")
    return _with_legend(ax)


def history(result: Result, theta_star: Any = None, *, ax: Axes | None = None) -> Axes:
    """One run's gradient norm and tolerance by stage; its error too, given `theta_star`.

    Args:
        result: A single run.
        theta_star: The true minimiser, if it is known.
        ax: Where to draw; by default a new figure.

    Returns:
        The axis.

    Examples:
        >>> import gdbls_jax as gb
        >>> result = gb.minimize(*gb.problems.poisson()[:3], budget=1e6)
        >>> gb.plot.history(result).get_xlabel()
        'budget spent'
    """
    if np.ndim(result.num_stages):
        raise ValueError(
            "history plots one run, got a batch. Take run i with "
            "jax.tree.map(lambda leaf: leaf[i], runs)."
        )
    ax, stages = _axis(ax), result.history
    ax.plot(stages.spent, stages.grad_norm, ".-", label="gradient norm")
    tolerances = np.where(stages.tolerance > 0, stages.tolerance, np.nan)
    ax.plot(stages.spent, tolerances, "--", label="tolerance")
    if theta_star is not None:
        if stages.theta is None:
            raise ValueError("The history holds no theta past 1,000 parameters; omit theta_star.")
        ax.plot(stages.spent, _distance(stages.theta, theta_star), ".-", label="error")
    ax.set(xscale="log", yscale="log", xlabel="budget spent")
    return _with_legend(ax)


def _distance(thetas: Any, theta_star: Any) -> np.ndarray:
    def squared(runs: Any, truth: Any) -> np.ndarray:
        gaps = np.asarray(runs, float) - np.asarray(truth, float)
        return np.sum(gaps.reshape(-1, np.size(truth)) ** 2, axis=1)

    layout, truth = flatten_start(theta_star, "theta_star")
    return np.sqrt(sum(map(squared, *map(layout.parts, (thetas, layout.unflatten(truth))))))


def _draw_band(
    ax: Axes | None,
    budgets: Sequence[float],
    samples: list[np.ndarray],
    statistic: Callable[[np.ndarray], np.ndarray],
    level: float,
    style: dict[str, Any],
) -> tuple[Axes, np.ndarray]:
    if len(budgets) != len(samples) or not samples:
        raise ValueError(f"Got {len(budgets)} budgets and {len(samples)} results; give one each.")
    tail = (1 - validation.in_interval("level", level, 0, 1)) / 2
    rng, ax, samples = np.random.default_rng(0), _axis(ax), [np.ravel(runs) for runs in samples]
    centres = np.array([statistic(runs) for runs in samples])
    resampled = [statistic(rng.choice(runs, (_RESAMPLES, runs.size))) for runs in samples]
    (line,) = ax.plot(budgets, centres, **{"marker": ".", **style})
    lower, upper = np.quantile(resampled, [tail, 1 - tail], axis=1)
    ax.fill_between(budgets, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xscale="log", xlabel="budget")
    return ax, centres


def _axis(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("gdbls_jax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots()[1]


def _with_legend(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        ax.legend(unique.values(), unique.keys())
    return ax
