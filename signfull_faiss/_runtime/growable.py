"""An array that can be appended to in amortised constant time, and that knows what has changed."""

from typing import Any

import numpy as np

from signfull_faiss._runtime.memory import aligned, with_room


class Growable:
    def __init__(self, values: np.ndarray) -> None:
        """Start from `values`. A read-only memory map is copied before anything is written."""
        self.values, self._buffer = values, with_room(values) if values.size else values
        self._committed = 0  # rows
        self._touched: list[np.ndarray] = []

    def reserve(self, more: int) -> None:
        """Do the copying that growth needs. Readers may go on meanwhile: no value changes."""
        count = len(self.values)
        if count + more > len(self._buffer) or not self._buffer.flags.writeable:
            capacity = max(count + more, count + count // 8 + 8)
            buffer = aligned((capacity, *self.values.shape[1:]), self.values.dtype)
            buffer[:count] = self.values
            self._buffer, self.values = buffer, buffer[:count]

    def grow(self, more: int, fill: Any) -> None:
        self.reserve(more)
        count = len(self.values)
        self._buffer[count : count + more] = fill
        self.values = self._buffer[: count + more]

    def extend(self, more: np.ndarray) -> None:
        self.grow(len(more), more)

    def touch(self, rows: np.ndarray) -> None:
        """Whoever writes to existing rows says so first. Negative numbers are skipped."""
        if self._committed:
            self._touched.append(np.unique(rows[(rows >= 0) & (rows < self._committed)]))

    def changes(self) -> tuple[np.ndarray, int]:
        """The rows that were touched since `mark_committed`, and the first that is new."""
        return np.unique(np.concatenate([np.empty(0, np.int64), *self._touched])), self._committed

    def mark_committed(self) -> None:
        self._committed, self._touched = len(self.values), []
