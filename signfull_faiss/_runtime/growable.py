"""Arrays that grow in amortised constant time, and writes to them that can be undone."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._runtime.memory import IN_MEMORY, Allocator, with_room


class Mark(NamedTuple):
    """A moment in the history of a `Growable`."""

    log: list[np.ndarray]
    position: int
    length: int


class Growable:
    """Growing returns a new object, which shares its buffer with the old one.

    The new rows lie past the end of the old object's `values`, so its readers see no change. Only
    the latest version may be grown, and existing rows are written only through `Edits`.
    """

    def __init__(self, values: np.ndarray, buffer: np.ndarray | None = None) -> None:
        """`values` are the first rows of `buffer`, which has room for more."""
        self.values, self._buffer = values, with_room(values) if buffer is None else buffer
        self._log: list[np.ndarray] = []  # the rows of each edit, from the first `mark` on

    def grown(self, count: int, fill: ArrayLike, allocator: Allocator = IN_MEMORY) -> "Growable":
        """A copy with `count` more rows. It is writable: a read-only map is copied."""
        new, length = copy(self), len(self.values)
        if length + count > len(self._buffer) or not self._buffer.flags.writeable:
            capacity = max(length + count, length + length // 8 + 8)
            new._buffer = allocator.empty((capacity, *self.values.shape[1:]), self.values.dtype)
            new._buffer[:length] = self.values
        new.values = new._buffer[: length + count]
        new.values[length:] = fill
        return new

    def extended(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> "Growable":
        return self.grown(len(rows), rows, allocator)

    def mark(self) -> Mark:
        """Start to record edits, for `edited_since`."""
        self._log.append(np.empty(0, np.int64))
        return Mark(self._log, len(self._log) - 1, len(self.values))

    def edited_since(self, mark: Mark) -> np.ndarray | None:
        """The rows that existed then and may have changed. None if the mark is another array's."""
        if mark.log is not self._log:
            return None
        rows = np.unique(np.concatenate(self._log[mark.position :]))
        return rows[rows < mark.length]


class Edits:
    """The writes that a change must make to memory that searches can see.

    Preparing the change only collects them, each with its undo. They run when it is published.
    """

    def __init__(self, allocator: Allocator) -> None:
        self.allocator = allocator
        self.writes: list[Callable[[], object]] = []
        self._undos: list[Callable[[], object]] = []

    def defer(self, write: Callable[[], object], undo: Callable[[], object] = lambda: None) -> None:
        """Note a write and its undo, which must be safe to run twice, or without the write."""
        self.writes.append(write)
        self._undos.append(undo)

    def protect(self, array: Growable, rows: np.ndarray) -> None:
        """Save the rows that a deferred write will change. Numbers out of range are skipped."""
        rows = np.unique(rows[(rows >= 0) & (rows < len(array.values))])
        self._undos.append(partial(array.values.__setitem__, rows, array.values[rows]))
        if array._log:
            array._log.append(rows)

    def assign(self, array: Growable, rows: np.ndarray, values: ArrayLike) -> None:
        self.protect(array, rows)
        self.defer(partial(array.values.__setitem__, rows, values))

    def undo(self) -> None:
        while self._undos:
            self._undos[-1]()
            self._undos.pop()


class DirectEdits(Edits):
    """The edits of a new store that no search can see yet, so each write runs at once."""

    def defer(self, write: Callable[[], object], undo: object = None) -> None:
        write()

    def protect(self, array: Growable, rows: np.ndarray) -> None:
        pass


DIRECT = DirectEdits(IN_MEMORY)
