"""FastScan stores: plan where to look, and keep the last call for the next query."""

from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.centres import every_list, nearest_lists
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.empty import NO_FLAGS, NO_IDS, NO_SLOTS
from signfull_faiss._kernels.layout import Filter, Stored
from signfull_faiss._kernels.search import fused
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._search.engine import Engine, Matches, Projected, Results, Selection
from signfull_faiss._search.fastscan import filters
from signfull_faiss._search.fastscan.call import NO_FLOOR, Call, Plan
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.probing import nprobe_for
from signfull_faiss._storage.table import Table

_FLOAT32, _INT64 = np.dtype(np.float32), np.dtype(np.int64)
_FIRST_MATCHES, _MOST_PAIRS = 64, 2**22


class LastSearch(NamedTuple):
    """Most searches repeat the last one's settings, and preparing takes as long as searching."""

    k: int
    candidates: int | None
    nprobe: int
    among_id: int
    among: Selection | None  # kept, so that its id stays its own
    call: Call
    shape: tuple[int, int] | None  # of a lone query, if the kernel does all for it


class FastScanEngine(Engine):
    table: Table[FastScan]

    def search(
        self, x: checks.Rows, k: int, count: int | None, params: Any, among: Selection | None
    ) -> Results:
        table = self.table
        last = table.summaries.get(LastSearch)
        if (
            params is not None
            or last is None
            or last[:4] != (k, count, table.store.nprobe, id(among))
        ):
            if (few := filters.few_rows(among)) is not None:
                return self.rerank(x, np.broadcast_to(few, (x.shape[0], len(few))), k)
            call = self.call(x, k, count, params, among)
            shape = None if self.codec.is_wide or self._renumbers else (1, self.codec.encoder.d)
            last = LastSearch(k, count, table.store.nprobe, id(among), among, call, shape)
            if params is None:  # a selector may change between calls
                table.summaries[LastSearch] = last
        return _lone(last, x) or self._with_ids(*last.call.search(x))

    def search_again(self, x: Any, k: Any, count: Any) -> Results | None:
        last = self.table.summaries.get(LastSearch)
        if last is None or last.among is not None or last.nprobe != self.table.store.nprobe:
            return None
        return _lone(last, x) if k is last.k and count is last.candidates else None

    def call(
        self, x: checks.Rows, k: int, count: int | None, params: Any, among: Selection | None
    ) -> Call:
        count = max(count or max(k, 10) * self.table.store.candidates_a_result, k)
        return self._call(*self._plan(x, count, params, among, follows_links=True), k)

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
        """Take the rows that might pass, in more room each time that they fill it."""
        metric, parts = self.codec.metric, []
        score = float(np.clip(metric.score_of(threshold), NO_FLOOR / 2, -NO_FLOOR))
        pending, count = np.arange(x.shape[0]), _FIRST_MATCHES
        plan, stored = self._plan(x, count, params, among, follows_links=False)
        while len(pending):
            count, overflowing = min(count, len(self.table) + 1), []
            call = self._call(self._past(score, plan, count), stored, count)
            for which in (pending[part] for part in slices(len(pending), _MOST_PAIRS // count)):
                own = projected and Projected(projected.y[which], projected.length[which])
                D, I = self._with_ids(*call.search(x[which], own))
                full = I[:, -1] >= 0
                at = np.nonzero((I >= 0) & metric.passes(D, threshold) & ~full[:, None])
                parts.append(Matches(which[at[0]], I[at], D[at]))
                overflowing.append(which[full])
            pending, count = np.concatenate(overflowing), count * 8
        found = Matches.joined(parts)
        order = np.argsort(found.queries, kind="stable")
        return Matches(*(column[order] for column in found))

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        return filters.select(self.table.store, self.codec.router, rows, earlier)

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
        self, x: checks.Rows, count: int, params: Any, among: Selection | None, follows_links: bool
    ) -> tuple[Plan, Stored]:
        """And the rows to scan, which for a narrow subset are a packed copy."""
        store, stored = self.table.store, self.table.summary(_stored)
        everything, nlist = self._everything, store.nlist or 1
        if among is not None:
            router, total = self.codec.router, len(self.table)
            return filters.plan(store, stored, router, total, among, count, follows_links)
        selector, ids = selector_of(params), self.table.ids
        admitted = None if selector is None else filters.estimate(ids, selector)
        share = 1 if admitted is None else admitted / max(len(ids), 1)
        usual = filters.lists_to_probe(store, share * follows_links)
        plan = Plan(everything, nprobe_for(params, usual, nlist, admitted), count, follows_links)
        if selector is None:
            return plan, stored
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

    def _call(self, plan: Plan, stored: Stored, k: int) -> Call:
        store = self.table.store
        slots = store.slots if stored.copies > 1 and not store.format else NO_SLOTS
        return Call(self.codec, stored, plan, k, self._ids, slots)


def _lone(last: LastSearch, x: Any) -> Results | None:
    """A lone query goes straight to the kernel. If that refuses it, the long way explains why."""
    if type(x) is np.ndarray and x.shape == last.shape and x.dtype is _FLOAT32:
        D, I = np.empty((1, last.k), _FLOAT32), np.empty((1, last.k), _INT64)
        if not fused.search.unchecked(last.call.memory, np.ascontiguousarray(x), D, I):
            return D, I
    return None


def _stored(table: Table[FastScan]) -> Stored:
    return table.store.for_kernels()
