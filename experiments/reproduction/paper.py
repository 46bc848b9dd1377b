"""Figures 1 to 3 of the paper with its settings, and its estimators compared at equal budget."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import gdbls_jax as gb
from experiments import common

PROBLEMS = {1: gb.problems.poisson, 2: gb.problems.poisson_regression, 3: gb.problems.heavy_tailed}
TRIM = {1: 0.0, 2: 0.0, 3: 0.1}


class Series(NamedTuple):
    example: int
    label: str
    method: Any
    slope: float  # the rate that the paper gives
    correlation: float | None = None  # the paper's, of mean stages with log B


def algorithm_4(example: int, alpha: float, delta: float, correlation: float) -> Series:
    slope, label = -1 / 3 if example == 3 else -0.5, f"alpha {alpha}, delta {delta}"
    return Series(example, label, gb.GDBLS(alpha, delta), slope, correlation)


def variants(example: int) -> list[Series]:
    alpha = 0.5 if example == 3 else 1
    slope, saa_slope = -alpha / (1 + alpha), -alpha / (1 + 3 * alpha)
    return [
        Series(example, "SAA", gb.SAA(alpha=alpha), saa_slope),
        Series(example, "FixedSplit(2)", gb.FixedSplit(2, alpha=alpha), slope),
        Series(example, "FixedSplit(3)", gb.FixedSplit(3, alpha=alpha), slope),
        *(
            Series(example, rule, gb.GDBLS(alpha, descent=rule), slope)
            for rule in ("backtracking", "nesterov", "adaptive")
        ),
    ]


FIGURES = [
    algorithm_4(1, 1, 0.95, 0.99),
    algorithm_4(1, 1, 0.51, 0.78),
    algorithm_4(2, 1, 0.95, 0.98),
    algorithm_4(2, 1, 0.51, 0.70),
    algorithm_4(3, 0.5, 0.41, 0.85),
    algorithm_4(3, 0.5, 0.95, 0.98),
    algorithm_4(3, 1, 0.95, 0.98),
]


class Curve(NamedTuple):
    series: Series
    budgets: np.ndarray
    results: list[gb.Result]

    @property
    def theta_star(self) -> jax.Array:
        return PROBLEMS[self.series.example]().theta_star

    def errors(self) -> np.ndarray:
        errors = np.sort([common.errors(runs.theta, self.theta_star) for runs in self.results])
        cut = int(TRIM[self.series.example] * errors.shape[1])
        return errors[:, cut : errors.shape[1] - cut].mean(axis=1)

    def stages(self) -> np.ndarray:
        return np.array([np.mean(runs.num_stages) for runs in self.results])

    def slope(self) -> float:
        """Example 2 reaches its rate past B = 10^6.5, so it is fitted from there if it can be."""
        late = self.budgets >= 3e6
        kept = late if self.series.example == 2 and late.sum() > 2 else slice(None)
        return float(np.polyfit(np.log(self.budgets[kept]), np.log(self.errors()[kept]), 1)[0])

    def plot_errors(self, ax: Any, slope: float | None) -> None:
        options = {"trim": TRIM[self.series.example], "label": self.series.label}
        gb.plot.error_vs_budget(*self[1:], self.theta_star, ax=ax, slope=slope, **options)

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "example": self.series.example,
                "method": self.series.label,
                "budget": budget,
                "error": error,
                "stages": np.mean(runs.num_stages),
                "last_moving_stage": np.mean(runs.last_moving_stage),
                "flagged": int(np.sum(~runs.success)),
            }
            for budget, error, runs in zip(self.budgets, self.errors(), self.results, strict=True)
        ]


def run(plan: list[tuple[Series, np.ndarray]], replications: int) -> list[Curve]:
    curves = []
    with tqdm(
        total=sum(budgets.sum() for _, budgets in plan), unit_scale=True, unit=" units"
    ) as bar:
        for series, budgets in plan:
            bar.set_description(f"example {series.example}, {series.label}")
            problem, results = PROBLEMS[series.example]()[:3], []
            for budget in budgets:
                options = {"budget": budget, "key": int(budget), "method": series.method}
                results.append(gb.replicate(*problem, replications=replications, **options))
                bar.update(budget)
            curves.append(Curve(series, budgets, results))
    return curves


def draw_figure(curves: list[Curve], path: Path) -> None:
    example = curves[0].series.example
    figure = Figure((12, 7 if example == 3 else 3.8), layout="constrained")
    axes = figure.subplots(2 if example == 3 else 1, 3, squeeze=False)
    for i, curve in enumerate(curves):
        errors_ax, stages_ax = axes[:, i] if example == 3 else (axes[0, 0], axes[0, i + 1])
        curve.plot_errors(errors_ax, curve.series.slope if example == 3 or i == 0 else None)
        color = "C0" if example == 3 else f"C{i}"
        gb.plot.stages_vs_budget(*curve[1:], ax=stages_ax, label=curve.series.label, color=color)
    figure.suptitle(f"Example {example}")
    figure.savefig(path, dpi=90)


def draw_variants(curves: list[Curve], path: Path) -> None:
    examples = sorted({curve.series.example for curve in curves})
    figure = Figure((4 * len(examples), 4), layout="constrained")
    axes = dict(zip(examples, figure.subplots(1, len(examples), squeeze=False)[0], strict=True))
    for curve in curves:
        series, ax = curve.series, axes[curve.series.example]
        curve.plot_errors(ax, series.slope if series.label == "adaptive" else None)
        ax.set_title(f"Example {series.example}")
    figure.savefig(path, dpi=90)


def report(figures: list[Curve], compared: list[Curve]) -> None:
    common.print_table(
        ["example", "setting", "slope", "paper's", "stages", "correlation", "paper's"],
        [
            (
                *c.series[:2],
                c.slope(),
                c.series.slope,
                f"{c.stages()[0]:.2f} to {c.stages()[-1]:.2f}",
                f"{np.corrcoef(np.log(c.budgets), c.stages())[0, 1]:.2f}",
                c.series.correlation,
            )
            for c in figures
        ],
    )
    common.print_table(
        ["example", "method", "slope", *(f"error at {b:.0e}" for b in compared[0].budgets)],
        [(*c.series[:2], c.slope(), *c.errors()) for c in compared],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer runs and smaller budgets")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for PNG and CSV files")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    common.ignore_flags()
    if options.quick:
        # These budgets share a block size, and so a compilation.
        budgets = np.array([1e4, 3e4, 9e4])
        plan, replications = [(series, budgets) for series in FIGURES + variants(1)], 20
    else:
        halves, decades = np.round(10 ** np.arange(4, 8.1, 0.5)), 10.0 ** np.arange(4, 8)
        plan = [(series, halves if series.example == 2 else halves[:7]) for series in FIGURES]
        plan += [(series, decades) for example in PROBLEMS for series in variants(example)]
        replications = 100
    curves = run(plan, replications)
    figures, compared = curves[: len(FIGURES)], curves[len(FIGURES) :]
    for name, part in (("paper", figures), ("variants", compared)):
        common.write_csv(options.out / f"{name}.csv", [r for c in part for r in c.records()])
    for example in PROBLEMS:
        chosen = [curve for curve in figures if curve.series.example == example]
        draw_figure(chosen, options.out / f"figure{example}.png")
    # On example 3 the bands of runs that leave would flatten every line; the table has it.
    draw_variants([c for c in compared if c.series.example != 3], options.out / "variants.png")
    report(figures, compared)


if __name__ == "__main__":
    main()
