"""An index's rows: signs in a store, scalars beside them, and ids. Changes are all or nothing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from signfull_faiss._checks import MAX_ROWS
from signfull_faiss._growable import Growable
from signfull_faiss._ids import Ids
from signfull_faiss._scoring.bits import as_words
from signfull_faiss._stores.base import Arrays, Store

T = TypeVar("T")


class Encoded(NamedTuple):
    codes: np.ndarray
    columns: dict[str, np.ndarray]


class Table:
    def __init__(self, store: Store, columns: Arrays, ids: Ids) -> None:
        self.store = store
        self._summaries: dict[Callable, Any] = {}
        self._set(columns, ids)

    def __len__(self) -> int:
        return self.ids.count

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {name: column.values for name, column in self._columns.items()}

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """The columns that scoring reads."""
        return {name: column.values for name, column in self._columns.items() if name != "list"}

    def gather(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The words and scalars of rows of any shape. Row 0 stands in for -1."""
        rows = np.maximum(rows, 0)
        words = as_words(self.store.codes(rows.ravel()))
        return words.reshape(*rows.shape, words.shape[-1]), self.scalars_of(rows)

    def scalars_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column.take(rows) for name, column in self.scalars.items()}

    def summary(self, compute: Callable[["Table"], T]) -> T:
        """`compute(self)`, remembered until the rows change."""
        if compute not in self._summaries:
            self._summaries[compute] = compute(self)
        return self._summaries[compute]

    def append(self, batches: Sequence[Encoded], ids: np.ndarray | None) -> None:
        count, before = sum(len(batch.codes) for batch in batches), Ids(len(self), self.ids.fixed)
        if len(self) + count > MAX_ROWS:
            raise ValueError(f"an index holds at most {MAX_ROWS:,} vectors; split the data")
        self.ids.check_new(ids)
        if not count:
            return
        try:
            self._summaries = {}
            for batch in batches:
                self.store.fill(batch.codes, batch.columns)
                for name, column in self._columns.items():
                    column.extend(batch.columns[name])
            self.ids.extend(count, ids)
        except BaseException:  # Ctrl-C and MemoryError too
            old = {name: column[: before.count] for name, column in self.columns.items()}
            self._set(old, before)
            self._refill(self.store.first(before.count), old)
            raise

    def keep(self, mask: np.ndarray) -> None:
        """Drop the rows that `mask` does not mark, and close the gaps."""
        codes, columns, ids = self.store.first(len(self)), self.columns, self.ids
        try:
            self._refill(codes, columns, mask)
            self._set({name: column[mask] for name, column in columns.items()}, ids.keeping(mask))
        except BaseException:
            self._set(columns, ids)
            self._refill(codes, columns)
            raise

    def clear(self) -> None:
        self.store.clear()
        self._set({name: column[:0].copy() for name, column in self.columns.items()}, Ids())

    def _refill(self, codes: np.ndarray, columns: Arrays, keep: np.ndarray | None = None) -> None:
        self.store.clear()
        self.store.fill(codes, columns, keep)

    def _set(self, columns: Arrays, ids: Ids) -> None:
        self._columns = {name: Growable(values) for name, values in columns.items()}
        self.ids = ids
        self._summaries = {}
