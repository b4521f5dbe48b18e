"""`IndexIDMap` and `IndexIDMap2`. As in FAISS, ids may repeat, and the inner ones are positions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._index import allowing, hints
from signfull_faiss._index.base import handle_of
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, RangeResults, VectorsLike
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.nested import SubIndex, WrapperSubset, search_part, with_selector
from signfull_faiss._index.new_ids import auto_increments
from signfull_faiss._index.wrappers.base import OverOneIndex, Wrapper, export_part, require_addable
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._storage.ids import Ids, selector_of
from signfull_faiss._storage.table import NO_ROWS


class IndexIDMap(OverOneIndex, faiss.IndexIDMap):
    """A change puts its ids in `_ids` first. `_settle` takes them back unless the rows followed."""

    _original = faiss.IndexIDMap

    def __init__(self, index: SubIndex) -> None:
        if index.ntotal:
            raise RuntimeError("as in FAISS, the index must be empty when it gets an id map")
        if _numbers_its_own_rows(index):
            raise RuntimeError("an id map needs positions, and this index's ids never shift")
        self._start(index, NO_ROWS)

    @property
    def id_map(self) -> faiss.Int64Vector:
        """A copy of the ids, for `faiss.vector_to_array`."""
        vector = faiss.Int64Vector()
        faiss.copy_array_to_vector(_array_of(self._ids), vector)
        return vector

    @property
    def ids(self) -> np.ndarray:
        return self.lock.shared(lambda: self._current_ids().order.ascending.copy())

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {}, {"id_map": _array_of(self._settle())}

    @classmethod
    def assembled(cls, parts: list[SubIndex], settings: dict[str, Any], arrays: Arrays) -> Self:
        (index,), wrapper = parts, cls.__new__(cls)
        wrapper._start(index, checks.shaped("ids", arrays["id_map"], np.int64, index.ntotal))
        return wrapper

    def to_faiss(self) -> faiss.Index:
        with self.lock.writer:
            inner, ids = export_part(self._index), _array_of(self._settle())
        count, inner.ntotal = inner.ntotal, 0  # an id map will only wrap an empty index
        index = self._original(inner)
        index.ntotal = inner.ntotal = count
        faiss.copy_array_to_vector(ids, index.id_map)
        if isinstance(index, faiss.IndexIDMap2):
            index.construct_rev_map()
        return index

    def add(self, x: object) -> None:
        raise RuntimeError("as in FAISS, an index with an id map needs add_with_ids")

    def add_with_ids(self, x: VectorsLike, ids: IdsLike) -> None:
        x, ids = checks.rows(x, self.d), identifiers.numbers(ids).ravel()
        if len(ids) != x.shape[0]:
            raise ValueError(f"expected {x.shape[0]} ids, one a vector, got {len(ids)}")
        with self.lock.writer:  # searches go on, since the longer map serves the old rows too
            longer = self._settle().apply_change(len(ids), ids, NO_ROWS)
            self._change(longer, partial(self._index.add, x))

    def remove_ids(self, x: IdFilter) -> int:
        with self.lock.writer:
            ids = self._settle()
            positions = np.flatnonzero(_position_mask(ids, allowing.checked_filter(x)))
            left = _as_ids(np.delete(_array_of(ids), positions))
            remove = partial(self._index.remove_ids, positions)
            self.lock.exclusive(partial(self._change, left, remove))
        return len(positions)

    def reset(self) -> None:
        with self.lock.writer:
            self.lock.exclusive(partial(self._change, _as_ids(NO_ROWS), self._index.reset))

    def merge_from(self, otherIndex: object, add_id: int = 0) -> None:
        other = otherIndex  # FAISS's name for the argument
        if not isinstance(other, IndexIDMap) or other is self:
            raise ValueError(f"expected another id map over one of our indexes, got {other!r}")
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock
        with first.lock.writer, second.lock.writer:
            more = _array_of(other._settle()) + add_id
            longer = self._settle().apply_change(len(more), more, NO_ROWS)
            merge = partial(self._change, longer, partial(self._index.merge_from, other._index))
            other.lock.exclusive(partial(other._change, _as_ids(NO_ROWS), merge))

    def search(self, x: VectorsLike, k: int, **options: Any) -> Results:  # type: ignore[override]
        # The usual call takes no lock. A change replaces `_ids` before it touches the rows.
        ids = self._ids
        if not options and type(x) is np.ndarray and not self.lock.is_shut:
            values, rows = self._index.search(x, k)
            if self._ids is ids:
                is_full = len(rows) == 1 and rows.item(-1) >= 0  # then no row is -1
                return values, _array_of(ids).take(rows) if is_full else ids.of(rows)
        return super().search(x, k, **options)

    def _start(self, index: SubIndex, ids: np.ndarray) -> None:
        self._index, self._ids = index, _as_ids(ids)
        self._settled = self._ids
        self._for_selectors: tuple[Ids | None, faiss.IndexBinaryIDMap] = None, None
        self._subsets: WeakKeyDictionary[WrapperSubset, tuple[Ids, hints.BaseSubset]]
        self._subsets = WeakKeyDictionary()

    def _change(self, ids: Ids, change_rows: Callable[[], object]) -> None:
        def run() -> None:
            self._ids = ids
            change_rows()

        with_cleanup(run, self._settle)

    def _settle(self) -> Ids:
        ids = self._ids if len(self._ids) == self.ntotal else self._settled
        self._ids = self._settled = ids
        if len(ids) != self.ntotal:
            raise RuntimeError(
                f"the id map has {len(ids):,} ids for {self.ntotal:,} vectors: add and remove "
                "vectors through the id map, and not through the index inside it"
            )
        return ids

    def _current_ids(self) -> Ids:
        """The ids, without those of an add that is under way."""
        ids = self._ids
        return ids if len(ids) == self.ntotal else self._settled

    def _require_addable(self, ids: np.ndarray | None, count: int) -> None:
        if ids is None:
            self.add(None)
        require_addable(self._index, None, count)

    def _subset_contents(self, given: IdFilter) -> np.ndarray:
        return allowing.chosen_ids(self._current_ids(), allowing.checked_filter(given))

    def _subset_filter(self, subset: WrapperSubset) -> hints.BaseSubset:
        """A subset of the index inside, which is made again after each change."""
        ids, last = self._current_ids(), self._subsets.get(subset)
        if last is None or last[0] is not ids:
            positions = np.flatnonzero(_position_mask(ids, subset.kept))
            last = self._subsets[subset] = ids, self._index.subset(positions)
        return last[1]

    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        if type(params) is faiss.SearchParameters and allowed is None:
            params, allowed = None, selector_of(params)  # most selectors can then be read
        if not (allowed is None or isinstance(allowed, hints.BaseSubset)):
            flags = _position_mask(self._current_ids(), allowed)
            is_mask = isinstance(allowed, np.ndarray) and allowed.dtype == bool
            # Unlike a mask, positions stay valid while another thread adds.
            allowed = flags if is_mask else np.flatnonzero(flags)
        params = self._inner_params(params)
        D, I = search_part(self._index, checks.rows(x, self.d), k, params, recall, allowed)
        return D, self._ids.of(I)

    def _range_search(self, x: np.ndarray, threshold: float, params: Params) -> RangeResults:
        lims, D, I = self._index.range_search(x, threshold, params=self._inner_params(params))
        return lims, D, self._ids.of(I)

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        positions = self._ids.find(ids)
        if (positions < 0).any():
            raise RuntimeError(f"id {ids[positions < 0][0]} is not in the id map")
        return self._index.reconstruct_batch(positions)

    def _inner_params(self, params: Params) -> Params:
        """The parameters, with a selector of positions in place of the caller's selector of ids."""
        if not params or params.sel is None:
            return params
        ids, cached = self._ids, self._for_selectors
        if cached[0] is not ids:
            holder = faiss.IndexBinaryIDMap(faiss.IndexBinaryFlat(8))  # only for its ids
            faiss.copy_array_to_vector(_array_of(ids), holder.id_map)
            cached = self._for_selectors = ids, holder
        return with_selector(params, faiss.IDSelectorTranslated(cached[1], params.sel))


class IndexIDMap2(IndexIDMap, faiss.IndexIDMap2):
    _original = faiss.IndexIDMap2


def _numbers_its_own_rows(index: SubIndex) -> bool:
    if isinstance(index, Wrapper):
        return any(map(_numbers_its_own_rows, index.parts))
    return isinstance(index, SignFullIndex) and auto_increments(handle_of(index).state)


def _position_mask(ids: Ids, given: allowing.CheckedFilter) -> np.ndarray:
    """For each position, whether a checked filter admits its id."""
    (ascending, places), flags = ids.order, given
    if not allowing.is_mask(given, len(ascending)):
        chosen, flags = allowing.chosen_ids(ids, given), np.zeros(len(ascending), bool)
        at = ascending.searchsorted(chosen)
        at, chosen = at[at < len(ascending)], chosen[at < len(ascending)]
        flags[at[ascending[at] == chosen]] = True
    return flags[places] if len(places) else flags


def _as_ids(ids: np.ndarray) -> Ids:
    return Ids(len(ids), np.array(ids))


def _array_of(ids: Ids) -> np.ndarray:
    assert ids.fixed is not None
    return ids.fixed
