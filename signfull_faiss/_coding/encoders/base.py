"""What an encoder does: turn directions into signs, and say how queries are projected."""

from typing import Any

import numpy as np

from signfull_faiss._inputs.checks import MAX_MATRIX
from signfull_faiss._kernels.algebra import multiply, unit
from signfull_faiss._runtime.threads import cached_property

# Projections by number. Only the learned encoder has the second and the third.
MAIN, FALLBACK, HAMMING = range(3)


class Encoder:
    """The signs of a linear projection. Encoders never change; training makes a new one."""

    name: str
    # (count, nbits, d), scaled so that a unit vector projects to N(0, 1). A learned decoder is not.
    projections: np.ndarray | None = None
    thresholds: np.ndarray | None = None
    curve: np.ndarray | None = None
    learns = False

    def __init__(self, d: int, nbits: int, seed: int) -> None:
        self.d, self.nbits, self.seed = d, nbits, seed

    def trained(self, directions: np.ndarray, radius: np.ndarray | None = None) -> "Encoder":
        """`radius` has the vectors' lengths, if signs about the mean will be all that is kept."""
        return self

    def project(self, x: np.ndarray, which: int = MAIN) -> np.ndarray:
        """Projections (n, nbits) of directions, or of raw rows where thresholds apply."""
        assert self.projections is not None
        y = multiply(x, self.projections[which])
        return y if self.thresholds is None else unit(y - self.thresholds) * self.nbits**0.5

    def project_wide(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """For an encoder that holds no projections."""
        raise NotImplementedError

    def encode(self, x: np.ndarray, radius: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        """Values (n, nbits) whose signs are the code, and the rows' gains if there are any.

        `x` holds directions. Without their `radius`, none gets a fallback projection.
        """
        return self.project(x), None

    def decode(self, signs: np.ndarray, which: int = MAIN) -> np.ndarray:
        """Vectors (n, d) in the directions that signs (n, nbits) of +-1 stand for."""
        return multiply(signs, self._transposed[which])

    @cached_property
    def _transposed(self) -> np.ndarray:
        assert self.projections is not None
        return np.ascontiguousarray(self.projections[:HAMMING].swapaxes(1, 2))

    def arrays(self) -> dict[str, np.ndarray]:
        """What the seed does not pin down for good; the constructor takes these by name."""
        return {}


def require_small_matrix(name: str, d: int, nbits: int, most_d: int) -> None:
    if d > most_d or d * nbits > MAX_MATRIX:
        raise ValueError(
            f"the {name} encoder holds a d x nbits matrix, and takes d up to {most_d:,} and "
            f"d x nbits up to {MAX_MATRIX:,}; got {d:,} x {nbits:,}. For wide or sparse data "
            "use encoder='gaussian' with a few hundred bits"
        )
