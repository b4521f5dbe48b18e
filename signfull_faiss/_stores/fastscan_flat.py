"""`IndexPQFastScan`: every row against the float query, with FAISS's SIMD look-up tables."""

import faiss
import numpy as np
from numpy.lib.stride_tricks import as_strided

from signfull_faiss._stores import nibbles
from signfull_faiss._stores.base import (
    Arrays,
    Found,
    Probe,
    Store,
    by_dots,
    search_parameters,
    view,
)

_SAFE_NBITS = 1024  # 256 table entries of up to 255 cannot overflow FastScan's 16-bit sums


class FastScanFlat(Store):
    name = "FastScan"
    scans_all = True
    takes_floats = True

    def __init__(self, nbits: int) -> None:
        super().__init__(nbits)
        # Longer codes get a blank byte, whose weight in a query scales the other tables down.
        self.extra_bytes = int(nbits > _SAFE_NBITS)
        self._size = nbits // 8 + self.extra_bytes
        index = faiss.IndexPQFastScan(self._size * 8, self._size * 2, 4, faiss.METRIC_L2)
        index.is_trained = True
        self.index = nibbles.use_sign_centroids(index)

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        # FAISS's own add takes floats, 32 times the bytes, only to find these codes again.
        start = self.index.ntotal
        count = -(-(start + len(codes)) // nibbles.BLOCK)
        self.index.codes.resize(count * nibbles.BLOCK * self._size)
        blocks = view(self.index.codes.data(), count, nibbles.BLOCK * self._size)
        nibbles.write(blocks, start, np.pad(codes, ((0, 0), (0, self.extra_bytes))))
        self.index.ntotal, self.index.ntotal2 = start + len(codes), count * nibbles.BLOCK

    def codes(self, rows: np.ndarray) -> np.ndarray:
        data = view(self.index.codes.data(), self.index.codes.size(), 1)
        lanes = as_strided(data, (len(data), self.nbits // 4), (1, 16), writeable=False)
        return nibbles.join(lanes[nibbles.locate(rows, self._size)], rows)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        blank = np.float32(0)
        if self.extra_bytes:
            blank = np.abs(y).sum(axis=1, keepdims=True) / 200
            y = np.hstack([y, -blank, np.zeros((len(y), 7), np.float32)])
        params = search_parameters(faiss.SearchParameters, probe.allowed)
        distances, rows = self.index.search(y, probe.width, params=params)
        return by_dots(nibbles.dots(y, distances) - blank, rows)
