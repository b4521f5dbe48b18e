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
        self.version = 0  # counts the changes
        self.summaries: dict[Any, Any] = {}  # what others work out from the rows, until they change
        self.followers: weakref.WeakSet = weakref.WeakSet()  # told when positions are renumbered
        self.linker: Linker | None = None
        self.renumberings = 0  # removals that have moved a row to another position
        self.mapping: Callable[[], Any] = lambda: None  # gives the file's map, while it is in use
        self.verify: Callable[[], None] | None = None  # reads what opening a mapped file did not

    def __len__(self) -> int:
        return self.ids.stored - self.ids.removed

    def summary(self, compute: Callable[["Table"], T]) -> T:
        """`compute(self)`, remembered until the rows change."""
        if compute not in self.summaries:
            self.summaries[compute] = compute(self)
        return self.summaries[compute]

    def update(self, batch: Arrays | None, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        """Add a batch and remove distinct live rows, in one step. Hold `lock.changing`."""
        count = len(batch["codes"]) if batch else 0
        if self.ids.stored + count > MAX_ROWS:
            raise ValueError(f"an index holds at most {MAX_ROWS:,} vectors; split the data")
        if not count and not len(dropped):
            return
        self._verify()
        positions = self.ids.of(dropped) if self.ids.fixed is None and ids is None else NO_ROWS
        if not count and self.ids.removed + len(dropped) > _MOST_HIDDEN * (
            len(self) - len(dropped)
        ):
            keep = self._live()
            keep[dropped] = False
            self._replace(*self._keeping(keep, self.ids.fixed), positions)
            return
        if self.ids.removed > _MOST_HIDDEN * len(self):
            places = np.cumsum(self._live()) - 1
            self._replace(*self._keeping(self._live(), self.ids.fixed))
            dropped = places[dropped]
        self._apply(batch if count else None, ids, dropped, positions)

    @contextmanager
    def settled(self) -> Iterator[None]:
        """No row is hidden, and none changes. Searches go on."""
        with self.lock.changing:
            self._verify()
            if self.ids.removed:
                self._replace(*self._keeping(self._live(), self.ids.fixed))
            yield

    def copy_into_memory(self) -> None:
        """Let go of a mapped file."""
        with self.lock.changing:
            self._verify()
            self._replace(*self._keeping(self._live(), self.ids.fixed))

    def clear(self) -> None:
        positions = np.arange(len(self)) if self.ids.fixed is None else NO_ROWS
        self._replace(self.store.emptied(), Ids(), positions)
        self.verify = None

    def _apply(
        self,
        batch: Arrays | None,
        ids: np.ndarray | None,
        dropped: np.ndarray,
        positions: np.ndarray,
    ) -> None:
        count, stored, fixed = len(batch["codes"]) if batch else 0, self.ids.stored, self.ids.fixed
        self.store.reserve(batch, dropped)
        if batch and self.linker:
            batch = self.linker.linked(self.store, batch, self.ids.live, dropped)
        self.ids.reserve(count)
        with self.lock.exclusive():
            try:
                if batch:
                    self.store.append(batch)
                self.store.hide(dropped)
                self.ids.update(count, ids, dropped)
            except BaseException:  # Ctrl-C and MemoryError too. No old row has been overwritten.
                keep = self._live()[:stored]
                keep[dropped] = True
                self.store, self.ids = self._keeping(keep, fixed, mends=False)
                raise
            finally:
                self._changed()
            self._announce(positions)

    def _live(self) -> np.ndarray:
        return np.ones(self.ids.stored, bool) if self.ids.live is None else self.ids.live.copy()

    def _keeping(
        self, keep: np.ndarray, fixed: np.ndarray | None, mends: bool = True
    ) -> tuple[S, Ids]:
        rows = np.flatnonzero(keep)
        store = self.store.keeping(rows)
        if self.linker and mends:
            self.linker.mend(store)
        return store, Ids(len(rows), None if fixed is None else fixed[rows])

    def _replace(self, store: S, ids: Ids, positions: np.ndarray = NO_ROWS) -> None:
        with self.lock.exclusive():
            old = self.store  # so that its memory is given back after the searches are let in
            self.store, self.ids = store, ids
            self._changed()
            self._announce(positions)
        del old

    def _changed(self) -> None:
        self.version += 1
        self.summaries = {}

    def _announce(self, positions: np.ndarray) -> None:
        self.renumberings += bool(len(positions) and positions.min() < len(self))
        for follower in list(self.followers) if len(positions) else ():
            follower._renumber(np.sort(positions))

    def _verify(self) -> None:
        if self.verify:
            self.verify()
            self.verify = None
