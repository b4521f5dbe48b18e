"""Matrices in int8, as the search kernels read them."""

import numpy as np

from signfull_faiss._kernels.array_types import PADDING, ZERO_WEIGHT
from signfull_faiss._kernels.ivf.views import NO_MATRIX, Matrix
from signfull_faiss._runtime.arrays import pad_to, round_up
from signfull_faiss._runtime.memory import empty_aligned


def to_int8(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantize to int8. Returns the weights, and each row's scale, called its unit."""
    units = np.maximum(np.abs(matrix).max(axis=1, initial=0) / 127, 1e-37).astype(np.float32)
    units = (units.view(np.uint32) & 0xFFFFFF00).view(np.float32)  # so that products are exact
    return np.rint(matrix / units[:, None]).astype(np.int8), units


def round_to_int8(matrix: np.ndarray) -> np.ndarray:
    """Round to the float values that `to_int8` represents exactly."""
    weights, units = to_int8(matrix)
    return weights * units[:, None]


def as_matrix(*parts: tuple[np.ndarray, np.ndarray]) -> Matrix:
    weights, units = map(np.stack, zip(*parts, strict=True))
    aligned = empty_aligned((*weights.shape[:2], round_up(weights.shape[2], PADDING)), np.uint8)
    aligned[:] = pad_to(weights, aligned.shape[2], axis=2).view(np.uint8) + np.uint8(ZERO_WEIGHT)
    return Matrix(aligned, units)


def split_in_int8(matrix: np.ndarray | None) -> Matrix:
    """One int8 matrix if that is nearly exact, or else a sum of two, for 16 bits of precision."""
    if matrix is None:
        return NO_MATRIX
    weights, units = to_int8(matrix)
    rest = matrix - weights * units[:, None]
    if (np.abs(rest) <= 1e-3 * units[:, None]).all():
        return as_matrix((weights, units))
    return as_matrix((weights, units), to_int8(rest))
