"""`IndexShards` and `IndexReplicas`. Their members may be ours and FAISS's side by side."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, Self, TypeVar

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._index import nested
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, VectorsLike
from signfull_faiss._index.nested import SubIndex, ids_in_filter, ids_of, is_ours, search_part
from signfull_faiss._index.wrappers.base import Wrapper, export_part, require_addable
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import NO_ROWS

T = TypeVar("T")


class Group(Wrapper):
    """The members of a group take turns, since each uses every thread."""

    def __init__(self, d: int, members: list[SubIndex]) -> None:
        self._d = d
        self._members: list[SubIndex] = []
        for member in members:
            self.addIndex(member)

    @property
    def parts(self) -> list[SubIndex]:
        return self._members

    @property
    def d(self) -> int:
        return self._d

    @property
    def metric_type(self) -> int:
        return self._members[0].metric_type if self._members else faiss.METRIC_L2

    @property
    def tuning(self) -> dict[str, Any] | None:
        reports = [getattr(member, "tuning", None) or {} for member in self._members]
        return self._average_reports(reports) if reports and all(reports) else None

    def measure(self, queries: VectorsLike, k: int = 10) -> dict[str, Any]:
        """The mean of its members' `measure`, by their sizes. A flat index of FAISS's is exact."""
        nested.require_target(self)
        if odd := [one for one in self._members if not (is_ours(one) or _is_flat(one))]:
            raise RuntimeError(
                f"cannot measure FAISS's {type(odd[0]).__name__}: compare this index's results "
                "with an exact search"
            )
        exact = {"recall": 1.0, "interval": [1.0, 1.0]}
        reports = [one.measure(queries, k) if is_ours(one) else exact for one in self._members]
        return self._average_reports(reports)

    def count(self) -> int:
        return len(self._members)

    def at(self, i: int) -> SubIndex:
        return self._members[i]

    def addIndex(self, index: SubIndex) -> None:
        with self.lock.writer:
            self._require_fit(index)
            self._d, self._members = index.d, [*self._members, index]

    def removeIndex(self, index: SubIndex) -> None:
        with self.lock.writer:
            left = [member for member in self._members if not _is_same(member, index)]
            if len(left) == len(self._members):
                raise RuntimeError(f"this {type(self).__name__} does not hold that index")
            self._members = left

    def syncWithSubIndexes(self) -> None:
        """Its attributes always follow its members'."""

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {"d": self._d}, {}

    @classmethod
    def assembled(cls, parts: list[SubIndex], settings: dict[str, Any], arrays: Arrays) -> Self:
        return cls(settings["d"], parts)

    def _average_reports(self, reports: list[dict[str, Any]]) -> dict[str, Any]:
        weights = [member.ntotal + 1e-9 for member in self._members]
        figures = [(one["recall"], *one["interval"]) for one in reports]
        recall, *interval = np.average(figures, axis=0, weights=weights).tolist()
        fullest = max(reports, key=lambda report: report.get("queries", -1))
        return fullest | {"goal": self.recall, "recall": recall, "interval": interval}

    def _require_fit(self, index: SubIndex) -> None:
        if self._d not in (0, index.d):
            raise RuntimeError(f"expected an index of width {self._d}, got one of {index.d}")
        if self._members and index.metric_type != self.metric_type:
            raise RuntimeError("expected an index with the same metric as the others")
        if any(_is_same(member, index) for member in self._members):
            raise RuntimeError(f"this {type(self).__name__} holds that index already")

    @limit_openmp
    def _map_shares(self, count: int, work: Callable[[SubIndex, slice], T]) -> list[T]:
        """Give each member an equal share of some rows."""
        members = self._required_members()
        ends = [count * number // len(members) for number in range(len(members) + 1)]
        shares = (slice(*pair) for pair in pairwise(ends))
        return [work(member, share) for member, share in zip(members, shares, strict=True)]

    def _finite_floats(self, x: VectorsLike) -> np.ndarray:
        x = self._floats(x)
        checks.require_finite(x, checks.metric(self.metric_type))  # before any member changes
        return x

    def _required_members(self) -> list[SubIndex]:
        members = self._members
        if not members:
            raise RuntimeError(f"this {type(self).__name__} holds no index")
        return members

    def _export_into(self, group: faiss.Index) -> faiss.Index:
        group.referenced_objects = list(map(export_part, self._members))
        for member in group.referenced_objects[:]:
            group.addIndex(member)
        return group


class IndexShards(Group, faiss.IndexShards):
    successive_ids = True
    add_shard, remove_shard = Group.addIndex, Group.removeIndex

    @property
    def ntotal(self) -> int:
        return sum(member.ntotal for member in self._members)

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {"d": self._d, "successive_ids": self.successive_ids}, {}

    @classmethod
    def assembled(cls, parts: list[SubIndex], settings: dict[str, Any], arrays: Arrays) -> Self:
        shards = super().assembled(parts, settings, arrays)
        shards.successive_ids = checks.flag("successive_ids", settings["successive_ids"])
        return shards

    def to_faiss(self) -> faiss.Index:
        return self._export_into(faiss.IndexShards(self._d, False, self.successive_ids))

    @property
    def ids(self) -> np.ndarray:
        each = (ids_of(member) + offset for member, offset in self._with_offsets())
        return np.unique(np.concatenate([NO_ROWS, *each]))

    def add(self, x: VectorsLike) -> None:
        self._add(self._finite_floats(x), None)

    def add_with_ids(self, x: VectorsLike, ids: IdsLike) -> None:
        self._add(self._finite_floats(x), identifiers.numbers(ids).ravel())

    def remove_ids(self, x: IdFilter) -> int:
        if self.successive_ids:
            raise RuntimeError("as in FAISS, remove_ids needs shards without successive_ids")
        with self.lock.writer:
            ids = self._subset_contents(x)
            for member in self._members:
                member.remove_ids(NO_ROWS)  # one that cannot remove says so now
            return sum(one.remove_ids(np.intersect1d(ids, ids_of(one))) for one in self._members)

    def _add(self, x: np.ndarray, ids: np.ndarray | None) -> None:
        with self.lock.writer:
            self._require_addable(ids, len(x))
            ids = self._new_ids(ids, len(x))
            if ids is None:
                self._map_shares(len(x), lambda one, share: one.add(x[share]))
            else:
                self._map_shares(len(x), lambda one, share: one.add_with_ids(x[share], ids[share]))

    def _new_ids(self, ids: np.ndarray | None, count: int) -> np.ndarray | None:
        """The ids that the members get, or None for positions."""
        if self.successive_ids and ids is not None:
            raise RuntimeError("as in FAISS, shards with successive_ids take no ids")
        if self.successive_ids and self.ntotal:
            raise RuntimeError("as in FAISS, shards with successive_ids take only one add")
        if ids is not None and len(ids) != count:
            raise ValueError(f"expected {count} ids, one a vector, got {len(ids)}")
        return self.ntotal + np.arange(count) if ids is None and not self.successive_ids else ids

    def _require_addable(self, ids: np.ndarray | None, count: int) -> None:
        new = self._new_ids(ids, count)

        def require(member: SubIndex, share: slice) -> None:
            require_addable(member, None if new is None else new[share], share.stop - share.start)

        self._map_shares(count, require)

    def _with_offsets(self) -> list[tuple[SubIndex, int]]:
        """Each member, and what is added to its ids."""
        sizes = (member.ntotal if self.successive_ids else 0 for member in self._members)
        return list(zip(self._members, accumulate(sizes, initial=0), strict=False))

    def _subset_contents(self, given: IdFilter) -> np.ndarray:
        return ids_in_filter(self, given)

    @limit_openmp
    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        x, metric = self._floats(x), checks.metric(self.metric_type)
        if self.successive_ids and (selector := selector_of(params)) is not None:
            # The selector is about the ids of the whole, and not those of a member.
            params, allowed = nested.with_selector(params, None), selector
        allowed = None if allowed is None else ids_in_filter(self, allowed)
        self._required_members()
        found = []
        for member, offset in self._with_offsets():
            own = None if allowed is None else allowed - offset
            D, I = search_part(member, x, k, params, recall, own)
            found.append((D, np.where(I == -1, -1, I + offset)))
        return metric.merge_results(found, k)

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        if len(ids):
            raise RuntimeError("as in FAISS, an IndexShards cannot reconstruct: ask the shard")
        return np.empty((0, self.d), np.float32)


class IndexReplicas(Group, faiss.IndexReplicas):
    add_replica, remove_replica = Group.addIndex, Group.removeIndex

    @property
    def ntotal(self) -> int:
        return self._members[0].ntotal if self._members else 0

    def to_faiss(self) -> faiss.Index:
        return self._export_into(faiss.IndexReplicas(self._d, False))

    def add(self, x: VectorsLike) -> None:
        x = self._finite_floats(x)
        with self.lock.writer:
            self._require_addable(None, len(x))
            self._change_each("add", x)

    def add_with_ids(self, x: VectorsLike, ids: IdsLike) -> None:
        x, ids = self._finite_floats(x), identifiers.numbers(ids).ravel()
        with self.lock.writer:
            self._require_addable(ids, len(x))
            self._change_each("add_with_ids", x, ids)

    def remove_ids(self, x: IdFilter) -> int:
        with self.lock.writer:
            before, named = self.ntotal, ids_in_filter(self, x)
            self._change_each("remove_ids", NO_ROWS)  # one that cannot remove says so now
            self._change_each("remove_ids", np.intersect1d(named, self.ids))
            return before - self.ntotal

    def _change_each(self, method: str, *arguments: np.ndarray) -> None:
        methods = [getattr(member, method) for member in self._required_members()]
        self.lock.exclusive(lambda: [change(*arguments) for change in methods])

    def _require_fit(self, index: SubIndex) -> None:
        super()._require_fit(index)
        if self._members and index.ntotal != self.ntotal:
            raise RuntimeError(f"expected a replica of {self.ntotal} vectors, got {index.ntotal}")

    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        x = self._floats(x)
        if len({member.ntotal for member in self._members}) > 1:
            raise RuntimeError("the replicas hold different numbers of vectors: reset them")
        found = self._map_shares(
            len(x), lambda one, share: search_part(one, x[share], k, params, recall, allowed)
        )
        D, I = map(np.vstack, zip(*found, strict=True))
        return D, I


def _is_flat(index: faiss.Index) -> bool:
    index = faiss.downcast_index(index)
    is_mapped = isinstance(index, faiss.IndexIDMap)
    return _is_flat(index.index) if is_mapped else isinstance(index, faiss.IndexFlat)


def _is_same(first: faiss.Index, second: faiss.Index) -> bool:
    """SWIG may have several Python objects for one index."""
    are_faiss = not (is_ours(first) or is_ours(second))
    return int(first.this) == int(second.this) if are_faiss else first is second
