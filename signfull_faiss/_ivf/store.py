"""Our own store: inverted lists of signs to scan, and for refined rows their records and edges.

A store without IVF has one list. A list has the number of its centroid. A retired centroid, which
only records still refer to, has an empty list.
"""

import ctypes
import mmap
import os
from collections.abc import Mapping
from functools import cache, partial

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf import inserting
from signfull_faiss._kernels.ivf.views import (
    BLOCK,
    NO_EDGE,
    NO_PAGING,
    NO_RECORDS,
    IndexView,
    Paging,
)
from signfull_faiss._runtime.arrays import Arrays, add_prefix, slices, strip_prefix
from signfull_faiss._runtime.growable import DIRECT, DirectEdits, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator, advise, libc, mapping_of
from signfull_faiss._storage.blocks import BlockLists
from signfull_faiss._storage.records import RecordFormat
from signfull_faiss._storage.store import Lineage, Saved, Store, copy_with, extend_or_adopt

EDGE_CHUNK = 2**14  # rows
_MOST_VACATED = 1 / 3  # slots that rows have moved out of, for each that is in use
_VERIFIED_AT_ONCE = 2**20  # rows


class FastScanStore(Store):
    def __init__(
        self,
        nbits: int,
        dtypes: Mapping[str, type],
        nlist: int,
        copies: int,
        format: RecordFormat | None,
        width: int,
    ) -> None:
        """A row's signs lie in `copies` lists. A format adds a record, and `width` edges."""
        self._nbits, self._dtypes, self.lineage = nbits, dtypes, Lineage()
        self.nlist, self.copies, self.format, self.stored = nlist, copies, format, 0
        self.lists = BlockLists(nbits, dtypes, max(nlist, 1), numbered=nlist > 0)
        self._records = Growable(np.empty((0, format.size if format else 0), np.uint8))
        self._edges = Growable(np.empty((0, width), np.int32))
        self._slots: Growable | None = Growable(np.empty((0, copies), np.uint32))

    @classmethod
    def for_codec(cls, codec: Codec) -> "FastScanStore":
        nbits, copies = codec.encoder.nbits, 2 if codec.spill else 1
        return cls(nbits, codec.dtypes, codec.nlist, copies, codec.format, codec.links)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"IVF{self.nlist},FastScan" if self.nlist else "FastScan"

    def is_wasteful(self, removed: np.ndarray) -> bool:
        return self.lists.sizes.sum() > (1 + _MOST_VACATED) * self.stored * self.copies

    @property
    def is_scattered(self) -> bool:  # type: ignore[override]
        return bool((np.diff(self.lists.owners) < 0).any())

    @property
    def row_bytes(self) -> int:
        entry = self.lists.row_bytes + (4 if self._saves_slots else 0)
        return self.copies * entry + self.records.shape[1] + 4 * self.edges.shape[1]

    @property
    def list_sizes(self) -> np.ndarray:
        return self.lists.sizes

    @property
    def records(self) -> np.ndarray:
        return self._records.values

    @property
    def edges(self) -> np.ndarray:
        return self._edges.values

    @property
    def slots(self) -> np.ndarray:
        """Each row's slots, (rows, copies). A file has them only if searches need them."""
        return self._slot_table().values

    def for_kernels(self) -> IndexView:
        records = self.format.for_kernels(self.records) if self.format else NO_RECORDS
        paging = NO_PAGING if mapping_of(self.records) is None else _paging()
        blocks = self.lists.for_kernels()
        return check_arrays(
            IndexView(self.stored, self.copies, blocks, records, self.edges, paging)
        )

    def slots_of(self, rows: np.ndarray) -> np.ndarray:
        if not self.nlist:
            return rows[:, None]
        return _require_below(self.slots[rows], len(self.lists.rows))

    def homes_of(self, rows: np.ndarray) -> np.ndarray:
        """The list of each row's first copy."""
        return self.lists.owners[self._ordered_slots(rows)[:, 0] // BLOCK]

    def rows_in(self, masks: np.ndarray) -> np.ndarray:
        """The live rows whose slots the masks mark; a row may come twice."""
        slots = self.lists.filled(masks)
        if not self.nlist:
            return slots
        return _require_below(self.lists.rows[slots], self.stored).astype(np.int64)

    def rows_in_lists(self, lists: np.ndarray | int) -> np.ndarray:
        masks = np.zeros(self.nlist, np.uint32)
        masks[lists] = 2**BLOCK - 1
        return self.rows_in(masks[self.lists.owners])

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> "FastScanStore":
        copies = [strip_prefix("entry", batch) or batch, strip_prefix("spill", batch)]
        rows = self.stored + np.arange(len(batch["codes"]))
        new = self._with_entries(copies[: self.copies], rows, len(rows), edits)
        if self.format:
            new._records = extend_or_adopt(self._records, batch["records"], edits)
        if "links" in batch:
            new._edges = extend_or_adopt(self._edges, batch["links"], edits)
            edits.protect(new._edges, batch["links"][batch["links"] < self.stored])
            edits.defer(partial(add_reverse_edges, new.edges, rows, edits.allocator))
        return new

    def without(self, rows: np.ndarray, edits: Edits) -> "FastScanStore":
        self.lists.vacate(self.slots_of(rows).ravel(), edits)
        return self

    def with_lists(self, nlist: int) -> "FastScanStore":
        return copy_with(self, lists=self.lists.extended_to(nlist), nlist=nlist)

    def move_rows(self, rows: np.ndarray, copies: list[Arrays], edits: Edits) -> "FastScanStore":
        """Give live rows new entries, in place of their old ones."""
        new = self._with_entries(copies, rows, 0, edits)
        new.lists.vacate(self.slots_of(rows).ravel(), edits)
        return copy_with(new, lineage=Lineage())

    def replace_edges(self, rows: np.ndarray, edges: np.ndarray, edits: Edits) -> "FastScanStore":
        writable = self._edges.grown(0, NO_EDGE, edits.allocator)
        edits.protect(writable, edges)
        edits.assign(writable, rows, edges)
        edits.defer(partial(add_reverse_edges, writable.values, rows, edits.allocator))
        return copy_with(self, _edges=writable)

    def with_edges(self, edges: np.ndarray) -> "FastScanStore":
        return copy_with(self, _edges=Growable(edges))

    def take(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        if not self.format:
            first, *spilled = (self.lists.take(slots, allocator) for slots in self.slots_of(rows).T)
            return first | (add_prefix("spill", spilled[0]) if spilled else {})
        batch = self.from_records(rows, allocator)
        return batch | self._entries(rows, batch["list"], allocator) if self.nlist else batch

    def from_records(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        assert self.format
        records = allocator.empty((len(rows), self.format.size), np.uint8)
        batch = self.format.unpack(self.records.take(rows, axis=0, out=records, mode="clip"))
        if self.nlist:
            _require_below(batch["list"], self.nlist)
        return batch

    def keep_only(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> "FastScanStore":
        if self.nlist and 0 < len(rows) == len(self.records):  # only the lists need to be new
            entries = self._entries(rows, None, allocator)
            copies = [strip_prefix(name, entries) for name in ("entry", "spill")[: self.copies]]
            new = self.empty_copy()._with_entries(copies, rows, len(rows), DirectEdits(allocator))
            return copy_with(new, _records=self._records, _edges=self._edges)
        new = super().keep_only(rows, allocator)
        if self.edges.shape[1]:
            new._edges = Growable(_renumber_edges(self.edges, rows, allocator))
        return new

    def centroids_in_use(self) -> np.ndarray:
        """For each centroid, whether a record was coded against it."""
        assert self.format
        return np.bincount(self.format.unpack(self.records)["list"], minlength=self.nlist) > 0

    def keep_centroids(self, kept: np.ndarray) -> "FastScanStore":
        """The records are renumbered in place, so no search may have seen them yet."""
        assert self.format
        numbers = self.format.unpack(self.records)["list"]
        numbers[:] = (np.cumsum(kept, dtype=np.int32) - 1)[numbers]
        return copy_with(self, lists=self.lists.keep_lists(kept), nlist=int(kept.sum()))

    def packed_lists(self, rows: np.ndarray) -> BlockLists:
        """The signs of some rows, once each and with no others between them."""
        entries = self.lists.take(self._ordered_slots(rows)[:, 0])
        return self.empty_copy().lists.append_rows([entries], rows)[0]

    def empty_copy(self) -> "FastScanStore":
        shape = self.nlist, self.copies, self.format, self.edges.shape[1]
        return FastScanStore(self._nbits, self._dtypes, *shape)

    def default_settings(self) -> dict[str, int]:
        return ({"nprobe": 1} if self.nlist else {}) | {"k_factor": 3}

    def arrays(self, with_lookups: bool) -> Saved:
        arrays = self.lists.arrays()
        if self._saves_slots or (with_lookups and self.nlist):
            arrays["slots"] = self._slot_table()
        if self.format:
            arrays["records"] = self._records
        if self.edges.shape[1]:
            arrays["links"] = self._edges
        return add_prefix("rows", arrays)

    def load(self, arrays: Arrays, count: int) -> "FastScanStore":
        arrays = strip_prefix("rows", arrays)
        shaped("list sizes", arrays["sizes"], np.int64, max(self.nlist, 1))
        new = copy_with(self, lists=self.lists.load(arrays), stored=count, _slots=None)
        entries = new.lists.sizes.sum()
        may_have_moved = self.format and self.nlist and "masks" in arrays
        if entries < count * self.copies or (entries > count * self.copies and not may_have_moved):
            raise ValueError(f"its lists have {entries:,} entries, for {count:,} rows")
        if size := self.records.shape[1]:
            new._records = Growable(shaped("records", arrays["records"], "u1", count, size))
        if width := self.edges.shape[1]:
            new._edges = Growable(shaped("links", arrays["links"], "i4", count, width))
        if self._saves_slots or (self.nlist and "slots" in arrays):
            new._slots = Growable(shaped("slots", arrays["slots"], "u4", count, self.copies))
        new.expect("RANDOM")
        return new

    def expect(self, pattern: str) -> None:
        """A search reads a record here and there, so reading ahead would only waste the cache."""
        advise(self.records, pattern)
        advise(self.edges, pattern)

    def verify(self, live: np.ndarray | None) -> None:
        rows = np.arange(self.stored) if live is None else np.flatnonzero(live)
        if self.lists.live_sizes().sum() != len(rows) * self.copies:
            raise ValueError("this index file is damaged: its lists do not hold each row")
        for some in (rows[part] for part in slices(len(rows), _VERIFIED_AT_ONCE)):
            slots = self.slots_of(some)
            agree = not self.nlist or (self.lists.rows[slots] == some[:, None]).all()
            if not (agree and self.lists.holds(slots).all() and np.diff(slots).all()):
                raise ValueError("this index file is damaged: its rows and its slots disagree")
        if self.edges.size and not NO_EDGE <= self.edges.min() <= self.edges.max() < self.stored:
            raise ValueError("this index file is damaged: a link names a row that it lacks")
        if self.format and self.nlist:
            _require_below(self.format.unpack(self.records)["list"], self.nlist)

    @property
    def _saves_slots(self) -> bool:
        """A search that finds a row's second copy needs its first, unless it has a record."""
        return self.copies > 1 and not self.format

    def _with_entries(
        self, copies: list[Arrays], rows: np.ndarray, count: int, edits: Edits
    ) -> "FastScanStore":
        """A store with list entries for these rows, of which `count` are new."""
        lists, slots = self.lists.append_rows(copies, rows, edits)
        new = copy_with(self, lists=lists, stored=self.stored + count)
        if self.nlist:
            new._slots = self._slot_table().grown(count, 0, edits.allocator)
            edits.assign(new._slots, rows, slots.T)
        return new

    def _entries(
        self, rows: np.ndarray, coded_in: np.ndarray | None, allocator: Allocator
    ) -> Arrays:
        """The list entries of refined rows. First entries are left out if no row has moved."""
        first, *spilled = self._ordered_slots(rows).T
        entries = add_prefix("spill", self.lists.take(spilled[0], allocator)) if spilled else {}
        if coded_in is None or (self.lists.owners[first // BLOCK] != coded_in).any():
            entries |= add_prefix("entry", self.lists.take(first, allocator))
        return entries

    def _ordered_slots(self, rows: np.ndarray) -> np.ndarray:
        """A file need not say which copy is the first, so it is the one in the record's list."""
        slots = self.slots_of(rows)
        if self.format and self.copies > 1:
            lists = self.lists.owners[slots // BLOCK]
            own = self.format.unpack(self.records)["list"][rows]
            ranks = np.where(lists == own[:, None], -1, lists)
            slots = np.take_along_axis(slots, np.argsort(ranks, axis=1), axis=1)
        return slots

    def _slot_table(self) -> Growable:
        """The table is made from the lists if a file had none. A removed row gets slot 0."""
        if self._slots is None:
            slots = self.lists.filled(self.lists.masks)
            rows = _require_below(self.lists.rows[slots], self.stored)
            found = np.zeros((self.stored, self.copies), np.uint32)
            found[rows[::-1], 0], found[rows, -1] = slots[::-1], slots  # the last write wins
            self._slots = Growable(found)
        return self._slots


@cache
def _paging() -> Paging:
    if os.name != "posix":
        return NO_PAGING
    functions = (ctypes.cast(f, ctypes.c_void_p).value for f in (libc().mincore, libc().madvise))
    return Paging(*functions, mmap.PAGESIZE)  # type: ignore[arg-type, call-arg]


def _require_below(numbers: np.ndarray, limit: int) -> np.ndarray:
    """Check numbers from a mapped file, which is not read as it opens."""
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < limit:
        raise ValueError("this index's file is damaged: a list names a row that it lacks")
    return numbers


def add_reverse_edges(edges: np.ndarray, rows: np.ndarray, allocator: Allocator) -> None:
    """Make these rows reachable from the rows that their edges lead to."""
    own = allocator.empty((len(rows), edges.shape[1]), np.int32)
    edges.take(rows, axis=0, out=own, mode="clip")
    inserting.add_reverse_edges(rows, own, edges, np.zeros(len(edges), np.uint8))


def _renumber_edges(edges: np.ndarray, rows: np.ndarray, allocator: Allocator) -> np.ndarray:
    """The edges of `rows` among themselves, with the gaps moved to the end of each."""
    places = np.full(len(edges) + 1, NO_EDGE, np.int32)  # the last serves NO_EDGE itself
    places[rows] = np.arange(len(rows))
    kept = allocator.empty((len(rows), edges.shape[1]), np.int32)
    for part in slices(len(rows), EDGE_CHUNK):
        some = places[edges[rows[part]]]
        kept[part] = np.take_along_axis(some, np.argsort(some < 0, axis=1, kind="stable"), axis=1)
    return kept
