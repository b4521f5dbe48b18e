"""What the two inverted-list stores share: where each row lies, and how to read it in place."""

from typing import Any

import faiss
import numpy as np
from numpy.lib.stride_tricks import as_strided

from signfull_faiss._growable import Growable
from signfull_faiss._stores.base import Probe


def list_dtype(nlist: int) -> np.dtype:
    return np.min_scalar_type(nlist - 1)


def nprobe_for(index: Any, probe: Probe) -> int:
    nprobe = getattr(probe.params, "nprobe", index.nprobe)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, index.nlist)


def require_training_rows(count: int, nlist: int) -> None:
    if count < nlist:
        raise ValueError(
            f"expected at least {nlist} training rows for {nlist} lists, got {count}; "
            "train on more rows (about 40 a list), or use fewer lists"
        )


class Slots:
    """Each row's list, and its place in that list."""

    def __init__(self, nlist: int) -> None:
        self.sizes = np.zeros(nlist, np.int64)
        self._lists = Growable(np.empty(0, list_dtype(nlist)))
        self._places = Growable(np.empty(0, np.uint32))
        self._addresses: tuple[np.ndarray, np.ndarray] | None = None

    def extend(self, lists: np.ndarray) -> None:
        """Record new rows. Call it first: FAISS may move a list in memory as it grows."""
        self._addresses = None
        order = np.argsort(lists, kind="stable")
        counts = np.bincount(lists, minlength=len(self.sizes))
        places = np.empty(len(lists), np.uint32)
        places[order] = (
            np.arange(len(lists)) + (self.sizes - (counts.cumsum() - counts))[lists[order]]
        )
        self._lists.extend(lists)
        self._places.extend(places)
        self.sizes += counts

    def places(self, rows: np.ndarray) -> np.ndarray:
        return self._places.values[rows].astype(np.int64)

    def read(
        self, invlists: Any, rows: np.ndarray, offsets: np.ndarray, count: int, stride: int
    ) -> np.ndarray:
        """For each row, `count` bytes `stride` apart, from `offsets` into its list's codes.

        Lists are separate allocations, and a Python loop over them would take longer than the
        search. So one array is laid over all of them, from the lowest address, and indexed once.
        """
        if not len(rows):
            return np.empty((0, count), np.uint8)
        if self._addresses is None:
            self._addresses = self._locate(invlists)
        lowest, distances = self._addresses
        starts = distances[self._lists.values[rows]] + offsets
        return as_strided(lowest, (starts.max() + 1, count), (1, stride), writeable=False)[starts]

    def _locate(self, invlists: Any) -> tuple[np.ndarray, np.ndarray]:
        filled = [int(i) for i in np.flatnonzero(self.sizes) if invlists.list_size(int(i))]
        addresses = np.zeros(len(self.sizes), np.int64)
        addresses[filled] = [int(invlists.get_codes(i)) for i in filled]
        first = filled[np.argmin(addresses[filled])]
        return faiss.rev_swig_ptr(invlists.get_codes(first), 1), addresses - addresses[first]
