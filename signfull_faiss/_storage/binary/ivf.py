"""`IndexBinaryIVF`: Hamming distances within the nearest lists."""

from collections.abc import Mapping
from typing import Any

import faiss
import numpy as np

from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DIRECT, Edits
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.binary.base import Candidates, Probe
from signfull_faiss._storage.binary.other import BinaryOther, search_then_filter
from signfull_faiss._storage.store import changed


class BinaryIvf(BinaryOther):
    def __init__(self, index: Any, dtypes: Mapping[str, Any]) -> None:
        super().__init__(index, {**dtypes, "list": np.min_scalar_type(index.nlist - 1).type})
        self.name, self.nlist, self.extra_bytes = f"BIVF{index.nlist}", index.nlist, 0
        self._sizes = np.zeros(self.nlist, np.int64)

    @property
    def list_sizes(self) -> np.ndarray:
        return self._sizes

    def appended(self, batch: Arrays, edits: Edits = DIRECT) -> "BinaryIvf":
        lists = batch["list"] if "list" in batch else self._nearest_lists(batch["codes"])
        if lists.max(initial=0) >= self.nlist:
            raise ValueError(f"expected list numbers below {self.nlist:,}, got {lists.max()}")
        new = super().appended(batch | {"list": lists}, edits)
        return changed(new, _sizes=self._sizes + np.bincount(lists, minlength=self.nlist))

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        params = faiss.SearchParametersIVF(nprobe=probe.breadth)
        return search_then_filter(self.index, codes, probe, params)

    def empty_index(self) -> Any:
        return without_rows(self.index)

    def default_settings(self) -> dict[str, int]:
        return {"nprobe": self.index.nprobe}

    @limit_openmp
    def _nearest_lists(self, codes: np.ndarray) -> np.ndarray:
        return self.index.quantizer.search(codes, 1)[1][:, 0]

    def _train(self, codes: np.ndarray) -> None:
        self.index.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
        self.index.quantizer.reset()
        self.index.train(codes)

    def _add(self, batch: Arrays) -> None:
        codes, lists = batch["codes"], batch["list"].astype(np.int64)
        self.index.add_core(len(codes), faiss.swig_ptr(codes), None, faiss.swig_ptr(lists))


def without_rows(index: Any) -> Any:
    """An empty `IndexBinaryIVF` with a copy of another's quantizer."""
    borrowing = faiss.IndexBinaryIVF(index.quantizer, index.d, index.nlist)
    return faiss.deserialize_index_binary(faiss.serialize_index_binary(borrowing))
