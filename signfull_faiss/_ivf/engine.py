"""Searching a FastScan store: plan where to look, and keep the plan for the next query."""

import threading
from typing import NamedTuple

import faiss
import numpy as np
from numpy import ascontiguousarray, empty, ndarray  # by name, since `np.` costs a query 0.1 us

from signfull_faiss._coding.centroids import every_list, nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._core.coded import CodedEngine
from signfull_faiss._core.engine import Matches, Projected, Results, SearchOptions, Selection
from signfull_faiss._core.settings import LEAST_BEAM, Settings, nprobe_for
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._ivf import filters, plans
from signfull_faiss._ivf.plans import NO_FLOOR, Plan, Scope
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf import fused
from signfull_faiss._kernels.ivf.masking import write_mask
from signfull_faiss._kernels.ivf.views import EVERY_ROW, NO_FLAGS, NO_SLOTS, Mask
from signfull_faiss._kernels.ivf.workspace import GROUP, KEPT_ROWS, Sizes, workspace_for
from signfull_faiss._kernels.references import write_to_new_buffer
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._runtime.threads import cached_property, map_in_threads, thread_count
from signfull_faiss._storage.allowed import Allowed, ListedRows, by_selector
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import Table

_WORTH_A_THREAD = 2**16  # rows to scan
_KEPT_SEARCHES = 64
_FLOAT32, _INT64 = np.dtype(np.float32), np.dtype(np.int64)


