"""An index's rows: a store, with their ids.

A removed row only gets a tombstone at first. Once there are many, compaction copies the live rows
to a new store, while searches go on in the old one.
"""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from signfull_faiss._inputs.checks import MAX_ROWS
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.store import MOST_REMOVED, Store

S = TypeVar("S", bound=Store)

NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Table(Generic[S]):
    store: S
    ids: Ids = field(default_factory=Ids)

    def __len__(self) -> int:
        return self.ids.stored - self.ids.removed

    @property
    def is_wasteful(self) -> bool:
        """Whether compaction is due."""
        ids = self.ids
        return ids.removed > MOST_REMOVED * len(self) or self.store.is_wasteful(ids.tombstones)

    def live_rows(self, but: np.ndarray = NO_ROWS) -> np.ndarray:
        keep = np.ones(self.ids.stored, bool) if self.ids.live is None else self.ids.live.copy()
        keep[but] = False
        return np.flatnonzero(keep)

    def apply_change(
        self, batch: Arrays | None, ids: np.ndarray | None, dropped: np.ndarray, edits: Edits
    ) -> "Table[S]":
        """A copy with a batch added, and the distinct live rows `dropped` removed."""
        count = self.store.count_of(batch) if batch else 0
        if self.ids.stored + count > MAX_ROWS:
            raise ValueError(f"an index holds at most {MAX_ROWS:,} vectors; split the data")
        store = self.store.append_rows(batch, edits) if batch else self.store
        store = store.without(dropped, edits) if len(dropped) else store
        return Table(store, self.ids.apply_change(count, ids, dropped, edits))

    def compact(self, allocator: Allocator) -> "Table[S]":
        rows, fixed = self.live_rows(), self.ids.fixed
        ids = Ids(len(rows), None if fixed is None else fixed[rows])
        return Table(self.store.keep_only(rows, allocator), ids)
