"""An array that can be appended to in amortised constant time."""

import math
from typing import Any

import numpy as np

CACHE_LINE = 64


class Growable:
    def __init__(self, values: np.ndarray) -> None:
        """Start from `values`. A read-only memory map is copied before anything is written."""
        self.values = self._buffer = values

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


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `np.empty`, starting on a cache line, so that no SIMD load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)
