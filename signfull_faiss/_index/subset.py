"""`Subset`: a filter that is prepared once, and follows its index."""

import weakref
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.engine import Engine, Results, Selection
from signfull_faiss._core.renumbering import Renumbering
from signfull_faiss._core.state import State
from signfull_faiss._index import allowing
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import BaseSubset, RangeResults, VectorsLike
from signfull_faiss._storage.store import Lineage


class _Prepared(NamedTuple):
    """A selection, and what it was prepared for. It does not keep an old engine alive."""

    selection: Selection
    engine: weakref.ref[Engine]
    lineage: Lineage
    stored: int


class Subset(BaseSubset):
    """Some of an index's ids, from `SignFullIndex.subset`. Searches return no others."""

    def __init__(self, index: object, handle: IndexHandle, given: allowing.CheckedFilter) -> None:
        """Call this inside `handle.lock.shared`, with a checked filter."""
        self.index, self._handle, state = index, handle, handle.state
        table, texts = state.table, state.texts
        if getattr(given, "dtype", None) == np.dtype(object):
            ids, named = texts.numbers_of(given, table.ids), given.copy()
            is_stored = table.ids.find(ids) >= 0
            named[is_stored] = texts.named(ids[is_stored])
        else:
            ids = allowing.chosen_ids(table.ids, given)
            named = texts.named(ids)
        # A text gets its number only when it is added, and may have another in a new file. So
        # texts are looked up after each change.
        self._texts = named if named.dtype == object else None
        if table.ids.fixed is None and len(table):
            ids = ids[ids < len(table)]  # a later position would be another vector
        self._view: tuple[np.ndarray, Renumbering, _Prepared | None]
        self._view = np.unique(ids[ids >= 0]), state.renumbering, None
        self._selection(state)

    @property
    def ids(self) -> np.ndarray:
        return self._handle.lock.shared(self._stored_ids)

    @property
    def ntotal(self) -> int:
        """How many of its ids the index holds now."""
        return self._handle.lock.shared(self._count)

    def search(
        self, x: VectorsLike, k: int, candidates: int | None = None, *, recall: float | None = None
    ) -> Results:
        """As `SignFullIndex.search`, probing as many more lists as the filter calls for."""
        return self._handle.search(x, k, candidates, recall=recall, subset=self._selection)

    def range_search(self, x: VectorsLike, threshold: float) -> RangeResults:
        """As `SignFullIndex.range_search`."""
        return self._handle.range_search(x, threshold, subset=self._selection)

    def __repr__(self) -> str:
        state = self._handle.state
        return f"<Subset of {self.ntotal:,} of {state.ntotal:,} {state.ids_name}>"

    def _count(self) -> int:
        state = self._handle.state
        return len(self._stored_ids()) if state.ids_may_repeat else self._selection(state).size

    def _stored_ids(self) -> np.ndarray:
        state = self._handle.state
        self._selection(state)  # which brings `_view` up to date
        rows = state.rows_of(self._view[0] if self._texts is None else self._texts)
        return np.unique(state.table.ids.of(rows[rows >= 0]))

    def _selection(self, state: State) -> Selection:
        (ids, renumbering, last), table = self._view, state.table
        if last and last.engine() is state.engine:
            return last.selection
        ids, earlier = renumbering.translate(ids, state.renumbering), None
        lineage = table.store.lineage
        if self._texts is not None:
            rows = state.all_rows_of(self._texts)
        elif last and last.lineage is lineage and len(ids):  # look only at the new rows
            earlier, rows = last.selection, np.arange(last.stored, table.ids.stored)
            new_ids = table.ids.of(rows)
            rows = rows[ids.take(ids.searchsorted(new_ids), mode="clip") == new_ids]
        else:
            rows = state.all_rows_of(ids)
        selection = state.engine.select(rows, earlier)
        last = _Prepared(selection, weakref.ref(state.engine), lineage, table.ids.stored)
        self._view = ids, state.renumbering, last
        return selection
