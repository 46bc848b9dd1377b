"""Minibatch gradients for a method that takes very many small steps, in a loop of their own.

Step k uses samples k b to (k + 1) b - 1 of the run's sequence, for a batch size b. A data set is
repeated without end, in a new order for each epoch. The samples of many steps are read at once, so
that a step costs no more than it would in a plain `lax.scan`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import Count
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Point
from gdbls_jax._samples import batch, shuffle
from gdbls_jax._samples.shards import Shards
from gdbls_jax._samples.sources import Rows, Source
from gdbls_jax._samples.tiling import Tiling, round_up

# So many samples are read at once, unless a batch needs more. More would leave the cache.
_MOST_READ = 2048


class MinibatchEvaluator:
    """It implements `query.Minibatches`. A mesh splits each batch between its devices."""

    def __init__(self, loss: Loss, source: Source, key: Array, tiling: Tiling, size: int) -> None:
        self.loss, self.source, self.key, self.tiling, self.size = loss, source, key, tiling, size
        block = min(tiling.slot_size, _MOST_READ) if isinstance(source, Rows) else source.block
        self.is_aligned = block % size == 0 or size % block == 0
        # Batches that straddle a sampler's blocks need one more, so then several are drawn at once.
        self.steps = round_up(block / size * (1 if self.is_aligned else 2))

    def fold(self, update: Callable, state: Any, first: Count, count: Array) -> Any:
        steps, skipped = self.steps, first.split(self.steps)[1]
        origin, end = first.round_down(steps), skipped + count

        def run_group(group: Array, state: Any) -> Any:
            done = group * steps
            samples, weights = self._read((origin + Count.of_int32(done)) * self.size)
            low, high = jnp.maximum(skipped - done, 0), jnp.minimum(end - done, steps)

            def step(k: Array, state: Any) -> Any:
                return update(state, lambda x: self._evaluate(x, samples, weights, k))

            if not xp.is_accelerator:
                return lax.fori_loop(low, high, step, state)
            # A loop of known length never waits for the host.
            masked = lambda k, old: xp.select((low <= k) & (k < high), step(k, old), old)  # noqa: E731
            return lax.fori_loop(jnp.int32(0), jnp.int32(steps), masked, state)

        return lax.fori_loop(jnp.int32(0), -(-end // steps), run_group, state)

    def _read(self, start: Count) -> tuple[Any, Array | None]:
        """The samples of a group of steps; and with sharded rows, which this device holds."""
        source, length = self.source, self.steps * self.size
        if not isinstance(source, Rows):
            first, offset = start.split(source.block)
            count = -(-length // source.block) + (not self.is_aligned)
            drawn = source.blocks(self.key, first + jnp.arange(count, dtype=jnp.int32))
            return drawn if self.is_aligned else batch.part(drawn, offset, length), None
        epoch, offset = start.divide(source.rows)
        later, rows = jnp.divmod(offset + jnp.arange(length, dtype=jnp.uint32), source.rows)
        if source.shuffle:
            keys = shuffle.keys_of_epochs(shuffle.round_keys(self.key), epoch + later)
            rows = shuffle.permute(keys, rows, source.rows)
        rows = rows.astype(jnp.int32)
        if not isinstance(source, Shards):
            return source.take(rows), None
        rows = rows - source.first_row()
        return source.take(jnp.clip(rows, 0, source.held - 1)), (rows >= 0) & (rows < source.held)

    def _evaluate(self, x: Array, samples: Any, is_held: Array | None, k: Array) -> Point:
        first, share = k * self.size, self.size
        if is_held is not None:
            is_own = batch.part(is_held, first, share)
        else:
            share = -(-self.size // self.tiling.devices)
            own = share * lax.axis_index(self.tiling.axes) if self.tiling.devices > 1 else 0
            start = jnp.minimum(own, self.size - share)  # The last share may overlap another.
            first, is_own = first + start, start + jnp.arange(share, dtype=jnp.int32) >= own
        weights = is_own.astype(x.dtype) / self.size
        own_samples = batch.part(samples, first, share)
        value, grad = self.tiling.total(
            jax.value_and_grad(self.loss.total)(x, own_samples, weights)
        )
        return Point(x, value, jnp.abs(value), grad)
