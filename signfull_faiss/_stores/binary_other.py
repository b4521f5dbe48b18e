"""Any other FAISS binary index, such as the hash indexes."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._arrays import signs_of
from signfull_faiss._growable import Growable
from signfull_faiss._stores.base import Arrays, Found, Probe, Store, by_hamming

_MOST_FETCHED = 4096


class BinaryOther(Store):
    """Asks only for add and search, and so keeps a second copy of the signs for the scorer."""

    def __init__(self, index: Any) -> None:
        super().__init__(index.d)
        self.index = index
        self.name = type(index).__name__
        self.extra_bytes = index.code_size
        self._copy = Growable(np.empty((0, index.code_size), np.uint8))

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        self._copy.extend(codes)
        self.index.add(codes)

    def clear(self) -> None:
        self.index.reset()
        self._copy = Growable(self._copy.values[:0].copy())

    def codes(self, rows: np.ndarray) -> np.ndarray:
        return self._copy.values.take(rows, axis=0)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        return search_then_filter(self.index, y, probe)

    def model(self) -> dict[str, np.ndarray]:
        return {"faiss": emptied(self.index)}


def emptied(index: Any) -> np.ndarray:
    """A FAISS binary index with its settings and training but no rows, serialised."""
    copy = faiss.deserialize_index_binary(faiss.serialize_index_binary(index))
    copy.reset()
    return faiss.serialize_index_binary(copy)


def search_then_filter(index: Any, y: np.ndarray, probe: Probe, params: Any = None) -> Found:
    """For indexes that refuse selectors: fetch more by the share excluded, then drop those."""
    if probe.allowed is None:
        return by_hamming(*index.search(signs_of(y), probe.width, params=params))
    wanted = 2 * probe.width * len(probe.allowed) // max(int(probe.allowed.sum()), 1)
    count = max(probe.width, min(wanted, _MOST_FETCHED))
    found = by_hamming(*index.search(signs_of(y), count, params=params))
    rows = np.where(probe.allowed[found.rows], found.rows, -1)
    order = np.argsort(rows < 0, axis=1, kind="stable")[:, : (rows >= 0).sum(axis=1).max() + 1]
    return Found(np.take_along_axis(rows, order, axis=1), found.edge)
