"""Any other FAISS binary index, such as the hash indexes."""

from collections.abc import Mapping
from typing import Any, Self

import faiss
import numpy as np

from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._storage.binary.base import Binary, Candidates, Probe, by_hamming
from signfull_faiss._storage.store import changed

_MOST_FETCHED = 4096


class BinaryOther(Binary):
    """Asks only for add and search, and so keeps a second copy of the signs for the scorer."""

    def __init__(self, index: Any, dtypes: Mapping[str, type]) -> None:
        super().__init__(index, dtypes)
        self.name, self.extra_bytes = type(index).__name__, index.code_size
        self._copy = Growable(np.empty((0, index.code_size), np.uint8))

    def appended(self, batch: Arrays, edits: Edits = DIRECT) -> Self:
        return changed(super().appended(batch, edits), _copy=self._copy.extended(batch["codes"]))

    def codes(self) -> np.ndarray:
        return self._copy.values

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        return search_then_filter(self.index, codes, probe)

    def empty_index(self) -> Any:
        index = faiss.deserialize_index_binary(faiss.serialize_index_binary(self.index))
        index.reset()
        return index

    def model(self) -> Arrays:
        return {"faiss": faiss.serialize_index_binary(self.empty_index())}


def search_then_filter(
    index: Any, codes: np.ndarray, probe: Probe, params: Any = None
) -> Candidates:
    """For indexes that refuse selectors: fetch more by the share excluded, then drop those."""
    if probe.allowed is None:
        return by_hamming(*index.search(codes, probe.width, params=params))
    wanted = 2 * probe.width * len(probe.allowed) // max(int(np.count_nonzero(probe.allowed)), 1)
    count = max(probe.width, min(wanted, _MOST_FETCHED))
    found = by_hamming(*index.search(codes, count, params=params))
    rows = np.where(probe.allowed[found.rows], found.rows, -1)
    order = np.argsort(rows < 0, axis=1, kind="stable")[:, : (rows >= 0).sum(axis=1).max() + 1]
    return Candidates(np.take_along_axis(rows, order, axis=1), found.edge)
