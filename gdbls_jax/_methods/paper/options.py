"""The estimators of Hu and Gerber (arXiv:2405.06539), each a table of stages.

Sample sizes are computed here, on the host, in float64.
"""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence

from gdbls_jax._core import validation
from gdbls_jax._methods.paper.algorithms import algorithm_4_stages
from gdbls_jax._methods.paper.schedule import Row, tabulate
from gdbls_jax._methods.paper.variants import DESCENTS
from gdbls_jax._methods.protocol import Method, Plan, SampleUse, Task


@dataclasses.dataclass(frozen=True)
class GDBLS(Method):
    """Algorithm 4: gradient descent with backtracking, on growing samples.

    With g_j = 1 - delta^j, stage j descends on the first max(min_samples, ceil(kappa B^g_j))
    samples until the gradient's norm is at most tau B^(-g_j alpha / (1 + alpha)).

    Args:
        alpha: The gradient has a finite moment of order 1 + alpha (the paper's alpha').
        delta: How slowly the samples grow. The theorem needs delta > 2 alpha / (1 + 3 alpha).
        max_stages: The paper's J.
        kappa: Scales the sample sizes.
        tau: Scales the tolerances.
        beta: A rejected step is multiplied by this.
        min_samples: The least size of a stage.
        exhaust_last: Give the last stage a tolerance of 0. That is stage `max_stages`, or the
            one that reaches the end of a data set.
        descent: "backtracking", "nesterov" or "adaptive".

    Examples:
        >>> import gdbls_jax as gb
        >>> f, theta0, sampler, theta_star = gb.problems.poisson()
        >>> result = gb.minimize(f, theta0, sampler, budget=1e6, method=gb.GDBLS(delta=0.9))
        >>> print(abs(result.theta - theta_star) < 0.02)
        True
    """

    alpha: float = 1.0
    delta: float = 0.95
    max_stages: int = 10_000
    kappa: float = 1.0
    tau: float = 1.0
    beta: float = 0.5
    min_samples: int = 100
    exhaust_last: bool = False
    descent: str = "backtracking"

    def __post_init__(self) -> None:
        _check_shared(self)
        _store(
            self,
            delta=validation.in_interval("delta", self.delta, 0, 1, "[)"),
            kappa=validation.in_interval("kappa", self.kappa, 0, math.inf),
            tau=validation.in_interval("tau", self.tau, 0, math.inf),
            max_stages=validation.whole("max_stages", self.max_stages),
            min_samples=validation.whole("min_samples", self.min_samples),
            exhaust_last=validation.flag("exhaust_last", self.exhaust_last),
        )
        if self.descent not in tuple(DESCENTS):
            raise ValueError(f"descent must be one of {list(DESCENTS)}, got {self.descent!r}.")
        if self.delta <= (least := _least_delta(self.alpha)):
            warnings.warn(
                f"delta={self.delta} is outside the theorem's range ({least:.3g}, 1) for "
                f"alpha={self.alpha}, so its rate is not guaranteed.",
                stacklevel=3,
            )

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        return tabulate(self._rows(task), task, self.beta, self.descent)

    def _rows(self, task: Task) -> Iterator[Row]:
        options = self.alpha, self.delta, self.max_stages, self.kappa, self.tau
        for j, (size, tolerance) in enumerate(algorithm_4_stages(task.budget, *options), start=1):
            n = _capped(max(self.min_samples, size), task)
            is_last = j == self.max_stages or n == task.rows
            yield Row(n, 0.0 if is_last and self.exhaust_last else tolerance, task.budget)
            if is_last:
                return


