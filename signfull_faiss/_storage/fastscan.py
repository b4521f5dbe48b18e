"""Our own store: lists of signs to scan, and for refined rows their records and links.

A flat store is a store with one list. A list has the number of its centroid, and a centroid that only
records still name has an empty one.
"""

import ctypes
import mmap
import os
from collections.abc import Mapping
from functools import cache

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.empty import NO_PAGING, NO_RECORDS
from signfull_faiss._kernels.layout import BLOCK, NO_LINK, Paging, Stored
from signfull_faiss._runtime.arrays import Arrays, under, within
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import advise, aligned, libc, mapping_of
from signfull_faiss._storage.blocks import BlockLists
from signfull_faiss._storage.links import link_back, renumbered
from signfull_faiss._storage.records import RecordFormat
from signfull_faiss._storage.store import Store

# Of an index with links that nothing has measured: how many times more lists would do without them.
_LINK_GAIN = 16
_MOST_VACATED = 1 / 3  # slots that rows have moved out of, for each that is in use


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
        self._nbits, self._dtypes = nbits, dtypes
        self.nlist, self.copies, self.format, self.stored = nlist, copies, format, 0
        self.nprobe = 1  # or 0, which leaves it to the table's `tuned`
        self.link_gain = _LINK_GAIN if links else 1
        self.k_factor = 3
        self.lists = BlockLists(nbits, dtypes, max(nlist, 1), numbered=nlist > 0)
        self._records = Growable(np.empty((0, format.size if format else 0), np.uint8))
        self._links = Growable(np.empty((0, links), np.int32))
        self._slots: Growable | None = Growable(np.empty((0, copies), np.uint32))

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"IVF{self.nlist},FastScan" if self.nlist else "FastScan"

    @property
    def is_wasteful(self) -> bool:  # type: ignore[override]
        return self.lists.sizes.sum() > (1 + _MOST_VACATED) * self.stored * self.copies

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
        paging = NO_PAGING if mapping_of(self.records) is None else _paging()
        blocks = self.lists.for_kernels()
        return checked(Stored(self.stored, self.copies, blocks, records, self.links, paging))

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
        copies = [under("entry", batch) or batch, under("spill", batch)][: self.copies]
        rows = self.stored + np.arange(len(batch["codes"]))
        slots = self.lists.append(copies, rows)
        if self.nlist:
            assert self._slots
            self._slots.extend(slots.T)
        if self.format:
            self._records = _extended(self._records, batch["records"])
        if "links" in batch:
            self._links = _extended(self._links, batch["links"])
            link_back(self._links, rows)
        self.stored += len(rows)

    def hide(self, rows: np.ndarray) -> None:
        self.lists.hide(self.slots_of(rows).ravel())

    def reserve_moves(self, rows: np.ndarray) -> None:
        self.slots_of(rows)
        self.lists.reserve(len(rows) * self.copies)
        for array in (self._slots, self._links):
            assert array
            array.reserve(0)

    def extend_to(self, nlist: int) -> None:
        self.lists.extend_to(nlist)
        self.nlist = nlist

    def move(self, rows: np.ndarray, copies: list[Arrays]) -> None:
        """Give live rows new entries. If this fails, each row's slots are all old or all new."""
        assert self._slots
        old, new = self.slots_of(rows), self.lists.append(copies, rows)
        self.moves += 1
        self._slots.touch(rows)
        self.slots[rows] = new.T
        self.lists.hide(old.ravel())

    def relink(self, rows: np.ndarray, links: np.ndarray) -> None:
        self._links.touch(rows)
        self.links[rows] = links
        link_back(self._links, rows)

    def start_links(self, width: int) -> None:
        """Room for links in a store that had none."""
        links = aligned((self.stored, width), np.int32)
        links[:] = NO_LINK
        self._links = Growable(links)

    def take(self, rows: np.ndarray) -> Arrays:
        if not self.format:
            first, *spilled = map(self.lists.take, self.slots_of(rows).T)
            return first | (within("spill", spilled[0]) if spilled else {})
        batch = self.from_records(rows)
        return batch | self._entries(rows, batch["list"]) if self.nlist else batch

    def keeping(self, rows: np.ndarray) -> "FastScan":
        if self.is_wasteful and len(rows) == len(self.records):
            return self._repacked()
        store = super().keeping(rows)
        if self.links.shape[1]:
            store._links = Growable(renumbered(self.links, rows))
        return store

    def named_centroids(self) -> np.ndarray:
        """For each centroid, whether a record was coded against it."""
        assert self.format
        return np.bincount(self.format.unpack(self.records)["list"], minlength=self.nlist) > 0

    def drop_centroids(self, kept: np.ndarray) -> None:
        """In a new store that no search sees yet: keep these, and number them anew."""
        assert self.format
        numbers, own = np.cumsum(kept, dtype=np.int32) - 1, self.format.unpack(self.records)["list"]
        own[:] = numbers[own]
        small, large = self.lists.state()
        small |= {"sizes": small["sizes"][kept], "owners": numbers[small["owners"]]}
        self.lists.load(small | {name: array.values for name, array in large.items()})
        self.nlist = int(kept.sum())

    def packed(self, rows: np.ndarray) -> BlockLists:
        """Some rows' signs, once each and with no others between them, under their own numbers."""
        lists = self.emptied().lists
        lists.append([self.lists.take(self._ordered_slots(rows)[:, 0])], rows)
        return lists

    def emptied(self) -> "FastScan":
        shape = self.nlist, self.copies, self.format, self.links.shape[1]
        store = FastScan(self._nbits, self._dtypes, *shape)
        for name, value in self.settings().items():
            store.configure(name, value)
        return store

    def settings(self) -> dict[str, int]:
        settings = {"nprobe": self.nprobe} if self.nlist else {}
        settings |= {"candidates_a_result": self.k_factor}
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

    def state(self, with_lookups: bool) -> tuple[Arrays, dict[str, Growable]]:
        small, large = self.lists.state()
        if self._saves_slots or (with_lookups and self.nlist):
            self.slots  # noqa: B018 (which finds them)
            assert self._slots
            large["slots"] = self._slots
        if self.format:
            large["records"] = self._records
        if self.links.shape[1]:
            large["links"] = self._links
        return within("rows", small), within("rows", large)

    def load(self, arrays: Arrays, count: int) -> None:
        arrays = under("rows", arrays)
        shaped("list sizes", arrays["sizes"], np.int64, max(self.nlist, 1))
        self.lists.load(arrays)
        entries = self.lists.sizes.sum()
        has_moves = self.format and self.nlist and "masks" in arrays
        if entries != count * self.copies and not has_moves:
            raise ValueError(f"its lists have {entries:,} entries, for {count:,} rows")
        if self.format:
            self._records = Growable(
                shaped("records", arrays["records"], "u1", count, self.format.size)
            )
        if width := self.links.shape[1]:
            self._links = Growable(shaped("links", arrays["links"], "i4", count, width))
        if self._saves_slots or (self.nlist and "slots" in arrays):
            self._slots = Growable(shaped("slots", arrays["slots"], "u4", count, self.copies))
        elif self.nlist:
            self._slots = None
        self.stored = count
        self.expect("RANDOM")

    def expect(self, pattern: str) -> None:
        """A search reads a record here and there, so reading ahead would only waste the cache."""
        advise(self.records, pattern)
        advise(self.links, pattern)

    def verify(self, live: np.ndarray | None) -> None:
        rows = np.arange(self.stored) if live is None else np.flatnonzero(live)
        listed = self.rows_in(self.lists.masks)
        if not np.array_equal(np.sort(listed), rows.repeat(self.copies)):
            raise ValueError("this index file is damaged: its lists do not hold each row")
        slots = self.lists.filled(self.lists.masks)
        if not np.array_equal(np.sort(self.slots_of(rows), axis=None), slots) or (
            self.nlist and (self.lists.rows[self.slots[rows]] != rows[:, None]).any()
        ):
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

    def _entries(self, rows: np.ndarray, coded_in: np.ndarray | None) -> Arrays:
        """The copies of refined rows, but for first ones that are just their records' heads."""
        first, *spilled = self._ordered_slots(rows).T
        entries = within("spill", self.lists.take(spilled[0])) if spilled else {}
        if coded_in is None or (self.lists.owners[first // BLOCK] != coded_in).any():
            entries |= within("entry", self.lists.take(first))
        return entries

    def _ordered_slots(self, rows: np.ndarray) -> np.ndarray:
        """A file need not say which of a record's copies is the first, so a rule does."""
        slots = self.slots_of(rows)
        if self.format and self.copies > 1:
            lists = self.lists.owners[slots // BLOCK]
            own = self.format.unpack(self.records)["list"][rows]
            ranks = np.where(lists == own[:, None], -1, lists)
            slots = np.take_along_axis(slots, np.argsort(ranks, axis=1), axis=1)
        return slots

    def _repacked(self) -> "FastScan":
        """New lists, with the same records and links."""
        store, rows = self.emptied(), np.arange(self.stored)
        entries = self._entries(rows, None)
        copies = [under(name, entries) for name in ("entry", "spill")[: self.copies]]
        store._slots = Growable(store.lists.append(copies, rows).T.astype(np.uint32, order="C"))
        store._records, store._links, store.stored = self._records, self._links, self.stored
        return store

    def _found_slots(self) -> np.ndarray:
        """A hidden row has none, and gets slot 0."""
        slots, found = (
            self.lists.filled(self.lists.masks),
            np.zeros((self.copies, self.stored), "u4"),
        )
        rows = _below(self.lists.rows[slots], self.stored)
        found[0, rows[::-1]], found[-1, rows] = slots[::-1], slots  # the last write to a row wins
        return np.ascontiguousarray(found.T)


@cache
def _paging() -> Paging:
    if os.name != "posix":
        return NO_PAGING
    functions = (ctypes.cast(f, ctypes.c_void_p).value for f in (libc().mincore, libc().madvise))
    return Paging(*functions, mmap.PAGESIZE)  # type: ignore[arg-type, call-arg]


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
