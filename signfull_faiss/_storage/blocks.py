"""Inverted lists of signs and scalars, in blocks of 32 rows, as the scan reads them.

A list is a chain of blocks, so it grows without moving, and a row keeps its slot. Rows that come
together get neighbouring blocks. No slot is used twice: a removed row's slot waits for compaction.
"""

from collections.abc import Mapping
from copy import copy
from functools import partial

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.ivf import inserting
from signfull_faiss._kernels.ivf.views import BLOCK, NO_BLOCK, Blocks
from signfull_faiss._runtime.arrays import Arrays, pad_to
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._storage.store import Saved, copy_with

_SCALARS = ("radius", "gain", "cross_term")
_FULL = 2**BLOCK - 1
_MOST_BLOCKS = 2**32 // BLOCK - 1


class BlockLists:
    sizes: np.ndarray
    _heads: np.ndarray
    _tails: np.ndarray

    def __init__(self, nbits: int, dtypes: Mapping[str, type], nlist: int, numbered: bool) -> None:
        """With `numbered`, each slot records its row. Otherwise rows fill the slots in order."""
        self._width, self._numbered = nbits // 8, numbered
        self._dtypes = {name: np.dtype(dtypes[name]) for name in _SCALARS if name in dtypes}
        self._spans, self._stride = {"signs": slice(0, nbits * 4)}, nbits * 4
        for name in _SCALARS:
            size = BLOCK * self._dtypes[name].itemsize if name in dtypes else 0
            self._spans[name] = slice(self._stride, self._stride + size)
            self._stride += size
        blocks, numbers = np.empty((0, self._stride), np.uint8), np.empty((0, BLOCK), np.int32)
        self._load({"sizes": np.zeros(nlist, np.int64), "blocks": blocks, "numbers": numbers})

    @property
    def row_bytes(self) -> int:
        return self._stride // BLOCK + (4 if self._numbered else 0)

    @property
    def rows(self) -> np.ndarray:
        return self._rows.values.reshape(-1)

    @property
    def owners(self) -> np.ndarray:
        """The list that each block belongs to."""
        return self._owners.values

    @property
    def masks(self) -> np.ndarray:
        """For each block, a bit for each slot that holds a row."""
        return self._masks.values

    def live_sizes(self) -> np.ndarray:
        counts = np.bincount(self.owners, np.bitwise_count(self.masks), len(self.sizes))
        return counts.astype(np.int64)

    def extended_to(self, nlist: int) -> "BlockLists":
        """A copy with empty lists added."""
        heads, tails = (pad_to(ends, nlist, fill=NO_BLOCK) for ends in (self._heads, self._tails))
        return copy_with(self, _heads=heads, _tails=tails, sizes=pad_to(self.sizes, nlist))

    def for_kernels(self) -> Blocks:
        signs, radius, gain, cross_term = map(self._field, self._spans)
        return Blocks(
            signs,
            radius,
            gain,
            cross_term,
            self._stride,
            self.rows,
            self._heads,
            self._following.values,
            self.masks,
            self.owners,
        )

    def append_rows(
        self, batches: list[Arrays], rows: np.ndarray, edits: Edits = DIRECT
    ) -> tuple["BlockLists", np.ndarray]:
        """A copy with these rows, once from each batch, and their slots, which the edits fill."""
        count = len(batches[0]["codes"])
        lists = np.concatenate([b.get("list", np.zeros(count)) for b in batches]).astype(np.int64)
        numbers, counts = np.unique(lists, return_counts=True)
        if not 0 <= numbers[0] <= numbers[-1] < len(self.sizes):
            raise ValueError(f"expected list numbers below {len(self.sizes):,}, got {numbers[-1]}")
        before, free = self.sizes[numbers], len(self.masks)
        more = int((_blocks_for(before + counts) - _blocks_for(before)).sum())
        if free + more > _MOST_BLOCKS:
            raise ValueError("this index has no room for more vectors; split the data")
        new, allocator, tails = copy(self), edits.allocator, self._tails[numbers]
        new.sizes, new._heads, new._tails = map(np.copy, (self.sizes, self._heads, self._tails))
        new._data = self._data.grown(more, 0, allocator)
        new._rows = self._rows.grown(more if self._numbered else 0, -1, allocator)
        new._following = self._following.grown(more, NO_BLOCK)
        new._owners, new._masks = self._owners.grown(more, 0), self._masks.grown(more, 0)
        for array in (new._data, new._rows, new._following, new._masks):
            edits.protect(array, tails)
        slots = np.empty((len(batches), count), np.int64)
        edits.defer(partial(new._fill, batches, rows, lists, free, slots))
        return new, slots

    def _fill(
        self,
        batches: list[Arrays],
        rows: np.ndarray,
        lists: np.ndarray,
        free: int,
        slots: np.ndarray,
    ) -> None:
        chains = inserting.Chains(
            self.sizes, self._heads, self._tails, self._following.values, self.owners, self.masks
        )
        inserting.allot_slots(
            lists, np.argsort(lists, kind="stable"), chains, free, slots.reshape(-1)
        )
        for batch, own in zip(batches, slots, strict=True):
            inserting.move_signs(self._field("signs"), own, batch["codes"], True)
            place = np.divmod(own, BLOCK)
            for name, dtype in self._dtypes.items():
                self._field(name).view(dtype)[place] = batch[name]
            if self._numbered:
                self.rows[own] = rows

    def take(self, slots: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        slots, codes = slots.astype(np.int64), allocator.empty((len(slots), self._width), np.uint8)
        place = np.divmod(slots, BLOCK)
        lists = self.owners[place[0]]  # NumPy checks the slots, before the kernel sees them
        inserting.move_signs(self._field("signs"), slots, codes, False)
        scalars = {name: self._field(name).view(kind)[place] for name, kind in self._dtypes.items()}
        batch: Arrays = {"codes": codes, **scalars}
        return batch | {"list": lists} if self._numbered else batch

    def vacate(self, slots: np.ndarray, edits: Edits) -> None:
        edits.protect(self._masks, slots // BLOCK)
        edits.defer(partial(np.bitwise_and.at, self.masks, slots // BLOCK, ~_bits(slots)))

    def holds(self, slots: np.ndarray) -> np.ndarray:
        return (self.masks[slots // BLOCK] & _bits(slots)) > 0

    def filled(self, masks: np.ndarray) -> np.ndarray:
        """The slots that masks mark, and that hold a row."""
        blocks = np.flatnonzero(masks & self.masks)
        marked = masks[blocks] & self.masks[blocks]
        flags = np.unpackbits(marked.view(np.uint8), bitorder="little")
        places = np.flatnonzero(flags)
        return blocks[places // BLOCK] * BLOCK + places % BLOCK

    def arrays(self) -> Saved:
        arrays = {"sizes": self.sizes, "owners": self._owners, "masks": self._masks}
        return arrays | {"blocks": self._data} | ({"numbers": self._rows} if self._numbered else {})

    def load(self, arrays: Arrays) -> "BlockLists":
        new = copy(self)
        new._load(arrays)
        return new

    def keep_lists(self, kept: np.ndarray) -> "BlockLists":
        """Drop the empty lists for which `kept` is false, and number the others anew."""
        owners = (np.cumsum(kept, dtype=np.int32) - 1)[self.owners]
        arrays = {"sizes": self.sizes[kept], "owners": owners, "masks": self.masks}
        return self.load(arrays | {"blocks": self._data.values, "numbers": self._rows.values})

    def _load(self, arrays: Arrays) -> None:
        """A list's blocks are chained in the order of their numbers, so no file can make a loop."""
        sizes, blocks = arrays["sizes"], arrays["blocks"]
        if not 0 <= sizes.min() <= sizes.max() <= len(blocks) * BLOCK:
            raise ValueError("the sizes of its lists do not fit its blocks")
        counts = _blocks_for(sizes)
        total, ends, used = int(counts.sum()), counts.cumsum(), counts > 0
        self._data = Growable(shaped("blocks", blocks, np.uint8, total, self._stride))
        self._rows = Growable(np.empty((0, BLOCK), np.int32))
        if self._numbered:
            self._rows = Growable(shaped("row numbers", arrays["numbers"], np.int32, total, BLOCK))
        in_order = np.repeat(np.arange(len(sizes), dtype=np.int32), counts)
        owners = np.array(shaped("owners", arrays.get("owners", in_order), np.int32, total))
        chained = np.argsort(owners, kind="stable").astype(np.int32)
        if not np.array_equal(owners[chained], in_order):
            raise ValueError("the sizes of its lists do not fit its blocks")
        self.sizes = np.array(sizes)
        self._heads, self._tails = np.full((2, len(sizes)), NO_BLOCK, np.int32)
        self._heads[used] = chained[(ends - counts)[used]]
        self._tails[used] = chained[ends[used] - 1]
        following, masks = np.empty(total, np.int32), np.full(total, _FULL, np.uint32)
        following[chained[:-1]] = chained[1:]
        following[self._tails[used]] = NO_BLOCK
        masks[self._tails[used]] = _FULL >> (-sizes[used] % BLOCK)
        masks &= shaped("masks", arrays.get("masks", masks), np.uint32, total)
        self._following, self._masks, self._owners = map(Growable, (following, masks, owners))

    def _field(self, name: str) -> np.ndarray:
        return self._data.values[:, self._spans[name]]


def mark(masks: np.ndarray, slots: np.ndarray) -> None:
    np.bitwise_or.at(masks, slots // BLOCK, _bits(slots))


def _bits(slots: np.ndarray) -> np.ndarray:
    return np.uint32(1) << (slots % BLOCK).astype(np.uint32)


def _blocks_for(sizes: np.ndarray) -> np.ndarray:
    return (sizes + BLOCK - 1) // BLOCK
