"""FastScan stores: one compiled call takes raw queries to ids and scores."""

import threading
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding import refinement
from signfull_faiss._coding.centres import every_list, nearest_lists
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.layout import Arguments, Blocks, Filter, Given, Request, Rows
from signfull_faiss._kernels.search import calls
from signfull_faiss._kernels.search.heap import LOWEST
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._runtime.threads import in_threads, thread_count
from signfull_faiss._search import filters
from signfull_faiss._search.engine import Engine, Matches, Projected, Results, Selection
from signfull_faiss._search.filters import Plan
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.probing import nprobe_for

_FLOAT32, _INT64, _NO_FLOOR = np.dtype(np.float32), np.dtype(np.int64), float(LOWEST)
_CANDIDATES_A_RESULT = {0: 3, 2: 5, 4: 10, 8: 25}  # by `refine`
_SHARE = 2**16  # rows to scan that are worth waking a thread for
_NO_BOUND = 8.0  # more than two cosines can differ by
_FIRST_MATCHES, _MOST_PAIRS = 64, 2**22


class Call(threading.local):
    """A search that is ready for its queries. Each thread has its own room."""

    def __init__(self, shared: tuple, room: calls.Room, rows: np.ndarray | None) -> None:
        self.arguments, self.rows = Arguments._make((*shared, calls.work_in(room))), rows
        self.search = calls.Search(self.arguments)


class Contents(NamedTuple):
    """The table as the kernel takes it, until it changes."""

    blocks: Blocks
    rows: Rows
    everything: Filter


class LastSearch(NamedTuple):
    """Most searches repeat the last one's settings, and preparing takes a quarter of the time."""

    settings: tuple[int, int | None, int]  # k, candidates and nprobe
    among: Selection | None
    call: Call
    is_whole: bool  # the kernel does it all, with nothing before or after


