"""`IndexBinaryFlat`: every row's Hamming distance. It can stay memory-mapped."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DIRECT, Edits
from signfull_faiss._storage.binary.base import (
    Binary,
    Candidates,
    Probe,
    by_hamming,
    search_parameters,
    view,
)
from signfull_faiss._storage.store import changed

_COUNTING_SLOTS = 2**22  # the counting scan keeps (nbits + 1) x count ids for each query


class BinaryFlat(Binary):
    name = "BFlat"
    scans_all = True
    _mapped: np.ndarray | None = None  # the codes of a mapped file, until rows are added

    def appended(self, batch: Arrays, edits: Edits = DIRECT) -> "BinaryFlat":
        if self._mapped is not None:
            return self.keeping(np.arange(self.stored)).appended(batch)
        return super().appended(batch, edits)

    def codes(self) -> np.ndarray:
        if self._mapped is not None:
            return self._mapped
        return view(self.index.xb.data(), self.index.ntotal, self.index.code_size)

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        return nearest_codes(codes, self.codes(), probe.width, probe.allowed)

    def empty_index(self) -> Any:
        return faiss.IndexBinaryFlat(self.nbits)

    def loaded(self, arrays: Arrays, count: int) -> "BinaryFlat":
        if not isinstance(arrays["rows/codes"], np.memmap):
            return super().loaded(arrays, count)
        codes = shaped("codes", arrays["rows/codes"], np.uint8, count, self.nbits // 8)
        return changed(self._with_columns(self._saved_columns(arrays, count), count), _mapped=codes)


def nearest_codes(
    queries: np.ndarray, codes: np.ndarray, count: int, allowed: np.ndarray | None = None
) -> Candidates:
    """Call the kernels of `IndexBinaryFlat.search` directly, since they run on any array."""
    nq, size = queries.shape
    params = search_parameters(faiss.SearchParameters, allowed)
    selector = None if params is None else params.sel
    batch = min(32, _COUNTING_SLOTS // ((8 * size + 1) * count))
    if batch < min(nq, 2):
        return by_hamming(*_by_heap(queries, codes, count, selector))
    hamming, rows = np.empty((nq, count), np.int32), np.empty((nq, count), np.int64)
    base, ptr = faiss.swig_ptr(codes), faiss.swig_ptr
    for start in range(0, nq, batch):
        part, out = queries[start : start + batch], (ptr(hamming[start:]), ptr(rows[start:]))
        faiss.hammings_knn_mc(ptr(part), base, len(part), len(codes), count, size, *out, selector)
    return by_hamming(hamming, rows)


def _by_heap(
    queries: np.ndarray, codes: np.ndarray, count: int, selector: Any
) -> tuple[np.ndarray, np.ndarray]:
    (nq, size), heaps, ptr = queries.shape, faiss.int_maxheap_array_t(), faiss.swig_ptr
    hamming, rows = np.empty((nq, count), np.int32), np.empty((nq, count), np.int64)
    heaps.nh, heaps.k, heaps.val, heaps.ids = nq, count, ptr(hamming), ptr(rows)
    scanned = ptr(codes), len(codes), size
    faiss.hammings_knn_hc(heaps, ptr(queries), *scanned, 1, faiss.EXACT_TOPK, selector)
    return hamming, rows
