"""What an encoder does: turn directions into signs, and say how queries are projected."""

import jax
import numpy as np
from jax import Array

from signfull_faiss._checks import MAX_MATRIX
from signfull_faiss._scoring import bits


class Encoder:
    """The signs of a linear projection. Encoders never change; training makes a new one."""

    name: str
    # (books, nbits, d), scaled so that a unit vector projects to N(0, 1). Learned codes differ.
    projections: np.ndarray | None = None
    thresholds: np.ndarray | None = None
    curve: np.ndarray | None = None
    learns = False
    collides = True  # two signs differ with probability arccos(rho) / pi

    def __init__(self, d: int, nbits: int, seed: int) -> None:
        self.d, self.nbits, self.seed = d, nbits, seed

    def trained(self, directions: np.ndarray) -> "Encoder":
        return self

    def signs(self, direction: Array, y: Array) -> tuple[Array, Array | None]:
        """The packed signs of a block of rows with projections y, and their gains if any."""
        return _pack_signs(y), None

    def decode(self, signs: np.ndarray, book: int = 0) -> np.ndarray:
        """Vectors (n, d) in the directions that signs (n, nbits) of +-1 stand for."""
        assert self.projections is not None
        return signs @ self.projections[book]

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


@jax.jit
def _pack_signs(y: Array) -> Array:
    return bits.pack(y >= 0)
