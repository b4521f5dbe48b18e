"""An index's rows: a store with its ids. Changes are all or nothing, and cost what they touch.

A removed row is only hidden at first. Once there are many, the rest move to a new store, while
searches go on in the old one.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from signfull_faiss._inputs.checks import MAX_ROWS
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lock import ReadWriteLock
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.probing import Tuned
from signfull_faiss._storage.store import Store

S = TypeVar("S", bound=Store)
T = TypeVar("T")

NO_ROWS = np.empty(0, np.int64)
_MOST_HIDDEN = 1 / 8  # of the live rows


class Linker(Protocol):
    """Links come from searches, which a table knows nothing of."""

    def linked(self, store: Any, batch: Arrays, live: Any, dropped: np.ndarray) -> Arrays: ...

    def mend(self, store: Any) -> None: ...


class Table(Generic[S]):
    def __init__(self, store: S, ids: Ids) -> None:
        self.store, self.ids, self.lock = store, ids, ReadWriteLock()
        self.tuned: Tuned | None = None  # for an index that keeps a recall
        self.version = 0  # counts the changes
        self.summaries: dict[Any, Any] = {}  # what others work out from the rows, until they change
        self.followers: weakref.WeakSet = weakref.WeakSet()  # told when positions are renumbered
        self.linker: Linker | None = None
        self.renumberings = 0  # removals that have moved a row to another position
        self.mapping: Callable[[], Any] = lambda: None  # gives the file's map, while it is in use
        self.unverified: Callable[[], None] | None = None  # checks what opening a file did not read
        self.verifies_late = False  # not before a change, but only before every row is read

    def __len__(self) -> int:
        return self.ids.stored - self.ids.removed

    def summary(self, compute: Callable[["Table"], T]) -> T:
        """`compute(self)`, remembered until the rows change."""
        if compute not in self.summaries:
            self.summaries[compute] = compute(self)
        return self.summaries[compute]

    def is_wasteful(self, dropping: int = 0) -> bool:
        """Whether it is time for a new store."""
        hidden, live = self.ids.removed + dropping, len(self) - dropping
        return hidden > _MOST_HIDDEN * live or self.store.is_wasteful

    def update(self, batch: Arrays | None, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        """As `apply`, with a new store whenever that is due."""
        if not batch and len(dropped) and self.is_wasteful(len(dropped)):
            self.replace(*self.compacted(dropped), positions=self.positions_of(dropped, ids))
            return
        if batch and self.is_wasteful():
            dropped = (np.cumsum(self.live()) - 1)[dropped]
            self.replace(*self.compacted())
        self.apply(batch, ids, dropped)

    def apply(self, batch: Arrays | None, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        """Add a batch and remove distinct live rows, in one step. Hold `lock.changing`."""
        count, stored, fixed = len(batch["codes"]) if batch else 0, self.ids.stored, self.ids.fixed
        if stored + count > MAX_ROWS:
            raise ValueError(f"an index holds at most {MAX_ROWS:,} vectors; split the data")
        if not count and not len(dropped):
            return
        self.before_change()
        batch, positions = batch if count else None, self.positions_of(dropped, ids)
        self.store.reserve(batch, dropped)
        if batch and self.linker:
            batch = self.linker.linked(self.store, batch, self.ids.live, dropped)
        self.ids.reserve(count)
        with self.changing_in_place():
            try:
                if batch:
                    self.store.append(batch)
                self.store.hide(dropped)
                self.ids.update(count, ids, dropped)
            except BaseException:  # Ctrl-C and MemoryError too. No old row has been overwritten.
                keep = self.live()[:stored]
                keep[dropped] = True
                self.rebuild(keep, fixed)
                raise
            self._announce(positions)

    @contextmanager
    def settled(self) -> Iterator[None]:
        """No row is hidden, and none changes. Searches go on."""
        with self.lock.changing:
            self.verify_now()
            if self.ids.removed:
                self.replace(*self.compacted())
            yield

    def copy_into_memory(self) -> None:
        """Let go of a mapped file."""
        with self.lock.changing:
            self.verify_now()
            self.replace(*self._keeping(self.live(), self.ids.fixed))

    def clear(self) -> None:
        self.replace(self.store.emptied(), Ids(), positions=self.positions_of(None, None))
        self.unverified = None

    def live(self) -> np.ndarray:
        return np.ones(self.ids.stored, bool) if self.ids.live is None else self.ids.live.copy()

    def positions_of(self, rows: np.ndarray | None, new_ids: np.ndarray | None) -> np.ndarray:
        """Those that go when these rows do, or all; none if ids are fixed, or are about to be."""
        if self.ids.fixed is not None or new_ids is not None:
            return NO_ROWS
        return np.arange(len(self)) if rows is None else self.ids.of(rows)

    def compacted(self, dropped: np.ndarray = NO_ROWS) -> tuple[S, Ids]:
        """A new store of the live rows but these. Searches go on in the old one."""
        self.verify_now()
        keep = self.live()
        keep[dropped] = False
        store, ids = self._keeping(keep, self.ids.fixed)
        if self.linker and not keep.all():
            self.linker.mend(store)
        return store, ids

    def replace(
        self,
        store: S,
        ids: Ids,
        then: Callable[[], Any] = lambda: None,
        positions: np.ndarray = NO_ROWS,
    ) -> None:
        """`then` runs before any search sees the new store."""
        old = self.store  # so that its memory is given back after the searches are let in
        with self.changing_in_place():
            self.store, self.ids = store, ids
            then()
            self._announce(positions)
        del old

    def take_over(self, other: "Table[S]") -> None:
        """The same rows, as a table that has just been read from a file holds them."""
        self.replace(other.store, other.ids)
        self.mapping, self.unverified = other.mapping, other.unverified
        self.verifies_late = other.verifies_late

    @contextmanager
    def changing_in_place(self) -> Iterator[None]:
        """Searches are shut out."""
        with self.lock.exclusive():
            try:
                yield
            finally:
                self.version += 1
                self.summaries = {}

    def rebuild(self, keep: np.ndarray, fixed: np.ndarray | None) -> None:
        """After a change in place that failed half way."""
        self.store, self.ids = self._keeping(keep, fixed)

    def before_change(self) -> None:
        if not self.verifies_late:
            self.verify_now()

    def verify_now(self) -> None:
        if self.unverified:
            self.unverified()
            self.store.verify(self.ids.live)
            self.unverified = None

    def _keeping(self, keep: np.ndarray, fixed: np.ndarray | None) -> tuple[S, Ids]:
        rows = np.flatnonzero(keep)
        return self.store.keeping(rows), Ids(len(rows), None if fixed is None else fixed[rows])

    def _announce(self, positions: np.ndarray) -> None:
        self.renumberings += bool(len(positions) and positions.min() < len(self))
        for follower in list(self.followers) if len(positions) else ():
            follower._renumber(np.sort(positions))
