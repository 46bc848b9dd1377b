"""Answer a Query from the host: each sum is a small kernel, compiled when it is first wanted.

The samples are cut into shares that depend on the query alone, and threads take them in turn.
Their sums are added in order, so the number of cores changes no bit.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
from gdbls_jax._objective.terms import READS, TINY_CHUNK, Terms, uses_buckets
from gdbls_jax._run.compiler import eager_options, program_for
from gdbls_jax._run.threads import Team, as_here
from gdbls_jax._samples import batch
from gdbls_jax._samples.sources import Drawn
from gdbls_jax._samples.windows import Frame, Window, Windows, plain

_SHARES = 32
_SHARE_GRADIENTS = "first_order", "powers", "scatter"  # in one kernel, where f is dear
_LEAST_SHARE, _LEAST_SHARE_OF_MOMENTS = 2**19, 2**18  # numbers: less does not repay a thread


class _Sum(NamedTuple):
    """One kernel's work."""

    terms: tuple[str, ...]
    fields: dict[str, Any]  # what they read of the query
    stop: int
    probe: int | None = None


@precisely
def _kernel(
    loss: Loss,
    box: Box,
    *,
    frame: Frame,
    size: int,
    buckets: bool,
    part: tuple[str, ...],
    fields: dict[str, Any],
    flats: list[Array],
    places: Array,
) -> list[Array]:
    """The terms' sums over a window's places [low, high). Its first chunk has number `origin`."""
    (low, high, origin), skipped = places[:3], places[3:]
    query: Any = Query(start=None, stop=None, squares=len(part) > 1 or None, **fields)  # type: ignore[arg-type]
    pieces, shapes = frame.size // size, MomentSums.shapes(query.x.size)

    def add(number: Array, totals: list[Any]) -> list[Any]:
        samples = frame.read(flats, skipped, number >> (pieces - 1).bit_length())
        if pieces > 1:
            samples = batch.part(samples, (number & (pieces - 1)) * size, size)
        offsets = number * size + jnp.arange(size, dtype=jnp.int32)
        is_inside = (low <= offsets) & (offsets < high)
        samples = batch.padded(samples, is_inside, jnp.maximum(low - number * size, 0))
        chunk = Chunk(samples, origin + number, is_inside.astype(query.x.dtype))
        terms = Terms(loss, box, query, chunk, buckets)
        more = (getattr(terms, name)() for name in part)
        pairs = zip(totals, more, strict=True)
        return [old.add(new) if isinstance(old, Tally) else old + new for old, new in pairs]

    def zeros(name: str) -> Any:
        if name == "first_order":
            return Tally.zeros_like(zero_sums(query))
        return jnp.zeros(getattr(shapes, name), query.x.dtype)

    span = lax.div(jnp.stack([low, high + size - 1]), np.int32(size))
    totals = lax.fori_loop(span[0], span[1], add, list(map(zeros, part)))
    return [total.total if isinstance(total, Tally) else total for total in totals]


@precisely
def _draw(source: Drawn, key: Array, slot: Array, size: int) -> list[Array]:
    return [plain(leaf) for leaf in jax.tree.leaves(source.chunk(key, slot, size))]


def _sampler(job: Job) -> Callable:
    """It must not hold the objective: in a cycle, the windows would outlive the call."""

    @functools.cache
    def bound() -> Callable:
        known, size = (job.source, job.key), job.settings.tiling.slot_size
        program = program_for(_draw, *known, np.int32(0), options=eager_options(job), size=size)
        return functools.partial(program, *jax.device_put(jax.tree.leaves(known)))

    return lambda slot: bound()(slot)


