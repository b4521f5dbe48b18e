"""Vectors that are read a few at a time, and are never all in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from signfull_faiss._inputs.conversion import dense


class LazyRows(ABC):
    """Vectors that are indexed like a 2-D array, by a slice or by row numbers, giving float32."""

    shape: tuple[int, int]
    dtype, ndim = np.dtype(np.float32), 2

    @abstractmethod
    def take(self, rows: np.ndarray) -> np.ndarray: ...

    def __getitem__(self, rows: Any) -> np.ndarray:
        is_range = isinstance(rows, slice)
        return self.take(np.arange(*rows.indices(self.shape[0])) if is_range else np.asarray(rows))


class Joined(LazyRows):
    """A lazy concatenation of arrays with the same d."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self.starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape = int(self.starts[-1]), parts[0].shape[1]

    def take(self, rows: np.ndarray) -> np.ndarray:
        x = np.empty((len(rows), self.shape[1]), np.float32)
        owners = self.starts.searchsorted(rows, "right") - 1
        with np.errstate(over="ignore"):  # later checks report a row that overflows
            for number in np.unique(owners).tolist():
                own = owners == number
                x[own] = dense(self._parts[number][rows[own] - self.starts[number]])
        return x


class Range(LazyRows):
    """`count` rows of an array, from `start` on."""

    def __init__(self, x: Any, start: int, count: int) -> None:
        self._x, self._start, self.shape = x, start, (count, x.shape[1])

    def take(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(dense(self._x[rows + self._start]), np.float32)
