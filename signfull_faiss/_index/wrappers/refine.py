"""`IndexRefine` and `IndexRefineFlat`, as FAISS's interface to a `RefineIndex`."""

from typing import Any, Self

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._core.engine import Results
from signfull_faiss._index.hints import IdFilter, Params, RangeResults, VectorsLike
from signfull_faiss._index.nested import SubIndex, default_params, inner_params, with_selector
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.results import deliver_results
from signfull_faiss._index.wrappers.base import Wrapper, export_part
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._storage.ids import selector_of


class IndexRefine(Wrapper, faiss.IndexRefine):
    def __init__(self, base_index: SubIndex, refine_index: SubIndex) -> None:
        for name in ("d", "metric_type", "ntotal"):
            if getattr(base_index, name) != getattr(refine_index, name):
                raise RuntimeError(f"as in FAISS, the two indexes must have the same {name}")
        self._both = RefineIndex(base_index, refine_index)
        self._both.k_factor = 1  # FAISS's default

    @property
    def parts(self) -> list[SubIndex]:
        return [self._both]

    @property
    def base_index(self) -> SubIndex:
        return self._both.base_index

    @property
    def refine_index(self) -> SubIndex:
        return self._both.refine_index

    @property
    def k_factor(self) -> float:
        return self._both.k_factor

    @k_factor.setter
    def k_factor(self, value: float) -> None:
        self._both.k_factor = value

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> Self:
        wrapper = cls.__new__(cls)
        (wrapper._both,) = parts
        return wrapper

    def to_faiss(self) -> faiss.Index:
        """FAISS cannot rerank with an export, so a second stage of ours becomes its vectors."""
        with self.lock.writer:
            refine = self.refine_index
            if hasattr(refine, "to_faiss"):
                refine = faiss.IndexFlat(self.d, self.metric_type)
                refine.add(self.reconstruct_n())
            index = faiss.IndexRefine(export_part(self.base_index), export_part(refine))
        index.k_factor = self.k_factor
        return index

    def add(self, x: VectorsLike) -> None:
        with self.lock.writer:
            self._both.add(x)

    def remove_ids(self, x: IdFilter) -> int:
        raise RuntimeError("as in FAISS, an IndexRefine cannot remove vectors")

    def sa_code_size(self) -> int:
        return self.base_index.sa_code_size() + self.refine_index.sa_code_size()

    def sa_encode(self, x: VectorsLike, codes: np.ndarray | None = None) -> np.ndarray:
        """As in FAISS, the base's code and then the second stage's."""
        floats, stages = self._floats(x), (self.base_index, self.refine_index)
        return deliver_results(x, (np.hstack([one.sa_encode(floats) for one in stages]),), codes)[0]

    def sa_decode(self, codes: ArrayLike, x: np.ndarray | None = None) -> np.ndarray:
        whole = np.asarray(codes)
        checks.shaped("codes", whole, np.uint8, len(whole), self.sa_code_size())
        second = np.ascontiguousarray(whole[:, self.base_index.sa_code_size() :])
        return deliver_results(codes, (self.refine_index.sa_decode(second),), x)[0]

    def _search(
        self, x: VectorsLike, k: int, params: Params, recall: float | None, allowed: IdFilter | None
    ) -> Results:
        k = checks.integer("k", k, 1, checks.MAX_K)
        count = int(k * np.float32(self._split_params(params)[0]))  # FAISS rounds down
        x = checks.rows(x, self.d)
        return self._both.search(x, k, params, count, recall=recall, allowed=allowed)

    def _range_search(self, x: np.ndarray, threshold: float, params: Params) -> RangeResults:
        """As in FAISS, the base looks `k_factor` times as far."""
        (factor, params), metric = self._split_params(params), checks.metric(self.metric_type)
        reach = threshold * factor if metric.is_distance else min(threshold, threshold * factor)
        lims, _, ids = self.base_index.range_search(x, reach, params=params)
        queries = np.arange(len(x)).repeat(np.diff(lims).astype(np.int64))
        values = metric.reported(metric.exact(x[queries], self._vectors(ids)), True)
        kept = metric.passes(values, threshold)
        lims = queries[kept].searchsorted(np.arange(len(x) + 1)).astype(np.uint64)
        return lims, values[kept], ids[kept]

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self.refine_index.reconstruct_batch(ids)

    def _split_params(self, params: Params) -> tuple[float, Params]:
        """The `k_factor`, and the base's parameters."""
        if isinstance(params, faiss.IndexRefineSearchParameters):
            return params.k_factor, inner_params(params, "base_index_params", self.base_index)
        if type(params) is faiss.SearchParameters:
            params = with_selector(default_params(self.base_index), selector_of(params))
        return self.k_factor, params


class IndexRefineFlat(IndexRefine, faiss.IndexRefineFlat):
    def __init__(self, base_index: SubIndex, xb: object = None) -> None:
        """`xb` are the vectors of a base that is already filled, or `faiss.swig_ptr` of them."""
        d, count = base_index.d, base_index.ntotal
        flat = faiss.IndexFlat(d, base_index.metric_type)
        if count and xb is None:
            raise RuntimeError("as in FAISS, the base must be empty unless its vectors are given")
        if count and hasattr(xb, "shape"):
            flat.add(np.asarray(checks.rows(xb, d), np.float32))
        elif count:
            flat.add_c(count, xb)
        super().__init__(base_index, flat)
