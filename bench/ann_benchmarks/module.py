"""For ann-benchmarks and VIBE: copy this folder into theirs, as algorithms/signfull."""

import numpy as np

import signfull_faiss as sf

from ..base.module import BaseANN

_METRICS = {
    "angular": "cosine",
    "cosine": "cosine",
    "normalized": "cosine",
    "euclidean": "l2",
    "ip": "ip",
}


class SignFull(BaseANN):
    def __init__(self, metric: str, recall: float) -> None:
        """`recall` chooses the codes and the lists; the query arguments then sweep around it."""
        self._metric, self._recall = _METRICS[metric], recall
        self.name = f"SignFull(recall={recall})"

    def fit(self, X: np.ndarray) -> None:
        self._index = sf.build_index(X, self._recall, metric=self._metric)

    def set_query_arguments(self, nprobe: int, k_factor: float) -> None:
        if hasattr(self._index, "nprobe"):  # a small index has no lists
            self._index.nprobe = nprobe
        self._share = k_factor
        self.name = f"SignFull(recall={self._recall}, nprobe={nprobe}, candidates={k_factor}k)"

    def query(self, q: np.ndarray, n: int) -> np.ndarray:
        ids = self._index.search(q[None], n, candidates=round(self._share * n))[1][0]
        return ids if ids[-1] >= 0 else ids[ids >= 0]

    def batch_query(self, X: np.ndarray, n: int) -> None:
        self._found = self._index.search(X, n, candidates=round(self._share * n))[1]

    def get_batch_results(self) -> list[np.ndarray]:
        return [ids[ids >= 0] for ids in self._found]

    def __str__(self) -> str:
        return self.name
