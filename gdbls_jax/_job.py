"""One solve, with its input checked: the loss, the samples, the method's plan and the options.

A `Job` is a pytree. Its arrays are arguments of the compiled program, and so may change from call
to call. Its structure and its `Settings` decide what is compiled.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from gdbls_jax._core.backend import on_accelerator
from gdbls_jax._core.count import Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.parameters import Layout
from gdbls_jax._core.validation import usual_promotion
from gdbls_jax._methods.protocol import Cost, Plan
from gdbls_jax._objective.accelerator import AcceleratorEvaluator
from gdbls_jax._objective.evaluator import Evaluator
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.means import DifferenceEvaluator
from gdbls_jax._objective.minibatches import MinibatchEvaluator
from gdbls_jax._objective.units import Units
from gdbls_jax._samples.cache import Cache
from gdbls_jax._samples.reader import Reader
from gdbls_jax._samples.shards import EVERYWHERE, specs_of
from gdbls_jax._samples.sobol import SEQUENCES
from gdbls_jax._samples.sources import Rows, SobolPoints, Source
from gdbls_jax._samples.tiling import Tiling
from gdbls_jax._samples.workload import Workload


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the compiled program is specialised to."""

    layout: Layout
    tiling: Tiling
    workload: Workload | None  # It sizes the loop on an accelerator. Further passes go by `tiling`.
    eps: float  # This is the relative rounding error of the loss.
    mesh: Mesh | None
    on_cpu: bool
    # True if theta is small or has constraints, so that the check takes whole Hessians.
    is_small: bool
    covariance: bool
    keeps_bread: bool  # True if the result is to have `Inference.bread`.
    heavy_tails: bool  # True if the gradient has no variance.
    cost: Cost


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    loss: Loss
    source: Source
    key: Array
    x0: Array
    box: FeasibleSet
    plan: Plan
    budget: Count
    precision: Array | None  # These standard errors are wanted.
    units: Units | None  # These are the independent units, or None if the rows are.
    settings: Settings = dataclasses.field(metadata={"static": True})

    def reader(self) -> Reader:
        return Reader(self.source, self.key, self.settings.tiling, self.settings.layout.dtype)

    def evaluator(self) -> Evaluator:
        """For the inside of a compiled program."""
        parts, settings = (self.loss, self.box, self.reader(), self.units), self.settings
        if not self.plan.takes_gradients:
            return DifferenceEvaluator(self.loss, self.box, self.with_slots(1).reader(), None)
        if settings.workload is None:
            return Evaluator(*parts)
        return AcceleratorEvaluator(
            *parts,
            workload=settings.workload,
            searches_lines=not self.plan.is_scale_free,
            has_covariance=settings.covariance,
        )

    def minibatches(self) -> MinibatchEvaluator | None:
        if (size := self.plan.batch_size) is None:
            return None
        return MinibatchEvaluator(self.loss, self.source, self.key, self.settings.tiling, size)

    def cache_shapes(self) -> Cache:
        tiling, workload = self.settings.tiling, self.settings.workload
        return Cache.shapes(
            self.source, workload.tiling(tiling, workload.chunks[0]) if workload else tiling
        )

    def tracing_loop(self, lanes: tuple[str, ...] = ()) -> contextlib.AbstractContextManager:
        """The setting in which to trace the driver's loop."""
        return contextlib.nullcontext() if self.settings.workload is None else on_accelerator(lanes)

    @property
    def repeats(self) -> Any:
        """How many times smaller variances are than the spread of the rows makes them seem."""
        return 1.0 if self.units is None else self.units.repeats

    @property
    def sequences(self) -> int | None:
        """How many independent sequences the samples come from, if they are Sobol points."""
        return SEQUENCES if isinstance(self.source, SobolPoints) else None

    @property
    def is_judged_by_loss(self) -> bool:
        """Rather than by its distance from a minimum, which a network's weights do not have."""
        return self.plan.batch_size is not None and not self.settings.covariance

    @functools.cached_property
    def can_kink(self) -> bool:
        """In a way that matters to the method or the check."""
        return self.plan.takes_gradients and not self.is_judged_by_loss and self.loss.can_kink()

    @property
    def can_jump(self) -> bool:
        """In a way that misleads the method."""
        return self.plan.takes_gradients and self.loss.can_jump()

    @functools.cached_property
    def is_indexed(self) -> bool:
        """Whether `f` reads an array at a place that depends on the sample."""
        return self.loss.bad_index_test(self.source.sample_shapes()) is not None

    def stored(self, may_borrow: bool = False) -> Job:
        """With its rows where a compiled loop can read them."""
        if not isinstance(self.source, Rows):
            return self
        return dataclasses.replace(self, source=self.source.stored(may_borrow))

    def with_key(self, key: Array) -> Job:
        return dataclasses.replace(self, source=self.source.ordered(key), key=key)

    def with_settings(self, **changes: Any) -> Job:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def with_slots(self, slots: int) -> Job:
        """With a cache of so many."""
        return self.with_settings(tiling=dataclasses.replace(self.settings.tiling, slots=slots))

    def with_lanes(self, lanes: int) -> Job:
        """As one of so many runs in lockstep on an accelerator."""
        assert self.settings.workload is not None
        workload = dataclasses.replace(self.settings.workload, lanes=lanes)
        tiling = self.settings.tiling
        chunk = max(workload.block, min(tiling.chunk, workload.chunks[-1]))
        return self.with_settings(
            workload=workload, tiling=dataclasses.replace(tiling, chunk=chunk)
        )

    def spread(self, function: Callable, ins: Any = None, outs: Any = EVERYWHERE) -> Callable:
        """Run `function(job, *args)` on every device of the mesh. All take the same decisions."""
        if (mesh := self.settings.mesh) is None:
            return precisely(function)

        def everywhere(job: Job, *args: Any) -> Any:
            specs = {
                "in_specs": (specs_of(job), *(ins or [EVERYWHERE] * len(args))),
                "out_specs": outs,
            }
            return jax.shard_map(precisely(function), mesh=mesh, check_vma=False, **specs)(
                job, *args
            )

        return everywhere


def precisely(function: Callable) -> Callable:
    """With full precision in matrix products, which accelerators would otherwise round."""

    def wrapped(*args: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"), usual_promotion():
            return function(*args, **named)

    return wrapped
