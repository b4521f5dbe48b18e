"""`IndexBinaryIVF`: Hamming distances within the nearest lists."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._stores.base import Arrays, Found, Probe, Store
from signfull_faiss._stores.binary_other import search_then_filter
from signfull_faiss._stores.lists import Slots, nprobe_for, require_training_rows


class BinaryIvf(Store):
    def __init__(self, index: Any) -> None:
        super().__init__(index.d)
        self.index = index
        self.nlist = index.nlist
        self.name = f"BIVF{index.nlist}"
        self._slots = Slots(self.nlist)

    def train(self, codes: np.ndarray, y: np.ndarray) -> None:
        require_training_rows(len(codes), self.nlist)
        self.index.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
        self.index.quantizer.reset()
        self.index.train(codes)

    def route(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.index.quantizer.search(codes, 1)[1][:, 0]

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        lists = columns["list"].astype(np.int64)
        self._slots.extend(lists)
        self.index.add_core(len(codes), faiss.swig_ptr(codes), None, faiss.swig_ptr(lists))

    def clear(self) -> None:
        self.index.reset()
        self._slots = Slots(self.nlist)

    def codes(self, rows: np.ndarray) -> np.ndarray:
        size = self.nbits // 8
        return self._slots.read(self.index.invlists, rows, self._slots.places(rows) * size, size, 1)

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        params = faiss.SearchParametersIVF(nprobe=nprobe_for(self.index, probe))
        return search_then_filter(self.index, y, probe, params)

    def settings(self) -> dict[str, int]:
        return {"nprobe": self.index.nprobe}

    def model(self) -> dict[str, np.ndarray]:
        return {"faiss": faiss.serialize_index_binary(without_rows(self.index))}


def without_rows(index: Any) -> Any:
    """An empty `IndexBinaryIVF` that borrows the quantizer of another."""
    return faiss.IndexBinaryIVF(index.quantizer, index.d, index.nlist)
