"""Rankings in NumPy, in the kernels' order: best first, and of equal scores the lowest row."""

import numpy as np

_LAST = np.iinfo(np.int64).max


def best_first(values: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to k scores and rows for each query. Row -1 comes last."""
    # One integer for each pair, score above row, since NumPy sorts integers with SIMD.
    ordered = _sortable_bits((np.float32(0) - values.astype(np.float32, copy=False)).view(np.int32))
    keys = np.where(rows < 0, _LAST, ordered.astype(np.int64) << 32 | rows)
    if keys.shape[1] > 8 * k:
        keys = np.partition(keys, k, axis=1)[:, :k]
    keys = np.sort(keys, axis=1)[:, :k]
    ordered = np.where(keys == _LAST, 0, keys >> 32).astype(np.int32)
    return np.float32(0) - _sortable_bits(ordered).view(np.float32), keys.astype("i4").astype(
        np.int64
    )


def drop_repeats(rows: np.ndarray) -> np.ndarray:
    """Each query's rows in order, with repeats turned to -1."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows


def _sortable_bits(bits: np.ndarray) -> np.ndarray:
    """Between the bits of floats and integers that sort alike; its own inverse."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)


def recalls(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each query, the share of its true neighbours that were found."""
    return np.array([np.isin(t, f).mean() for f, t in zip(found, truth, strict=True)])


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float(recalls(found, truth).mean())