class PreparedSearch(threading.local):
    """A search that is ready for its queries. Each thread that uses it gets its own workspace."""

    def __init__(self, codec: Codec, plan: Plan, k: int) -> None:
        self._codec, self._plan, self._k = codec, plan, k
        model, router = codec.model, codec.router
        if plan.request.marks:  # a walk need only land near, so routing can be quicker
            oversampling = max(router.oversampling * 2 / 3, 1.0)
            router = router._replace(oversampling=oversampling, breadths=router.breadths * 0.65)
        nlist, groups = len(router.offsets), len(router.codes.heads)
        sizes = Sizes(len(model.mean), model.nbits, bool(codec.refine), nlist, groups, plan.room)
        self.workspace = workspace_for(sizes)
        self.is_small = plan.room <= KEPT_ROWS
        self._roomier: PreparedSearch | None = None
        self.mask = write_to_new_buffer(write_mask.unchecked, EVERY_ROW)
        # Kept alive here, since `memory` holds only their addresses.
        self._arguments = fused.IvfArguments(
            fused.SEARCH,
            model,
            router,
            plan.stored,
            plan.slots,
            plan.ids,
            check_arrays(plan.allowed),
            self.mask,
            plan.request,
            self.workspace.scratch,
        )
        self.memory = write_to_new_buffer(fused.write_arguments.unchecked, self._arguments)

    def search(
        self,
        x: checks.Rows,
        mask: Mask = EVERY_ROW,
        projected: Projected | None = None,
        rows: np.ndarray | None = None,
    ) -> Results:
        """Given `rows` (nq, c), it reranks those. The plan must then have c candidates."""
        nq = x.shape[0]
        D, I = np.empty((nq, self._k), np.float32), np.empty((nq, self._k), np.int64)

        def run(part: slice) -> int:
            chunk, given = self._kernel_queries(x, part, projected)
            task, memory = fused.SEARCH, self.memory
            if rows is not None:
                task = fused.RERANK
                given = given._replace(rows=np.ascontiguousarray(rows[part], np.int64))
            if given is not fused.NOTHING_PRECOMPUTED:
                arguments = self._arguments._replace(task=task, precomputed=check_arrays(given))
                memory = write_to_new_buffer(fused.write_arguments.unchecked, arguments)
            write_mask.unchecked(self.mask, mask)
            outcome = fused.search(memory, chunk, D[part], I[part])
            if outcome > fused.CRAMPED:
                checks.chunk(x, part, self._codec.metric)  # which names a bad query
                raise ValueError("this index's file is damaged: a list names a row that it lacks")
            return outcome

        if any(map_in_threads(run, checks.parts(x, self._queries_per_task(nq)))):
            again = np.flatnonzero(I[:, 0] == fused.NEEDS_ROOM)
            own = projected and Projected(projected.y[again], projected.length[again])
            D[again], I[again] = self._with_more_room().search(x[again], mask, own)
        return D, I

    def _with_more_room(self) -> "PreparedSearch":
        plan = self._plan._replace(room=plans.MORE_ROOM * self._plan.room)
        prepared = self._roomier or PreparedSearch(self._codec, plan, self._k)
        self._roomier = prepared if prepared.is_small else None
        return prepared

    def _kernel_queries(
        self, x: checks.Rows, part: slice, projected: Projected | None
    ) -> tuple[np.ndarray, fused.Precomputed]:
        """Some queries as the kernel takes them. Very wide ones are replaced by projections."""
        codec, chunk = self._codec, x[part]
        if codec.is_wide and projected is None:
            chunk, lengths = codec.project_wide(checks.chunk(x, part, codec.metric))
            projected, part = Projected(chunk, lengths), slice(None)
        elif chunk.dtype != np.float32:  # the kernel checks the others
            chunk = checks.chunk(x, part, codec.metric)
        chunk = np.ascontiguousarray(dense(chunk), np.float32)
        if projected is None:
            return chunk, fused.NOTHING_PRECOMPUTED
        y, lengths = (np.ascontiguousarray(array[part], np.float32) for array in projected)
        return chunk, fused.NOTHING_PRECOMPUTED._replace(y=y, lengths=lengths)

    def _queries_per_task(self, nq: int) -> int:
        """Queries for a thread to take at a time: few enough to balance, enough to be worth it."""
        request, lists = self._plan.request, max(len(self._arguments.router.lists), 1)
        scanned = self._plan.stored.size * int(request.rounds.each["nprobe"][0]) // lists
        cost = scanned + 50 * request.slots + 200 * request.beam + 2000
        share = max(_WORTH_A_THREAD // cost + 1, -(-nq // (4 * thread_count())))
        return min(share if share < GROUP else round_up(share, GROUP), 256)


class _CachedSearch(NamedTuple):
    """A prepared search. Preparing one takes as long as answering a query, so they are kept."""

    prepared: PreparedSearch
    subset: Selection | None  # kept alive, since its id is part of the key
    shape: tuple[int, int] | None  # of a single query, if the kernel needs no help with one


_SearchCache = dict[tuple, _CachedSearch]


class _CallFilter(NamedTuple):
    """A call's filter, and the lists to probe with it. With none, the rule decides."""

    subset: Selection | None
    mask: Mask
    nprobe: int


class FastScanEngine(CodedEngine):
    table: Table[FastScanStore]

    def __init__(
        self, codec: Codec, table: Table[FastScanStore], settings: Settings, recall: float = 0
    ) -> None:
        """`recall` is the target of a self-tuning index."""
        super().__init__(codec, table, settings)
        self._recall = recall
        self._searches: _SearchCache = {}
        self._unfiltered: _SearchCache = {}  # by `search_cached`'s key

    def search(self, x: checks.Rows, k: int, options: SearchOptions) -> Results:
        subset, mask, nprobe = call_filter = self._filter_for(x, options)
        is_masked, least = mask is not EVERY_ROW, getattr(options.params, "efSearch", 0)
        key = k, options.candidates, options.recall, options.counted
        full_key = key, nprobe, least, id(subset), is_masked, len(mask.rows) > 0
        if not (cached := self._searches.get(full_key)):
            shape = None if self.codec.is_wide or self._renumbers else (1, self.codec.encoder.d)
            plan = self._with_lookups(self._make_plan(k, options, call_filter), len(mask.rows) > 0)
            cached = _CachedSearch(PreparedSearch(self.codec, plan, k), subset, shape)
            if cached.prepared.is_small and (subset is None or subset is options.allow_list):
                self._searches = _with_search(self._searches, full_key, cached)
        is_unfiltered = options.params is None and options.allow_list is None
        if is_unfiltered and key not in self._unfiltered and cached.prepared.is_small:
            self._unfiltered = _with_search(self._unfiltered, key, cached)
        if is_masked:
            write_mask.unchecked(cached.prepared.mask, mask)
        return _single(cached, x, k) or self._with_ids(*cached.prepared.search(x, mask))

    def search_cached(
        self, x: object, k: object, count: object, recall: object = None, counted: float = 1.0
    ) -> Results | None:
        if type(k) is int and (count is None or type(count) is int):
            cached = self._unfiltered.get((k, count, recall, counted))
            return cached and _single(cached, x, k)
        return None

    def plan(self, k: int, options: SearchOptions) -> Plan:
        """The plan of a search with no filter. It gives rows in place of ids."""
        no_filter = _CallFilter(None, EVERY_ROW, self._nprobe)
        return self._with_slots(self._make_plan(k, options, no_filter))

    def fixed_plan(self, k: int, nprobe: int, candidates: int, follows_edges: bool = True) -> Plan:
        """A plan that ignores the index's own settings."""
        scope = self.scope if follows_edges else self.scope._replace(follows_edges=False)
        return self._with_slots(plans.fixed_plan(scope, k, nprobe, candidates))

    def list_scan(self, k: int, nprobe: int, candidates: int) -> PreparedSearch:
        """A search that follows no edges, and gives rows in place of ids."""
        plan = self.fixed_plan(k, nprobe, candidates, follows_edges=False)
        return PreparedSearch(self.codec, plan, k)

    def adaptive_plan(self, k: int, rounds: plans.Rounds, follows_edges: bool = True) -> Plan:
        scope = self.scope if follows_edges else self.scope._replace(follows_edges=False)
        return self._with_slots(plans.adaptive_plan(scope, k, rounds))

    @property
    def lists(self) -> int:
        return len(self.codec.router.lists) or 1

    @cached_property
    def scope(self) -> Scope:
        """The scope of a search with no filter."""
        store, live = self.table.store, self.table.ids.live
        allowed = every_list(self.codec.router, store.lists.masks)
        allowed = allowed._replace(rows=NO_FLAGS if live is None else live)
        rows, has_edges = len(self.table) * store.copies, store.edges.shape[1] > 0
        return Scope(store.for_kernels(), allowed, rows, max(rows / self.lists, 1), has_edges)

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        plan = self.fixed_plan(k, 1, rows.shape[1], follows_edges=False)
        plan = self._with_lookups(plan._replace(room=max(plan.room, rows.shape[1])), True)
        return self._with_ids(*PreparedSearch(self.codec, plan, k).search(x, rows=rows))

    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        options: SearchOptions,
        projected: Projected | None = None,
    ) -> Matches:
        subset, mask, nprobe = self._filter_for(x, options, follows_edges=False)
        if not nprobe and projected is None:
            return self.matches_by_rank(x, threshold, options)
        score = float(np.clip(self.metric.score_of(threshold), NO_FLOOR / 2, -NO_FLOOR))
        store, scope, nprobe = self.table.store, self.scope, nprobe or self.lists
        if subset:
            scope = filters.subset_scope(scope, store, subset)
            nprobe = filters.widen_for_subset(nprobe, LEAST_BEAM, store, subset)[0]
        scope = scope._replace(follows_edges=False)

        def search(k: int, which: np.ndarray) -> Results:
            """The rows that might pass. Signs bound a score, but not a refined one."""
            if self.codec.refine:
                count = int(np.sort(store.list_sizes)[::-1][:nprobe].sum())
                cutoff = score - 1e-6 * (abs(score) + 1)
                plan = plans.fixed_plan(scope, k, nprobe, count).asking(cutoff=cutoff)
            else:
                margin = 2e-3 + 0.01 * self.codec.model.estimator.hamming
                plan = plans.fixed_plan(scope, k, nprobe, k).asking(floor=score, margin=margin)
            prepared = PreparedSearch(self.codec, self._with_lookups(plan, len(mask.rows) > 0), k)
            own = projected and Projected(projected.y[which], projected.length[which])
            return self._with_ids(*prepared.search(x[which], mask, own))

        return self.gather_matches(x, threshold, search)

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        return filters.select(self.table.store, self.codec.router, rows, earlier, len(self.table))

    def _filter_for(
        self, x: checks.Rows, options: SearchOptions, follows_edges: bool = True
    ) -> _CallFilter:
        store, params, allow_list = self.table.store, options.params, options.allow_list
        selector, asked = selector_of(params), getattr(params, "nprobe", None)
        # FAISS's usual way to filter brings an nprobe of 1, whether or not the user meant it.
        if asked is None or (asked == 1 and self.settings.rule):
            params, nprobe = None, self._nprobe
        else:
            nprobe = nprobe_for(params, 0, self.lists)
        if nprobe and allow_list is not None:
            allow_list = self.selection(allow_list)
        if isinstance(allow_list, Selection):
            subset, mask, share = allow_list, allow_list.extra.mask, allow_list.extra.mask.share
        elif allow_list is None and selector is None:
            subset, mask, share = None, EVERY_ROW, 1.0
        else:
            if allow_list is None:
                allow_list = self._allowed_by(selector, x, params and nprobe)
            subset, mask = None, filters.mask_for(store, allow_list, may_list=params is None)
            share = mask.share
        if nprobe and params is None:
            nprobe = filters.widen_for_lost_edges(nprobe, store, share if follows_edges else 0)
            admitted = None if selector is None else share * len(self.table)
            nprobe = nprobe_for(None, nprobe, self.lists, admitted)
        return _CallFilter(subset, mask, nprobe)

    def _allowed_by(
        self, selector: faiss.IDSelector, x: checks.Rows, nprobe: int | None
    ) -> Allowed:
        """A selector that must be asked about each id is asked only about those within reach."""
        ids, store, codec, rows = self.table.ids, self.table.store, self.codec, None
        if (allowed := by_selector(ids, selector)) is not None:
            return allowed
        if nprobe and 2 * x.shape[0] * nprobe < self.lists and not (codec.is_wide or codec.links):
            queries = dense(checks.chunk(x, slice(0, x.shape[0]), self.metric))
            lists = nearest_lists(codec.model, codec.router, queries, nprobe)
            rows = store.rows_in_lists(lists)
        return ListedRows(ids, ids.select_rows(selector, rows))

    def _make_plan(self, k: int, options: SearchOptions, call_filter: _CallFilter) -> Plan:
        subset, _, nprobe = call_filter
        settings, store = self.settings, self.table.store
        scope = filters.subset_scope(self.scope, store, subset) if subset else self.scope
        count = options.candidates or max(k, LEAST_BEAM) * settings.k_factor
        if nprobe and subset:
            nprobe, count = filters.widen_for_subset(nprobe, count, store, subset)
        rule = settings.rule
        if not rule:
            return plans.fixed_plan(scope, k, nprobe, count)
        misses = settings.allowed_misses(options.recall or self._recall) * options.counted
        if nprobe:
            rounds = plans.round_with_slack(scope, k, nprobe, rule.margin(misses))
        else:
            rounds = plans.rounds_for_rule(scope, k, rule, misses)
        if options.candidates:
            return plans.plan_with_candidates(scope, k, rounds, count)
        least = max(settings.efSearch, getattr(options.params, "efSearch", 0))
        return plans.adaptive_plan(scope, k, rounds, rule.slots, least)

    @property
    def _nprobe(self) -> int:
        """The user's nprobe, or 0 if the rule decides."""
        nprobe = self.settings.nprobe if self.table.store.nlist else 0
        return nprobe if self.settings.rule else nprobe or 1

    @property
    def _renumbers(self) -> bool:
        """Whether ids are positions, and tombstones have made them differ from the rows."""
        return bool(self.table.ids.removed) and self.table.ids.fixed is None

    def _with_ids(self, D: np.ndarray, I: np.ndarray) -> Results:
        return D, (self.table.ids.of(I) if self._renumbers else I)

    def _with_slots(self, plan: Plan, is_given_rows: bool = False) -> Plan:
        """A row that has no record is scored from its first slot."""
        store = self.table.store
        is_needed = not store.format and (plan.stored.copies > 1 or (is_given_rows and store.nlist))
        return plan._replace(slots=store.slots if is_needed else NO_SLOTS)

    def _with_lookups(self, plan: Plan, is_given_rows: bool) -> Plan:
        """The plan for a caller who wants ids, and who may give the rows to score."""
        if self.table.ids.fixed is not None:
            plan = plan._replace(ids=self.table.ids.fixed)
        if is_given_rows:
            plan = plan._replace(room=max(plan.room, filters.most_listed(self.table.store)))
        return self._with_slots(plan, is_given_rows)


def _with_search(kept: _SearchCache, key: tuple, cached: _CachedSearch) -> _SearchCache:
    """A new cache, since other threads may be reading this one."""
    return dict([*kept.copy().items(), (key, cached)][-_KEPT_SEARCHES:])


def _single(cached: _CachedSearch, x: object, k: int) -> Results | None:
    """One query goes straight to the kernel. If that refuses it, the usual path says why."""
    if type(x) is ndarray and x.shape == cached.shape and x.dtype is _FLOAT32:
        D, I = empty((1, k), _FLOAT32), empty((1, k), _INT64)
        if not fused.search.unchecked(cached.prepared.memory, ascontiguousarray(x), D, I):
            return D, I
    return None
