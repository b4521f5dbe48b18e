"""FastScan stores: plan where to look, and keep the last call for the next query."""

from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.centroids import every_list, nearest_lists
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.empty import NO_FLAGS, NO_IDS, NO_SLOTS
from signfull_faiss._kernels.layout import Filter, Stored
from signfull_faiss._kernels.search import fused
from signfull_faiss._search.engine import Engine, Matches, Projected, Results, Selection
from signfull_faiss._search.fastscan import filters
from signfull_faiss._search.fastscan.call import NO_FLOOR, Call, Plan
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.probing import nprobe_for
from signfull_faiss._storage.table import Table

_FLOAT32, _INT64 = np.dtype(np.float32), np.dtype(np.int64)
_MOSTLY = 3 / 4  # of the rows; a filter that admits so many barely changes a search


class LastSearch(NamedTuple):
    """Most searches repeat the last one's settings, and preparing takes as long as searching."""

    k: int
    candidates: int | None
    nprobe: int
    among_id: int
    among: Selection | None  # kept, so that its id stays its own
    call: Call
    shape: tuple[int, int] | None  # of a lone query, if the kernel does all for it
    fills: bool  # a query that finds too few rows looks again, in every list


class FastScanEngine(Engine):
    table: Table[FastScan]

    def search(
        self, x: checks.Rows, k: int, count: int | None, params: Any, among: Selection | None
    ) -> Results:
        table, fills = self.table, self._is_automatic(params)
        last = table.summaries.get(LastSearch)
        if (
            params is not None
            or last is None
            or last[:4] != (k, count, table.store.nprobe, id(among))
        ):
            is_reusable = params is None  # a selector may change between calls
            params, among = self._prepared(params, among)
            if (few := filters.few_rows(among)) is not None:
                return self.rerank(x, np.broadcast_to(few, (x.shape[0], len(few))), k)
            call = self.call(x, k, count, params, among)
            shape = None if self.codec.is_wide or self._renumbers else (1, self.codec.encoder.d)
            fills = fills and table.store.nlist > 0
            last = LastSearch(k, count, table.store.nprobe, id(among), among, call, shape, fills)
            if is_reusable:
                table.summaries[LastSearch] = last
        if found := _lone(last, x):
            return found
        D, I = last.call.search(x)
        if last.fills and len(short := np.flatnonzero(I[:, -1] < 0)):
            everywhere = self.call(x, k, count, params, among, nprobe=table.store.nlist)
            D[short], I[short] = everywhere.search(x[short])
        return self._with_ids(D, I)

    def search_again(self, x: Any, k: Any, count: Any) -> Results | None:
        last = self.table.summaries.get(LastSearch)
        if last is None or last.among is not None or last.nprobe != self.table.store.nprobe:
            return None
        return _lone(last, x) if k is last.k and count is last.candidates else None

    def call(
        self,
        x: checks.Rows,
        k: int,
        count: int | None,
        params: Any,
        among: Selection | None,
        nprobe: int = 0,
    ) -> Call:
        usual = self._usual_effort(k)
        count, contrast = (
            max(count or usual.candidates, k),
            usual.contrast * self._is_automatic(params),
        )
        effort = filters.Effort(nprobe or usual.nprobe, count, contrast)
        return self._call(*self._plan(x, effort, params, among, follows_links=True), k, self._ids)

    def trial_call(self, k: int, nprobe: int, candidates: int, **options: Any) -> Call:
        """One that gives rows and not ids, with no regard to the index's own settings."""
        plan = Plan(self._everything, min(nprobe, self.lists), candidates, follows_links=True)
        return self._call(plan._replace(**options), self.table.summary(_stored), k, NO_IDS)

    @property
    def lists(self) -> int:
        return len(self.codec.router.lists) or 1

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        store = self.table.store
        plan = Plan(self._everything, 0, rows.shape[1])
        slots = store.slots if store.nlist and not store.format else NO_SLOTS
        call = Call(self.codec, self.table.summary(_stored), plan, k, self._ids, slots)
        return self._with_ids(*call.rerank(x, rows))

    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        params: Any,
        among: Selection | None,
        projected: Projected | None = None,
    ) -> Matches:
        if self._is_automatic(params) and projected is None and self.codec.refine:
            return self.matches_by_rank(x, threshold, *self._prepared(params, among))
        score = float(np.clip(self.codec.metric.score_of(threshold), NO_FLOOR / 2, -NO_FLOOR))

        def search(k: int, which: np.ndarray) -> Results:
            """The rows that might pass."""
            effort = filters.Effort(self._usual_effort(k).nprobe, k)
            plan, stored = self._plan(x, effort, params, among, follows_links=False)
            own = projected and Projected(projected.y[which], projected.length[which])
            call = self._call(self._past(score, plan, k), stored, k, self._ids)
            return self._with_ids(*call.search(x[which], own))

        return self._gathered(x, threshold, search)

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        return filters.select(self.table.store, self.codec.router, rows, earlier)

    def _is_automatic(self, params: Any) -> bool:
        """Whether the caller has left the lists to the index."""
        is_set = hasattr(params, "nprobe") or (self.table.store.nprobe and self.table.store.nlist)
        return self.table.tuned is not None and not is_set

    def _usual_effort(self, k: int) -> filters.Effort:
        table, store = self.table, self.table.store
        if table.tuned is None:
            return filters.Effort(store.nprobe, max(k, 10) * store.k_factor)
        nprobe, candidates = table.tuned.for_k(k, len(table) / self.lists)
        return filters.Effort(store.nprobe or nprobe, candidates, table.tuned.contrast)

    def _prepared(self, params: Any, among: Selection | None) -> tuple[Any, Selection | None]:
        """A narrow selector as a subset, since the effort depends on where its rows lie."""
        selector, ids = selector_of(params), self.table.ids
        if selector is None or not self._is_automatic(params):
            return params, among
        if filters.estimate(ids, selector) > _MOSTLY * len(ids):
            return params, among
        return None, self.select(ids.selected(selector))

    @property
    def _renumbers(self) -> bool:
        """Whether ids are positions that hidden rows have moved."""
        return bool(self.table.ids.removed) and self.table.ids.fixed is None

    @property
    def _ids(self) -> np.ndarray:
        return NO_IDS if self.table.ids.fixed is None else self.table.ids.fixed

    def _with_ids(self, D: np.ndarray, I: np.ndarray) -> Results:
        return D, (self.table.ids.of(I) if self._renumbers else I)

    @property
    def _everything(self) -> Filter:
        table = self.table
        if Filter not in table.summaries:
            everything = every_list(self.codec.router, table.store.lists.masks)
            live = NO_FLAGS if table.ids.live is None else table.ids.live
            table.summaries[Filter] = everything._replace(rows=live)
        return table.summaries[Filter]

    def _past(self, score: float, plan: Plan, count: int) -> Plan:
        """The signs bound a score, but levels can add anything to it: those rows are all scored."""
        plan = plan._replace(may_stop=False)
        if not self.codec.refine:
            return plan._replace(candidates=count, floor=score)
        longest = np.sort(self.table.store.list_sizes)[::-1][: plan.nprobe]
        return plan._replace(candidates=int(longest.sum()), cutoff=score - 1e-6 * (abs(score) + 1))

    def _plan(
        self,
        x: checks.Rows,
        effort: filters.Effort,
        params: Any,
        among: Selection | None,
        follows_links: bool,
    ) -> tuple[Plan, Stored]:
        """And the rows to scan, which for a narrow subset are a packed copy."""
        store, stored = self.table.store, self.table.summary(_stored)
        everything, nlist = self._everything, self.lists
        if among is not None:
            router, total = self.codec.router, len(self.table)
            return filters.plan(store, stored, router, total, among, effort, follows_links)
        selector, ids = selector_of(params), self.table.ids
        admitted = None if selector is None else filters.estimate(ids, selector)
        share = 1 if admitted is None else admitted / max(len(ids), 1)
        usual = filters.lists_to_probe(store, effort.nprobe, share * follows_links)
        nprobe = nprobe_for(params, usual, nlist, admitted)
        plan = Plan(everything, nprobe, effort.candidates, follows_links)
        if selector is None:
            return plan._replace(contrast=effort.contrast), stored
        # A selector is tested only on the rows of the lists in reach, which no link keeps to.
        within_reach, walks = None, follows_links and filters.links_help(store, share)
        if 2 * x.shape[0] * plan.nprobe < nlist and not (self.codec.is_wide or walks):
            queries = dense(checks.chunk(x, slice(0, x.shape[0]), self.codec.metric))
            lists = nearest_lists(self.codec.model, self.codec.router, queries, plan.nprobe)
            within_reach = filters.rows_in_lists(store, lists)
        rows = ids.selected(selector, within_reach)
        flags = filters.flags_for(store, rows) if walks else NO_FLAGS
        allowed = everything._replace(masks=filters.masks_for(store, rows), rows=flags)
        return plan._replace(allowed=allowed, follows_links=walks), stored

    def _call(self, plan: Plan, stored: Stored, k: int, ids: np.ndarray) -> Call:
        store = self.table.store
        slots = store.slots if stored.copies > 1 and not store.format else NO_SLOTS
        return Call(self.codec, stored, plan, k, ids, slots)


def _lone(last: LastSearch, x: Any) -> Results | None:
    """A lone query goes straight to the kernel. If that refuses it, the long way explains why."""
    if type(x) is np.ndarray and x.shape == last.shape and x.dtype is _FLOAT32:
        D, I = np.empty((1, last.k), _FLOAT32), np.empty((1, last.k), _INT64)
        if not fused.search.unchecked(last.call.memory, np.ascontiguousarray(x), D, I):
            return None if last.fills and I[0, -1] < 0 else (D, I)
    return None


def _stored(table: Table[FastScan]) -> Stored:
    return table.store.for_kernels()
