"""Answer a Query from the host. Each kind of sum is a small kernel, compiled when first wanted.

The samples are cut into shares that depend on the query alone, and threads take them in turn. Their
sums are added in order, so the number of cores changes no bit.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.arrays import plain
from gdbls_jax._core.box import Box
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.threads import Pool
from gdbls_jax._job import Job, precisely
from gdbls_jax._objective.loss import Loss
from gdbls_jax._objective.query import (
    Answer,
    Curvature,
    Moments,
    MomentSums,
    Query,
    zero_first_order,
)
from gdbls_jax._objective.terms import Terms, shares_gradients, zero_moments, zero_products
from gdbls_jax._run.compiler import cpu_workers, eager_options, program_for
from gdbls_jax._samples import batch
from gdbls_jax._samples.reader import Chunk, KahanSum
from gdbls_jax._samples.sources import Drawn, Rows
from gdbls_jax._samples.tiling import Tiling
from gdbls_jax._samples.windows import Window, Windows, WindowShape

_SHARES = 32
_LEAST_SHARE, _LEAST_SHARE_OF_MOMENTS = 2**19, 2**18  # numbers: less does not repay a thread

_warmed: weakref.WeakSet[Any] = weakref.WeakSet()  # kernels that have been compiled ahead


class _Sum(NamedTuple):
    """One kernel's work."""

    parts: tuple[str, ...]  # of "first_order", "moments" and "products"
    fields: dict[str, Any]  # what it reads of the query; a kernel is compiled for each set of them
    stop: int


@precisely
def _kernel(
    loss: Loss,
    box: Box,
    *,
    shape: WindowShape,
    tiling: Tiling,
    parts: tuple[str, ...],
    fields: dict[str, Any],
    flats: list[Array],
    places: Array,
) -> Any:
    """The parts' sums over a window's places [low, high). Its first chunk has number `origin`."""
    (low, high, origin), skipped, size = places[:3], places[3:], tiling.chunk
    query = Query(fields["x"], ZERO, fields.get("length", ZERO), axes=fields.get("axes"))
    is_matrix, pieces = np.True_ if "axes" in fields else None, shape.size // size
    if "moments" in parts:
        moments = Moments(np.True_, is_matrix, *map(fields.get, ("clipping", "segment", "centre")))
        query = query._replace(moments=moments)
    if "products" in parts:
        curvature = Curvature(ZERO, is_matrix, fields.get("directions"), fields.get("widths"))
        query = query._replace(curvature=curvature)

    def add(number: Array, sums: Any) -> Any:
        samples = shape.read(flats, skipped, number >> (pieces - 1).bit_length())
        if pieces > 1:
            samples = batch.part(samples, (number & (pieces - 1)) * size, size)
        offsets = number * size + jnp.arange(size, dtype=jnp.int32)
        is_inside = (low <= offsets) & (offsets < high)
        samples = batch.padded(samples, is_inside, jnp.maximum(low - number * size, 0))
        chunk = Chunk(samples, origin + number, is_inside.astype(query.x.dtype))
        terms = Terms(loss, box, tiling, query, chunk)
        updates = {
            "first_order": lambda old: old.add(terms.first_order()),
            "moments": terms.add_moments,
            "products": lambda old: old + terms.products(chunk),
        }
        return {part: updates[part](sums[part]) for part in parts}

    zeros = {
        "first_order": KahanSum.zeros_like(zero_first_order(query)),
        "moments": zero_moments(query),
        "products": zero_products(query, tiling),
    }
    first, end = lax.div(low, np.int32(size)), lax.div(high + size - 1, np.int32(size))
    sums = lax.fori_loop(first, end, add, {part: zeros[part] for part in parts})
    return {part: each.total if part == "first_order" else each for part, each in sums.items()}


@precisely
def _draw(source: Drawn, key: Array, slot: Array, size: int) -> list[Array]:
    return [plain(leaf) for leaf in jax.tree.leaves(source.chunk(key, slot, size))]


def _sampler(job: Job) -> Callable:
    """It must not hold the evaluator: in a cycle, the windows would outlive the call."""

    @functools.cache
    def bound() -> Callable:
        known, size = (job.source, job.key), job.settings.tiling.slot_size
        program = program_for(_draw, *known, np.int32(0), options=eager_options(job), size=size)
        return functools.partial(program, *jax.device_put(jax.tree.leaves(known)))

    return lambda slot: bound()(slot)


