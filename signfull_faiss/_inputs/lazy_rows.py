"""Vectors that are read a few at a time, and are never all in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np

from signfull_faiss._inputs.conversion import dense
from signfull_faiss._runtime import memory
from signfull_faiss._runtime.memory import Allocator, track_if_read_only

_SPAN_VALUES = 2**23


class LazyRows(ABC):
    """Vectors that are indexed like a 2-D array, by a slice or by row numbers, giving float32."""

    shape: tuple[int, int]
    dtype, ndim = np.dtype(np.float32), 2

    @abstractmethod
    def take(self, rows: np.ndarray) -> np.ndarray: ...

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.shape[0]))
        return self.take(np.asarray(rows))


class JoinedRows(LazyRows):
    """A lazy concatenation of arrays with the same d."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self.starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape = int(self.starts[-1]), parts[0].shape[1]

    def take(self, rows: np.ndarray) -> np.ndarray:
        def read(number: int, own: np.ndarray) -> np.ndarray:
            return dense(self._parts[number][own - self.starts[number]])

        return _gather_rows(rows, self.starts.searchsorted(rows, "right") - 1, read, self.shape[1])


class RowRange(LazyRows):
    """`count` rows of an array, from `start` on."""

    def __init__(self, x: Any, start: int, count: int) -> None:
        self._x, self._start, self.shape = x, start, (count, x.shape[1])
        track_if_read_only(x)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """One row may map megabytes of a file, so scattered rows are read a span at a time."""

        def read(_: int, own: np.ndarray) -> np.ndarray:
            memory.release_pages()
            return dense(self._x[own + self._start])

        return _gather_rows(rows, rows * self.shape[1] // _SPAN_VALUES, read, self.shape[1])


def _gather_rows(
    rows: np.ndarray, groups: np.ndarray, read: Callable[[int, np.ndarray], np.ndarray], d: int
) -> np.ndarray:
    """The rows in order, from one call of `read` for each group of them."""
    x = np.empty((len(rows), d), np.float32)
    with np.errstate(over="ignore"):  # later checks report a row that overflows
        for group in np.unique(groups).tolist():
            own = groups == group
            x[own] = read(group, rows[own])
    return x


class NoVectors(ValueError):
    """A file has no rows, which is no error among other files that have some."""


class Spool:
    """Rows that come a few at a time, gathered on disk, so that they need not fit in memory."""

    def __init__(self, allocator: Allocator) -> None:
        self._file: IO[bytes] | None = None
        self._allocator, self._width = allocator, 0

    def append(self, rows: np.ndarray, where: str) -> None:
        self._width = self._width or rows.shape[1]
        if rows.shape[1] != self._width:
            raise ValueError(
                f"{where} has {rows.shape[1]} values, where the first has {self._width}"
            )
        self._file = self._file or self._allocator.temporary_file()
        self._file.write(np.ascontiguousarray(rows, np.float32).data)

    def array(self) -> np.ndarray:
        if self._file is None or not self._file.tell():
            raise NoVectors("it has no vectors")
        with self._file as file:
            file.flush()
            return np.memmap(file, np.float32, "r").reshape(-1, self._width)
