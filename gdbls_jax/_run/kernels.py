"""Answer a Query from the host: each sum is a small kernel, compiled when it is first wanted.

The samples are cut into shares that depend on the query alone, and threads take them in turn.
Their sums are added in order, so the number of cores changes no bit.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.box import Box
from gdbls_jax._job.job import Job, precisely
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import Answer, MomentSums, Query, zero_sums
from gdbls_jax._objective.sums import Workspace
from gdbls_jax._objective.sweep import Chunk, Tally
from gdbls_jax._objective.terms import READS, Terms, uses_buckets
from gdbls_jax._run.compiler import eager_options, program_for
from gdbls_jax._run.threads import Team, as_here
from gdbls_jax._samples import batch
from gdbls_jax._samples.sources import Drawn
from gdbls_jax._samples.windows import Frame, Window, Windows, plain

_SHARES = 32
_LEAST_SHARE, _LEAST_SHARE_OF_MOMENTS = 2**19, 2**18  # numbers: less does not repay a thread

_Sum = tuple[str, dict[str, Any], int]  # a term, what it reads of the query, and where it stops


@precisely
def _kernel(
    loss: Loss,
    box: Box,
    *,
    frame: Frame,
    size: int,
    buckets: bool,
    part: str,
    fields: dict[str, Any],
    flats: list[Array],
    places: Array,
) -> Array:
    """One term's sum over a window's places [low, high). Its first chunk has number `origin`."""
    (low, high, origin), skipped = places[:3], places[3:]
    query, pieces = Query(start=None, stop=None, **fields), frame.size // size  # type: ignore[arg-type]

    def term(number: Array) -> Array:
        samples = frame.read(flats, skipped, number >> (pieces - 1).bit_length())
        if pieces > 1:
            samples = batch.part(samples, (number & (pieces - 1)) * size, size)
        offsets = number * size + jnp.arange(size, dtype=jnp.int32)
        is_inside = (low <= offsets) & (offsets < high)
        samples = batch.padded(samples, is_inside, jnp.maximum(low - number * size, 0))
        chunk = Chunk(samples, origin + number, is_inside.astype(query.x.dtype))
        return getattr(Terms(loss, box, query, chunk, buckets), part)()

    span, d = lax.div(jnp.stack([low, high + size - 1]), np.int32(size)), query.x.size
    if part == "first_order":
        start = Tally.zeros_like(zero_sums(query))
        return lax.fori_loop(span[0], span[1], lambda k, tally: tally.add(term(k)), start).total
    zeros = jnp.zeros(getattr(MomentSums.shapes(d), part), query.x.dtype)
    return lax.fori_loop(span[0], span[1], lambda k, total: total + term(k), zeros)


@precisely
def _draw(source: Drawn, key: Array, slot: Array, size: int) -> list[Array]:
    return [plain(leaf) for leaf in jax.tree.leaves(source.chunk(key, slot, size))]


class HostObjective:
    def __init__(self, job: Job, team: Team) -> None:
        tiling, d = job.settings.tiling, job.x0.size
        self.job, self.team, self.dtype = job, team, job.x0.dtype
        self.windows = Windows(
            job.source, job.key, tiling.slot_size, tiling.slots, lambda slot: self._sampler(slot)
        )
        self.zeros = MomentSums(
            *(np.broadcast_to(self.dtype.type(0), shape) for shape in MomentSums.shapes(d))
        )
        self.last: tuple[Any, Any] = None, None
        model = job.loss, job.box
        self.kernel = functools.partial(
            program_for(
                _kernel,
                *model,
                options=eager_options(job),
                frame=self.windows.frame,
                size=tiling.chunk,
                buckets=uses_buckets(d, job.source.rows),
            ),
            *jax.device_put(jax.tree.leaves(model)),
        )

    def empty_workspace(self) -> Any:
        return Workspace(None, self.zeros, None, None)  # type: ignore[arg-type]

    def answer(self, query: Any, granted: Any, workspace: Workspace) -> tuple[Answer, Any, Any]:
        """It is never partial."""
        first_order, moments = zero_sums(query), {}
        if granted and query.start < query.stop:
            start, stop = int(query.start), int(query.stop)
            is_whole, x = bool(query.is_whole(self.job.source.rows)), self._cast(query.x)
            # Moments are mostly asked for where the value and the gradient are known.
            place = x.tobytes(), start, stop
            work = {} if place == self.last[0] else {"here": ("first_order", {"x": x}, stop)}
            for k in range(query.num_probes):
                work[str(k)] = "first_order", {"x": self._cast(query.probes[k])}, stop
            sums = self._sum(work | self._moments(query), start, stop, is_whole)
            self.last = place, sums.pop("here", self.last[1])
            known = np.append(self.last[1], [sums.pop(str(k))[0] for k in range(query.num_probes)])
            first_order[: known.size], moments = known, sums
        workspace = workspace._replace(moments=self.zeros._replace(**moments))
        answer = Answer(query, first_order, workspace.moments, self.job.settings.tiling.total)
        return answer, np.False_, workspace

    def compile_ahead(self, query: Any) -> None:
        """On a spare core, the kernels that such a query will need."""
        if self.team.workers > 1:
            work = [("first_order", {"x": self._cast(query.x)}, 0), *self._moments(query).values()]
            window, call = self.windows.blank(), as_here(self._call)
            self.team.submit(lambda: [call(*term[:2], window, 0, 0) for term in work[::-1]])

    def _call(self, part: str, fields: Any, window: Window, low: int, high: int) -> Any:
        frame, size = self.windows.frame, self.job.settings.tiling.chunk
        origin = low - low % (frame.slots * frame.size)
        places = np.array([low - origin, high - origin, origin // size, *window.skipped], np.int32)
        return self.kernel(part=part, fields=fields, flats=window.flats, places=places)

    def _cast(self, array: Any) -> np.ndarray:
        return np.asarray(array, self.dtype)

    def _moments(self, query: Any) -> dict[str, _Sum]:
        work = {}
        for part, is_wanted in query.wanted()._asdict().items():
            if is_wanted:
                fields = {name: getattr(query, name) for name in ("x", *READS[part])}
                for name in fields.keys() & {"widths", "span"}:  # spare the secants' compilation
                    fields[name] = fields[name] if np.any(fields[name]) else None
                fields = {name: self._cast(v) for name, v in fields.items() if v is not None}
                stop = query.hessian_stop if part == "hessians" else query.stop
                work[part] = part, fields, int(stop)
        return work

    def _sum(self, work: dict[str, _Sum], start: int, stop: int, is_whole: bool) -> dict[str, Any]:
        def add_up(share: tuple[int, int]) -> list[Any]:
            (low, high), window = share, self.windows.get(*share, is_whole)
            sums = [
                self._call(part, fields, window, low, min(high, end)) if low < end else 0
                for part, fields, end in work.values()
            ]
            return [np.asarray(total) for total in sums]

        least = _LEAST_SHARE_OF_MOMENTS if work.keys() & READS.keys() else _LEAST_SHARE
        shares = list(self._shares(start, stop, least, is_whole)) if work else []
        totals = [np.float64(0)] * len(work)
        for sums in self.team.in_order(add_up, shares):
            totals = [total + more for total, more in zip(totals, sums, strict=True)]
        return dict(zip(work, map(self._cast, totals), strict=True))

    def _shares(
        self, start: int, stop: int, least: int, is_whole: bool
    ) -> Iterator[tuple[int, int]]:
        """They end where slots do, and each lies in one window."""
        frame = self.windows.frame
        numbers = max(sum(leaf.size for leaf in frame.leaves), self.job.x0.size, frame.size * 8)
        slots = max(least // numbers, (stop - start) // frame.size // _SHARES, 1)
        slots = -(-frame.slots // max(frame.slots // slots, 1))
        cuts = self.windows.inner if is_whole or not self.job.source.shuffle else ()
        while start < stop:
            number, slot = divmod(start // frame.size, frame.slots)
            end = number * frame.slots + min(slot - slot % slots + slots, frame.slots)
            ends = end * frame.size, stop, *(cut for cut in cuts if cut > start)
            yield start, (start := min(ends))

    @functools.cached_property
    def _sampler(self) -> Callable:
        job, size = self.job, self.windows.frame.size
        known = job.source, job.key
        program = program_for(_draw, *known, np.int32(0), options=eager_options(job), size=size)
        return functools.partial(program, *jax.device_put(jax.tree.leaves(known)))
