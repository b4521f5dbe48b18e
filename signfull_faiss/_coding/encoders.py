"""Encoders turn directions into signs, and say how queries are projected.

The learned one is in learned.py. A new encoder also needs its name in codec.py.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._inputs.checks import MAX_MATRIX, Rows, finite
from signfull_faiss._kernels.algebra import multiply, unit
from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.threads import cached_property

MAIN, FALLBACK, HAMMING = range(3)  # projections; only the learned encoder has the last two
WIDEST_HELD = 2**14  # for larger d, Gaussian weights are generated only for the columns in use
_PIECE_ENTRIES = 2**22  # how many such weights are generated at once
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the step of SplitMix64
_CACHED_ENTRIES = 2**17  # a chunk of this size stays in the CPU cache between passes


class Encoded(NamedTuple):
    values: np.ndarray  # (n, nbits), whose signs are the code
    gain: np.ndarray | None = None
    decoded: np.ndarray | None = None  # what the signs decode to, if the encoder had to find that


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

    def train(self, directions: np.ndarray, radius: np.ndarray | None = None) -> "Encoder":
        """`radius` has the vectors' lengths, if signs about the mean will be all that is kept."""
        return self

    def project(self, x: np.ndarray, which: int = MAIN) -> np.ndarray:
        """Projections (n, nbits) of directions, or of raw rows where thresholds apply."""
        assert self.projections is not None
        y = multiply(x, self.projections[which])
        return y if self.thresholds is None else unit(y - self.thresholds) * self.nbits**0.5

    def project_wide(self, x: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The projections of the rows' directions, and their lengths, if no matrix is held."""
        raise NotImplementedError

    def encode(self, x: np.ndarray, radius: np.ndarray | None = None) -> Encoded:
        """`x` holds directions. Without their `radius`, none gets a fallback projection."""
        return Encoded(self.project(x))

    def decode(self, signs: np.ndarray, which: int = MAIN) -> np.ndarray:
        """Vectors (n, d) in the directions that signs (n, nbits) of +-1 stand for."""
        return multiply(signs, self._transposed[which])

    @cached_property
    def _transposed(self) -> np.ndarray:
        assert self.projections is not None
        return np.ascontiguousarray(self.projections[:HAMMING].swapaxes(1, 2))

    def arrays(self) -> Arrays:
        """The arrays to save, which the seed does not pin down. The constructor takes them."""
        return {}


class Orthogonal(Encoder):
    """Random orthogonal projections, whose bits are less redundant than independent ones."""

    name = "orthogonal"

    def __init__(
        self, d: int, nbits: int, seed: int, projections: np.ndarray | None = None
    ) -> None:
        super().__init__(d, nbits, seed)
        require_small_matrix(self.name, d, nbits, most_d=2**16)
        projections = frame(d, nbits, seed)[None] if projections is None else projections
        self.projections = finite("the projection", projections, 1, nbits, d)

    def arrays(self) -> Arrays:
        """The matrix is saved, because QR's last digits differ from one LAPACK to the next."""
        assert self.projections is not None
        return {"projections": self.projections}


class Gaussian(Encoder):
    """The paper's independent N(0, 1) weights, derived from the seed and never saved."""

    name = "gaussian"

    def __init__(self, d: int, nbits: int, seed: int) -> None:
        super().__init__(d, nbits, seed)
        if d <= WIDEST_HELD and d * nbits <= MAX_MATRIX:
            self.projections = np.ascontiguousarray(normal_rows(seed, np.arange(d), nbits).T[None])

    def project_wide(self, x: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Sums use float64, so that no signs depend on how the columns are chunked."""
        from scipy import sparse

        x = sparse.csr_array(x, dtype=np.float64)
        length = np.sqrt(x.power(2).sum(axis=1))
        x.data = x.data / np.repeat(np.where(length > 0, length, 1), np.diff(x.indptr))
        used, narrow = np.unique(x.indices, return_inverse=True)
        by_column = sparse.csr_array((x.data, narrow, x.indptr), (x.shape[0], len(used))).tocsc()
        y = np.zeros((x.shape[0], self.nbits))
        for part in self._pieces(len(used)):
            y += by_column[:, part] @ normal_rows(self.seed, used[part], self.nbits).astype("f8")
        return y.astype(np.float32), np.minimum(length, 1e38).astype(np.float32)

    def decode(self, signs: np.ndarray, which: int = MAIN) -> np.ndarray:
        if self.projections is not None:
            return super().decode(signs)
        vectors = np.empty((len(signs), self.d), np.float32)
        for part in self._pieces(self.d):
            weights = normal_rows(self.seed, np.arange(part.start, part.stop), self.nbits)
            vectors[:, part] = signs @ weights.T
        return vectors

    def _pieces(self, count: int) -> list[slice]:
        return slices(count, _PIECE_ENTRIES // self.nbits)


class Adopted(Encoder):
    """The projection of a FAISS index whose bits were taken over."""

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

    def arrays(self) -> Arrays:
        arrays = {"projections": self.projections, "thresholds": self.thresholds}
        return {name: array for name, array in arrays.items() if array is not None}


def require_small_matrix(name: str, d: int, nbits: int, most_d: int) -> None:
    if d > most_d or d * nbits > MAX_MATRIX:
        raise ValueError(
            f"the {name} encoder holds a d x nbits matrix, and takes d up to {most_d:,} and "
            f"d x nbits up to {MAX_MATRIX:,}; got {d:,} x {nbits:,}. For wide or sparse data "
            "use encoder='gaussian' with a few hundred bits"
        )


def fidelity(d: int, nbits: int) -> float:
    """The expected cosine between a vector and its reconstruction from the signs of `frame`."""
    ratio = 2 / np.pi * nbits / d
    return float(np.sqrt(ratio / (1 + max(ratio - 2 / np.pi, 0))))


def frame(d: int, nbits: int, seed: int) -> np.ndarray:
    """A tight frame (nbits, d): it has orthogonal rows, or for nbits > d orthogonal columns."""
    gaussian = normal_rows(seed, np.arange(d), nbits).astype(np.float64)
    q, r = np.linalg.qr(gaussian if d >= nbits else gaussian.T)
    q *= np.where(np.diag(r) < 0, -1, 1) * np.sqrt(max(d, nbits))
    return np.ascontiguousarray(q.T if d >= nbits else q, np.float32)


def normal_rows(seed: int, numbers: np.ndarray, width: int) -> np.ndarray:
    """Rows `numbers` of the seed's matrix, as float32 (len(numbers), width); 4 divides width.

    The rule is our own, so that no library upgrade can change a matrix. Entries 4j to 4j + 3 of row
    i come from the SplitMix64 hash of the counter i * 2^14 + j: each 16 bits of it, lowest first,
    pick one of 65,536 normal quantiles. Any row can be made without the others. Saved indexes
    depend on this rule: never change it.
    """
    key = _mix(np.array([seed], np.uint64) + _GOLDEN)
    starts = key + (numbers.astype(np.uint64) << np.uint64(14)) * _GOLDEN
    steps = np.arange(width // 4, dtype=np.uint64) * _GOLDEN
    matrix = np.empty((len(numbers), width), np.float32)
    for part in slices(len(numbers), _CACHED_ENTRIES // width):
        hashes = _mix(starts[part, None] + steps).astype("<u8", copy=False)
        _quantiles().take(hashes.view("<u2"), out=matrix[part], mode="wrap")
    return matrix


def _mix(z: np.ndarray) -> np.ndarray:
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


@cache
def _quantiles() -> np.ndarray:
    """Odd multiples of 2^-17: never zero, and too coarse for the last digits of ndtri to matter."""
    from scipy import special

    exact = special.ndtri((np.arange(2**16) + 0.5) / 2**16)
    return ((np.floor(exact * 2**16) + 0.5) / 2**16).astype(np.float32)
