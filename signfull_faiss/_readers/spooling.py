"""Rows that come a few at a time, gathered on disk, so that a file need not fit in memory."""

from typing import IO

import numpy as np

from signfull_faiss._runtime.memory import Allocator


class NoVectors(ValueError):
    """A file has no rows, which is no error among other files that have some."""


class Spool:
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
        self._file.write(rows.astype(np.float32).tobytes())

    def array(self) -> np.ndarray:
        if self._file is None or not self._file.tell():
            raise NoVectors("it has no vectors")
        with self._file as file:
            file.flush()
            return np.memmap(file, np.float32, "r").reshape(-1, self._width)
