"""`IndexBinaryHNSW`: a graph over Hamming distances."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._arrays import signs_of
from signfull_faiss._stores.base import (
    Arrays,
    Found,
    Probe,
    Store,
    by_hamming,
    search_parameters,
    view,
)


class BinaryHnsw(Store):
    def __init__(self, index: Any) -> None:
        super().__init__(index.d)
        self.index = index
        links = index.hnsw.nb_neighbors(1)
        self.name = f"BHNSW{links}"
        # int32 links at the base level and, on average, above it; then a level and an offset.
        self.extra_bytes = 4 * index.hnsw.nb_neighbors(0) + 4 * links // max(links - 1, 1) + 12

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        self.index.add(codes)

    def codes(self, rows: np.ndarray) -> np.ndarray:
        flat = faiss.downcast_IndexBinary(self.index.storage)
        return view(flat.xb.data(), flat.ntotal, flat.code_size).take(rows, axis=0)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        # With efSearch below the count, FAISS stops early and returns fewer or worse rows.
        ef = max(getattr(probe.params, "efSearch", self.index.hnsw.efSearch), probe.width)
        params = search_parameters(faiss.SearchParametersHNSW, probe.allowed, efSearch=ef)
        return by_hamming(*self.index.search(signs_of(y), probe.width, params=params))

    def settings(self) -> dict[str, int]:
        return {"efSearch": self.index.hnsw.efSearch}

    def configure(self, name: str, value: int) -> None:
        setattr(self.index.hnsw, name, value)

    def contents(self) -> dict[str, np.ndarray]:
        """The graph too, since building it again is slow and gives another graph."""
        return {"graph": faiss.serialize_index_binary(self.index)}

    def load_contents(self, arrays: Arrays, columns: Arrays) -> None:
        self.index = faiss.deserialize_index_binary(np.asarray(arrays["graph"]))
