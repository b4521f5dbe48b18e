"""The caller's ids, and FAISS selectors over them. Everything below this speaks of rows.

Where the rows are the chunks of documents, a document's chunks are adjacent rows with the same id,
and `Ids.find` gives the last of them.
"""

from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss._inputs.checks import integer, shaped
from signfull_faiss._kernels.ivf.views import NO_IDS
from signfull_faiss._runtime.arrays import Arrays, slices, spans
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.store import Saved, copy_with

_CHUNK = 2**20


class Order(NamedTuple):
    ascending: np.ndarray  # the distinct ids of the live rows
    places: np.ndarray  # of each row's id among those, or -1; empty if it is the row's number


class Ids:
    """Positions among the live rows, until `add_with_ids` fixes an id to each row.

    Rows keep their numbers when others are removed, until the table is compacted.
    """

    def __init__(self, stored: int = 0, fixed: np.ndarray | None = None) -> None:
        self.stored, self.removed = stored, 0
        self._fixed = None if fixed is None else Growable(fixed)
        self._tombstones = Growable(np.empty(0, np.int64))  # rows, in the order of their removal
        self._live: Growable | None = None  # made at the first removal
        self._gaps = np.empty(0, np.int64)  # for each removed row, the live rows before it
        self._lookup: Lookup | None = None
        self._order: Order | None = None
        self._highest: int | None = None
        # How many rows were stored, and how many removed, when positions became fixed ids.
        # The ids of those rows follow from the two counts, so a commit need not write them.
        self._implied = 0, 0

    @classmethod
    def load(cls, stored: int, facts: dict[str, Any], arrays: Arrays) -> "Ids":
        removed = arrays.get("hidden", np.empty(0, np.int64))
        shaped("removed rows", removed, np.int64, len(np.unique(removed)))
        count, gone = (integer("implied ids", n, 0, stored) for n in facts.get("implied", (0, 0)))
        if len(removed) and not 0 <= removed.min() <= removed.max() < stored:
            raise ValueError("it removes a row that it lacks")
        fixed = shaped("ids", arrays["ids"], "i8", stored - count) if "ids" in arrays else None
        if count and fixed is not None:
            ids = cls(count).apply_change(0, None, removed[:gone]).with_positions_fixed()
            ids = ids.apply_change(stored - count, fixed, removed[:0])
            return ids.apply_change(0, None, removed[gone:])
        ids = cls(stored, fixed).apply_change(0, None, removed)
        if fixed is not None and "sorted" in facts:
            count, order = integer("sorted ids", facts["sorted"], 0, stored), arrays.get("id_order")
            order = None if order is None else shaped("the ids' order", order, np.int64, count)
            ids._lookup = Lookup(count, None if order is None else Growable(order))
        return ids

    def arrays_to_save(self, with_lookups: bool) -> tuple[dict[str, Any], Saved]:
        """The facts and the arrays that `load` takes."""
        arrays: Saved = {"hidden": self._tombstones}
        if self._fixed is None:
            return {}, arrays
        count = self._implied[0]
        if count:
            return {"implied": self._implied}, arrays | {"ids": self._fixed.values[count:]}
        arrays["ids"] = self._fixed
        if not with_lookups:
            return {}, arrays
        lookup = self._current_lookup()
        order = {"id_order": lookup.order} if lookup.order else {}
        return {"sorted": lookup.count}, arrays | order

    def with_explicit_ids(self) -> "Ids":
        """A copy that saves all its ids, so that opening the file need not compute any."""
        return copy_with(self, _implied=(0, 0))

    def __len__(self) -> int:
        return self.stored - self.removed

    @property
    def fixed(self) -> np.ndarray | None:
        return None if self._fixed is None else self._fixed.values

    @property
    def tombstones(self) -> np.ndarray:
        return self._tombstones.values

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
        rows = self._current_lookup().find(self.fixed, ids)
        return rows if self.live is None else np.where(self.live[rows], rows, -1)

    def select_rows(self, selector: faiss.IDSelector, rows: np.ndarray | None = None) -> np.ndarray:
        """The live rows, of these or of all, whose ids a `faiss.IDSelector` admits."""
        rows = np.arange(self.stored) if rows is None else rows
        rows = rows if self.live is None else rows[self.live[rows]]
        parts = (rows[part] for part in slices(len(rows), _CHUNK))
        return np.concatenate([rows[:0], *(p[_members(selector, self.of(p))] for p in parts)])

    @property
    def are_rows(self) -> bool:
        """Whether each row's id is its number."""
        return self.fixed is None and not self.removed

    @property
    def highest(self) -> int:
        """A bound on the ids. Like `order`, it is found when a filter first needs it."""
        if self._highest is None:
            self._highest = len(self) - 1 if self.fixed is None else int(self.fixed.max(initial=-1))
        return self._highest

    @property
    def order(self) -> Order:
        if self._order is None:
            rows = np.arange(self.stored) if self.live is None else np.flatnonzero(self.live)
            ids, places = self.of(rows), np.full(self.stored, -1)
            is_ascending = (ids[1:] > ids[:-1]).all()
            if is_ascending:
                places[rows] = np.arange(len(rows))
            else:
                ids, places[rows] = np.unique(ids, return_inverse=True)
            self._order = Order(ids, NO_IDS if is_ascending and not self.removed else places)
        return self._order

    def ascending(self) -> np.ndarray:
        """The ids of all the live rows."""
        if self.fixed is None:
            return np.arange(len(self))
        return np.sort(self.fixed if self.live is None else self.fixed[self.live])

    def with_positions_fixed(self) -> "Ids":
        """A copy in which each row's position has become its id for good."""
        fixed, lookup = Growable(self.of(np.arange(self.stored))), Lookup(self.stored, None)
        return copy_with(self, _fixed=fixed, _lookup=lookup, _implied=(self.stored, self.removed))

    def apply_change(
        self, count: int, ids: np.ndarray | None, dropped: np.ndarray, edits: Edits = DIRECT
    ) -> "Ids":
        """A copy with the distinct live rows `dropped` removed, and `count` rows added."""
        old = self
        if count and ids is not None and self._fixed is None:
            old = self.with_positions_fixed()
        elif count and ids is None and not self.stored:
            old = Ids()  # an empty index may go back to positions
        removed = old.removed + len(dropped)
        new = copy_with(old, stored=old.stored + count, removed=removed, _order=None, _highest=None)
        if old._fixed and ids is not None:
            new._fixed = old._fixed.extended(ids, edits.allocator)
        if old._live or len(dropped):
            new._live = (old._live or Growable(np.ones(old.stored, bool))).grown(count, True)
            edits.assign(new._live, dropped, False)
            new._tombstones = old._tombstones.extended(dropped)
        if len(dropped) and new._fixed is None:
            gone = np.concatenate([old._gaps + np.arange(old.removed), dropped])
            new._gaps = np.sort(gone, kind="stable") - np.arange(len(gone))
        return new

    def _current_lookup(self) -> "Lookup":
        assert self.fixed is not None
        self._lookup = lookup = Lookup.current(self._lookup, self.fixed)
        return lookup


