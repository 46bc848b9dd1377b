"""Answer a Query from the host. Each kind of sum is a small kernel, compiled when first wanted.

A kernel adds up the samples of one window. `slices.py` shares a range of them between the cores.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._core.feasible.bounds import FeasibleSet
from gdbls_jax._core.summation import KahanSum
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
from gdbls_jax._run.slices import LEAST_SHARE, SHARES, SLICE_OPERATIONS, in_slices
from gdbls_jax._samples.reader import Chunk, Position, Reader, Span
from gdbls_jax._samples.sources import Drawn, Rows
from gdbls_jax._samples.tiling import Tiling
from gdbls_jax._samples.windows import (
    DrawnWindows,
    RowWindows,
    Window,
    WindowShape,
    WindowSource,
    draw_window,
)

_FEWEST_SHARES = 8  # With fewer in a range, cores would wait for the last of them.
_CHEAP_MATRIX = 256  # Up to this size, an unused matrix costs less than a kernel without it.

_warmed: weakref.WeakSet[Any] = weakref.WeakSet()  # These kernels have been compiled ahead.


class _Call(NamedTuple):
    """What one kernel adds up. A kernel is compiled for each kind and each set of fields."""

    kind: str  # This is "first_order", "moments" or "products".
    fields: dict[str, Any]
    stop: int


@precisely
def _kernel(
    loss: Loss,
    box: FeasibleSet,
    *,
    shape: WindowShape,
    tiling: Tiling,
    kind: str,
    fields: dict[str, Any],
    flats: list[Array],
    places: Array,
) -> Any:
    """The sums over a span of one window. `places` are its two positions, and then `skipped`."""
    query, span = _query_of(kind, **fields), Span(Position(*places[:2]), Position(*places[2:4]))
    reader = Reader(WindowSource(shape, flats, places[4:]), None, tiling, query.x.dtype)

    def add(sums: Any, chunk: Chunk) -> Any:
        terms = Terms(loss, box, tiling, query, chunk)
        if kind == "products":
            return sums + terms.products(chunk)
        first_order, moments = terms.first_order_and_moments(sums[1])
        return sums[0].add(first_order), moments

    if kind == "products":
        return [reader.fold(add, zero_products(query), span, None)[0]]
    zeros = KahanSum.zeros_like(zero_first_order(query)), zero_moments(query)
    first_order, moments = reader.fold(add, zeros, span, None)[0]
    return [first_order.total, *moments]


@precisely
def _drawing_kernel(
    loss: Loss, box: FeasibleSet, source: Drawn, key: Array, *, places: Array, **rest: Any
) -> Any:
    """The first-order sums over the windows with numbers in [places[0], places[1])."""
    shape, x = rest["shape"], rest["fields"]["x"]
    whole = np.array([0, 0, shape.slots, 0, *[0] * len(shape.leaves)], np.int32)

    def add(number: Array, sums: KahanSum) -> KahanSum:
        flats = draw_window(source, key, number, shape)
        return sums.add(_kernel(loss, box, flats=flats, places=jnp.asarray(whole), **rest)[0])

    zeros = KahanSum.zeros_like(jnp.zeros(2 + x.size, x.dtype))
    sums = lax.fori_loop(places[0], places[1], add, zeros)
    return [sums.total, *zero_moments(Query(x, ZERO, ZERO))]


def _query_of(kind: str, x: Array, axes: Any = None, length: Count = ZERO, **more: Any) -> Query:
    """The part of a query that one kernel serves."""
    query = Query(x, ZERO, length, axes=axes)
    more.setdefault("is_matrix", None if axes is None else np.True_)
    if kind == "moments":
        return query._replace(moments=Moments(np.True_, **more))
    return query._replace(curvature=Curvature(ZERO, **more)) if kind == "products" else query


def _drawn_windows(job: Job, shape: WindowShape) -> DrawnWindows:
    """They must not refer to the evaluator, since in a cycle they would outlive the call."""
    known = job.source, job.key
    draw = program_for(_draw, *known, np.int32(0), options=eager_options(job), shape=shape)
    leaves = jax.device_put(jax.tree.leaves(known))
    return DrawnWindows(shape, job.settings.tiling.slots, lambda k: draw(*leaves, np.int32(k)))


_draw = precisely(draw_window)


def _unit_second_moments(job: Job, query: Query) -> Array:
    return job.evaluator().unit_second_moments(query)


def _sequence_gradients(job: Job, x: Array, stop: Count) -> Array:
    return job.evaluator().sequence_gradients(x, stop)


class HostEvaluator:
    """`run_pass(function, *args)` runs `function(job, *args)` as a compiled program."""

    def __init__(self, job: Job, revisited: int, pool: Pool, run_pass: Callable) -> None:
        tiling, source, d = job.settings.tiling, job.source, job.x0.size
        self.job, self.pool, self.run_pass, self.dtype = job, pool, run_pass, job.x0.dtype
        self.shape = shape = WindowShape.of(source, tiling.slot_size)
        self.windows: RowWindows | DrawnWindows = (
            RowWindows(shape, tiling.slots, source, job.key)
            if isinstance(source, Rows)
            else _drawn_windows(job, shape)
        )
        zeros = functools.partial(np.broadcast_to, self.dtype.type(0))  # These take no memory.
        self.no_moments = MomentSums(zeros((3, d)), zeros(1), zeros(2), zeros((d, d)), zeros(d))
        self.no_products = zeros((2, max(d, 2), d))
        self.tiny_queries = 0  # So many have been too short to share between threads.

        self.revisited, self.kernel = revisited, self._bound(_kernel)

    @functools.cached_property
    def drawing_kernel(self) -> functools.partial:
        """It compiles the sampler again, so it serves only long ranges that are read once."""
        return self._bound(_drawing_kernel, self.job.source, self.job.key)

    def _bound(self, kernel: Callable, *more: Any) -> functools.partial:
        job, box = self.job, self.job.box  # A kernel only clips, so new rows need no new kernel.
        model = job.loss, FeasibleSet(box.lower, box.upper) if box.has_constraints else box, *more
        tiling = dataclasses.replace(job.settings.tiling, slots=0)
        static: Any = {"options": eager_options(job), "shape": self.shape, "tiling": tiling}
        program = program_for(kernel, *model, **static)
        return functools.partial(program, *jax.device_put(jax.tree.leaves(model)))

    def answer(
        self, query: Any, is_granted: Any, under_way: Any, most: None
    ) -> tuple[Answer, bool, Any]:
        """As `Evaluator.answer`. The workspace is the evaluation that is under way, or None."""
        d, points = query.x.size, query.values.points if query.values else ()
        first_order: Any = np.zeros(2 + d + len(points), self.dtype)
        answer = Answer(query, first_order, self.no_moments, self.no_products, lambda sums: sums)
        if not (is_granted and query.start < query.stop):
            return answer, True, None
        slices = under_way or self._slices(query)
        if (totals := next(slices)) is None:
            return answer, False, slices
        at_x, *others = totals
        products = self._products(query, others.pop()[0]) if query.wants_curvature else None
        first_order[: 2 + d + len(others)] = np.append(at_x[0], [each[0][0] for each in others])
        pairs = zip(self.no_moments, at_x[1:], strict=True)
        moments = MomentSums(*(zero if new is None else self._cast(new) for zero, new in pairs))
        products = self.no_products if products is None else products
        return Answer(query, first_order, moments, products, answer.over_devices), True, None

    def has_nan(self) -> Any:
        assert isinstance(self.job.source, Rows)
        return self.job.source.has_nan()

    def unit_second_moments(self, query: Query) -> Any:
        along_axes = Query(query.x, ZERO, query.stop, axes=self._cast(query.axes))
        return self.run_pass(_unit_second_moments, along_axes)

    def sequence_gradients(self, x: Array, stop: Count) -> Any:
        return self.run_pass(_sequence_gradients, self._cast(x), stop)

    def compile_ahead(self, ask: Callable[[], list[Query]]) -> None:
        """On a spare core, compile the kernels that such queries will need."""
        if self.kernel.func not in _warmed:
            _warmed.add(self.kernel.func)
            window = self.windows.blank()
            # A second call of one kernel would keep a thread waiting for the first.
            calls = [call for query in ask() for call in self._calls(query)]
            for call in {(call.kind, *sorted(call.fields)): call for call in calls}.values():
                self.pool.in_background(functools.partial(self._run, call, window, 0, 0))

    def shuffle_ahead(self, stop: int) -> None:
        """On a spare core, shuffle the first rows while the stages are too small to share.

        A stage that catches up writes the same rows to the same places, which does no harm.
        """
        window = self.shape.slots * self.shape.size
        if (self.job.source.rows or 0) > window and self.job.source.shuffle:
            stop = min(stop, self.windows.kept_slots * self.shape.size)
            for share in self._shares(0, stop, window, False):
                self.pool.in_background(functools.partial(self.windows.get, *share, False))

    def _products(self, query: Any, sums: Any) -> np.ndarray:
        """A method may read them both ways, and select between those afterwards."""
        if query.curvature.is_matrix is None or len(sums) == 2 <= sums.shape[1]:
            return self._cast(sums)
        padded = np.zeros(self.no_products.shape, self.dtype)
        padded[: len(sums), : sums.shape[1]] = sums
        return padded

    def _calls(self, query: Any) -> list[_Call]:
        """One for the query's point, one for each of its other points, and one for products."""
        x, stop = self._cast(query.x), int(query.stop)
        at_x: Any = "first_order", {}
        if shares_gradients(self.job.settings.tiling):
            plain = Query(query.x, ZERO, ZERO, moments=Moments(False))
            at_x = "moments", self._fields_of_moments(plain)
        points = query.values.points[: query.values.used] if query.values else []
        calls = [_Call(at_x[0], at_x[1] | {"x": self._cast(p)}, stop) for p in (x, *points)]
        if query.wants_moments:
            calls[0] = _Call("moments", self._fields_of_moments(query) | {"x": x}, stop)
        if query.wants_curvature:
            fields = self._fields_of_products(query) | {"x": x}
            calls.append(_Call("products", fields, int(query.curvature.stop)))
        return calls

    def _fields_of_moments(self, query: Any) -> dict[str, Any]:
        """Parts that cost little are always there, so that most queries share one kernel."""
        moments, zeros = query.moments, np.zeros_like(query.x)
        fields = {"clipping": zeros if moments.clipping is None else moments.clipping}
        if self.job.box.has_constraints:
            fields["centre"] = zeros if moments.centre is None else moments.centre
        if query.wants_moment_matrix or zeros.size <= _CHEAP_MATRIX:
            fields["axes"] = self._axes(query)
        if has_segment := np.any(moments.segment):
            fields["segment"] = moments.segment
        fields = {name: self._cast(array) for name, array in fields.items()}
        if "axes" in fields:
            fields["is_matrix"] = np.bool_(query.wants_moment_matrix)
        return fields | {"length": query.stop - query.start} if has_segment else fields

    def _fields_of_products(self, query: Any) -> dict[str, Any]:
        curvature = query.curvature
        fields = {"directions": curvature.directions}
        if query.wants_hessian:
            fields = {"axes": self._axes(query)}
        if np.any(curvature.widths):
            fields["widths"] = curvature.widths
        return {name: self._cast(array) for name, array in fields.items()}

    def _axes(self, query: Any) -> np.ndarray:
        axes = np.zeros_like(query.x) if query.axes is None else query.axes
        return np.diag(axes) if axes.ndim == 1 and len(axes) <= _CHEAP_MATRIX else axes

    def _run(self, call: _Call, window: Window | None, low: int, high: int) -> Any:
        """Without a window, the kernel draws for itself."""
        inputs = {"kind": call.kind, "fields": call.fields}
        length = self.shape.slots * self.shape.size
        if window is None:
            numbers = np.array([low // length, high // length], np.int32)
            return self.drawing_kernel(places=numbers, **inputs)
        places = *divmod(low, self.shape.size), *divmod(high, self.shape.size)
        numbers = np.array([*places, *window.skipped], np.int32)
        return self.kernel(flats=window.flats, places=numbers, **inputs)

    def _cast(self, array: Any) -> np.ndarray:
        return np.asarray(array, self.dtype)

    def _slices(self, query: Query) -> Iterator[Any]:
        """Cut the query's range into shares. Their total has a list of sums for each call."""
        in_file_order = bool(query.reads_in_file_order(self.job.source.rows))
        calls, start, stop = self._calls(query), int(query.start), int(query.stop)
        d, size, length, source = query.x.size, self.shape.size, stop - start, self.job.source
        each = self.job.loss.operations * (len(calls) + d * int(query.wants_hessian))
        each += d * int(query.wants_moments) + d**2 // 8 * int(query.wants_moment_matrix)
        window, work = self.shape.slots * size, each + source.operations
        # Two threads would both draw a window that they shared, which only a costly `f` repays.
        is_long = source.rows is None and length > 2 * window
        share = min(max(LEAST_SHARE / each, length / SHARES), window, SLICE_OPERATIONS / each)
        shares = self._shares(start, stop, share, in_file_order)
        is_plain = len(calls) == 1 == self.job.settings.tiling.pieces and not query.wants_moments
        if is_long and is_plain and start >= self.revisited and source.operations > each:
            first, last = start + -start % window, stop - stop % window
            share = min((last - first) / _FEWEST_SHARES, 8 * SLICE_OPERATIONS / work)
            share = max(share // window, 1) * window
            ends = itertools.chain([start] * (start < first), range(first, last, int(share)))
            shares = itertools.pairwise(itertools.chain(ends, [last], [stop] * (last < stop)))
        self.tiny_queries += length <= share
        per_slice = (int(8 * SLICE_OPERATIONS / (share * work)) + 1) * self.pool.workers
        add_up = functools.partial(self._add_up, calls, in_file_order)
        workers = 1 if length <= share else self.workers
        return in_slices(self.pool, add_up, _joined, shares, stop, per_slice, workers)

    def _add_up(self, calls: list[_Call], in_file_order: bool, share: tuple[int, int]) -> list[Any]:
        low, high = share
        is_long = high - low > self.shape.slots * self.shape.size
        window = None if is_long else self.windows.get(low, high, in_file_order)
        # All the kernels are started before the first is waited for.
        found: Any = [
            self._run(call, window, low, min(high, call.stop)) if low < call.stop else []
            for call in calls
        ]
        return [[each if each is None else np.asarray(each) for each in sums] for sums in found]

    @functools.cached_property
    def workers(self) -> int:
        return min(self.pool.workers, cpu_workers(self.job))

    def _shares(
        self, start: int, stop: int, length: float, in_file_order: bool
    ) -> Iterator[tuple[int, int]]:
        """Ranges of about this length. They end where slots do, and each lies in one window."""
        shape, cuts = self.shape, self.windows.cuts(in_file_order)
        slots = -(-shape.slots // (shape.slots // max(int(length) // shape.size, 1)))
        while start < stop:
            number, slot = divmod(start // shape.size, shape.slots)
            end = number * shape.slots + min(slot - slot % slots + slots, shape.slots)
            ends = end * shape.size, stop, *(cut for cut in cuts if cut > start)
            yield start, (start := min(ends))


def _joined(totals: list[Any], found: list[Any]) -> list[Any]:
    """A call that ended before this share has no sums in it."""

    def add(total: Any, more: Any) -> Any:
        return None if more is None else np.add(total, more, dtype=np.float64)

    pairs = zip(totals, found, strict=True)
    return [list(map(add, total, sums)) if sums else total for total, sums in pairs]
