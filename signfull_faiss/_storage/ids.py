"""The caller's ids, and FAISS selectors over them. Everything below this speaks of rows."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._inputs.checks import require_found
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.threads import openmp

_CHUNK = 2**20


class Ids:
    """Positions among the live rows, until `add_with_ids` fixes an id to each row.

    Rows keep their numbers when others are removed, until the table is compacted.
    """

    def __init__(self, stored: int = 0, fixed: np.ndarray | None = None) -> None:
        self.stored, self.removed = stored, 0
        self._fixed = None if fixed is None else Growable(fixed)
        self._live: Growable | None = None  # made at the first removal
        self._gaps = np.empty(0, np.int64)  # for each removed row, the live rows before it
        self._lookup: _Lookup | None = None

    def __len__(self) -> int:
        return self.stored - self.removed

    @property
    def fixed(self) -> np.ndarray | None:
        return None if self._fixed is None else self._fixed.values

    @property
    def live(self) -> np.ndarray | None:
        """A bool for each stored row; None if all are live."""
        return self._live.values if self._live and self.removed else None

    def of(self, rows: np.ndarray) -> np.ndarray:
        """The ids of live rows; -1 stays -1."""
        if self.fixed is not None and self.stored:
            return np.where(rows < 0, -1, self.fixed[rows])
        if not self.removed:
            return rows
        return rows - np.searchsorted(self._gaps + np.arange(self.removed), rows)

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The rows of ids; -1 where there is none."""
        if self.fixed is None:
            return np.where(ids < len(self), ids + np.searchsorted(self._gaps, ids, "right"), -1)
        lookup = self._lookup
        if lookup is None or lookup.is_stale(self.stored):
            lookup = self._lookup = _Lookup(self.fixed, self.live)
        rows = lookup.find(ids)
        return rows if self.live is None else np.where(self.live[rows], rows, -1)

    def require(self, ids: np.ndarray) -> np.ndarray:
        """The rows of ids that must exist; -1 stays -1."""
        rows = self.find(ids)
        require_found(ids, rows, len(self))
        return rows

    def check_new(self, ids: np.ndarray | None) -> None:
        if ids is None:
            if self.fixed is not None and len(self):
                raise RuntimeError("this index has ids of your choosing: use add_with_ids")
        elif (repeats := ids[self.find(ids) >= 0]).size:
            raise ValueError(
                f"expected new ids, got duplicate id {repeats[0]}; to replace a vector, use upsert"
            )

    def selected(self, selector: Any, rows: np.ndarray | None = None) -> np.ndarray:
        """The live rows, of these or of all, whose ids a `faiss.IDSelector` admits."""
        rows = np.arange(self.stored) if rows is None else rows
        rows = rows if self.live is None else rows[self.live[rows]]
        parts = (rows[part] for part in slices(len(rows), _CHUNK))
        return np.concatenate([rows[:0], *(p[_members(selector, self.of(p))] for p in parts)])

    def reserve(self, count: int) -> None:
        for array in (self._fixed, self._live):
            if array:
                array.reserve(count)

    def update(self, count: int, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        """Remove the distinct live rows `dropped`, and add `count` rows."""
        if count and ids is not None and self._fixed is None:
            self._fixed = Growable(self.of(np.arange(self.stored)))
        elif count and ids is None:
            self._fixed = self._lookup = None  # the index was empty, and so compact
        if len(dropped):
            self._live = self._live or Growable(np.ones(self.stored, bool))
            self._live.values[dropped] = False
            if self._fixed is None:
                gone = np.concatenate([self._gaps + np.arange(self.removed), dropped])
                self._gaps = np.sort(gone, kind="stable") - np.arange(len(gone))
        if self._fixed and ids is not None:
            self._fixed.extend(ids)
            if self._lookup:
                self._lookup.extend(ids, self.stored)
        if self._live:
            self._live.grow(count, True)
        self.stored, self.removed = self.stored + count, self.removed + len(dropped)


class _Lookup:
    """From id to row: a sorted array, and a dictionary of the few rows that have come since."""

    def __init__(self, ids: np.ndarray, live: np.ndarray | None) -> None:
        rows = np.arange(len(ids)) if live is None else np.flatnonzero(live)
        self._rows = rows[np.argsort(ids[rows])].astype(np.int32)
        self._ids = ids[self._rows]
        self._recent: dict[int, int] = {}
        self._most = len(ids) + max(len(ids) // 16, 1024)

    def is_stale(self, stored: int) -> bool:
        return stored > self._most

    def extend(self, ids: np.ndarray, first: int) -> None:
        if not self.is_stale(first + len(ids)):
            self._recent.update(zip(ids.tolist(), range(first, first + len(ids)), strict=True))

    def find(self, ids: np.ndarray) -> np.ndarray:
        rows = np.full(ids.shape, -1, np.int64)
        if len(self._ids):
            places = np.minimum(self._ids.searchsorted(ids), len(self._ids) - 1)
            np.copyto(rows, self._rows[places], where=self._ids[places] == ids)
        if self._recent and ids.size:
            rows.flat[:] = list(map(self._recent.get, ids.ravel().tolist(), rows.ravel().tolist()))
        return rows


def selector_of(params: Any) -> Any:
    """The selector in `faiss.SearchParameters`, if there is one."""
    if params is not None and not isinstance(params, faiss.SearchParameters):
        raise TypeError(
            f"expected params=faiss.SearchParameters(sel=...), got {type(params).__name__}"
        )
    return None if params is None else params.sel


def _members(selector: Any, ids: np.ndarray) -> np.ndarray:
    """The places in `ids` that a selector admits.

    FAISS has no call that tests many ids, but a filtered search that matches every row is one.
    """
    blanks = faiss.IndexBinaryFlat(32)
    named = faiss.IndexBinaryIDMap(blanks)
    named.add_with_ids(np.zeros((len(ids), 4), np.uint8), ids)
    translated = faiss.IDSelectorTranslated(named, selector)
    params = faiss.SearchParameters(sel=translated)
    with openmp():
        return blanks.range_search(np.zeros((1, 4), np.uint8), 1, params=params)[2]
