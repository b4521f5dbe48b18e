"""Our own store: lists of signs to scan, and for refined rows their records and links.

A flat store is a store with one list.
"""

from collections.abc import Mapping

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.empty import NO_RECORDS
from signfull_faiss._kernels.layout import BLOCK, NO_LINK, Stored
from signfull_faiss._runtime.arrays import Arrays, under, within
from signfull_faiss._runtime.growable import Growable, aligned
from signfull_faiss._storage.blocks import BlockLists
from signfull_faiss._storage.links import link_back, renumbered
from signfull_faiss._storage.records import RecordFormat
from signfull_faiss._storage.store import Store

# Of an index with links that nothing has measured: how many times more lists would do without them.
_LINK_GAIN = 16


class FastScan(Store):
    def __init__(
        self,
        nbits: int,
        dtypes: Mapping[str, type],
        nlist: int,
        copies: int,
        format: RecordFormat | None,
        links: int,
    ) -> None:
        """A row's signs lie in `copies` lists. With a format it also has a record, and links."""
        self._shape = nbits, dtypes, nlist, copies, format, links
        self.name = f"IVF{nlist},FastScan" if nlist else "FastScan"
        self.nlist, self.copies, self.format, self.stored = nlist, copies, format, 0
        self.nprobe, self.link_gain = 1, _LINK_GAIN if links else 1
        self.candidates_a_result = 3
        self.lists = BlockLists(nbits, dtypes, max(nlist, 1), numbered=nlist > 0)
        self._records = Growable(np.empty((0, format.size if format else 0), np.uint8))
        self._links = Growable(np.empty((0, links), np.int32))
        self._slots: Growable | None = Growable(np.empty((0, copies), np.uint32))

    @property
    def row_bytes(self) -> int:
        entries = self.copies * (self.lists.row_bytes + 4 * self._saves_slots)
        return entries + self.records.shape[1] + 4 * self.links.shape[1]

    @property
    def list_sizes(self) -> np.ndarray:
        return self.lists.sizes

    @property
    def records(self) -> np.ndarray:
        return self._records.values

    @property
    def links(self) -> np.ndarray:
        return self._links.values

    @property
    def slots(self) -> np.ndarray:
        """(rows, copies), for a store with lists. A file has them only where searches need them."""
        if self._slots is None:
            self._slots = Growable(self._found_slots())
        return self._slots.values

    def for_kernels(self) -> Stored:
        records = self.format.for_kernels(self.records) if self.format else NO_RECORDS
        return checked(
            Stored(self.stored, self.copies, self.lists.for_kernels(), records, self.links)
        )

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
            for array in (self._records, self._links):
                array.reserve(count * (self.stored > 0))

    def append(self, batch: Arrays) -> None:
        copies = [batch, under("spill", batch)][: self.copies]
        slots = self.lists.append(copies, self.stored)
        if self.nlist:
            assert self._slots
            self._slots.extend(slots.T)
        if self.format:
            self._records = _extended(self._records, batch["records"])
        if "links" in batch:
            self._links = _extended(self._links, batch["links"])
            link_back(self.links, self.stored + np.arange(slots.shape[1]))
        self.stored += slots.shape[1]

    def hide(self, rows: np.ndarray) -> None:
        self.lists.hide(self.slots_of(rows).ravel())

    def take(self, rows: np.ndarray) -> Arrays:
        if self.format and self.copies == 1:
            return self.from_records(rows)
        first, *spilled = self.slots_of(rows).T
        batch = self.from_records(rows) if self.format else self.lists.take(first)
        return batch | (within("spill", self.lists.take(spilled[0])) if spilled else {})

    def keeping(self, rows: np.ndarray) -> "FastScan":
        store = super().keeping(rows)
        if self.links.shape[1]:
            store._links = Growable(renumbered(self.links, rows))
        return store

    def packed(self, rows: np.ndarray) -> BlockLists:
        """Some rows' signs, once each and with no others between them, under their own numbers."""
        lists = self.emptied().lists
        slots = lists.append([self.lists.take(self.slots_of(rows)[:, 0])], 0)[0]
        lists.rows[slots] = rows
        return lists

    def emptied(self) -> "FastScan":
        store = FastScan(*self._shape)
        for name, value in self.settings().items():
            store.configure(name, value)
        return store

    def settings(self) -> dict[str, int]:
        settings = {"nprobe": self.nprobe} if self.nlist else {}
        settings |= {"candidates_a_result": self.candidates_a_result}
        return settings | ({"link_gain": self.link_gain} if self.links.shape[1] else {})

    def configure(self, name: str, value: int) -> None:
        setattr(self, name, value)

    def contents(self) -> Arrays:
        arrays, numbers = self.lists.in_order()
        if self._saves_slots:
            blocks, lanes = np.divmod(self.slots, BLOCK)
            arrays["slots"] = (numbers[blocks] * BLOCK + lanes).astype(np.uint32)
        if self.format:
            arrays["records"] = self.records
        if self.links.shape[1]:
            arrays["links"] = self.links
        return within("rows", arrays)

    def load(self, arrays: Arrays, count: int) -> None:
        arrays = under("rows", arrays)
        sizes = shaped("list sizes", arrays["sizes"], np.int64, max(self.nlist, 1))
        self.lists.load(sizes, arrays["blocks"], arrays["numbers"] if self.nlist else None)
        if sizes.sum() != count * self.copies:
            raise ValueError(f"its lists have {sizes.sum():,} entries, for {count:,} rows")
        if self.format:
            self._records = Growable(
                shaped("records", arrays["records"], "u1", count, self.format.size)
            )
        if width := self.links.shape[1]:
            self._links = Growable(shaped("links", arrays["links"], "i4", count, width))
        if self._saves_slots:
            self._slots = Growable(shaped("slots", arrays["slots"], "u4", count, self.copies))
        elif self.nlist:
            self._slots = None
        self.stored = count

    def verify(self) -> None:
        if self.nlist and not np.array_equal(np.sort(self.slots), np.sort(self._found_slots())):
            raise ValueError("this index file is damaged: its rows and its slots disagree")
        if self.links.size and not NO_LINK <= self.links.min() <= self.links.max() < self.stored:
            raise ValueError("this index file is damaged: a link names a row that it lacks")
        if self.format and self.nlist:
            _below(self.format.unpack(self.records)["list"], self.nlist)

    @property
    def _saves_slots(self) -> bool:
        """A search that finds a row's second copy needs its first, unless it has a record."""
        return self.copies > 1 and not self.format

    def from_records(self, rows: np.ndarray) -> Arrays:
        assert self.format
        records = aligned((len(rows), self.format.size), np.uint8)
        batch = self.format.unpack(self.records.take(rows, axis=0, out=records, mode="clip"))
        if self.nlist:
            _below(batch["list"], self.nlist)
        return batch

    def _found_slots(self) -> np.ndarray:
        slots = self.lists.filled(self.lists.masks)
        rows = self.lists.rows[slots]
        order = np.argsort(rows, kind="stable")
        if not np.array_equal(rows[order], np.arange(self.stored).repeat(self.copies)):
            raise ValueError("this index file is damaged: its lists do not hold each row")
        found = slots[order].astype(np.uint32).reshape(self.stored, self.copies)
        if self.format and self.copies > 1:  # the first is the one in the record's own list
            own = self.format.unpack(self.records)["list"]
            swapped = self.lists.owners[found[:, 0] // BLOCK] != own
            found[swapped] = found[swapped, ::-1]
        return found


def _extended(array: Growable, more: np.ndarray) -> Growable:
    """The first rows are taken over and not copied, since they may be most of the memory."""
    if not len(array.values):
        return Growable(more)
    array.extend(more)
    return array


def _below(numbers: np.ndarray, limit: int) -> np.ndarray:
    """Numbers from a mapped file, which is not read as it opens."""
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < limit:
        raise ValueError("this index's file is damaged: a list names a row that it lacks")
    return numbers
