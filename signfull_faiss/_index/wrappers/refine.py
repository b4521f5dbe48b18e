"""`IndexRefine` and `IndexRefineFlat`, as FAISS's interface to a `RefineIndex`."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._index.nested import default_params, inner_params, with_selector
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.wrappers.base import Results, Wrapper, export_part
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import deliver_results
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._storage.ids import selector_of


class IndexRefine(Wrapper, faiss.IndexRefine):
    __module__ = "signfull_faiss.plugin"  # so that pickles name no private module

    def __init__(self, base_index: Any, refine_index: Any) -> None:
        for name in ("d", "metric_type", "ntotal"):
            if getattr(base_index, name) != getattr(refine_index, name):
                raise RuntimeError(f"as in FAISS, the two indexes must have the same {name}")
        self._both = RefineIndex(base_index, refine_index)
        self._both.k_factor = 1  # FAISS's default

    @property
    def parts(self) -> list[Any]:
        return [self._both]

    @property
    def base_index(self) -> Any:
        return self._both.base_index

    @property
    def refine_index(self) -> Any:
        return self._both.refine_index

    @property
    def k_factor(self) -> float:
        return self._both.k_factor

    @k_factor.setter
    def k_factor(self, value: float) -> None:
        self._both.k_factor = value

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> Wrapper:
        wrapper = cls.__new__(cls)
        (wrapper._both,) = parts
        return wrapper

    def to_faiss(self) -> faiss.Index:
        """FAISS cannot rerank with an export, so a second stage of ours becomes its vectors."""
        with self.lock.writer:
            refine = self.refine_index
            if hasattr(refine, "to_faiss"):
                (refine := faiss.IndexFlat(self.d, self.metric_type)).add(self.reconstruct_n())
            index = faiss.IndexRefine(export_part(self.base_index), export_part(refine))
        index.k_factor = self.k_factor
        return index

    def add(self, x: Any) -> None:
        with self.lock.writer:
            self._both.add(x)

    def remove_ids(self, x: Any) -> int:
        raise RuntimeError("as in FAISS, an IndexRefine cannot remove vectors")

    def sa_code_size(self) -> int:
        return self.base_index.sa_code_size() + self.refine_index.sa_code_size()

    def sa_encode(self, x: Any, codes: Any = None) -> np.ndarray:
        """As in FAISS, the base's code and then the second stage's."""
        floats, stages = self._floats(x), (self.base_index, self.refine_index)
        return deliver_results(x, (np.hstack([one.sa_encode(floats) for one in stages]),), codes)[0]

    def sa_decode(self, codes: Any, x: Any = None) -> np.ndarray:
        whole = checks.shaped("codes", np.asarray(codes), np.uint8, len(codes), self.sa_code_size())
        second = np.ascontiguousarray(whole[:, self.base_index.sa_code_size() :])
        return deliver_results(codes, (self.refine_index.sa_decode(second),), x)[0]

    def _search(self, x: Any, k: int, params: Any, recall: float | None, allowed: Any) -> Results:
        k = checks.integer("k", k, 1, checks.MAX_K)
        count = int(k * np.float32(self._split(params)[0]))  # FAISS rounds down
        x = checks.rows(x, self.d)
        return self._both.search(x, k, params, count, recall=recall, allowed=allowed)

    def _range_search(self, x: np.ndarray, threshold: float, params: Any) -> tuple[Any, ...]:
        """As in FAISS, the base looks `k_factor` times as far."""
        (factor, params), metric = self._split(params), checks.metric(self.metric_type)
        reach = threshold * factor if metric.is_distance else min(threshold, threshold * factor)
        lims, _, ids = self.base_index.range_search(x, reach, params=params)
        queries = np.arange(len(x)).repeat(np.diff(lims).astype(np.int64))
        values = metric.reported(metric.exact(x[queries], self._vectors(ids)), True)
        kept = metric.passes(values, threshold)
        lims = queries[kept].searchsorted(np.arange(len(x) + 1)).astype(np.uint64)
        return lims, values[kept], ids[kept]

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self.refine_index.reconstruct_batch(ids)

    def _split(self, params: Any) -> tuple[float, Any]:
        """The `k_factor`, and the base's parameters."""
        if type(params) is faiss.SearchParameters:
            return self.k_factor, with_selector(
                default_params(self.base_index), selector_of(params)
            )
        if not isinstance(params, faiss.IndexRefineSearchParameters):
            return self.k_factor, params
        default = default_params(self.base_index)
        return params.k_factor, inner_params(params, "base_index_params", default)


class IndexRefineFlat(IndexRefine, faiss.IndexRefineFlat):
    __module__ = "signfull_faiss.plugin"

    def __init__(self, base_index: Any, xb: Any = None) -> None:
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
