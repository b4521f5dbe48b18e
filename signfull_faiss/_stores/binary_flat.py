"""`IndexBinaryFlat`: every row's Hamming distance. The one store that can stay memory-mapped."""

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

_COUNTING_SLOTS = 2**22  # the counting scan keeps (nbits + 1) x count ids for each query


class BinaryFlat(Store):
    name = "BFlat"
    scans_all = True

    def __init__(self, index: Any) -> None:
        super().__init__(index.d)
        self.index = index
        self._mapped: np.ndarray | None = None  # the codes of a mapped file, until they change

    @property
    def ntotal(self) -> int:
        return self.index.ntotal if self._mapped is None else len(self._mapped)

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        if self._mapped is not None:
            self.index.reset()
            self.index.add(self._mapped)
            self._mapped = None
        self.index.add(codes)

    def clear(self) -> None:
        self.index.reset()
        self._mapped = None

    def codes(self, rows: np.ndarray) -> np.ndarray:
        return self._all().take(rows, axis=0)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        """Call the kernels of `IndexBinaryFlat.search` directly, since they also run on a map."""
        queries, codes, count = signs_of(y), self._all(), probe.width
        hamming, rows = np.empty((len(y), count), np.int32), np.empty((len(y), count), np.int64)
        params = search_parameters(faiss.SearchParameters, probe.allowed)
        selector = None if params is None else params.sel
        batch = min(32, _COUNTING_SLOTS // ((self.nbits + 1) * count))
        base, size, ptr = faiss.swig_ptr(codes), codes.shape[1], faiss.swig_ptr
        if batch < min(len(y), 2):
            heaps = faiss.int_maxheap_array_t()
            heaps.nh, heaps.k, heaps.val, heaps.ids = len(y), count, ptr(hamming), ptr(rows)
            exact = faiss.EXACT_TOPK
            faiss.hammings_knn_hc(heaps, ptr(queries), base, len(codes), size, 1, exact, selector)
            return by_hamming(hamming, rows)
        for start in range(0, len(y), batch):
            part, out = queries[start : start + batch], (ptr(hamming[start:]), ptr(rows[start:]))
            faiss.hammings_knn_mc(
                ptr(part), base, len(part), len(codes), count, size, *out, selector
            )
        return by_hamming(hamming, rows)

    def contents(self) -> dict[str, np.ndarray]:
        return {"codes": self._all()}

    def load_contents(self, arrays: Arrays, columns: Arrays) -> None:
        if isinstance(arrays["codes"], np.memmap):
            self._mapped = np.asarray(arrays["codes"])
        else:
            self.index.add(arrays["codes"])

    def _all(self) -> np.ndarray:
        if self._mapped is not None:
            return self._mapped
        return view(self.index.xb.data(), self.index.ntotal, self.index.code_size)