class Lookup:
    """Finds an id's latest row: by bisection in the first `count` rows, and by a dict after."""

    def __init__(self, count: int, order: Growable | None) -> None:
        """`order` sorts the ids of those rows, unless they are sorted already."""
        self.count, self.order = count, order
        self._recent: dict[int, int] = {}
        self._seen = count

    @classmethod
    def current(cls, lookup: "Lookup | None", fixed: np.ndarray) -> "Lookup":
        """Keep `lookup`, or make a new one if too many ids have come since it sorted them."""
        if lookup and len(fixed) <= lookup.count + max(lookup.count // 16, 1024):
            return lookup
        is_sorted = (fixed[1:] >= fixed[:-1]).all()
        return cls(len(fixed), None if is_sorted else Growable(np.argsort(fixed, kind="stable")))

    def find(self, fixed: np.ndarray, ids: np.ndarray) -> np.ndarray:
        rows = np.full(ids.shape, -1, np.int64)
        if self.count:
            order = self.order.values if self.order else None
            places = fixed[: self.count].searchsorted(ids, "right", order) - 1
            places = places if order is None else order[places]
            np.copyto(rows, places, where=(places >= 0) & (fixed[places] == ids))
        seen = self._seen
        if seen < len(fixed):  # two searches may both do this, which is harmless
            self._recent.update(zip(fixed[seen:].tolist(), range(seen, len(fixed)), strict=True))
            self._seen = len(fixed)
        if self._recent and ids.size:
            rows.flat[:] = list(map(self._recent.get, ids.ravel().tolist(), rows.ravel().tolist()))
        return rows


def last_chunks(ids: Ids) -> np.ndarray:
    """The last row of each live document."""
    if ids.fixed is None or not ids.stored:
        return np.arange(len(ids))
    is_last = np.append(ids.fixed[1:] != ids.fixed[:-1], True)
    # An upsert puts the same id after the tombstones of its old chunks, and never before them.
    return np.flatnonzero(is_last if ids.live is None else is_last & ids.live)


def all_chunks(ids: Ids, last: np.ndarray) -> np.ndarray:
    """Every row of the live documents that end at these rows, one document after another."""
    fixed = ids.fixed
    if fixed is None:
        return last

    def is_own(rows: np.ndarray) -> np.ndarray:
        places = np.maximum(rows, 0)
        is_live = rows >= 0 if ids.live is None else (rows >= 0) & ids.live[places]
        return is_live & (fixed[places] == fixed[last])

    step, first = 1, last
    while is_own(last - step).any():
        step *= 2
    if step == 1:
        return last
    while step > 1:
        step //= 2
        first = np.where(is_own(first - step), first - step, first)
    return spans(first, last + 1 - first)


def selector_of(params: faiss.SearchParameters | None) -> faiss.IDSelector | None:
    """The selector in `faiss.SearchParameters`, if there is one."""
    if params is not None and not isinstance(params, faiss.SearchParameters):
        raise TypeError(
            f"expected params=faiss.SearchParameters(sel=...), got {type(params).__name__}"
        )
    return None if params is None else field_of(params, "sel")


def field_of(params: faiss.SearchParameters, name: str) -> Any:
    """SWIG gives a field back as its base class, but FAISS keeps the object that it was given."""
    kept = getattr(params, "_sp_field_refs", {}).get(name)
    return getattr(params, name) if kept is None else kept


@limit_openmp
def _members(selector: faiss.IDSelector, ids: np.ndarray) -> np.ndarray:
    """The places in `ids` that a selector admits.

    FAISS has no call that tests many ids, but a filtered search that matches every row is one.
    """
    blanks = faiss.IndexBinaryFlat(32)
    named = faiss.IndexBinaryIDMap(blanks)
    named.add_with_ids(np.zeros((len(ids), 4), np.uint8), ids)
    translated = faiss.IDSelectorTranslated(named, selector)
    params = faiss.SearchParameters(sel=translated)
    return blanks.range_search(np.zeros((1, 4), np.uint8), 1, params=params)[2]
