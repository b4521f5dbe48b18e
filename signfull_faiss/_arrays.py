"""Small steps on arrays that several layers take."""

from collections.abc import Mapping

import numpy as np

from signfull_faiss._kernels import rows as kernels
from signfull_faiss._kernels.layout import PADDING, Matrix

Arrays = dict[str, np.ndarray]


def polar(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction and the length of each row; both are 0 for a zero row."""
    directions, lengths = np.empty(x.shape, np.float32), np.empty(len(x), np.float32)
    kernels.polar(np.ascontiguousarray(x, np.float32), directions, lengths)
    return directions, lengths


def unit(x: np.ndarray) -> np.ndarray:
    return polar(x)[0]


def multiply(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """x @ matrix.T, with the same digits for a row in any batch."""
    out = np.empty((len(x), len(matrix)), np.float32)
    kernels.multiply(np.ascontiguousarray(x, np.float32), matrix, out)
    return out


def signs_of(y: np.ndarray) -> np.ndarray:
    """Projections (n, nbits) as packed codes."""
    return np.ascontiguousarray(np.packbits(y >= 0, axis=1, bitorder="little"))


def unpacked(codes: np.ndarray) -> np.ndarray:
    """Packed codes as +-1 (n, nbits)."""
    return np.unpackbits(codes, axis=1, bitorder="little").astype(np.float32) * 2 - 1


def padded(array: np.ndarray, size: int, axis: int = 0, fill: int = 0) -> np.ndarray:
    if array.shape[axis] == size:
        return array
    result = np.full((*array.shape[:axis], size, *array.shape[axis + 1 :]), fill, array.dtype)
    result[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return result


def rounded_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def power_of_two_below(limit: int) -> int:
    return 1 << max(limit, 1).bit_length() - 1


def slices(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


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


def within(folder: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def under(folder: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    prefix = folder + "/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def recalls(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each query, the share of its true neighbours that were found."""
    return np.array([np.isin(t, f).mean() for f, t in zip(found, truth, strict=True)])


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float(recalls(found, truth).mean())
