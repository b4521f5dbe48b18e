"""An array that can be appended to in amortised constant time."""

import numpy as np


class Growable:
    def __init__(self, values: np.ndarray) -> None:
        """Start from `values`, which may be a read-only memory map: it is never written to."""
        self.values = values
        self._buffer = values[:0]

    def extend(self, more: np.ndarray) -> None:
        if not len(more):
            return
        start, stop = len(self.values), len(self.values) + len(more)
        if stop > len(self._buffer):
            buffer = np.empty((max(stop, start * 3 // 2), *more.shape[1:]), self.values.dtype)
            buffer[:start] = self.values
            self._buffer = buffer
        self._buffer[start:stop] = more
        self.values = self._buffer[:stop]
