"""What the wrappers share."""

import copy
from collections.abc import Callable
from typing import Any, Self

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._index import allowing, hints, nested
from signfull_faiss._index.base import BaseIndex, handle_of
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, RangeResults, VectorsLike
from signfull_faiss._index.nested import SubIndex, WrapperSubset, has_target, is_ours
from signfull_faiss._index.new_ids import new_ids
from signfull_faiss._index.results import assign, deliver_results
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lock import ReadWriteLock


class Wrapper:
    """A wrapper also derives from the FAISS class that it stands for, so `isinstance` works.

    It has no C++ object. So a method that it inherits from FAISS raises an error.
    """

    verbose = own_fields = own_refine_index = own_indices = thisown = False
    metric_arg = 0.0
    lock: ReadWriteLock
    referenced_objects: list[object] | None = None  # FAISS's name for what an index keeps alive

    def __new__(cls, *arguments: object) -> Self:
        wrapper = object.__new__(cls)
        object.__setattr__(wrapper, "lock", ReadWriteLock())
        return wrapper

    def __setattr__(self, name: str, value: object) -> None:
        """As in FAISS, setting `nprobe` on a wrapper is an error, and is not lost in silence."""
        if name[0] != "_" and not hasattr(type(self), name):
            raise AttributeError(
                f"an {type(self).__name__} has no attribute {name!r}; to set it on an index "
                "inside, use faiss.ParameterSpace().set_index_parameter"
            )
        object.__setattr__(self, name, value)

    @property
    def parts(self) -> list[SubIndex]:
        """The indexes inside, which are saved with it."""
        raise NotImplementedError

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        """What `assembled` needs besides the parts."""
        return {}, {}

    @classmethod
    def assembled(cls, parts: list[SubIndex], settings: dict[str, Any], arrays: Arrays) -> Self:
        """Make a wrapper from what a file or a pickle holds. Pickles name this method."""
        raise NotImplementedError

    def to_faiss(self) -> faiss.Index:
        """The same index, of FAISS's own classes; see `SignFullIndex.to_faiss`."""
        raise NotImplementedError

    @property
    def d(self) -> int:
        return self.parts[0].d

    @property
    def ntotal(self) -> int:
        return self.parts[0].ntotal

    @property
    def metric_type(self) -> int:
        return self.parts[0].metric_type

    @property
    def is_trained(self) -> bool:
        return all(part.is_trained for part in self.parts)

    def train(self, x: VectorsLike) -> None:
        x = self._floats(x)
        with self.lock.writer:
            for part in self.parts:
                part.train(x)

    def reset(self) -> None:
        with self.lock.writer:
            for part in self.parts:
                part.reset()

    @property
    def recall(self) -> float | None:
        """As `SignFullIndex.recall`: the lowest target of the indexes inside. Set it for all."""
        targets = (getattr(part, "recall", None) for part in self.parts)
        return min(filter(None, targets), default=None)

    @recall.setter
    def recall(self, value: float) -> None:
        nested.require_target(self)
        for part in filter(has_target, self.parts):
            part.recall = value

    @property
    def tuning(self) -> dict[str, Any] | None:
        return getattr(self.parts[0], "tuning", None)

    def tune(self, queries: VectorsLike | None) -> None:
        """As `SignFullIndex.tune`, for each index inside that has a target."""
        nested.require_target(self)
        for part in filter(has_target, self.parts):
            part.tune(queries)

    def measure(self, queries: VectorsLike, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`."""
        return self.parts[0].measure(queries, k)

    @property
    def ids(self) -> np.ndarray:
        """The distinct ids that its searches return, in ascending order."""
        return nested.ids_of(self.parts[0])

    def subset(self, ids_or_selector: IdFilter) -> WrapperSubset:
        """As `SignFullIndex.subset`, in the wrapper's own ids."""
        return WrapperSubset(self, self.lock.shared(self._subset_contents, ids_or_selector))

    def compact(self) -> None:
        """As `SignFullIndex.compact`, for each index inside. FAISS's own erase as they remove."""
        with self.lock.writer:
            for part in filter(is_ours, self.parts):
                part.compact()

    def search(
        self,
        x: VectorsLike,
        k: int,
        *,
        params: Params = None,
        recall: float | None = None,
        allowed: IdFilter | None = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
    ) -> Results:
        """`recall` and `allowed` are as for `SignFullIndex.search`, in the wrapper's own ids."""
        recall = nested.checked_recall(self, recall)
        if allowed is None:
            found = self.lock.shared(self._search, x, k, params, recall, None)
            return deliver_results(x, found, D, I)
        allowing.require_one_filter(params)

        def search(queries: checks.Rows, one_filter: IdFilter) -> Results:
            if isinstance(one_filter, WrapperSubset) and one_filter.index is self:
                return self._search(queries, k, params, recall, self._subset_filter(one_filter))
            return self._search(queries, k, params, recall, allowing.checked_filter(one_filter))

        arguments = search, checks.rows(x, self.d), k, allowed, checks.metric(self.metric_type)
        return deliver_results(x, self.lock.shared(allowing.search_with_filters, *arguments), D, I)

    assign = assign

    def range_search(self, x: VectorsLike, thresh: float, *, params: Params = None) -> RangeResults:
        found = self.lock.shared(self._range_search, self._floats(x), thresh, params)
        return deliver_results(x, found)

    def search_and_reconstruct(
        self,
        x: VectorsLike,
        k: int,
        *,
        params: Params = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        R: np.ndarray | None = None,
    ) -> tuple[np.ndarray, ...]:
        def search() -> tuple[np.ndarray, ...]:
            values, ids = self._search(x, k, params, None, None)
            vectors = np.full((*ids.shape, self.d), np.nan, np.float32)
            vectors[ids != -1] = self._vectors(ids[ids != -1])
            return values, ids, vectors

        return deliver_results(x, self.lock.shared(search), D, I, R)

    def reconstruct(self, key: int, x: np.ndarray | None = None) -> np.ndarray:
        return deliver_results(None, (self.reconstruct_batch([key])[0],), x)[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: np.ndarray | None = None) -> np.ndarray:
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni == -1 else ni), x)

    def reconstruct_batch(self, key: IdsLike, x: np.ndarray | None = None) -> np.ndarray:
        vectors = self.lock.shared(self._vectors, identifiers.numbers(key).ravel())
        return deliver_results(None, (vectors,), x)[0]

    def __reduce__(self) -> tuple[Callable[..., Self], tuple]:
        """The parts are copied now, since a change may come before they are pickled."""
        with self.lock.writer:
            return type(self).assembled, copy.deepcopy((self.parts, *self.own_state()))

    def __deepcopy__(self, memo: object = None) -> Self:
        assembled, arguments = self.__reduce__()
        return assembled(*arguments)

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return f"<{type(self).__name__} over {', '.join(map(repr, self.parts))}>"

    def _subset_contents(self, given: IdFilter) -> np.ndarray | hints.BaseSubset:
        """What a subset keeps. A subset of one of our indexes follows positions as they shift."""
        return nested.subset_contents(max(self.parts, key=is_ours), given)

    def _subset_filter(self, subset: WrapperSubset) -> np.ndarray | hints.BaseSubset:
        """What `_search` takes for one of its own subsets."""
        return subset.kept

    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        """Search with one checked filter or subset, and return NumPy arrays whatever `x` is."""
        raise NotImplementedError

    def _range_search(self, x: np.ndarray, threshold: float, params: Params) -> RangeResults:
        raise RuntimeError(f"as in FAISS, an {type(self).__name__} has no range_search")

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self.parts[0].reconstruct_batch(ids)

    def _require_addable(self, ids: np.ndarray | None, count: int) -> None:
        """Raise what `add` or `add_with_ids` would, and change nothing."""
        for part in self.parts:
            require_addable(part, ids, count)

    def _floats(self, x: VectorsLike) -> np.ndarray:
        """The vectors as FAISS's own indexes take them."""
        return np.ascontiguousarray(dense(checks.rows(x, self.d)), np.float32)


class OverOneIndex(Wrapper):
    _index: SubIndex

    @property
    def index(self) -> SubIndex:
        return self._index

    @property
    def parts(self) -> list[SubIndex]:
        return [self._index]

    def sa_code_size(self) -> int:
        return self._index.sa_code_size()


def export_part(part: SubIndex) -> faiss.Index:
    return part.to_faiss() if hasattr(part, "to_faiss") else faiss.clone_index(part)


def require_addable(part: SubIndex, ids: np.ndarray | None, count: int) -> None:
    """Raise what an add would, so that a group refuses it before any member has changed."""
    if not part.is_trained:
        raise RuntimeError("this index is not trained: call train(x) on sample vectors before add")
    if isinstance(part, Wrapper):
        part._require_addable(ids, count)
    elif isinstance(part, BaseIndex):
        handle = handle_of(part)
        with handle.lock.writer:
            new_ids(handle.state, None if ids is None else identifiers.of_rows(ids, count), count)
    elif ids is None:  # others refuse whatever the rows are, so they can be asked with none
        part.add(np.empty((0, part.d), np.float32))
    elif hasattr(part, "add_with_ids"):
        part.add_with_ids(np.empty((0, part.d), np.float32), ids[:0])
    else:
        raise RuntimeError(f"a {type(part).__name__} takes no ids: put it in an IndexIDMap")
