"""`Subset`: a filter that is prepared once, and follows its index."""

import threading
import weakref
from typing import Any, Protocol

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._search.engine import Engine, Selection
from signfull_faiss._storage.table import Table


class Owner(Protocol):
    """What a subset needs of its index."""

    _table: Table

    @property
    def _engine(self) -> Engine: ...

    @property
    def d(self) -> int: ...

    def _request(self, action: str, x: Any, k: Any, candidates: Any = None) -> tuple: ...


class Subset:
    """Some of an index's ids, from `SignFullIndex.subset`. Searches return no others."""

    def __init__(self, index: Owner, ids: np.ndarray) -> None:
        """Hold the index's lock."""
        self._index, self._table, self._ids = index, index._table, np.unique(ids)
        if self._table.ids.fixed is None and len(self._table):
            self._ids = self._ids[self._ids < len(self._table)]  # a later position is another row
        self._mutex = threading.Lock()
        self._selection: Selection | None = None
        self._version = -1  # with these three, what the selection has seen of the table
        self._store, self._moves, self._stored = weakref.ref(self._table.store), 0, 0
        self._table.followers.add(self)
        self._current()

    @property
    def ntotal(self) -> int:
        """How many of its ids the index holds now."""
        with self._table.lock:
            return self._current().size

    def search(
        self, x: Any, k: int, candidates: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `SignFullIndex.search`, looking as much further as the filter calls for."""
        x, k, candidates = self._index._request("search", x, k, candidates)
        with self._table.lock:
            return self._index._engine.search(x, k, candidates, None, self._current())

    def range_search(self, x: Any, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `SignFullIndex.range_search`."""
        x, threshold = checks.rows(x, self._index.d), checks.number("threshold", threshold)
        with self._table.lock:
            return self._index._engine.range_search(x, threshold, None, self._current())

    def __repr__(self) -> str:
        return f"<Subset of {self.ntotal:,} of {len(self._table):,} vectors>"

    def _renumber(self, removed: np.ndarray) -> None:
        """These positions, in order, are gone, and the later ones have moved up."""
        kept = self._ids[np.isin(self._ids, removed, invert=True)]
        self._ids = kept - np.searchsorted(removed, kept)

    def _current(self) -> Selection:
        table = self._table
        with self._mutex:
            if self._selection is None or self._version != table.version:
                is_in_place = self._moves == table.store.moves and self._store() is table.store
                earlier = self._selection if is_in_place else None
                if earlier and len(self._ids):
                    rows = np.arange(self._stored, table.ids.stored)
                    ids = table.ids.of(rows)
                    rows = rows[self._ids.take(self._ids.searchsorted(ids), mode="clip") == ids]
                else:
                    rows = table.ids.find(self._ids)
                self._selection = self._index._engine.select(rows[rows >= 0], earlier)
                self._store, self._stored = weakref.ref(table.store), table.ids.stored
                self._moves, self._version = table.store.moves, table.version
            return self._selection
