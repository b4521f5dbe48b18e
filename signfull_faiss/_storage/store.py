"""What a store does: keep batches of coded rows, hide some, and give them back.

A batch has an array for each name, with a row for each vector: "codes", the packed signs; the
scalars; "list", where there are lists; and under "spill/", the second copy. Refined rows have
"records", of which those arrays, "factors" and "levels" are views, and may have "links".
Under "entry/" is the first copy of a row that has moved from the list that it was coded in.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import Growable


class Store(ABC):
    """Rows are numbered in the order added."""

    name: str
    nlist = 0
    is_trained = True
    moves = 0  # counts the times that rows have changed their slots
    is_wasteful = False  # `keeping` would free much, even with no row hidden

    @property
    @abstractmethod
    def row_bytes(self) -> int: ...

    @property
    @abstractmethod
    def list_sizes(self) -> np.ndarray: ...

    @abstractmethod
    def reserve(self, batch: Arrays | None, dropped: np.ndarray) -> None:
        """The slow part of a change, which searches may run beside."""

    @abstractmethod
    def append(self, batch: Arrays) -> None: ...

    @abstractmethod
    def hide(self, rows: np.ndarray) -> None: ...

    @abstractmethod
    def take(self, rows: np.ndarray) -> Arrays: ...

    def keeping(self, rows: np.ndarray) -> Self:
        """A new store of just these rows."""
        store = self.emptied()
        if len(rows):
            store.append(self.take(rows))
        return store

    @abstractmethod
    def emptied(self) -> Self:
        """A new store with the same training and settings."""

    @abstractmethod
    def settings(self) -> dict[str, int]:
        """Search settings that callers may change, by their FAISS names."""

    @abstractmethod
    def configure(self, name: str, value: int) -> None: ...

    def model(self) -> Arrays:
        """What the store has learned. Stores with equal models can be merged."""
        return {}

    @abstractmethod
    def contents(self) -> Arrays:
        """The rows, none of them hidden, for saving."""

    def state(self, with_lookups: bool) -> tuple[Arrays, dict[str, Growable]] | None:
        """The rows just as they lie, hidden or not: small arrays, and those that grow with them.

        Lookups are what a first change would otherwise read every row for. None for a store that
        can only be saved by `contents`.
        """
        return None

    @abstractmethod
    def load(self, arrays: Arrays, count: int) -> None:
        """The inverse of both. It checks all that can be checked without reading the rows."""

    def expect(self, pattern: str) -> None:  # noqa: B027
        """How a mapped file is about to be read; see `memory.advise`."""

    def verify(self, live: np.ndarray | None) -> None:  # noqa: B027 (most check all as they load)
        """The checks that do read the rows."""
