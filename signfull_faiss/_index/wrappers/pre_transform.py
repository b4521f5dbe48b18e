"""`IndexPreTransform`. FAISS's own transforms do the work."""

import copy
from typing import Any, Self

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._core.engine import Results
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, RangeResults, VectorsLike
from signfull_faiss._index.nested import SubIndex, inner_params, search_part
from signfull_faiss._index.results import deliver_results
from signfull_faiss._index.wrappers.base import OverOneIndex, export_part
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.threads import limit_openmp


class IndexPreTransform(OverOneIndex, faiss.IndexPreTransform):
    """Its chain is in `_transforms`, FAISS's own wrapper over a flat index that stays empty."""

    def __init__(self, *transform_and_index: faiss.VectorTransform | SubIndex) -> None:
        *transform, self._index = transform_and_index
        self._transforms = faiss.IndexPreTransform(*transform, faiss.IndexFlat(self._index.d))

    @classmethod
    def over(cls, index: SubIndex, transforms: faiss.Index) -> Self:
        """A wrapper with the chain of FAISS's own `IndexPreTransform`."""
        if not isinstance(transforms, faiss.IndexPreTransform) or transforms.index.d != index.d:
            raise ValueError("its transforms do not fit its index")
        wrapper = cls(index)
        wrapper._transforms = transforms
        return wrapper

    @property
    def chain(self) -> faiss.VectorTransformVector:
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
    def assembled(cls, parts: list[SubIndex], settings: dict[str, Any], arrays: Arrays) -> Self:
        return cls.over(parts[0], faiss.deserialize_index(np.asarray(arrays["transforms"])))

    def to_faiss(self) -> faiss.Index:
        index = faiss.IndexPreTransform(export_part(self._index))
        own = copy.deepcopy(self._transforms)
        for number in reversed(range(own.chain.size())):
            index.prepend_transform(own.chain.at(number))
        index.referenced_objects.append(own)
        return index

    def prepend_transform(self, ltrans: faiss.VectorTransform) -> None:
        with self.lock.writer:
            self.lock.exclusive(lambda: self._transforms.prepend_transform(ltrans))

    @limit_openmp
    def train(self, x: VectorsLike) -> None:
        x = self._floats(x)
        with self.lock.writer:
            self._transforms.train(x)
            if not self._index.is_trained:
                self._index.train(self._apply_chain(x))

    def add(self, x: VectorsLike) -> None:
        self._index.add(self._apply_chain(x))

    def add_with_ids(self, x: VectorsLike, ids: IdsLike) -> None:
        self._index.add_with_ids(self._apply_chain(x), ids)

    def remove_ids(self, x: IdFilter) -> int:
        return self._index.remove_ids(x)

    def tune(self, queries: VectorsLike | None) -> None:
        self._index.tune(None if queries is None else self._apply_chain(queries))

    def measure(self, queries: VectorsLike, k: int = 10) -> dict[str, Any]:
        return self._index.measure(self._apply_chain(queries), k)

    def merge_from(self, otherIndex: object, add_id: int = 0) -> None:
        if not isinstance(otherIndex, IndexPreTransform):
            raise ValueError("expected another IndexPreTransform over one of our indexes")
        ours, theirs = (one.own_state()[1]["transforms"] for one in (self, otherIndex))
        if not np.array_equal(ours, theirs):
            raise ValueError("cannot merge indexes that differ in their transforms")
        self._index.merge_from(otherIndex.index, add_id)

    def sa_encode(self, x: VectorsLike, codes: np.ndarray | None = None) -> np.ndarray:
        return deliver_results(x, (self._index.sa_encode(self._apply_chain(x)),), codes)[0]

    def sa_decode(self, codes: ArrayLike, x: np.ndarray | None = None) -> np.ndarray:
        vectors = self._reverse_chain(self._index.sa_decode(np.asarray(codes)))
        return deliver_results(codes, (vectors,), x)[0]

    @property
    def _steps(self) -> list[faiss.VectorTransform]:
        return [faiss.downcast_VectorTransform(self.chain.at(i)) for i in range(self.chain.size())]

    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        params = self._inner_params(params)
        return search_part(self._index, self._apply_chain(x), k, params, recall, allowed)

    def _range_search(self, x: np.ndarray, threshold: float, params: Params) -> RangeResults:
        params = self._inner_params(params)
        return self._index.range_search(self._apply_chain(x), threshold, params=params)

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self._reverse_chain(self._index.reconstruct_batch(ids))

    def _inner_params(self, params: Params) -> Params:
        if not isinstance(params, faiss.SearchParametersPreTransform):
            return params
        return inner_params(params, "index_params", self._index)

    @limit_openmp
    def _apply_chain(self, x: VectorsLike) -> np.ndarray:
        """A flat index's codes are its vectors, so its `sa_encode` only runs the chain."""
        if not self._transforms.is_trained and not all(step.is_trained for step in self._steps):
            raise RuntimeError("this index is not trained: call train(x) on sample vectors first")
        return self._transforms.sa_encode(self._floats(x)).view(np.float32)

    @limit_openmp
    def _reverse_chain(self, y: np.ndarray) -> np.ndarray:
        return self._transforms.sa_decode(np.ascontiguousarray(y).view(np.uint8))
