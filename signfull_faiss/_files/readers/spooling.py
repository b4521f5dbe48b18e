"""Rows that come a few at a time, gathered on disk, so that a file need not fit in memory."""

import tempfile

import numpy as np


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (`array` closes it)
        self._width = 0

    def append(self, rows: np.ndarray, where: str) -> None:
        self._width = self._width or rows.shape[1]
        if rows.shape[1] != self._width:
            raise ValueError(
                f"{where} has {rows.shape[1]} values, where the first has {self._width}"
            )
        self._file.write(rows.astype(np.float32).tobytes())

    def array(self) -> np.ndarray:
        with self._file as file:
            if not file.tell():
                raise ValueError("it has no vectors")
            file.flush()
            return np.memmap(file, np.float32, "r").reshape(-1, self._width)
