"""Linear algebra for encoding. Unlike in BLAS, a vector's result never depends on its batch."""

import numpy as np
from numba import float32, float64

from signfull_faiss._kernels.array_types import Floats, Floats2, Longs, Longs2
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.simd.lanes import Lanes, full, load, multiply_add, total

_CACHED_VALUES = 2**16  # values of x kept in the CPU cache during one pass over the matrix
_SPILL_WEIGHT = 1.5


def polar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length of each row; both are 0 for a zero row."""
    directions, lengths = np.empty(x.shape, np.float32), np.empty(len(x), np.float32)
    polar_into(np.ascontiguousarray(x, np.float32), directions, lengths)
    return directions, lengths


def unit(x: np.ndarray) -> np.ndarray:
    return polar(x)[0]


def multiply(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product x @ matrix.T. A row's result is bit-identical whatever batch it is in."""
    out = np.empty((len(x), len(matrix)), np.float32)
    multiply_into(np.ascontiguousarray(x, np.float32), matrix, out)
    return out


@Kernel
def polar_into(x: Floats2, directions: Floats2, lengths: Floats) -> None:
    for row in range(len(x)):
        length = np.sqrt(_sum_of_squares(x[row]))
        inverse = 1 / length if length else 0.0
        for j in range(x.shape[1]):
            directions[row, j] = x[row, j] * inverse
        lengths[row] = min(length, 1e38)


@Kernel
def multiply_into(x: Floats2, matrix: Floats2, out: Floats2) -> None:
    """Write x @ matrix.T to `out`, for three rows and three outputs at a time."""
    last_row, last_output = len(x) - 1, len(matrix) - 1
    cached = 3 * min(max(_CACHED_VALUES // (3 * x.shape[1] + 1), 1), 16)
    for start in range(0, len(x), cached):
        for j in range(0, len(matrix), 3):
            outputs = j, min(j + 1, last_output), min(j + 2, last_output)
            for i in range(start, min(start + cached, len(x)), 3):
                rows = i, min(i + 1, last_row), min(i + 2, last_row)
                _store_nine_products(x, rows, matrix, outputs, out)


@Kernel
def choose_second_lists(x: Floats2, centroids: Floats2, near: Longs2, chosen: Longs) -> None:
    """Choose a second inverted list for each vector. `near` has its own list, then the candidates.

    This is SOAR (Sun et al., 2023). It prefers a second residual that is short and nearly
    orthogonal to the first, so a query that misses the vector in one list is unlikely to miss it in
    both.
    """
    for row in range(len(x)):
        first, least = centroids[near[row, 0]], np.inf
        own = _residual_products(x[row], first, first)[0] + 1e-30
        for number in near[row, 1:]:
            squared, shared = _residual_products(x[row], centroids[number], first)
            loss = squared + _SPILL_WEIGHT * shared * shared / own
            if loss < least and number != near[row, 0]:
                least, chosen[row] = loss, number


@step
def _sum_of_squares(values: np.ndarray) -> float:
    a = b = c = d = 0.0
    whole = len(values) & -4
    for j in range(0, whole, 4):
        a, b = a + float64(values[j]) ** 2, b + float64(values[j + 1]) ** 2
        c, d = c + float64(values[j + 2]) ** 2, d + float64(values[j + 3]) ** 2
    for j in range(whole, len(values)):
        a += float64(values[j]) ** 2
    return a + b + c + d


@step
def _store_nine_products(
    x: np.ndarray, rows: tuple, matrix: np.ndarray, outputs: tuple, out: np.ndarray
) -> None:
    zero, whole = full(8, 0, float32), x.shape[1] & -8
    a = b = c = (zero, zero, zero)
    first, second, third = x[rows[0]], x[rows[1]], x[rows[2]]
    u, v, w = matrix[outputs[0]], matrix[outputs[1]], matrix[outputs[2]]
    for at in range(0, whole, 8):
        weights = load(u, at, 8), load(v, at, 8), load(w, at, 8)
        a = _accumulate(load(first, at, 8), weights, a)
        b = _accumulate(load(second, at, 8), weights, b)
        c = _accumulate(load(third, at, 8), weights, c)
    for i, sums in enumerate((a, b, c)):
        for j in range(3):
            product = total(sums[j])
            for at in range(whole, x.shape[1]):
                product += x[rows[i], at] * matrix[outputs[j], at]
            out[rows[i], outputs[j]] = product


@step
def _accumulate(values: Lanes, weights: tuple, sums: tuple) -> tuple:
    return (
        multiply_add(values, weights[0], sums[0]),
        multiply_add(values, weights[1], sums[1]),
        multiply_add(values, weights[2], sums[2]),
    )


@step
def _residual_products(
    x: np.ndarray, centroid: np.ndarray, first: np.ndarray
) -> tuple[float, float]:
    """The inner products of (x - centroid) with itself and with (x - first)."""
    squares = products = full(16, 0, float32)
    whole = len(x) & -16
    for at in range(0, whole, 16):
        residual = load(x, at, 16) - load(centroid, at, 16)
        squares = multiply_add(residual, residual, squares)
        products = multiply_add(residual, load(x, at, 16) - load(first, at, 16), products)
    squared, shared = float64(total(squares)), float64(total(products))
    for at in range(whole, len(x)):
        squared += (x[at] - centroid[at]) ** 2
        shared += (x[at] - centroid[at]) * (x[at] - first[at])
    return squared, shared
