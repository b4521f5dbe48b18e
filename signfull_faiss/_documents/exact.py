"""Exact search for a store that is still small, behind the calls that it makes on an index."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.threads import openmp


class Exact:
    def __init__(self, d: int, metric: Metric) -> None:
        self._metric = metric
        self._index = faiss.IndexIDMap(faiss.IndexFlat(d, metric.faiss_type))

    @property
    def ntotal(self) -> int:
        return self._index.ntotal

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray) -> None:
        self._index.add_with_ids(self._prepared(x), ids)

    def remove_ids(self, ids: Any) -> None:
        self._index.remove_ids(ids)

    def subset(self, ids: np.ndarray) -> Any:
        return faiss.SearchParameters(sel=faiss.IDSelectorBatch(ids))

    def nearest(self, query: np.ndarray, count: int, among: Any) -> np.ndarray:
        with openmp():
            return self._index.search(self._prepared(query[None]), count, params=among)[1][0]

    def _prepared(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, np.float64)
        if self._metric.normalises:  # in NumPy, so that a small store compiles no kernel
            x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
        return x.astype(np.float32)
