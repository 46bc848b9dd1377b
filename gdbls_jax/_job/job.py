"""One checked solve, as a pytree: arrays are arguments of the compiled program."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from gdbls_jax._core.box import Box
from gdbls_jax._core.count import Count
from gdbls_jax._core.parameters import Layout
from gdbls_jax._methods.protocol import Cost, Plan
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.sweep import Sweep, Tiling
from gdbls_jax._objective.units import Units
from gdbls_jax._samples.shards import EVERYWHERE, specs_of
from gdbls_jax._samples.sources import Rows, Source


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the compiled program is specialised to."""

    layout: Layout
    tiling: Tiling
    eps: float  # the relative rounding of the loss
    mesh: Mesh | None
    on_cpu: bool
    dense_check: bool  # whole Hessians cost less than conjugate gradients would
    covariance: bool
    heavy_tails: bool
    cost: Cost
    is_scale_free: bool  # the method is not one of the paper's
    hopes_smooth: bool = False  # compile only what it takes to notice a kink


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    loss: Loss
    source: Source
    key: Array
    x0: Array
    box: Box
    plan: Plan
    budget: Count
    precision: Array | None  # the standard errors wanted
    units: Units | None  # None if they are the rows
    settings: Settings = dataclasses.field(metadata={"static": True})

    def sweep(self) -> Sweep:
        return Sweep(self.source, self.key, self.settings.tiling, self.settings.layout.dtype)

    @property
    def repeats(self) -> Any:
        """How many times smaller variances are than the scatter of the rows makes them seem."""
        return 1.0 if self.units is None else self.units.repeats

    @functools.cached_property
    def can_kink(self) -> bool:
        return self.loss.can_kink(self.x0, self.source.sample_shapes())

    @property
    def handles_kinks(self) -> bool:
        return self.can_kink and not self.settings.hopes_smooth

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
        return self.with_settings(tiling=dataclasses.replace(self.settings.tiling, slots=slots))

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
    def wrapped(*args: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*args, **named)

    return wrapped
