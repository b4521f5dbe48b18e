"""Small steps on arrays that several layers take, and rankings in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
_LAST = np.iinfo(np.int64).max


def pack_signs(y: np.ndarray) -> np.ndarray:
    """Pack the signs of projections (n, nbits) into codes."""
    return np.ascontiguousarray(np.packbits(y >= 0, axis=1, bitorder="little"))


def unpack_signs(codes: np.ndarray) -> np.ndarray:
    """Unpack codes into +-1, of shape (n, nbits)."""
    return np.unpackbits(codes, axis=1, bitorder="little").astype(np.float32) * 2 - 1


def pad_to(array: np.ndarray, size: int, axis: int = 0, fill: int = 0) -> np.ndarray:
    if array.shape[axis] == size:
        return array
    result = np.full((*array.shape[:axis], size, *array.shape[axis + 1 :]), fill, array.dtype)
    result[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return result


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def power_of_two_below(limit: int) -> int:
    return 1 << max(limit, 1).bit_length() - 1


def slices(count: int, size: int, first: int = 0) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(first, count, size)]


def starts_of(lengths: Sequence[int] | np.ndarray) -> np.ndarray:
    """Where each of some adjacent runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spans(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The numbers in each of these runs, one run after another."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)


def first_distinct(
    numbers: np.ndarray, count: int, rows_of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Up to `count` of the numbers, whose rows all differ. No more rows are read than needed."""
    found: dict[bytes, int] = {}
    for some in (numbers[part] for part in slices(len(numbers), count)):
        found |= zip(map(bytes, rows_of(some)), some.tolist(), strict=True)
        if len(found) >= count:
            break
    return np.array(list(found.values())[:count], np.int64)


def add_prefix(folder: str, arrays: Mapping[str, T]) -> dict[str, T]:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def strip_prefix(folder: str, arrays: Mapping[str, T]) -> dict[str, T]:
    prefix = folder + "/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def concatenate_arrays(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def best_first(values: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to k scores and rows for each query, in the kernels' order.

    That is best first, and of equal scores the lowest row. Row -1 comes last.
    """
    # One integer for each pair, score above row, since NumPy sorts integers with SIMD.
    ordered = _sortable_bits((np.float32(0) - values.astype(np.float32, copy=False)).view(np.int32))
    keys = np.where(rows < 0, _LAST, ordered.astype(np.int64) << 32 | rows)
    if keys.shape[1] > 8 * k:
        keys = np.partition(keys, k, axis=1)[:, :k]
    keys = np.sort(keys, axis=1)[:, :k]
    ordered = np.where(keys == _LAST, 0, keys >> 32).astype(np.int32)
    scores = np.float32(0) - _sortable_bits(ordered).view(np.float32)
    return scores, keys.astype("i4").astype(np.int64)


def drop_repeats(rows: np.ndarray) -> np.ndarray:
    """Sort each query's rows, and turn the repeats to -1."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows


def _sortable_bits(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats to integers that sort alike. It is its own inverse."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)


def recalls(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each query, the share of its true neighbours that were found."""
    return np.array([np.isin(t, f).mean() for f, t in zip(found, truth, strict=True)])


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float(recalls(found, truth).mean())
