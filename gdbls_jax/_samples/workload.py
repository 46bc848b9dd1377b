"""The sizes of an accelerator's slots and chunks, from its memory and the length of the run.

An accelerator waits for the host at every branch and at every test of a loop, for about as long as
it takes to read 50 MB. So samples are drawn in large slots, and a long range is read in large
chunks. A short range would pay for their padding, and each size is another copy of `f` to compile,
so there are at most three sizes.
"""

import dataclasses

from gdbls_jax._samples.tiling import Tiling, round_up

# These limit the working memory. A draw may also have what the cache leaves of the total.
_DRAW_BYTES, _CHUNK_BYTES, _SMALL_CHUNK_BYTES, _TOTAL_BYTES = 3 * 2**28, 2**29, 2**21, 7 * 2**28
# A slot, one of the largest chunks and one of the smallest hold at most these shares of the samples
# that a run may evaluate.
_SLOT_SHARE, _CHUNK_SHARE, _SMALL_CHUNK_SHARE = 1 / 32, 1 / 128, 1 / 8192
_LEAST_CHUNK = 8
_LARGEST_SLOT = 2**24  # `Count.split` can divide by no more.


@dataclasses.dataclass(frozen=True)
class Workload:
    """What decides the sizes. Numbers of samples are one device's, and bytes are one sample's."""

    samples: int  # A run may evaluate about so many.
    revisited: int  # It may come back to so many.
    longest: int  # No range has more.
    block: int
    drawing_bytes: int
    kept_bytes: int
    gradient_bytes: int  # The gradient of a sum takes so many.
    row_bytes: int  # It takes so many to hold each sample's own gradient too.
    cache_bytes: int  # The whole cache may take so many.
    lanes: int = 1  # So many runs are in lockstep, and share the memory.

    @property
    def most_lanes(self) -> int:
        """Each needs room to draw a block, and to evaluate a small part of it."""
        by_draws = _DRAW_BYTES // (self.block * self.drawing_bytes)
        return max(1, min(by_draws, _CHUNK_BYTES // (_LEAST_CHUNK * self.row_bytes)))

    @property
    def slot_size(self) -> int:
        by_cache = max(self.cache_bytes // 3, _SMALL_CHUNK_BYTES) // (self.lanes * self.kept_bytes)
        cached = min(self.cache_bytes, self.lanes * self.revisited * self.kept_bytes)
        by_draws = max(
            _DRAW_BYTES // self.drawing_bytes,
            (_TOTAL_BYTES - cached) // (self.drawing_bytes + self.kept_bytes),
        )
        by_memory = min(by_draws // self.lanes, by_cache)
        useful = min(_SLOT_SHARE * self.samples, self.longest, _LARGEST_SLOT)
        return max(self.block, _round_down(min(by_memory, useful)))

    @property
    def slots(self) -> int:
        """The last takes in turn whatever the others do not hold."""
        affordable = self.cache_bytes // (self.lanes * self.slot_size * self.kept_bytes)
        return max(1, min(affordable, -(-self.revisited // self.slot_size)))

    @property
    def chunks(self) -> tuple[int, ...]:
        """Their sizes, ascending."""

        def fitting(num_bytes: int, width: int) -> int:
            return max(_LEAST_CHUNK, _round_down(num_bytes // (self.lanes * width)))

        small = min(
            fitting(_SMALL_CHUNK_BYTES, self.gradient_bytes), _SMALL_CHUNK_SHARE * self.samples
        )
        small = min(max(_round_down(small), self.block), fitting(_CHUNK_BYTES, self.row_bytes))
        large = min(fitting(_CHUNK_BYTES, self.gradient_bytes), _CHUNK_SHARE * self.samples)
        small, large = min(small, self.slot_size), min(_round_down(large), self.slot_size)
        if large <= 16 * small:
            return (small, large) if large >= 4 * small else (small,)
        return small, min(16 * small, large // 4), large

    def tiling(self, usual: Tiling, chunk: int) -> Tiling:
        """The tiling with which the driver's loop reads and evaluates chunks of this size."""
        chunk_bytes = self.lanes * chunk * self.gradient_bytes
        return dataclasses.replace(
            usual,
            chunk=chunk,
            slots=self.slots,
            pieces=self.slot_size // chunk,
            blocks=self.slot_size // self.block,
            max_evaluations=max(1, _CHUNK_BYTES // chunk_bytes),
            is_cheap=chunk_bytes <= _SMALL_CHUNK_BYTES,
        )

    def holds_rows(self, size: int) -> bool:
        """Whether a chunk's per-sample gradients fit."""
        return self.lanes * size * self.row_bytes <= _CHUNK_BYTES


def _round_down(number: float) -> int:
    return max(1, round_up(int(number) + 1) // 2)
