"""Algorithms 3 and 4: what is decided and what is charged, under the paper's line numbers.

Both run inside the driver's one loop, so Algorithm 3 is cut wherever it needs F_n, and each piece
names the line to go on from. How F_n is found with less work than is charged is in `line_search`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._methods.paper.descent import (
    CONVERGED,
    LINE_10,
    LINE_11,
    NONFINITE,
    STALLED,
    Descent,
    Stage,
    Trials,
)
from gdbls_jax._methods.protocol import Context
from gdbls_jax._objective.query import Point


@dataclasses.dataclass(frozen=True)
class Algorithm3:
    """Gradient descent with backtracking on F_n, within a budget.

    A `Descent` ignores whatever follows its end, so `pay` and `end_if` read as early returns.
    """

    stage: Stage  # It holds n, tau, n C_eval and n C_grad.
    context: Context

    def lines_2_to_9(self, run: Descent, start: Point) -> Descent:
        run = run.pay(self.stage.grad_price)  # Lines 2 to 5 give G_0.
        run = run.end_if(~start.is_finite(), NONFINITE).place(start)
        run = run.pay(self.stage.value_price)  # Lines 6 to 9 give g_0.
        return run.go_to(LINE_10)

    def line_10(self, run: Descent) -> Descent:
        """While |G_t| > tau and the budget pays for a value."""
        norm = self.context.box.grad_norm(run.here.x, run.here.grad)
        run = run.end_if_stalled(norm).end_if(norm <= self.stage.tolerance, CONVERGED)
        return self.next_step(run)

    def next_step(self, run: Descent) -> Descent:
        return run.require(self.stage.value_price).go_to(LINE_11)

    def lines_11_to_27(self, run: Descent, trials: Trials) -> Descent:
        """`trials` are the next few of v = 1, beta, beta^2, ...; only the last can have passed."""
        price = self.stage.value_price
        run = run.pay_for_each(trials.made, price)  # These are lines 12 and 16.
        backtracks = run.end_if(trials.step_size == 0, STALLED).require(price)  # This is line 13.
        steps = run.step_to(trials.point, self.context.eps)  # These are lines 19 and 20.
        steps = self.after_step(steps, run.here, trials)
        return xp.select(trials.has_passed, steps, backtracks)  # This is line 18.

    def after_step(self, run: Descent, origin: Point, trials: Trials) -> Descent:
        return run.pay(self.stage.grad_price).go_to(LINE_10)  # Lines 21 to 26 give G_t.

    # The paper's descent remembers nothing and tries only its trials; see `variants`.
    proposes = False

    def blank_memory(self, here: Point) -> Any:
        return ()

    def first_trial(self, run: Descent) -> Array | int:
        return 0


def algorithm_4_stages(
    budget: int, alpha: float, delta: float, max_stages: int, kappa: float, tau: float
) -> Iterator[tuple[float, float]]:
    """Lines 3 and 4: each stage's sample size, before rounding up, and its tolerance."""
    for j in range(1, max_stages + 1):
        gamma = 1 - delta**j
        yield kappa * budget**gamma, tau * budget ** (-alpha / (1 + alpha) * gamma)


def algorithm_4_step(
    ended: Descent, budget: Count, following: Algorithm3, has_more: Array
) -> tuple[Array, Descent]:
    """Whether another stage follows the one that has left `budget`, B_j; and its start."""
    # This is line 2.
    goes_on = has_more & (following.stage.grad_price <= budget) & (ended.line != NONFINITE)
    allowed = budget.minimum(following.stage.allowance)
    # This is line 4.
    return goes_on, Descent.begin(ended.here, allowed, following.blank_memory(ended.here))
