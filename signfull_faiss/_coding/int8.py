"""Matrices in int8, as the search kernels read them."""

import numpy as np

from signfull_faiss._kernels.layout import PADDING, Matrix
from signfull_faiss._runtime.arrays import padded, rounded_up


def to_int8(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and for each row the unit that they count in."""
    units = np.maximum(np.abs(matrix).max(axis=1, initial=0) / 127, 1e-37).astype(np.float32)
    units = (units.view(np.uint32) & 0xFFFFFF00).view(np.float32)  # so that products are exact
    return np.rint(matrix / units[:, None]).astype(np.int8), units


def in_int8(matrix: np.ndarray) -> np.ndarray:
    """The nearest matrix that `to_int8` loses nothing of."""
    weights, units = to_int8(matrix)
    return weights * units[:, None]


def as_matrix(*parts: tuple[np.ndarray, np.ndarray]) -> Matrix:
    weights, units = map(np.stack, zip(*parts, strict=True))
    return Matrix(padded(weights, rounded_up(weights.shape[2], PADDING), axis=2), units)


def split_in_int8(matrix: np.ndarray | None) -> Matrix:
    """One part if the matrix was rounded to it; otherwise two, which hold 16 bits."""
    if matrix is None:
        return Matrix(np.empty((0, 0, 0), np.int8), np.empty((0, 0), np.float32))
    weights, units = to_int8(matrix)
    rest = matrix - weights * units[:, None]
    if (np.abs(rest) <= 1e-3 * units[:, None]).all():
        return as_matrix((weights, units))
    return as_matrix((weights, units), to_int8(rest))
