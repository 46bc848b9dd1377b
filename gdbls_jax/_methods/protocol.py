"""What the driver needs from a method."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from gdbls_jax._core import validation
from gdbls_jax._core.basis import Basis
from gdbls_jax._core.box import Box
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._objective.query import Answer, Point, Query


@dataclasses.dataclass(frozen=True)
class Cost:
    """Budget units per sample.

    Args:
        value: One value of `f` (the paper's C_eval).
        grad: One gradient (C_grad).
        hvp: One Hessian-vector product.
    """

    value: int = 1
    grad: int = 1
    hvp: int = 2

    def __post_init__(self) -> None:
        for name in ("value", "grad", "hvp"):
            object.__setattr__(self, name, validation.whole(f"Cost.{name}", getattr(self, name)))


class Task(NamedTuple):
    """What is known on the host before a run."""

    budget: int
    cost: Cost
    size: int  # of theta
    rows: int | None  # None for a sampler

    def require(self, price: int, samples: int, remedy: str = "") -> None:
        if self.budget < price:
            raise ValueError(
                f"budget={self.budget:,} is too small for one step, which costs {price:,} on "
                f"{samples:,} samples. Raise the budget{remedy}."
            )


class Reach(NamedTuple):
    """How a plan will go through the samples."""

    revisited: int  # the most that it may come back to
    is_piecemeal: bool = False  # many of its queries have only a handful


class Context(NamedTuple):
    """What a method may consult during a run."""

    box: Box
    spent: Count
    remaining: Count
    eps: float  # the relative rounding of the loss
    can_kink: bool = False
    handles_kinks: bool = False  # if not, the run only looks out for them, and ends at the first
    sharpness: Any = 1.0  # an exact answer's squared distance, in errors, is so many times smaller


class Reply(NamedTuple):
    granted: Array  # False if the budget could not pay; the answer then means nothing
    paid: Count
    answer: Answer


class Report(NamedTuple):
    """Where a method stands."""

    status: Array  # RUNNING, or a Status
    point: Point
    residual: Array  # the gradient that optimisation has not yet removed
    samples: Count  # the estimate uses the first this many
    effective: Array  # as a sample size for the variance; less if they are weighted
    settled: Array  # the sample size whose standard error the residual is judged by
    strict: Array  # it had the means to converge, so a small residual already counts against it
    stage: Array  # stages started
    tolerance: Array
    iterations: Array  # in this stage
    is_exact: Any = np.False_  # it claims to be at the minimiser of its samples
    is_streamed: Any = np.False_
    is_steady: Any = np.False_  # on fresh samples the estimate had come to rest
    is_rough: Any = np.False_  # its metric was a diagonal, so gentle directions are less exact
    has_met_kink: Any = np.False_
    basis: Basis | None = None  # what it knows of the curvature
    noise: Any = None  # the trace of S in that basis
    allowance: Count | None = None  # what it may spend for now, if not the whole budget
    billed: Count = ZERO  # in all, for work whose price was known only from its answer


class Plan(Protocol):
    """A method fitted to one task: a pytree, so that its numbers compile nothing."""

    @property
    def max_stages(self) -> int: ...

    def init(self, x: Array, context: Context) -> Any: ...

    def ask(self, state: Any, context: Context) -> tuple[Query, Count]:
        """The next evaluation, and its price."""

    def digest(self, state: Any, reply: Reply, is_due: Array, context: Context) -> Any:
        """Comes before `tell`, on every trip and outside any cond: change large arrays here."""

    def tell(self, state: Any, reply: Reply, context: Context) -> Any:
        """Take the answer, or word that the budget has refused."""

    def report(self, state: Any) -> Report:
        """A status other than RUNNING ends the run."""


@runtime_checkable
class Resumable(Protocol):
    """A plan that can go on when the check has refuted its claim to be exact."""

    def resume(self, state: Any, step: Array, is_offered: Array, context: Context) -> Any:
        """From the check's Newton step; unchanged if it is not offered or would not help."""


@runtime_checkable
class Extendable(Protocol):
    """A plan that can go on when it is given more budget."""

    def extend(self, state: Any, factor: Array) -> tuple[Any, Array]:
        """Set to run again, and the units that `factor` times the samples would take.

        They are NaN if there are no more samples.
        """


class Method(abc.ABC):
    """A method's options, as users pass them: a frozen dataclass."""

    @abc.abstractmethod
    def _plan(self, task: Task) -> tuple[Plan, Reach]: ...
