"""The projection of an existing FAISS index that we have adopted."""

import numpy as np

from signfull_faiss._coding.encoders.base import Encoder
from signfull_faiss._inputs.checks import finite


class Adopted(Encoder):
    name = "adopted"

    def __init__(
        self,
        d: int,
        nbits: int,
        seed: int,
        projections: np.ndarray,
        thresholds: np.ndarray | None = None,
    ) -> None:
        super().__init__(d, nbits, seed)
        self.projections = finite("the projection", projections, 1, nbits, d)
        self.thresholds = None if thresholds is None else finite("thresholds", thresholds, nbits)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"projections": self.projections, "thresholds": self.thresholds}
        return {name: array for name, array in arrays.items() if array is not None}