@dataclasses.dataclass(frozen=True)
class SAA(Method):
    """Algorithm 3: sample average approximation, by gradient descent with backtracking.

    Args:
        n: The sample size. By default ceil(B^((1 + alpha) / (1 + 3 alpha))), from Corollary 1.
        alpha: As in `GDBLS`.
        tol: Stop once the gradient's norm is at most this.
        beta: A rejected step is multiplied by this.

    Examples:
        >>> import gdbls_jax as gb
        >>> result = gb.minimize(*gb.problems.poisson()[:3], budget=1e6, method=gb.SAA(n=5000))
        >>> print(result.num_samples, result.num_stages)
        5000 1
    """

    n: int | None = None
    alpha: float = 1.0
    tol: float = 0.0
    beta: float = 0.5

    def __post_init__(self) -> None:
        _check_shared(self)
        _store(
            self,
            n=None if self.n is None else validation.whole("n", self.n),
            tol=validation.in_interval("tol", self.tol, 0, math.inf, "[)"),
        )

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        n = self.n or task.budget ** ((1 + self.alpha) / (1 + 3 * self.alpha))
        row = Row(_capped(n, task), self.tol, task.budget)
        return tabulate([row], task, self.beta, "backtracking")


@dataclasses.dataclass(frozen=True)
class FixedSplit(Method):
    """The paper's estimator with a fixed share of the budget for each stage.

    Stage j spends floor(share_j B) on ceil(B^(1 - delta^j)) samples, with a tolerance of 0 and
    delta = 2 alpha / (1 + 3 alpha). A stage whose share cannot pay for a gradient is skipped.

    Args:
        stages: The paper's J.
        shares: One positive number per stage, adding up to 1. Equal by default.
        alpha: As in `GDBLS`.
        beta: A rejected step is multiplied by this.

    Examples:
        >>> import gdbls_jax as gb
        >>> result = gb.minimize(*gb.problems.poisson()[:3], budget=1e6, method=gb.FixedSplit(2))
        >>> print(result.history.samples)
        [ 1000 31623]
    """

    stages: int
    shares: Sequence[float] | None = None
    alpha: float = 1.0
    beta: float = 0.5

    def __post_init__(self) -> None:
        _check_shared(self)
        _store(self, stages=validation.whole("stages", self.stages))
        if self.shares is None:
            return
        if not hasattr(self.shares, "__len__") or len(self.shares) != self.stages:
            raise ValueError(f"shares needs {self.stages} numbers, one a stage; got {self.shares}.")
        shares = tuple(validation.in_interval("each of shares", s, 0, 1, "(]") for s in self.shares)
        if not math.isclose(sum(shares), 1, rel_tol=1e-6):
            raise ValueError(f"shares must add up to 1, got {shares}, with sum {sum(shares)}.")
        _store(self, shares=shares)

    def _plan(self, task: Task) -> tuple[Plan, SampleUse]:
        rows, budget, cost = [], task.budget, task.cost
        for j in range(self.stages):
            n = _capped(budget ** (1 - _least_delta(self.alpha) ** (j + 1)), task)
            share = math.floor(self.shares[j] * budget) if self.shares else budget // self.stages
            if n * cost.grad <= share:
                rows.append(Row(n, 0.0, share))
            if n == task.rows:
                break
        if not any(row.samples * (cost.grad + 2 * cost.value) <= row.allowance for row in rows):
            raise ValueError(
                f"budget={budget:,} is too small for one step in any of {self.stages} stages. "
                "Raise the budget or use fewer stages."
            )
        return tabulate(rows, task, self.beta, "backtracking")


def _least_delta(alpha: float) -> float:
    return 2 * alpha / (1 + 3 * alpha)


def _capped(samples: float, task: Task) -> int:
    return math.ceil(min(samples, task.rows or math.inf))


def _check_shared(method: GDBLS | SAA | FixedSplit) -> None:
    alpha = validation.in_interval("alpha", method.alpha, 0, 1, "(]")
    _store(method, alpha=alpha, beta=validation.in_interval("beta", method.beta, 0, 1))


def _store(method: Method, **checked: object) -> None:
    for name, value in checked.items():
        object.__setattr__(method, name, value)
