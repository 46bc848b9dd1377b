"""How to write a method. This file is all that is needed.

A method never calls the loss. It is a state machine that asks for one evaluation at a time, and the
driver answers and keeps the budget:

    state = plan.init(x0, context)
    while plan.report(state).status == RUNNING:
        query = plan.ask(state, context)       # the run ends here if its price is too high
        state, _ = plan.tell(state, answer_to(query), context)

Write the four functions in `xp`, keep the shapes of the state fixed, and pass each new point
through `context.box.project`. The method then has `jit`, `vmap`, meshes, progress bars, the
convergence check, error bars and derivatives. Here is stochastic gradient descent, with steps of 1
/ k:

>>> import dataclasses, jax, gdbls_jax as gb
>>> from gdbls_jax._core.backend import xp
>>> from gdbls_jax._core.count import ZERO
>>> from gdbls_jax._core.status import RUNNING
>>> @jax.tree_util.register_dataclass
... @dataclasses.dataclass(frozen=True)
... class SGD(Method, Plan):
...     batch: Count = Count.of(100)
...     max_stages = 1
...     def _plan(self, task):
...         return self, SampleUse(revisited=0)
...     def init(self, x, context):
...         return Point.unknown(x), ZERO, xp.int32(0)
...     def ask(self, state, context):
...         here, used, _ = state
...         return Query(here.x, used, used + self.batch, price=self.batch)
...     def tell(self, state, answer, context):
...         found, k = answer.point, state[2] + 1
...         x = context.box.project(found.x - found.grad / k)
...         return (found._replace(x=x), answer.query.stop, k), ZERO
...     def report(self, state):
...         return Report(RUNNING, *state[:2], stage=1, iterations=state[2])
>>> sampler = lambda key, n: 3 + jax.random.normal(key, (n,))
>>> result = gb.minimize(lambda x, z: (x - z) ** 2 / 2, 0.0, sampler, budget=1e4, method=SGD())
>>> print(result.success, round(float(result.theta), 1))
True 3.0
"""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import Layout
from gdbls_jax._objective.query import Answer, Point, Query
from gdbls_jax._preconditioners.basis import Basis


@dataclasses.dataclass(frozen=True)
class Cost:
    """The price of each kind of evaluation, in whole budget units per sample.

    Args:
        value: One value of `f` (the paper's C_eval).
        grad: One gradient (C_grad).
        hvp: One Hessian-vector product.

    Examples:
        >>> import gdbls_jax as gb
        >>> gb.Cost(grad=3)
        Cost(value=1, grad=3, hvp=2)
    """

    value: int = 1
    grad: int = 1
    hvp: int = 2

    def __post_init__(self) -> None:
        for name in ("value", "grad", "hvp"):
            object.__setattr__(self, name, validation.whole(f"Cost.{name}", getattr(self, name)))


class Task(NamedTuple):
    """What is known before a run, as Python numbers."""

    budget: int
    cost: Cost
    layout: Layout  # It says how theta is flattened.
    rows: int | None  # This is None for a sampler.
    cap: int  # No more may be spent. It is over `budget` only with `precision=`.
    has_constraints: bool  # True if there are linear constraints beside any bounds.
    sequences: int | None = None  # Sobol points come in turn from so many scrambles.
    least_samples: int = 0  # The start is so near that a stage with fewer would only lead away.

    @property
    def size(self) -> int:
        return self.layout.size

    def require(self, price: int, samples: int, remedy: str = "") -> None:
        """Raise unless the budget pays for a first step."""
        if self.budget < price:
            raise ValueError(
                f"budget={self.budget:,} is too small for one step, which costs {price:,} on "
                f"{samples:,} samples. Raise the budget{remedy}."
            )


class SampleUse(NamedTuple):
    """How a method will go through the samples. It affects only speed."""

    revisited: int  # It may come back to so many samples, which sizes the cache.
    has_tiny_queries: bool = False  # True if many queries are for only a few samples.
    sure_to_use: int = 0  # So many rows may be shuffled ahead of time.
    # True if the convergence check will seldom have to evaluate anything.
    checks_itself: bool = False
    has_few_steps: bool = False  # If so, running them on the host is quicker than compiling them.
    takes_secants: bool = False  # True if the method first measures curvature by differences.


class Method(abc.ABC):
    """A method's options, as users pass them: a frozen dataclass."""

    @abc.abstractmethod
    def _plan(self, task: Task) -> tuple[Plan, SampleUse]: ...


