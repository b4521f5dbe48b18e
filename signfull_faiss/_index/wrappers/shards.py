"""`IndexShards` and `IndexReplicas`. Their members may be ours and FAISS's side by side."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import faiss
import numpy as np

from signfull_faiss._index.parameters import searched
from signfull_faiss._index.wrappers.base import Results, Wrapper, any_integers, exported
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.ranking import best_first
from signfull_faiss._runtime.threads import openmp


class Group(Wrapper):
    """Its members take turns, since each uses every thread."""

    def __init__(self, d: int, members: list[Any]) -> None:
        self._d = d
        self._members: list[Any] = []
        for member in members:
            self.addIndex(member)

    @property
    def parts(self) -> list[Any]:
        return self._members

    @property
    def d(self) -> int:
        return self._d

    @property
    def metric_type(self) -> int:
        return self._members[0].metric_type if self._members else faiss.METRIC_L2

    def count(self) -> int:
        return len(self._members)

    def at(self, i: int) -> Any:
        return self._members[i]

    def addIndex(self, index: Any) -> None:
        with self.lock.writer:
            self._require_fit(index)
            self._d, self._members = index.d, [*self._members, index]

    def removeIndex(self, index: Any) -> None:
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
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> Any:
        return cls(settings["d"], parts)

    def _require_fit(self, index: Any) -> None:
        if self._d not in (0, index.d):
            raise RuntimeError(f"expected an index of width {self._d}, got one of {index.d}")
        if self._members and index.metric_type != self.metric_type:
            raise RuntimeError("expected an index with the same metric as the others")
        if any(_is_same(member, index) for member in self._members):
            raise RuntimeError(f"this {type(self).__name__} holds that index already")

    @openmp
    def _by_shares(self, count: int, work: Callable[[Any, slice], Any]) -> list[Any]:
        """Give each member an equal share of some rows."""
        members = self._present()
        ends = [count * number // len(members) for number in range(len(members) + 1)]
        shares = (slice(*pair) for pair in pairwise(ends))
        return [work(member, share) for member, share in zip(members, shares, strict=True)]

    def _checked(self, x: Any) -> np.ndarray:
        """Before any member changes."""
        checks.require_finite(x := self._floats(x), checks.metric(self.metric_type))
        return x

    def _present(self) -> list[Any]:
        if not (members := self._members):
            raise RuntimeError(f"this {type(self).__name__} holds no index")
        return members

    def _exported_into(self, group: Any) -> faiss.Index:
        group.referenced_objects = list(map(exported, self._members))
        for member in group.referenced_objects[:]:
            group.addIndex(member)
        return group


class IndexShards(Group, faiss.IndexShards):
    __module__ = "signfull_faiss.plugin"  # so that pickles name no private module
    successive_ids = True
    add_shard, remove_shard = Group.addIndex, Group.removeIndex

    @property
    def ntotal(self) -> int:
        return sum(member.ntotal for member in self._members)

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {"d": self._d, "successive_ids": self.successive_ids}, {}

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> Wrapper:
        shards = super().assembled(parts, settings, arrays)
        shards.successive_ids = checks.flag("successive_ids", settings["successive_ids"])
        return shards

    def to_faiss(self) -> faiss.Index:
        return self._exported_into(faiss.IndexShards(self._d, False, self.successive_ids))

    def add(self, x: Any) -> None:
        x = self._checked(x)
        with self.lock.writer:
            if not self.successive_ids:
                return self.add_with_ids(x, self.ntotal + np.arange(len(x)))
            if self.ntotal:
                raise RuntimeError("as in FAISS, shards with successive_ids take only one add")
            self._by_shares(len(x), lambda member, share: member.add(x[share]))

    def add_with_ids(self, x: Any, ids: Any) -> None:
        x, ids = self._checked(x), any_integers(ids)
        if self.successive_ids:
            raise RuntimeError("as in FAISS, shards with successive_ids take no ids")
        if len(ids) != len(x):
            raise ValueError(f"expected {len(x)} ids, one a vector, got {len(ids)}")
        with self.lock.writer:
            self._by_shares(len(x), lambda member, share: member.add_with_ids(x[share], ids[share]))

    def remove_ids(self, x: Any) -> int:
        if self.successive_ids:
            raise RuntimeError("as in FAISS, remove_ids needs shards without successive_ids")
        with self.lock.writer:
            return sum(member.remove_ids(x) for member in self._members)

    @openmp
    def _search(self, x: Any, k: int, params: Any, recall: float | None) -> Results:
        x, members, metric = self._floats(x), self._present(), checks.metric(self.metric_type)
        found = [searched(member, x, k, params, recall) for member in members]
        values, ids = (np.hstack(side) for side in zip(*found, strict=True))
        if self.successive_ids:
            firsts = np.cumsum([0, *(member.ntotal for member in members[:-1])])
            ids = np.where(ids < 0, -1, ids + firsts.repeat(k))
        places = np.where(ids == -1, -1, np.arange(ids.shape[1]))
        places = best_first(metric.sign * values, places, k)[1]
        D, I = metric.no_results(len(x), k)
        for result, column in ((D, values), (I, ids)):
            np.copyto(result, np.take_along_axis(column, places, axis=1), where=places >= 0)
        return D, I

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        if len(ids):
            raise RuntimeError("as in FAISS, an IndexShards cannot reconstruct: ask the shard")
        return np.empty((0, self.d), np.float32)


class IndexReplicas(Group, faiss.IndexReplicas):
    __module__ = "signfull_faiss.plugin"
    add_replica, remove_replica = Group.addIndex, Group.removeIndex

    @property
    def ntotal(self) -> int:
        return self._members[0].ntotal if self._members else 0

    def to_faiss(self) -> faiss.Index:
        return self._exported_into(faiss.IndexReplicas(self._d, False))

    def add(self, x: Any) -> None:
        self._change_each("add", self._checked(x))

    def add_with_ids(self, x: Any, ids: Any) -> None:
        self._change_each("add_with_ids", self._checked(x), any_integers(ids))

    def remove_ids(self, x: Any) -> int:
        before = self.ntotal
        self._change_each("remove_ids", x)
        return before - self.ntotal

    def _change_each(self, method: str, *arguments: Any) -> None:
        with self.lock.writer:
            methods = [getattr(member, method) for member in self._present()]
            self.lock.exclusive(lambda: [change(*arguments) for change in methods])

    def _require_fit(self, index: Any) -> None:
        super()._require_fit(index)
        if self._members and index.ntotal != self.ntotal:
            raise RuntimeError(f"expected a replica of {self.ntotal} vectors, got {index.ntotal}")

    def _search(self, x: Any, k: int, params: Any, recall: float | None) -> Results:
        x = self._floats(x)
        if len({member.ntotal for member in self._members}) > 1:
            raise RuntimeError("the replicas hold different numbers of vectors: reset them")
        found = self._by_shares(
            len(x), lambda one, share: searched(one, x[share], k, params, recall)
        )
        D, I = map(np.vstack, zip(*found, strict=True))
        return D, I


def _is_same(first: Any, second: Any) -> bool:
    """SWIG may have several Python objects for one index."""
    are_faiss = hasattr(first, "this") and hasattr(second, "this")
    return int(first.this) == int(second.this) if are_faiss else first is second
