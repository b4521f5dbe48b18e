"""The vectors in a form that is quick to search. It can always be made again from the database."""

from collections import deque
from collections.abc import Callable, Hashable
from functools import partial
from sqlite3 import Connection
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss._documents import conditions, index_file, tables
from signfull_faiss._documents.database import Database
from signfull_faiss._index.base import best_of_groups, index_of
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.owner import Owner
from signfull_faiss._inputs.metrics import BY_NAME
from signfull_faiss._runtime.arrays import best_first
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._search.chunks import counted

_KEPT_FILTERS = 64
_AMONG_NEAR_COPIES = 100  # further rows to score, where the codes cannot tell the nearest apart
_TUNED = "store_tuned"  # the attachment that has the token of the index's last `tune`


class Tuning(NamedTuple):
    """One call of `tune`. Its queries are never saved, so others must wait for its correction."""

    token: int = 0
    queries: np.ndarray | None = None
    correction: float = 0.0


class _Missing(NamedTuple):
    """What an index lacks. `kept` and `changes` come only with the last of the rows."""

    rows: np.ndarray  # the next ones
    x: np.ndarray
    kept: np.ndarray | None  # all the database's rows, if another writer has deleted any
    changes: int | None  # the database's count
    tuned: Tuning | None  # if it has changed


class Cache:
    """An index whose ids are rows. Searches use it inside a read transaction, so one at a time.

    It catches up outside any, since training would keep every other search and write waiting.
    """

    def __init__(self, owner: Owner, state: dict[str, Any]) -> None:
        self.owner, self.index = owner, index_of(owner, SignFullIndex)
        self.changes = -1  # the database's count of changes when the index last matched it
        # Whether its last `tune` may have had queries, whose correction the database awaits. A file
        # from an earlier release may hold some.
        self.has_queries = owner.state.queries is not None
        self.unsaved = 0  # rows that have been added or removed
        self.gone: deque[np.ndarray] = deque()  # rows that a write of ours has deleted
        self._history, self._seen = state.get("history"), (state["changes"], state.get("stamp"))
        self._filters: dict[Hashable, Any] = {}

    @property
    def is_exact(self) -> bool:
        return self.owner.state.codec is None

    @property
    def last(self) -> int:
        """The index has seen the rows up to this one."""
        return index_file.mark_of(self.owner.state)[1]

    def fits(self, connection: Connection, state: dict[str, Any]) -> bool:
        """False once the database or the index's file has been replaced by another copy."""
        (changes, stamp), now = self._seen, (state["changes"], state.get("stamp"))
        if state.get("history") != self._history or state["changes"] < changes:
            return False
        if now != self._seen and stamp != (now[1] and tables.stamp_of(connection, changes)):
            return False
        self._seen = now
        return not (self.owner.journal and self.owner.journal.is_overwritten)

    @property
    def token(self) -> int:
        """Of the last `tune` that the index has had."""
        own = self.owner.state.attachments.get(_TUNED)
        return 0 if own is None else int(own.values[0])

    def note(self, token: int) -> None:
        self.owner.attach({_TUNED: Growable(np.array([token]))})

    def catch_up(self, database: Database, held: Tuning) -> None:
        """`held` is the last `tune` in this process."""
        while True:
            while self.gone:
                self.unsaved += self.owner.remove(self.gone.popleft())
            if not (missing := database.read(self._missing, held)):
                return
            rows, x, kept, changes, tuned = missing
            if kept is not None:
                self.keep_only(kept)
            if tuned:  # before the rows, since adding them may train the index
                self._tune(tuned)
            if len(rows):
                self.unsaved += len(rows)
                mark = index_file.mark(index_file.mark_of(self.owner.state)[0], rows[-1])
                self.owner.add(x, rows, attachments=mark)
            if changes is not None:
                self._filters, self.changes = {}, changes
                return

    def keep_only(self, rows: np.ndarray) -> None:
        self.unsaved += self.owner.remove(faiss.IDSelectorNot(faiss.IDSelectorBatch(rows)))

    def _tune(self, tuning: Tuning) -> None:
        if tuning.queries is None:
            self.owner.correct(tuning.correction)
        else:
            self.owner.tune(tuning.queries)
            self.unsaved += self.index.ntotal  # so that it is saved, and others need not measure
        self.has_queries = tuning.queries is not None
        self.note(tuning.token)

    def _missing(self, connection: Connection, held: Tuning) -> _Missing | None:
        state, kept = tables.settings(connection), None
        if not self.fits(connection, state) or self.changes == state["changes"]:
            return None
        rows, x, is_all = tables.vectors_after(connection, self.last, state["d"])
        if is_all and self.index.ntotal + len(rows) != state["vectors"]:
            kept = conditions.rows_where(connection, conditions.HAS_VECTOR)
        token, tuned = state.get("tuned", 0), None
        if token != self.token:
            queries = held.queries if held.token == token else None
            if queries is None or queries.shape[1] != state["d"]:
                queries = tables.queries(connection, state["d"])
            tuned = Tuning(token, queries, state.get("correction") or 0.0)
        return _Missing(rows, x, kept, state["changes"] if is_all else None, tuned)

    def nearest(
        self,
        connection: Connection,
        state: dict[str, Any],
        query: np.ndarray,
        k: int,
        allowed: Callable[[], np.ndarray] | None,
        key: Hashable | None,
        groups: int,
    ) -> np.ndarray:
        """A few more rows than k, which the caller scores with the original vectors.

        It keeps the best of each of so many groups. A filter with a key is remembered until the
        data changes.
        """
        falls_short = self.owner.state.progress.falls_short
        more = max(_AMONG_NEAR_COPIES, 2 * k) if falls_short else k // 5 + 1
        count = min(k + more, state["vectors"])
        search = partial(best_of_groups, self.index, query, count, counted(groups, k))
        if self.changes == state["changes"]:
            among = allowed and (allowed() if key is None else self._subset(key, allowed))
            rows = search(among)
            return rows[rows >= 0]
        # Another thread is at work on the index. What it has yet to add is scanned.
        rows = allowed() if allowed else conditions.rows_where(connection, conditions.HAS_VECTOR)
        is_indexed = rows <= self.last
        indexed, waiting = rows[is_indexed], rows[~is_indexed]
        found = [search(indexed)]
        for part in np.array_split(waiting, len(waiting) // 4096 + 1):
            some, x = tables.vectors_of(connection, part, state["d"])
            scores = BY_NAME[state["metric"]].exact(x, query)
            found.append(some[best_first(scores[None], np.arange(len(some))[None], count)[1][0]])
        rows = np.concatenate(found)
        return rows[rows >= 0]

    def _subset(self, key: Hashable, allowed: Callable[[], np.ndarray]) -> Any:
        self._filters[key] = subset = self._filters.pop(key, None) or self.index.subset(allowed())
        if len(self._filters) > _KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return subset
