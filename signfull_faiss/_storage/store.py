"""What a store does: keep batches of coded rows, mark some as removed, and give them back.

A batch has an array for each name, with a row for each vector: "codes", the packed signs; the
scalars; "list", where there are inverted lists; and under "spill/", the second copy. Refined rows
have "records", of which those arrays, "factors" and "levels" are views, and may have "links".
Under "entry/" is the first copy of a row that has moved from the list that it was coded in.
"""

from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import numpy as np

from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DIRECT, DirectEdits, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator

T = TypeVar("T")
MOST_REMOVED = 1 / 8  # of what is live, before compaction
Saved = dict[str, Any]  # arrays by their names in a file; a commit tracks those that are Growable


class Lineage:
    """Shared by the versions of a store in which no row has changed its place."""


class Store(ABC):
    """Rows are numbered in the order added. A removed row keeps its number until compaction."""

    name: str
    nlist = 0
    is_trained = True
    takes_appends = True  # a commit can tell which of its bytes have changed
    is_scattered = False  # compaction would bring the blocks of each inverted list together
    lineage: Lineage

    @property
    @abstractmethod
    def row_bytes(self) -> int: ...

    @property
    def list_sizes(self) -> np.ndarray:
        return np.empty(0, np.int64)

    def is_wasteful(self, removed: np.ndarray) -> bool:
        """Whether compaction would free much space, however few these removed rows are."""
        return False

    def count_of(self, batch: Arrays) -> int:
        """The number of rows that a batch would add."""
        return len(batch["codes"])

    @abstractmethod
    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> Self: ...

    def without(self, rows: np.ndarray, edits: Edits) -> Self:
        """Queue tombstones for these rows. Most stores leave that to the table's ids."""
        return self

    @abstractmethod
    def take(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays: ...

    def keep_only(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Self:
        """A new store of just these rows."""
        if not len(rows):
            return self.empty_copy()
        return self.empty_copy().append_rows(self.take(rows, allocator), DirectEdits(allocator))

    @abstractmethod
    def empty_copy(self) -> Self:
        """A new store with the same training."""

    def default_settings(self) -> dict[str, int]:
        """The search settings that apply to this store, with their first values."""
        return {}

    def model(self) -> Arrays:
        """What the store has learned. Stores with equal models can be merged."""
        return {}

    @abstractmethod
    def arrays(self, with_lookups: bool) -> Saved:
        """The rows as they are in memory, for saving.

        Lookups are tables that the first change to a file would otherwise read every row to make.
        """

    @abstractmethod
    def load(self, arrays: Arrays, count: int) -> Self:
        """A copy of this empty store with saved rows. It checks what it can without reading any."""

    def expect(self, pattern: str) -> None:  # noqa: B027
        """Say how a mapped file is about to be read; see `memory.advise`."""

    def verify(self, live: np.ndarray | None) -> None:  # noqa: B027 (most check all as they load)
        """Make the checks that do read the rows."""


def copy_with(original: T, **fields: object) -> T:
    """A shallow copy with other values for some attributes."""
    new = object.__new__(type(original))  # several times as quick as `copy`
    vars(new).update(vars(original), **fields)
    return new


def extend_or_adopt(array: Growable, rows: np.ndarray, edits: Edits) -> Growable:
    """The first rows are taken over and not copied, since they may be most of the memory."""
    return array.extended(rows, edits.allocator) if len(array.values) else Growable(rows)
