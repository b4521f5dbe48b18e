"""The vectors in a form that is quick to search. It can always be made again from the database."""

from collections import deque
from collections.abc import Callable, Hashable
from sqlite3 import Connection
from typing import Any

import faiss
import numpy as np

from signfull_faiss import SignFullIndex
from signfull_faiss._documents import conditions, tables
from signfull_faiss._documents.database import Database
from signfull_faiss._inputs.metrics import BY_NAME
from signfull_faiss._runtime.ranking import best_first

_KEPT_FILTERS = 64
_AMONG_NEAR_COPIES = 100  # further rows to score, where the codes cannot tell the nearest apart


class Cache:
    """An index whose ids are rows. Searches use it inside a read transaction, so one at a time.

    It catches up outside any, since training would keep every other search and write waiting.
    """

    def __init__(self, index: SignFullIndex, state: dict[str, Any], last: int = 0) -> None:
        """The index has seen the rows up to `last`."""
        self.index, self.last = index, last
        self.changes = -1  # of the database, when the index last had just its rows
        self.unsaved = 0  # rows that have come or gone
        self.gone: deque[np.ndarray] = deque()  # rows that a write of ours has deleted
        self._history, self._seen = state.get("history"), state["changes"]
        self._filters: dict[Hashable, Any] = {}

    @property
    def is_exact(self) -> bool:
        return self.index._codec.encoder.is_exact

    def fits(self, state: dict[str, Any]) -> bool:
        """Not once the database has been replaced, or restored from a backup."""
        if state.get("history") != self._history or state["changes"] < self._seen:
            return False
        self._seen = state["changes"]
        return True

    def catch_up(self, database: Database) -> None:
        while True:
            while self.gone:
                self.unsaved += self.index.remove_ids(self.gone.popleft())
            with database.reading() as connection:
                state, left = tables.settings(connection), None
                if not self.fits(state) or self.changes == state["changes"]:
                    return
                rows, x, is_all = tables.vectors_after(connection, self.last, state["d"])
                if is_all and self.index.ntotal + len(rows) != state["vectors"]:
                    left = conditions.rows_where(connection, conditions.HAS_VECTOR)
            if left is not None:  # rows have gone that nobody told us of
                kept = faiss.IDSelectorBatch(left)
                self.unsaved += self.index.remove_ids(faiss.IDSelectorNot(kept))
            if len(rows):
                self.index.add_with_ids(x, rows)
                self.last, self.unsaved = int(rows[-1]), self.unsaved + len(rows)
            if is_all:
                self._filters, self.changes = {}, state["changes"]
                return

    def nearest(
        self,
        connection: Connection,
        state: dict[str, Any],
        query: np.ndarray,
        k: int,
        allowed: Callable[[], np.ndarray] | None,
        key: Hashable | None,
    ) -> np.ndarray:
        """Some more rows than k, since the original vectors have the last word.

        A filter is remembered by its key until the data changes.
        """
        keeper = self.index._keeper
        more = max(_AMONG_NEAR_COPIES, 2 * k) if keeper and keeper.falls_short else k // 5 + 1
        count = min(k + more, state["vectors"])
        if self.changes == state["changes"]:
            searched = self.index if allowed is None else self._subset(key, allowed)
            rows = searched.search(query, count)[1][0]
            return rows[rows >= 0]
        # Another thread is at work on the index. What it has yet to add is scanned.
        rows = allowed() if allowed else conditions.rows_where(connection, conditions.HAS_VECTOR)
        is_indexed = rows <= self.last
        indexed, waiting = rows[is_indexed], rows[~is_indexed]
        found = [self.index.subset(indexed).search(query, count)[1][0]]
        for part in np.array_split(waiting, len(waiting) // 4096 + 1):
            some, x = tables.vectors_of(connection, part, state["d"])
            scores = BY_NAME[state["metric"]].exact(x, query)
            found.append(some[best_first(scores[None], np.arange(len(some))[None], count)[1][0]])
        rows = np.concatenate(found)
        return rows[rows >= 0]

    def _subset(self, key: Hashable | None, allowed: Callable[[], np.ndarray]) -> Any:
        subset = self._filters.pop(key, None) or self.index.subset(allowed())
        if key is not None:
            self._filters[key] = subset
        if len(self._filters) > _KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return subset