class HostObjective:
    def __init__(self, job: Job, team: Team) -> None:
        tiling, d = job.settings.tiling, job.x0.size
        self.job, self.team, self.dtype = job, team, job.x0.dtype
        self.windows = Windows(job.source, job.key, tiling.slot_size, tiling.slots, _sampler(job))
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
        first_order = zero_sums(query)
        moments: dict[str, Any] = {}
        if granted and query.start < query.stop:
            start, stop = int(query.start), int(query.stop)
            # Moments are mostly asked for where the value and the gradient are known.
            place = self._cast(query.x).tobytes(), start, stop
            work = self._work(query, is_known=place == self.last[0])
            sums = self._sum(work, start, stop, bool(query.is_whole(self.job.source.rows)))
            probes = []
            for each, totals in zip(work, sums, strict=True):
                if each.probe is None:
                    moments.update(zip(each.terms, totals, strict=True))
                else:
                    probes.append(totals[0][0])
            self.last = place, moments.pop("first_order", self.last[1])
            known = np.append(self.last[1], probes)
            first_order[: known.size] = known
        workspace = workspace._replace(moments=self.zeros._replace(**moments))
        answer = Answer(query, first_order, workspace.moments, self.job.settings.tiling.total)
        return answer, False, workspace

    def compile_ahead(self, query: Any) -> None:
        """On a spare core, the kernels that such a query will need."""
        if self.team.workers > 1:
            work, window, call = self._work(query), self.windows.blank(), as_here(self._call)
            self.team.submit(lambda: [call(each, window, 0, 0) for each in work[::-1]])

    def shuffle_ahead(self, stop: int) -> None:
        """On a spare core, while the first stages are too small to share.

        A stage that catches up writes the same rows to the same places, which does no harm.
        """
        stop = min(stop, self.windows.kept_slots * self.windows.frame.size)
        if self.team.workers > 1 and self.windows.keeps_rows and self.job.source.shuffle:
            shares = list(self._shares(0, stop, 4 * _LEAST_SHARE, False))
            self.team.submit(as_here(lambda: [self.windows.get(*each, False) for each in shares]))

    def _call(self, work: _Sum, window: Window, low: int, high: int) -> list[Array]:
        frame, size = self.windows.frame, self.job.settings.tiling.chunk
        origin = low - low % (frame.slots * frame.size)
        places = np.array([low - origin, high - origin, origin // size, *window.skipped], np.int32)
        return self.kernel(part=work.terms, fields=work.fields, flats=window.flats, places=places)

    def _cast(self, array: Any) -> np.ndarray:
        return np.asarray(array, self.dtype)

    def _work(self, query: Any, is_known: bool = False) -> list[_Sum]:
        def of(*terms: str) -> _Sum:
            fields = {name: getattr(query, name) for term in terms for name in ("x", *READS[term])}
            for name in fields.keys() & {"widths", "span"}:  # spare the secants' compilation
                fields[name] = fields[name] if np.any(fields[name]) else None
            fields = {name: self._cast(v) for name, v in fields.items() if v is not None}
            stop = query.hessian_stop if terms == ("hessians",) else query.stop
            return _Sum(terms, fields, int(stop))

        wanted = {"first_order": not is_known, **query.wanted()._asdict()}
        terms, work = [term for term, is_wanted in wanted.items() if is_wanted], []
        if self.job.settings.tiling.chunk <= TINY_CHUNK and "powers" in terms:
            work.append(of(*(term for term in terms if term in _SHARE_GRADIENTS)))
            terms = [term for term in terms if term not in _SHARE_GRADIENTS]
        probes = [
            _Sum(("first_order",), {"x": self._cast(query.probes[k])}, int(query.stop), k)
            for k in range(query.num_probes)
        ]
        return [*work, *map(of, terms), *probes]

    def _sum(self, work: list[_Sum], start: int, stop: int, is_whole: bool) -> list[list[Any]]:
        def add_up(share: tuple[int, int]) -> list[list[Any]]:
            (low, high), window = share, self.windows.get(*share, is_whole)
            sums = [
                self._call(each, window, low, min(high, each.stop)) if low < each.stop else []
                for each in work
            ]
            return [list(map(np.asarray, totals)) for totals in sums]

        has_moments = any(each.terms != ("first_order",) for each in work)
        least = _LEAST_SHARE_OF_MOMENTS if has_moments else _LEAST_SHARE
        shares = list(self._shares(start, stop, least, is_whole)) if work else []
        totals = [[np.float64(0)] * len(each.terms) for each in work]

        def take(sums: list[list[Any]]) -> None:
            for kept, more in zip(totals, sums, strict=True):
                for k, term in enumerate(more):
                    kept[k] = kept[k] + term

        self.team.in_order(add_up, shares, take)
        return [list(map(self._cast, kept)) for kept in totals]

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
