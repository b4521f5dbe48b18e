"""`IndexPreTransform`. FAISS's own transforms do the work."""

import copy
from typing import Any

import faiss
import numpy as np

from signfull_faiss._index.nested import default_params, inner_params, search_part
from signfull_faiss._index.wrappers.base import OverOneIndex, Results, Wrapper, export_part
from signfull_faiss._inputs.conversion import deliver_results
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.threads import limit_openmp


class IndexPreTransform(OverOneIndex, faiss.IndexPreTransform):
    """`_transforms` is FAISS's own wrapper, over a flat index that stays empty."""

    __module__ = "signfull_faiss.plugin"  # so that pickles name no private module

    def __init__(self, *transform_and_index: Any) -> None:
        *transform, self._index = transform_and_index
        self._transforms = faiss.IndexPreTransform(*transform, faiss.IndexFlat(self._index.d))

    @classmethod
    def over(cls, index: Any, transforms: Any) -> "IndexPreTransform":
        """With the chain of FAISS's own `IndexPreTransform`."""
        if not isinstance(transforms, faiss.IndexPreTransform) or transforms.index.d != index.d:
            raise ValueError("its transforms do not fit its index")
        wrapper = cls(index)
        wrapper._transforms = transforms
        return wrapper

    @property
    def chain(self) -> Any:
        return self._transforms.chain

    @property
    def d(self) -> int:
        return self._transforms.d

    @property
    def is_trained(self) -> bool:
        return self._index.is_trained and all(step.is_trained for step in self._steps)

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        return {}, {"transforms": faiss.serialize_index(self._transforms)}

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> Wrapper:
        return cls.over(parts[0], faiss.deserialize_index(np.asarray(arrays["transforms"])))

    def to_faiss(self) -> faiss.Index:
        index, own = (
            faiss.IndexPreTransform(export_part(self._index)),
            copy.deepcopy(self._transforms),
        )
        for number in reversed(range(own.chain.size())):
            index.prepend_transform(own.chain.at(number))
        index.referenced_objects.append(own)
        return index

    def prepend_transform(self, ltrans: Any) -> None:
        with self.lock.writer:
            self.lock.exclusive(lambda: self._transforms.prepend_transform(ltrans))

    @limit_openmp
    def train(self, x: Any) -> None:
        with self.lock.writer:
            self._transforms.train(x := self._floats(x))
            if not self._index.is_trained:
                self._index.train(self._applied(x))

    def add(self, x: Any) -> None:
        self._index.add(self._applied(x))

    def add_with_ids(self, x: Any, ids: Any) -> None:
        self._index.add_with_ids(self._applied(x), ids)

    def remove_ids(self, x: Any) -> int:
        return self._index.remove_ids(x)

    def tune(self, queries: Any) -> None:
        self._index.tune(None if queries is None else self._applied(queries))

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        return self._index.measure(self._applied(queries), k)

    def merge_from(self, otherIndex: Any, add_id: int = 0) -> None:
        if not isinstance(otherIndex, IndexPreTransform):
            raise ValueError("expected another IndexPreTransform over one of our indexes")
        ours, theirs = (one.own_state()[1]["transforms"] for one in (self, otherIndex))
        if not np.array_equal(ours, theirs):
            raise ValueError("cannot merge indexes that differ in their transforms")
        self._index.merge_from(otherIndex.index, add_id)

    def sa_encode(self, x: Any, codes: Any = None) -> np.ndarray:
        return deliver_results(x, (self._index.sa_encode(self._applied(x)),), codes)[0]

    def sa_decode(self, codes: Any, x: Any = None) -> np.ndarray:
        return deliver_results(
            codes, (self._reversed(self._index.sa_decode(np.asarray(codes))),), x
        )[0]

    @property
    def _steps(self) -> list[Any]:
        return [faiss.downcast_VectorTransform(self.chain.at(i)) for i in range(self.chain.size())]

    def _search(self, x: Any, k: int, params: Any, recall: float | None, allowed: Any) -> Results:
        return search_part(self._index, self._applied(x), k, self._inner(params), recall, allowed)

    def _range_search(self, x: np.ndarray, threshold: float, params: Any) -> tuple[Any, ...]:
        return self._index.range_search(self._applied(x), threshold, params=self._inner(params))

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self._reversed(self._index.reconstruct_batch(ids))

    def _inner(self, params: Any) -> Any:
        if not isinstance(params, faiss.SearchParametersPreTransform):
            return params
        return inner_params(params, "index_params", default_params(self._index))

    @limit_openmp
    def _applied(self, x: Any) -> np.ndarray:
        """A flat index's codes are its vectors, so its `sa_encode` only runs the chain."""
        if not self._transforms.is_trained and not all(step.is_trained for step in self._steps):
            raise RuntimeError("this index is not trained: call train(x) on sample vectors first")
        return self._transforms.sa_encode(self._floats(x)).view(np.float32)

    @limit_openmp
    def _reversed(self, y: np.ndarray) -> np.ndarray:
        return self._transforms.sa_decode(np.ascontiguousarray(y).view(np.uint8))
