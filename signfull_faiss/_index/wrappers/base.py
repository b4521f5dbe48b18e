"""What the wrappers share."""

import copy
from typing import Any, Self

import faiss
import numpy as np

from signfull_faiss._index import allowing
from signfull_faiss._index.base import BaseIndex, handle_of
from signfull_faiss._index.nested import (
    WrapperSubset,
    checked_recall,
    has_target,
    ids_of,
    is_ours,
    require_target,
    subset_contents,
)
from signfull_faiss._index.new_ids import new_ids
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import assign, deliver_results, dense
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lock import ReadWriteLock

Results = tuple[np.ndarray, np.ndarray]


class Wrapper:
    """Each also derives from the FAISS class that it stands for, so `isinstance` works.

    It has no C++ object. So a method that it inherits from FAISS raises an error.
    """

    verbose = own_fields = own_refine_index = own_indices = thisown = False
    metric_arg = 0.0
    lock: Any = None
    referenced_objects: Any = None  # FAISS's name for what an index keeps alive

    def __new__(cls, *arguments: Any) -> Self:
        wrapper = object.__new__(cls)
        wrapper.lock = ReadWriteLock()
        return wrapper

    def __setattr__(self, name: str, value: Any) -> None:
        """As in FAISS, setting `nprobe` on a wrapper is an error, and is not lost in silence."""
        if name[0] != "_" and not hasattr(type(self), name):
            raise AttributeError(
                f"an {type(self).__name__} has no attribute {name!r}; to set it on an index "
                "inside, use faiss.ParameterSpace().set_index_parameter"
            )
        object.__setattr__(self, name, value)

    @property
    def parts(self) -> list[Any]:
        """The indexes inside, which are saved with it."""
        raise NotImplementedError

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        """What `assembled` needs besides the parts."""
        return {}, {}

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> "Wrapper":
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

    def train(self, x: Any) -> None:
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
        return min((part.recall for part in self.parts if has_target(part)), default=None)

    @recall.setter
    def recall(self, value: float) -> None:
        require_target(self)
        for part in filter(has_target, self.parts):
            part.recall = value

    @property
    def tuning(self) -> dict[str, Any] | None:
        return getattr(self.parts[0], "tuning", None)

    def tune(self, queries: Any) -> None:
        """As `SignFullIndex.tune`, for each index inside that has a target."""
        require_target(self)
        for part in filter(has_target, self.parts):
            part.tune(queries)

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`."""
        return self.parts[0].measure(queries, k)

    @property
    def ids(self) -> np.ndarray:
        """The distinct ids that its searches return, in ascending order."""
        return ids_of(self.parts[0])

    def subset(self, ids_or_selector: Any) -> WrapperSubset:
        """As `SignFullIndex.subset`, in the wrapper's own ids."""
        return WrapperSubset(self, self.lock.shared(self._kept, ids_or_selector))

    def compact(self) -> None:
        """As `SignFullIndex.compact`, for each index inside. FAISS's own erase as they remove."""
        with self.lock.writer:
            for part in filter(is_ours, self.parts):
                part.compact()

    def search(
        self,
        x: Any,
        k: int,
        *,
        params: Any = None,
        recall: float | None = None,
        allowed: Any = None,
        D: Any = None,
        I: Any = None,
    ) -> Any:
        """`recall` and `allowed` are as for `SignFullIndex.search`, in the wrapper's own ids."""
        recall = checked_recall(self, recall)
        if allowed is None:
            return deliver_results(
                x, self.lock.shared(self._search, x, k, params, recall, None), D, I
            )
        allowing.require_one_filter(params)

        def search(queries: Any, one: Any) -> Results:
            is_own = isinstance(one, WrapperSubset) and one.index is self
            one = (
                self._prepared(one) if is_own else allowing.checked_filter(one, identifiers.LOWEST)
            )
            return self._search(queries, k, params, recall, one)

        arguments = checks.rows(x, self.d), k, allowed, checks.metric(self.metric_type)
        return deliver_results(
            x, self.lock.shared(allowing.search_with_filters, search, *arguments), D, I
        )

    assign = assign

    def range_search(self, x: Any, thresh: float, *, params: Any = None) -> Any:
        return deliver_results(
            x, self.lock.shared(self._range_search, self._floats(x), thresh, params)
        )

    def search_and_reconstruct(
        self, x: Any, k: int, *, params: Any = None, D: Any = None, I: Any = None, R: Any = None
    ) -> Any:
        def search() -> tuple[np.ndarray, ...]:
            values, ids = self._search(x, k, params, None, None)
            vectors = np.full((*ids.shape, self.d), np.nan, np.float32)
            vectors[ids != -1] = self._vectors(ids[ids != -1])
            return values, ids, vectors

        return deliver_results(x, self.lock.shared(search), D, I, R)

    def reconstruct(self, key: int, x: Any = None) -> np.ndarray:
        return deliver_results(None, (self.reconstruct_batch([key])[0],), x)[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: Any = None) -> np.ndarray:
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni == -1 else ni), x)

    def reconstruct_batch(self, key: Any, x: Any = None) -> np.ndarray:
        return deliver_results(None, (self.lock.shared(self._vectors, integer_ids(key)),), x)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """The parts are copied now, since a change may come before they are pickled."""
        with self.lock.writer:
            return type(self).assembled, copy.deepcopy((self.parts, *self.own_state()))

    def __deepcopy__(self, memo: Any = None) -> "Wrapper":
        assembled, arguments = self.__reduce__()
        return assembled(*arguments)

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return f"<{type(self).__name__} over {', '.join(map(repr, self.parts))}>"

    def _kept(self, given: Any) -> Any:
        """`WrapperSubset.kept`. A subset of ours follows positions as they shift."""
        return subset_contents(max(self.parts, key=is_ours), given)

    def _prepared(self, subset: WrapperSubset) -> Any:
        """What `_search` takes for one of its own subsets."""
        return subset.kept

    def _search(self, x: Any, k: int, params: Any, recall: float | None, allowed: Any) -> Results:
        """`allowed` is one checked filter. It returns NumPy arrays, whatever `x` is."""
        raise NotImplementedError

    def _range_search(self, x: np.ndarray, threshold: float, params: Any) -> tuple[Any, ...]:
        raise RuntimeError(f"as in FAISS, an {type(self).__name__} has no range_search")

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self.parts[0].reconstruct_batch(ids)

    def _require_addable(self, ids: np.ndarray | None, count: int) -> None:
        """Raise what `add` or `add_with_ids` would, and change nothing."""
        for part in self.parts:
            require_addable(part, ids, count)

    def _floats(self, x: Any) -> np.ndarray:
        """As FAISS's own parts take them."""
        return np.ascontiguousarray(dense(checks.rows(x, self.d)), np.float32)


class OverOneIndex(Wrapper):
    _index: Any

    @property
    def index(self) -> Any:
        return self._index

    @property
    def parts(self) -> list[Any]:
        return [self._index]

    def sa_code_size(self) -> int:
        return self._index.sa_code_size()


def integer_ids(ids: Any) -> np.ndarray:
    return identifiers.numbers(ids).ravel()


def export_part(part: Any) -> faiss.Index:
    return part.to_faiss() if hasattr(part, "to_faiss") else faiss.clone_index(part)


def require_addable(part: Any, ids: np.ndarray | None, count: int) -> None:
    """So that a group refuses an add before any of its members has changed."""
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
