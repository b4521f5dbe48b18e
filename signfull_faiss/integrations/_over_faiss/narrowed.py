"""An index restricted to some ids, for the frameworks' FAISS stores, which pass no selector."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss import SignFullIndex


class Narrowed:
    def __init__(self, index: Any, ids: np.ndarray) -> None:
        self._index, self._ids, self.reconstruct = index, ids, index.reconstruct

    def search(self, x: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self._index, SignFullIndex):
            return self._index.subset(self._ids).search(x, k)
        params = faiss.SearchParameters(sel=faiss.IDSelectorBatch(self._ids))
        return self._index.search(x, k, params=params)
