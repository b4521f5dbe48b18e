"""The rows that one call allows, in forms that take no pass over all the rows to prepare."""

from typing import NamedTuple

import faiss
import numpy as np

from signfull_faiss._kernels.ivf.masking import list_allowed_keys
from signfull_faiss._kernels.ivf.views import NO_IDS
from signfull_faiss._storage.ids import Ids, all_chunks

BYTES, BITS = 0, 3  # for `_FlaggedRows.shift`


class _FlaggedRows(NamedTuple):
    """A byte for each id in ascending order, or a bit for each possible id."""

    ids: Ids
    flags: np.ndarray
    shift: int

    def for_kernels(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The flags, the shift and the keys of a `Mask`."""
        if self.shift == BITS and self.ids.fixed is not None:
            return self.flags, self.shift, self.ids.fixed
        return self.flags, self.shift, NO_IDS if self.ids.are_rows else self.ids.order.places

    def rows(self) -> np.ndarray:
        """The live rows that are flagged."""
        keys = np.empty(int(np.bitwise_count(self.flags).sum()), np.int64)
        return self._rows_of(keys[: list_allowed_keys.unchecked(self.flags, self.shift, keys)])

    def few_rows(self, most: int) -> np.ndarray | None:
        """The same rows, or None if there are more than `most`."""
        keys = np.empty(most, np.int64)
        count = list_allowed_keys.unchecked(self.flags, self.shift, keys)
        if count < 0:
            return None
        rows = self._rows_of(keys[:count])  # a document of chunks has several
        return rows if len(rows) <= most else None

    def _rows_of(self, keys: np.ndarray) -> np.ndarray:
        if self.ids.are_rows:
            return keys[: keys.searchsorted(self.ids.stored)]
        found = self.ids.find(keys if self.shift == BITS else self.ids.order.ascending[keys])
        return ListedRows.from_found(self.ids, found).rows()


class ListedRows(NamedTuple):
    """Live rows, which may repeat."""

    ids: Ids
    listed: np.ndarray

    @classmethod
    def from_found(cls, ids: Ids, found: np.ndarray) -> "ListedRows":
        """List the rows for a result of `Ids.find`, which names only a document's last chunk."""
        return cls(ids, all_chunks(ids, found[found >= 0]))

    def for_kernels(self) -> tuple[np.ndarray, int, np.ndarray]:
        flags = np.zeros(self.ids.stored, np.uint8)
        flags[self.listed] = 1
        return flags, BYTES, NO_IDS

    def rows(self) -> np.ndarray:
        return self.listed

    def few_rows(self, most: int) -> np.ndarray | None:
        return self.listed if len(self.listed) <= most else None


Allowed = _FlaggedRows | ListedRows


def by_mask(ids: Ids, mask: np.ndarray) -> Allowed:
    """`mask` has a bool for each distinct id, in ascending order."""
    return _by_flags(ids, np.ascontiguousarray(mask).view(np.uint8), BYTES)


def by_selector(ids: Ids, selector: faiss.IDSelector) -> Allowed | None:
    """Returns None for a selector that hides what it holds, and so must be asked about each id."""
    if isinstance(selector, faiss.IDSelectorArray):
        named = faiss.rev_swig_ptr(selector.ids, selector.n) if selector.n else NO_IDS
        return ListedRows.from_found(ids, ids.find(named))
    if isinstance(selector, faiss.IDSelectorRange):
        first, last = ids.order.ascending.searchsorted([selector.imin, selector.imax])
        flags = np.zeros(len(ids.order.ascending), np.uint8)
        flags[first:last] = 1
        return _by_flags(ids, flags, BYTES)
    if isinstance(selector, faiss.IDSelectorBitmap) and ids.highest < 2**31:
        # Programs often give its length in bits, which does no harm until one reads past the ids.
        size = min(selector.n, ids.highest // 8 + 1)
        return _by_flags(ids, faiss.rev_swig_ptr(selector.bitmap, size) if size else NO_IDS, BITS)
    return None


def _by_flags(ids: Ids, flags: np.ndarray, shift: int) -> Allowed:
    return _FlaggedRows(ids, flags, shift) if len(flags) else ListedRows(ids, NO_IDS)
