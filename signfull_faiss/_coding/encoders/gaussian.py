"""The paper's encoder: independent N(0, 1) weights, derived from the seed and never saved."""

from typing import Any

import numpy as np

from signfull_faiss._coding.encoders import normals
from signfull_faiss._coding.encoders.base import MAIN, Encoder
from signfull_faiss._inputs.checks import MAX_MATRIX
from signfull_faiss._runtime.arrays import slices

WIDEST_HELD = 2**14  # for larger d, weights are generated only for the columns in use
_PIECE_ENTRIES = 2**22


class Gaussian(Encoder):
    name = "gaussian"

    def __init__(self, d: int, nbits: int, seed: int) -> None:
        super().__init__(d, nbits, seed)
        if d <= WIDEST_HELD and d * nbits <= MAX_MATRIX:
            self.projections = np.ascontiguousarray(
                normals.normal_rows(seed, np.arange(d), nbits).T[None]
            )

    def project_wide(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Project each vector's direction without storing the matrix. Also returns the lengths.

        Sums use float64, so that a vector's signs do not depend on how the columns are chunked.
        """
        from scipy import sparse

        x = sparse.csr_array(x, dtype=np.float64)
        length = np.sqrt(x.power(2).sum(axis=1))
        x.data = x.data / np.repeat(np.where(length > 0, length, 1), np.diff(x.indptr))
        used, narrow = np.unique(x.indices, return_inverse=True)
        by_column = sparse.csr_array((x.data, narrow, x.indptr), (x.shape[0], len(used))).tocsc()
        y = np.zeros((x.shape[0], self.nbits))
        for part in self._pieces(len(used)):
            y += by_column[:, part] @ normals.normal_rows(self.seed, used[part], self.nbits).astype(
                "f8"
            )
        return y.astype(np.float32), np.minimum(length, 1e38).astype(np.float32)

    def decode(self, signs: np.ndarray, which: int = MAIN) -> np.ndarray:
        if self.projections is not None:
            return super().decode(signs)
        vectors = np.empty((len(signs), self.d), np.float32)
        for part in self._pieces(self.d):
            weights = normals.normal_rows(self.seed, np.arange(part.start, part.stop), self.nbits)
            vectors[:, part] = signs @ weights.T
        return vectors

    def _pieces(self, count: int) -> list[slice]:
        return slices(count, _PIECE_ENTRIES // self.nbits)
