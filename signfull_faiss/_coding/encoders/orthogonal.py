"""Random orthogonal projections, whose bits are less redundant than independent Gaussian ones."""

import numpy as np

from signfull_faiss._coding.encoders import normals
from signfull_faiss._coding.encoders.base import Encoder, require_small_matrix
from signfull_faiss._inputs.checks import finite


class Orthogonal(Encoder):
    name = "orthogonal"

    def __init__(
        self, d: int, nbits: int, seed: int, projections: np.ndarray | None = None
    ) -> None:
        super().__init__(d, nbits, seed)
        require_small_matrix(self.name, d, nbits, most_d=2**16)
        projections = frame(d, nbits, seed)[None] if projections is None else projections
        self.projections = finite("the projection", projections, 1, nbits, d)

    def arrays(self) -> dict[str, np.ndarray]:
        """The matrix is saved, because QR's last digits differ from one LAPACK to the next."""
        assert self.projections is not None
        return {"projections": self.projections}


def fidelity(d: int, nbits: int) -> float:
    """The expected cosine between a vector and its reconstruction from the signs of `frame`."""
    ratio = 2 / np.pi * nbits / d
    return float(np.sqrt(ratio / (1 + max(ratio - 2 / np.pi, 0))))


def frame(d: int, nbits: int, seed: int) -> np.ndarray:
    """(nbits, d) with orthogonal rows, or for nbits > d orthogonal columns: a tight frame."""
    gaussian = normals.normal_rows(seed, np.arange(d), nbits).astype(np.float64)
    q, r = np.linalg.qr(gaussian if d >= nbits else gaussian.T)
    q *= np.where(np.diag(r) < 0, -1, 1) * np.sqrt(max(d, nbits))
    return np.ascontiguousarray(q.T if d >= nbits else q, np.float32)
