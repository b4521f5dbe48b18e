"""Lists of signs and scalars in blocks of 32 rows, as the scan reads them.

A list is a chain of blocks, so it grows without moving, and a row keeps its slot. Rows that come
together get neighbouring blocks.
"""

from collections.abc import Mapping

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.coding import placing
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, Blocks
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import Growable

SCALARS = ("radius", "gain", "cross_term")
_FULL = 2**BLOCK - 1
_MOST_BLOCKS = 2**32 // BLOCK - 1


class BlockLists:
    def __init__(self, nbits: int, dtypes: Mapping[str, type], nlist: int, numbered: bool) -> None:
        """With `numbered`, each slot records its row. Otherwise rows fill the slots in order."""
        self._width, self._numbered = nbits // 8, numbered
        self._dtypes = {name: np.dtype(dtypes[name]) for name in SCALARS if name in dtypes}
        self._spans, self._stride = {"signs": slice(0, nbits * 4)}, nbits * 4
        for name in SCALARS:
            size = BLOCK * self._dtypes[name].itemsize if name in dtypes else 0
            self._spans[name] = slice(self._stride, self._stride + size)
            self._stride += size
        self.load(np.zeros(nlist, np.int64), np.empty((0, self._stride), np.uint8), None)

    @property
    def row_bytes(self) -> int:
        return self._stride // BLOCK + 4 * self._numbered

    @property
    def rows(self) -> np.ndarray:
        return self._rows.values

    @property
    def owners(self) -> np.ndarray:
        return self._owners.values

    @property
    def masks(self) -> np.ndarray:
        return self._masks.values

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

    def reserve(self, count: int) -> None:
        """Room for this many more rows, whichever lists they go to."""
        more = count // BLOCK + min(count, len(self.sizes))
        for array in (self._data, self._following, self._owners, self._masks):
            array.reserve(more)
        self._rows.reserve(more * BLOCK * self._numbered)

    def append(self, batches: list[Arrays], first: int) -> np.ndarray:
        """Add rows `first` onward, once from each batch. Gives their slots, (batches, rows)."""
        count = len(batches[0]["codes"])
        lists = np.concatenate([b.get("list", np.zeros(count)) for b in batches]).astype(np.int64)
        numbers, counts = np.unique(lists, return_counts=True)
        if not 0 <= numbers[0] <= numbers[-1] < len(self.sizes):
            raise ValueError(f"expected list numbers below {len(self.sizes):,}, got {numbers[-1]}")
        before, free = self.sizes[numbers], len(self.masks)
        more = int((_blocks_for(before + counts) - _blocks_for(before)).sum())
        if free + more > _MOST_BLOCKS:
            raise ValueError("this index has no room for more vectors; split the data")
        if more:
            for array, fill in (
                (self._data, 0),
                (self._following, NO_BLOCK),
                (self._owners, 0),
                (self._masks, 0),
            ):
                array.grow(more, fill)
            self._rows.grow(more * BLOCK * self._numbered, -1)
        chains = placing.Chains(
            self.sizes, self._heads, self._tails, self._following.values, self.owners, self.masks
        )
        slots = np.empty((len(batches), count), np.int64)
        placing.allot(lists, np.argsort(lists, kind="stable"), chains, free, slots.reshape(-1))
        for batch, own in zip(batches, slots, strict=True):
            placing.move_signs(
                self._field("signs"), own, np.ascontiguousarray(batch["codes"]), True
            )
            place = np.divmod(own, BLOCK)
            for name, dtype in self._dtypes.items():
                self._field(name).view(dtype)[place] = batch[name]
            if self._numbered:
                self.rows[own] = np.arange(first, first + count)
        return slots

    def take(self, slots: np.ndarray) -> Arrays:
        slots, codes = slots.astype(np.int64), np.empty((len(slots), self._width), np.uint8)
        place = np.divmod(slots, BLOCK)
        lists = self.owners[place[0]]  # NumPy checks the slots, before the kernel sees them
        placing.move_signs(self._field("signs"), slots, codes, False)
        scalars = {name: self._field(name).view(kind)[place] for name, kind in self._dtypes.items()}
        batch: Arrays = {"codes": codes, **scalars}
        return batch | {"list": lists} if self._numbered else batch

    def hide(self, slots: np.ndarray) -> None:
        np.bitwise_and.at(self.masks, slots // BLOCK, ~_bits(slots))

    def filled(self, masks: np.ndarray) -> np.ndarray:
        """The slots that masks mark, and that hold a row."""
        blocks = np.flatnonzero(masks & self.masks)
        flags = np.unpackbits(
            (masks[blocks] & self.masks[blocks]).view(np.uint8), bitorder="little"
        )
        places = np.flatnonzero(flags)
        return blocks[places // BLOCK] * BLOCK + places % BLOCK

    def in_order(self) -> tuple[Arrays, np.ndarray]:
        """The arrays that `load` takes, with the lists end to end; and each block's new number."""
        order = np.argsort(self.owners, kind="stable")
        moved = order if (np.diff(self.owners) < 0).any() else slice(None)
        arrays = {"sizes": self.sizes, "blocks": self._data.values[moved]}
        if self._numbered:
            arrays["numbers"] = self.rows.reshape(-1, BLOCK)[moved]
        return arrays, np.argsort(order)

    def load(self, sizes: np.ndarray, blocks: np.ndarray, numbers: np.ndarray | None) -> None:
        if not 0 <= sizes.min() <= sizes.max() <= len(blocks) * BLOCK:
            raise ValueError("the sizes of its lists do not fit its blocks")
        counts = _blocks_for(sizes)
        total, ends, used = int(counts.sum()), counts.cumsum(), counts > 0
        self._data = Growable(shaped("blocks", blocks, np.uint8, total, self._stride))
        numbers = np.empty((0, BLOCK), np.int32) if numbers is None else numbers
        numbers = shaped("row numbers", numbers, np.int32, total * self._numbered, BLOCK)
        self._rows, self.sizes = Growable(numbers.reshape(-1)), np.array(sizes)
        self._heads = np.where(used, ends - counts, NO_BLOCK).astype(np.int32)
        self._tails = np.where(used, ends - 1, NO_BLOCK).astype(np.int32)
        following, masks = np.arange(1, total + 1, dtype=np.int32), np.full(total, _FULL, np.uint32)
        following[self._tails[used]] = NO_BLOCK
        masks[self._tails[used]] = _FULL >> -sizes[used] % BLOCK
        self._following, self._masks = Growable(following), Growable(masks)
        self._owners = Growable(np.repeat(np.arange(len(sizes), dtype=np.int32), counts))

    def _field(self, name: str) -> np.ndarray:
        return self._data.values[:, self._spans[name]]


def mark(masks: np.ndarray, slots: np.ndarray) -> None:
    np.bitwise_or.at(masks, slots // BLOCK, _bits(slots))


def _bits(slots: np.ndarray) -> np.ndarray:
    return np.uint32(1) << (slots % BLOCK).astype(np.uint32)


def _blocks_for(sizes: np.ndarray) -> np.ndarray:
    return (sizes + BLOCK - 1) // BLOCK