class FastScanEngine(Engine):
    def search(
        self, x: checks.Rows, k: int, count: int | None, params: Any, among: Selection | None
    ) -> Results:
        table: Any = self.table
        last, settings = table.summaries.get(LastSearch), (k, count, table.store.nprobe)
        if params is not None or not last or last.among is not among or last.settings != settings:
            count = max(count or max(k, 10) * _CANDIDATES_A_RESULT[self.codec.refine], k)
            call = self._call(*self._plan(x, count, params, among))
            is_whole = call.rows is None and not (self.codec.is_wide or self._renumbers)
            last = LastSearch(settings, among, call, is_whole)
            if params is None:  # a selector may change between calls
                table.summaries[LastSearch] = last
        _, _, call, is_whole = last
        # Where the kernel does it all, a lone query goes straight there. `_run` explains errors.
        if is_whole and type(x) is np.ndarray and len(x) == 1 and x.dtype is _FLOAT32:
            D, I = np.empty((1, k), _FLOAT32), np.empty((1, k), _INT64)
            if not call.search.run(np.ascontiguousarray(x), D, I):
                return D, I
        return self._run(call, x, k)

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        plan = Plan(self._current().everything, 1, np.ascontiguousarray(rows))
        return self._run(self._call(plan, 0), x, k)

    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        params: Any,
        among: Selection | None,
        projected: Projected | None = None,
    ) -> Matches:
        """Take the rows that might pass, in more room each time that they fill it."""
        metric, parts = self.codec.metric, []
        floor = float(np.clip(metric.score_of(threshold), _NO_FLOOR / 2, -_NO_FLOOR))
        pending, count = np.arange(x.shape[0]), _FIRST_MATCHES
        plan = self._plan(x, count, params, among)[0]
        while len(pending):
            count, overflowing = min(count, len(self.table) + 1), []
            for which in (pending[part] for part in slices(len(pending), _MOST_PAIRS // count)):
                own = projected and Projected(projected.y[which], projected.length[which])
                D, I = self._run(self._call(plan, count, floor), x[which], count, own)
                full = I[:, -1] >= 0
                at = np.nonzero((I >= 0) & metric.passes(D, threshold) & ~full[:, None])
                parts.append(Matches(which[at[0]], I[at], D[at]))
                overflowing.append(which[full])
            pending, count = np.concatenate(overflowing), count * 8
        found = Matches.joined(parts)
        order = np.argsort(found.queries, kind="stable")
        return Matches(*(column[order] for column in found))

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        return filters.select(self._store, self.codec.router, rows, earlier)

    @property
    def _store(self) -> FastScan:
        return self.table.store  # type: ignore[return-value]

    @property
    def _renumbers(self) -> bool:
        """Whether ids are positions that hidden rows have moved."""
        return bool(self.table.ids.removed) and self.table.ids.fixed is None

    @cached_property
    def _margin(self) -> float:
        """By how much a final cosine may exceed the scan's. Levels can add anything to it."""
        return _NO_BOUND if self.codec.refine else 2e-3 + 0.01 * self.codec.estimators[0].hamming

    def _current(self) -> Contents:
        table = self.table
        if (contents := table.summaries.get(Contents)) is None:
            store, rows, ids = self._store, calls.NO_ROWS, table.ids.fixed
            if self.codec.refine:
                levels, factors = refinement.split(store.refinement)
                rows = rows._replace(bits=self.codec.refine, levels=levels, factors=factors)
            rows = rows._replace(
                stored=store.stored,
                copies=store.copies,
                slots=store.slots if store.copies > 1 else rows.slots,
                owners=store.lists.owners,
                ids=rows.ids if ids is None else ids,
            )
            blocks = store.lists.for_kernels()
            everything = every_list(self.codec.router, blocks.masks)
            contents = Contents(checked(blocks), checked(rows), everything)
            table.summaries[Contents] = contents
        return contents

    def _plan(
        self, x: checks.Rows, count: int, params: Any, among: Selection | None
    ) -> tuple[Plan, int]:
        store, everything = self._store, self._current().everything
        nlist = store.nlist or 1
        if among is not None:
            return filters.reach(store, self.codec.router, len(self.table), among, count)
        if params is None:
            return Plan(everything, min(store.nprobe, nlist)), count
        selector, ids = selector_of(params), self.table.ids
        if selector is None:
            return Plan(everything, nprobe_for(params, store.nprobe, nlist)), count
        nprobe = nprobe_for(params, store.nprobe, nlist, filters.estimate(ids, selector))
        within_reach = None
        if 2 * x.shape[0] * nprobe < nlist and not self.codec.is_wide:
            queries = dense(checks.chunk(x, slice(0, x.shape[0]), self.codec.metric))
            lists = nearest_lists(self.codec.model, self.codec.router, queries, nprobe)
            within_reach = filters.rows_in_lists(store, lists)
        masks = filters.masks_for(store, ids.selected(selector, within_reach))
        return Plan(everything._replace(masks=masks), nprobe), count

    def _call(self, plan: Plan, count: int, floor: float = _NO_FLOOR) -> Call:
        blocks, rows, _ = self._current()
        model, router = self.codec.model, self.codec.router
        count = (min(count, rows.stored) or 1) * rows.copies
        if plan.rows is not None:
            count, rows = plan.rows.shape[1], rows._replace(slots=self._store.slots)
        if plan.packed:
            blocks = checked(plan.packed.for_kernels())
            rows = rows._replace(copies=1, owners=plan.packed.owners)
        request = Request(plan.nprobe, count, floor, self._margin, False)
        shared = model, router, blocks, rows, plan.allowed, calls.NOTHING_GIVEN, request
        return Call(shared, calls.room_for(model, router, count), plan.rows)

    def _run(
        self, call: Call, x: checks.Rows, k: int, projected: Projected | None = None
    ) -> Results:
        D, I = np.empty((x.shape[0], k), _FLOAT32), np.empty((x.shape[0], k), _INT64)

        def answer(part: slice) -> None:
            chunk, given = self._given(x, part, call.rows, projected)
            search = call.search
            if given is not calls.NOTHING_GIVEN:
                search = calls.Search(call.arguments._replace(given=given))
            if search.run(chunk, D[part], I[part]):
                checks.chunk(x, part, self.codec.metric)  # which names a bad query
                raise ValueError("this index's file is damaged: a list names a row that it lacks")

        in_threads(answer, checks.parts(x, _share(call, len(D))))
        return D, (self.table.ids.of(I) if self._renumbers else I)

    def _given(
        self, x: checks.Rows, part: slice, rows: np.ndarray | None, projected: Projected | None
    ) -> tuple[np.ndarray, Given]:
        """Some of the queries as float32, with what the kernel need not work out for them."""
        codec, given = self.codec, calls.NOTHING_GIVEN
        chunk = x[part]
        if projected is None and (chunk.dtype is not _FLOAT32 or codec.is_wide):
            chunk = checks.chunk(x, part, codec.metric)  # the kernel checks the others
        if projected is not None:
            y, length = projected.y[part], projected.length[part]
            given = given._replace(projections=np.stack([y, y], axis=1), lengths=length)
        elif codec.is_wide:
            chunk, length = codec.encoder.project_wide(chunk)
            length = np.sign(length) if codec.metric.normalises else length
            given = given._replace(projections=chunk[:, None], lengths=length)
        if rows is not None:
            given = given._replace(rows=rows[part] if len(rows) > 1 else rows)
        return np.ascontiguousarray(dense(chunk), np.float32), checked(given)


def _share(call: Call, nq: int) -> int:
    """Queries for a thread to take at a time: few enough to balance, and enough to be worth it."""
    router, rows, request = call.arguments.router, call.arguments.rows, call.arguments.request
    scanned = rows.stored * request.nprobe // max(len(router.offsets), 1)
    cost = (scanned if call.rows is None else 0) + 50 * request.candidates + 2000
    return min(max(_SHARE // cost + 1, -(-nq // (4 * thread_count()))), 256)