class Context(NamedTuple):
    """What a method may consult during a run."""

    box: FeasibleSet
    spent: Count
    remaining: Count
    eps: float  # This is the relative rounding error of the loss.
    can_kink: bool = False
    sharpness: Any = 1.0  # An exact answer needs a squared distance so many times smaller.
    minibatches: Any = None  # This is a `query.Minibatches`, if the plan has a `batch_size`.

    @property
    def allowance(self) -> Array:
        """The budget, as far as it has been granted."""
        return (self.spent + self.remaining).approx()


class Report(NamedTuple):
    """Where a method stands. The history keeps the last report of each stage."""

    status: Any  # This is RUNNING, or the Status with which the method has ended.
    point: Point  # This is the estimate.
    samples: Count  # The estimate rests on the first so many samples.
    stage: Any  # Stages count from 1.
    iterations: Any  # This stage has taken so many.
    tolerance: Any = 0  # The stage aims for this norm of the gradient.


class Evidence(NamedTuple):
    """What a method that has ended can tell the convergence check, beyond its report."""

    residual: Array  # Optimisation has not yet removed this gradient.
    # The variance is that of so many samples, which is fewer if they are weighted.
    effective_samples: Array
    settled_samples: Array  # The residual is judged by the standard error of so many.
    is_exact: Any = np.False_  # True if the method claims to be at the minimiser of its samples.
    # True if the method had the means to converge, so that a small residual counts against it.
    is_strict: Any = np.False_
    # True if the point's value and gradient are means along the method's path.
    is_streamed: Any = np.False_
    # True if the estimate has passed the method's own test, and needs no other.
    is_validated: Any = np.False_
    # True if the method's own test has found the gradient too large, or a clearly lower loss.
    is_rejected: Any = np.False_
    has_kinks: Any = np.False_  # True if the method has met a kink.
    basis: Basis | None = None  # This is what the method knows of the curvature.
    noise: Any = None  # This is the trace of S in that basis.
    # Half-widths for central differences along that basis, if it has the units of H. They are zero
    # if it has not, or if S is singular, which only exact Hessians can then explain.
    widths: Any = None
    carriers: Any = None  # The least share of the samples that carry a coordinate's gradient.
    is_frozen: Any = None  # The method was told to leave these coordinates as they were.


class Conclusion(NamedTuple):
    """What a method that checks itself says of its estimate, beyond the status."""

    covariance: Array  # This is NaN if it is not known.
    blamed: Array  # These coordinates are involved in a fault.
    scales: Array  # These are the roots of H's diagonal.


class Plan(abc.ABC):
    """A method fitted to one task. It is a pytree, so that new numbers in it compile nothing."""

    can_resume = False
    is_scale_free = False  # True if its steps do not depend on the units of theta or of the loss.
    # With a size, a plan evaluates only `context.minibatches`, and its queries only pay for them.
    batch_size: Any = None
    # The check needs gradients too. So a plan that takes none must come to its own `conclusion`.
    takes_gradients = True

    @property
    @abc.abstractmethod
    def max_stages(self) -> int:
        """The length of the history."""

    @abc.abstractmethod
    def init(self, x: Array, context: Context) -> Any:
        """The first state: a pytree of arrays."""

    @abc.abstractmethod
    def ask(self, state: Any, context: Context) -> Query:
        """The next evaluation, with its price."""

    @abc.abstractmethod
    def tell(self, state: Any, answer: Answer, context: Context) -> tuple[Any, Count]:
        """The next state, and any further cost that only the answer could show.

        A `cond` copies what passes through it, so change large arrays with `update_if`.
        """

    @abc.abstractmethod
    def report(self, state: Any) -> Report: ...

    # The rest is optional.

    def evidence(self, state: Any) -> Evidence:
        report = self.report(state)
        return Evidence(report.point.grad, report.samples.approx(), report.samples.approx())

    def conclusion(self, state: Any) -> Conclusion:
        """Unless it `takes_gradients`."""
        raise NotImplementedError

    def is_checking(self, state: Any) -> Array:
        """Whether its next query is a test of its estimate, which counts as the check's."""
        return np.False_  # type: ignore[return-value]

    def resume(self, state: Any, step: Array, context: Context) -> tuple[Any, Array]:
        """If it `can_resume`: go on from the Newton step of a check that refuted its exactness.

        Returns that state, and whether going on could help.
        """
        raise NotImplementedError

    def extend(self, state: Any, factor: Array) -> tuple[Any, Array]:
        """For `precision=`: go on with more budget.

        Returns that state, and the budget that `factor` times the samples would take, which is NaN
        if there are no more samples.
        """
        raise NotImplementedError
