"""Our own lists of blocks. A flat store is a store with one list."""

from collections.abc import Mapping

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.layout import BLOCK
from signfull_faiss._runtime.arrays import Arrays, under, within
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._storage.blocks import BlockLists
from signfull_faiss._storage.store import Store


class FastScan(Store):
    def __init__(
        self, nbits: int, dtypes: Mapping[str, type], nlist: int, copies: int, refinement: int
    ) -> None:
        """A row lies in `copies` lists, and has `refinement` more bytes in an array of its own."""
        self._shape = nbits, dtypes, nlist, copies, refinement
        self.name = f"IVF{nlist},FastScan" if nlist else "FastScan"
        self.nlist, self.copies, self.nprobe, self.stored = nlist, copies, 1, 0
        self.lists = BlockLists(nbits, dtypes, max(nlist, 1), numbered=nlist > 0)
        self._refinement = Growable(np.empty((0, refinement), np.uint8))
        self._slots: Growable | None = Growable(np.empty((0, copies), np.uint32))

    @property
    def row_bytes(self) -> int:
        saved_slots = 4 * (self.copies > 1)
        return self.copies * (self.lists.row_bytes + saved_slots) + self.refinement.shape[1]

    @property
    def list_sizes(self) -> np.ndarray:
        return self.lists.sizes

    @property
    def refinement(self) -> np.ndarray:
        return self._refinement.values

    @property
    def slots(self) -> np.ndarray:
        """(rows, copies), for a store with lists. A file has them only where searches need them."""
        if self._slots is None:
            self._slots = Growable(self._found_slots())
        return self._slots.values

    def slots_of(self, rows: np.ndarray) -> np.ndarray:
        if not self.nlist:
            return rows[:, None]
        return _below(self.slots[rows], len(self.lists.rows))

    def rows_in(self, masks: np.ndarray) -> np.ndarray:
        """The live rows whose slots the masks mark; a row may come twice."""
        slots = self.lists.filled(masks)
        return _below(self.lists.rows[slots], self.stored).astype(np.int64) if self.nlist else slots

    def reserve(self, batch: Arrays | None, dropped: np.ndarray) -> None:
        self.slots_of(dropped)
        if batch and self._slots:
            count = len(batch["codes"])
            self.lists.reserve(count * self.copies)
            self._slots.reserve(count * (self.nlist > 0))
            self._refinement.reserve(count * (self.stored > 0))

    def append(self, batch: Arrays) -> None:
        copies = [batch, under("spill", batch)][: self.copies]
        slots = self.lists.append(copies, self.stored)
        if self.nlist:
            assert self._slots
            self._slots.extend(slots.T)
        if "refinement" in batch and not self.stored:  # it is most of an index: take it, not a copy
            self._refinement = Growable(np.ascontiguousarray(batch["refinement"]))
        elif "refinement" in batch:
            self._refinement.extend(batch["refinement"])
        self.stored += slots.shape[1]

    def hide(self, rows: np.ndarray) -> None:
        self.lists.hide(self.slots_of(rows).ravel())

    def take(self, rows: np.ndarray) -> Arrays:
        batch, *spilled = map(self.lists.take, self.slots_of(rows).T)
        if spilled:
            batch |= within("spill", spilled[0])
        return batch | ({"refinement": self.refinement[rows]} if self.refinement.shape[1] else {})

    def packed(self, rows: np.ndarray) -> BlockLists:
        """Some rows' signs, once each and with no others between them, under their own numbers."""
        lists = self.emptied().lists
        slots = lists.append([self.lists.take(self.slots_of(rows)[:, 0])], 0)[0]
        lists.rows[slots] = rows
        return lists

    def emptied(self) -> "FastScan":
        store = FastScan(*self._shape)
        store.nprobe = self.nprobe
        return store

    def settings(self) -> dict[str, int]:
        return {"nprobe": self.nprobe} if self.nlist else {}

    def configure(self, name: str, value: int) -> None:
        self.nprobe = value

    def contents(self) -> Arrays:
        arrays, numbers = self.lists.in_order()
        if self.copies > 1:
            blocks, lanes = np.divmod(self.slots, BLOCK)
            arrays["slots"] = (numbers[blocks] * BLOCK + lanes).astype(np.uint32)
        if self.refinement.shape[1]:
            arrays["refinement"] = self.refinement
        return within("rows", arrays)

    def load(self, arrays: Arrays, count: int) -> None:
        arrays, width = under("rows", arrays), self.refinement.shape[1]
        sizes = shaped("list sizes", arrays["sizes"], np.int64, max(self.nlist, 1))
        self.lists.load(sizes, arrays["blocks"], arrays["numbers"] if self.nlist else None)
        if sizes.sum() != count * self.copies:
            raise ValueError(f"its lists have {sizes.sum():,} entries, for {count:,} rows")
        if width:
            self._refinement = Growable(shaped("levels", arrays["refinement"], "u1", count, width))
        if self.copies > 1:
            self._slots = Growable(shaped("slots", arrays["slots"], "u4", count, self.copies))
        elif self.nlist:
            self._slots = None
        self.stored = count

    def verify(self) -> None:
        if self.nlist and not np.array_equal(np.sort(self.slots), self._found_slots()):
            raise ValueError("this index file is damaged: its rows and its slots disagree")

    def _found_slots(self) -> np.ndarray:
        slots = self.lists.filled(self.lists.masks)
        rows = self.lists.rows[slots]
        order = np.argsort(rows, kind="stable")
        if not np.array_equal(rows[order], np.arange(self.stored).repeat(self.copies)):
            raise ValueError("this index file is damaged: its lists do not hold each row")
        return slots[order].astype(np.uint32).reshape(self.stored, self.copies)


def _below(numbers: np.ndarray, limit: int) -> np.ndarray:
    """Numbers from a mapped file, which is not read as it opens."""
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < limit:
        raise ValueError("this index's file is damaged: a list names a row that it lacks")
    return numbers