def _unit_second_moments(job: Job, query: Query) -> Array:
    return job.evaluator().unit_second_moments(query)


def _sequence_gradients(job: Job, x: Array, stop: Count) -> Array:
    return job.evaluator().sequence_gradients(x, stop)


def _unless_zero(array: Any) -> Any:
    """A kernel compiles nothing for a field that is None."""
    return array if np.any(array) else None


class HostEvaluator:
    """`run_pass(function, *args)` runs `function(job, *args)` as a compiled program."""

    def __init__(self, job: Job, pool: Pool, run_pass: Callable) -> None:
        tiling, d = job.settings.tiling, job.x0.size
        self.job, self.pool, self.run_pass, self.dtype = job, pool, run_pass, job.x0.dtype
        self.windows = Windows(job.source, job.key, tiling.slot_size, tiling.slots, _sampler(job))
        zeros = functools.partial(np.broadcast_to, self.dtype.type(0))  # which take no memory
        self.no_moments = MomentSums(zeros((3, d)), zeros(2), zeros((d, d)), zeros(d))
        self.no_products = zeros((2, max(d, 2), d))
        self.last: tuple[Any, Any] = None, None  # a point and range, and its first-order sums

    @functools.cached_property
    def _program(self) -> tuple[Callable, list[Array]]:
        job, box = self.job, self.job.box  # a kernel only clips, so new rows need no new kernel
        model = job.loss, Box(box.lower, box.upper) if box.has_constraints else box
        tiling = dataclasses.replace(job.settings.tiling, slots=0)
        static: Any = {"shape": self.windows.shape, "tiling": tiling}
        program = program_for(_kernel, *model, options=eager_options(job), **static)
        return program, jax.device_put(jax.tree.leaves(model))

    def answer(self, query: Any, is_granted: Any, workspace: None) -> tuple[Answer, bool, None]:
        """As `Evaluator.answer`, but always complete."""
        first_order, moments, products = zero_first_order(query), self.no_moments, self.no_products
        if is_granted and query.start < query.stop:
            start, stop = int(query.start), int(query.stop)
            in_file_order = bool(query.reads_in_file_order(self.job.source.rows))
            place = self._cast(query.x).tobytes(), start, stop, in_file_order
            # Moments are mostly asked for where the value and the gradient are known.
            at_x, elsewhere = self._work(query, is_known=place == self.last[0]), self._values(query)
            found = self._sum(at_x + elsewhere, start, stop, in_file_order)
            sums = collections.ChainMap(*found[: len(at_x)])
            self.last = place, sums.get("first_order", self.last[1])
            values = [each["first_order"][0] for each in found[len(at_x) :]]
            first_order[: 2 + query.x.size + len(values)] = np.append(self.last[1], values)
            pairs = zip(moments, sums.get("moments", moments), strict=True)
            moments = MomentSums(*(zero if new is None else new for zero, new in pairs))
            products = sums.get("products", products)
            if query.curvature and query.curvature.is_matrix is not None:
                # A method may read the products both ways, and select between them afterwards.
                missing = np.subtract(self.no_products.shape, products.shape).clip(min=0)
                if missing.any():
                    products = np.pad(products, [(0, k) for k in missing])
        return Answer(query, first_order, moments, products, lambda sums: sums), True, None

    def has_nan(self) -> Any:
        assert isinstance(self.job.source, Rows)
        return self.job.source.has_nan()

    def unit_second_moments(self, query: Query) -> Any:
        return self.run_pass(
            _unit_second_moments, Query(query.x, ZERO, query.stop, axes=self._cast(query.axes))
        )

    def sequence_gradients(self, x: Array, stop: Count) -> Any:
        return self.run_pass(_sequence_gradients, self._cast(x), stop)

    def compile_ahead(self, ask: Callable[[], Query]) -> None:
        """On a spare core, the kernels that such a query will need."""
        if self._program[0] not in _warmed:
            _warmed.add(self._program[0])
            work, window = self._work(ask()), self.windows.blank()
            self.pool.in_background(lambda: [self._call(each, window, 0, 0) for each in work[::-1]])

    def shuffle_ahead(self, stop: int) -> None:
        """On a spare core, while the first stages are too small to share.

        A stage that catches up writes the same rows to the same places, which does no harm.
        """
        stop = min(stop, self.windows.kept_slots * self.windows.shape.size)
        if self.windows.keeps_rows and self.job.source.shuffle:
            shares = list(self._shares(0, stop, 4 * _LEAST_SHARE, False))
            self.pool.in_background(lambda: [self.windows.get(*each, False) for each in shares])

    def _work(self, query: Any, is_known: bool = False) -> list[_Sum]:
        """The kernels to run at the query's point."""
        work, moments, curvature = [], query.moments, query.curvature
        is_shared = query.wants_moments and shares_gradients(self.job.settings.tiling)
        if not (is_known or is_shared):
            work.append(self._of(("first_order",), query.stop, x=query.x))
        if query.wants_moments:
            parts = ("first_order", "moments") if is_shared else ("moments",)
            fields = {
                "x": query.x,
                "clipping": moments.clipping,
                "centre": moments.centre,
                "segment": _unless_zero(moments.segment),
            }
            axes = query.axes if query.wants_moment_matrix else None
            work.append(self._of(parts, query.stop, axes=axes, **fields))
            if fields["segment"] is not None:
                work[-1].fields["length"] = query.stop - query.start
        if query.wants_curvature:
            vectors = (
                {"axes": query.axes}
                if query.wants_hessian
                else {"directions": curvature.directions}
            )
            widths = _unless_zero(curvature.widths)
            work.append(
                self._of(("products",), curvature.stop, x=query.x, widths=widths, **vectors)
            )
        return work

    def _values(self, query: Query) -> list[_Sum]:
        """The kernels to run at its other points."""
        points: Any = query.values.points[: query.values.used] if query.values else []
        return [self._of(("first_order",), query.stop, x=point) for point in points]

    def _of(self, parts: tuple[str, ...], stop: Count, **fields: Any) -> _Sum:
        given = {name: self._cast(value) for name, value in fields.items() if value is not None}
        return _Sum(parts, given, int(stop))

    def _call(self, work: _Sum, window: Window, low: int, high: int) -> Any:
        (program, model), shape = self._program, self.windows.shape
        origin = low - low % (shape.slots * shape.size)
        places = [
            low - origin,
            high - origin,
            origin // self.job.settings.tiling.chunk,
            *window.skipped,
        ]
        return program(
            *model,
            parts=work.parts,
            fields=work.fields,
            flats=window.flats,
            places=np.array(places, np.int32),
        )

    def _cast(self, array: Any) -> np.ndarray:
        return np.asarray(array, self.dtype)

    def _sum(self, work: list[_Sum], start: int, stop: int, in_file_order: bool) -> list[Any]:
        def add_up(share: tuple[int, int]) -> list[Any]:
            (low, high), window = share, self.windows.get(*share, in_file_order)
            sums = [
                self._call(each, window, low, min(high, each.stop)) if low < each.stop else None
                for each in work
            ]
            return jax.tree.map(np.asarray, sums)

        totals: list[Any] = [None] * len(work)

        def take(sums: list[Any]) -> None:
            add = functools.partial(np.add, dtype=np.float64)
            for k, more in enumerate(sums):
                if more is not None:
                    totals[k] = more if totals[k] is None else jax.tree.map(add, totals[k], more)

        has_moments = any(each.parts != ("first_order",) for each in work)
        least = _LEAST_SHARE_OF_MOMENTS if has_moments else _LEAST_SHARE
        shares = list(self._shares(start, stop, least, in_file_order)) if work else []
        workers = min(self.pool.workers, len(shares))
        workers = workers if workers < 2 else min(workers, cpu_workers(self.job))
        self.pool.in_order(add_up, shares, take, backlog=workers, workers=workers)
        return jax.tree.map(self._cast, totals)

    def _shares(
        self, start: int, stop: int, least: int, in_file_order: bool
    ) -> Iterator[tuple[int, int]]:
        """They end where slots do, and each lies in one window."""
        shape = self.windows.shape
        numbers = max(sum(leaf.size for leaf in shape.leaves), self.job.x0.size, shape.size * 8)
        slots = max(least // numbers, (stop - start) // shape.size // _SHARES, 1)
        slots = -(-shape.slots // max(shape.slots // slots, 1))
        cuts = self.windows.inner if in_file_order or not self.job.source.shuffle else ()
        while start < stop:
            number, slot = divmod(start // shape.size, shape.slots)
            end = number * shape.slots + min(slot - slot % slots + slots, shape.slots)
            ends = end * shape.size, stop, *(cut for cut in cuts if cut > start)
            yield start, (start := min(ends))
