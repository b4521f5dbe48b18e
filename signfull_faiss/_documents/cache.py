"""The vectors in a form that is quick to search. It can always be made again from the database."""

import math
from collections.abc import Callable, Hashable
from sqlite3 import Connection
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss import SignFullIndex
from signfull_faiss._documents import tables
from signfull_faiss._documents.conditions import EVERY
from signfull_faiss._documents.exact import Exact

_KEPT_FILTERS = 64
_TUNED_K = 10


class Build(NamedTuple):
    """How an index came about."""

    build: str  # a random name
    recall: float
    built_on: int  # vectors
    built_to: int  # the last of their rows


class Cache:
    """An index whose ids are rows. It is used only inside a read transaction, so by one thread."""

    def __init__(
        self, index: SignFullIndex | Exact, last: int = 0, build: Build | None = None
    ) -> None:
        """The index has seen the rows up to `last`."""
        if isinstance(index, SignFullIndex):
            index._advice.silence()  # it would ask for what the store does by itself
        self.index, self.last, self.build = index, last, build
        self.changes, self.unsaved = -1, 0
        self._filters: dict[Hashable, Any] = {}

    def catch_up(self, connection: Connection, state: dict[str, Any]) -> None:
        if self.changes == state["changes"]:
            return
        self._filters.clear()
        while len((new := tables.vectors_after(connection, self.last, state["d"]))[0]):
            self.index.add_with_ids(new[1], new[0])
            self.last, self.unsaved = int(new[0][-1]), self.unsaved + len(new[0])
        if self.index.ntotal != state["vectors"]:  # rows have gone that nobody told us of
            left = faiss.IDSelectorBatch(tables.rows_where(connection, EVERY))
            self.unsaved += self.index.ntotal - state["vectors"]
            self.index.remove_ids(faiss.IDSelectorNot(left))
        self.changes = state["changes"]

    def forget(self, rows: np.ndarray) -> None:
        if len(rows):
            self.index.remove_ids(rows)
            self.unsaved += len(rows)

    def among(self, key: Hashable | None, find: Callable[[], np.ndarray]) -> Any:
        """A filter, remembered by its key until the data changes."""
        subset = self._filters.pop(key, None) or self.index.subset(find())
        if key is not None:
            self._filters[key] = subset
        if len(self._filters) > _KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return subset

    def nearest(self, query: np.ndarray, k: int, among: Any) -> np.ndarray:
        """Some more rows than k, since the original vectors have the last word."""
        index = self.index
        count = max(min(k + k // 5 + 2, index.ntotal), 1)
        if isinstance(index, Exact):
            rows = index.nearest(query, count, among)
            return rows[rows >= 0]
        candidates = max(index.candidates or 0, count + count // 2)
        if among is not None:
            rows = among.search(query, count, candidates)[1][0]
            return rows[rows >= 0]
        usual = getattr(index, "nprobe", 1)
        nprobe = math.ceil(usual * math.sqrt(max(k / _TUNED_K, 1)))
        while True:
            params = faiss.SearchParametersIVF(nprobe=nprobe) if nprobe > usual else None
            rows, nprobe = index.search(query, count, params, candidates)[1][0], nprobe * 4
            if rows[-1] >= 0 or nprobe >= 4 * getattr(index, "nlist", 1):
                return rows[rows >= 0]
