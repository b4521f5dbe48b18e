"""A projection that someone else chose: that of an adopted FAISS index."""

import numpy as np

from signfull_faiss._encoders.base import Encoder


class Adopted(Encoder):
    name = "adopted"
    collides = False

    def __init__(
        self,
        d: int,
        nbits: int,
        seed: int,
        projections: np.ndarray,
        thresholds: np.ndarray | None = None,
    ) -> None:
        super().__init__(d, nbits, seed)
        self.projections, self.thresholds = projections, thresholds

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"projections": self.projections, "thresholds": self.thresholds}
        return {name: array for name, array in arrays.items() if array is not None}
