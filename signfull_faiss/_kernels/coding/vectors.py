"""Wrappers for the kernels in `algebra` that allocate and return the results."""

import numpy as np

from signfull_faiss._kernels.coding import algebra


def polar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length of each row; both are 0 for a zero row."""
    directions, lengths = np.empty(x.shape, np.float32), np.empty(len(x), np.float32)
    algebra.polar_into(np.ascontiguousarray(x, np.float32), directions, lengths)
    return directions, lengths


def unit(x: np.ndarray) -> np.ndarray:
    return polar(x)[0]


def multiply(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x @ matrix.T. A row's result is bit-identical whatever batch it is in."""
    out = np.empty((len(x), len(matrix)), np.float32)
    algebra.multiply_into(np.ascontiguousarray(x, np.float32), matrix, out)
    return out
