"""`IndexBinaryHNSW`: a graph over Hamming distances."""

from collections.abc import Mapping
from typing import Any

import faiss
import numpy as np

from signfull_faiss._runtime.arrays import Arrays, add_prefix
from signfull_faiss._storage.binary import base
from signfull_faiss._storage.binary.base import Binary, Candidates, Probe, by_hamming, view
from signfull_faiss._storage.store import Saved, changed


class BinaryHnsw(Binary):
    def __init__(self, index: Any, dtypes: Mapping[str, type]) -> None:
        super().__init__(index, dtypes)
        links = index.hnsw.nb_neighbors(1)
        self.name = f"BHNSW{links}"
        # int32 links at the base level and, on average, above it; then a level and an offset.
        self.extra_bytes = 4 * index.hnsw.nb_neighbors(0) + 4 * links // max(links - 1, 1) + 12

    def codes(self) -> np.ndarray:
        flat = faiss.downcast_IndexBinary(self.index.storage)
        return view(flat.xb.data(), flat.ntotal, flat.code_size)

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        # With efSearch below the count, FAISS stops early and returns fewer or worse rows.
        ef = max(getattr(probe.params, "efSearch", probe.breadth), probe.width)
        params = base.search_parameters(faiss.SearchParametersHNSW, probe.allowed, efSearch=ef)
        return by_hamming(*self.index.search(codes, probe.width, params=params))

    def empty_index(self) -> Any:
        index = faiss.IndexBinaryHNSW(self.nbits, self.index.hnsw.nb_neighbors(1))
        index.hnsw.efConstruction = self.index.hnsw.efConstruction
        return index

    def default_settings(self) -> dict[str, int]:
        return {"efSearch": self.index.hnsw.efSearch}

    def arrays(self, with_lookups: bool) -> Saved:
        """The graph is saved too, since building it again is slow and gives another graph."""
        graph = faiss.serialize_index_binary(self.index)
        return add_prefix("column", self.columns) | {"rows/graph": graph}

    def loaded(self, arrays: Arrays, count: int) -> "BinaryHnsw":
        graph = faiss.deserialize_index_binary(np.asarray(arrays["rows/graph"]))
        if (graph.ntotal, graph.d) != (count, self.nbits):
            raise ValueError(f"its graph has {graph.ntotal:,} rows of {graph.d} bits")
        return changed(self._with_columns(self._saved_columns(arrays, count), count), index=graph)
