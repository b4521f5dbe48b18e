"""What a store does: keep signs in a FAISS index, give them back, and propose candidates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import faiss
import numpy as np

Arrays = Mapping[str, np.ndarray]

_CHUNK_BYTES = 2**22


class Probe(NamedTuple):
    """How to search, besides the queries."""

    width: int  # candidates for each query
    allowed: np.ndarray | None  # a bool for each row
    params: Any  # the caller's faiss.SearchParameters, for nprobe and efSearch


class Found(NamedTuple):
    """Candidates, nearest first."""

    rows: np.ndarray  # (nq, c), padded with -1
    # (nq,): how near the next row could be, as a Hamming distance, or as a dot where there are
    # dots. NaN when no row within the query's reach was left out.
    edge: np.ndarray
    dots: np.ndarray | None = None  # of y with the signs, to about 1e-3 of the largest possible


def by_hamming(hamming: np.ndarray, rows: np.ndarray) -> Found:
    return Found(rows, np.where(rows[:, -1] < 0, np.nan, hamming[:, -1]))


def by_dots(dots: np.ndarray, rows: np.ndarray) -> Found:
    dots = np.where(rows < 0, 0, dots)
    return Found(rows, np.where(rows[:, -1] < 0, np.nan, dots[:, -1]), dots)


class Store(ABC):
    """Rows are numbered in the order added. A store never removes: it is cleared and refilled."""

    name: str
    index: Any
    scans_all = False  # no row is out of a query's reach
    takes_floats = False  # rows are compared with y, and not with its signs
    nlist = 0  # for stores with inverted lists; each row's list is kept in the column "list"
    extra_bytes = 0  # per row, besides the signs and the columns

    def __init__(self, nbits: int) -> None:
        self.nbits = nbits

    @property
    def ntotal(self) -> int:
        return self.index.ntotal

    @property
    def is_trained(self) -> bool:
        return self.index.is_trained

    def train(self, codes: np.ndarray, y: np.ndarray) -> None:
        """Learn the lists from the signs and the projections of some rows."""
        self.index.train(codes)

    def route(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The list of each new row."""
        raise NotImplementedError

    @abstractmethod
    def add(self, codes: np.ndarray, columns: Arrays) -> None: ...

    @abstractmethod
    def codes(self, rows: np.ndarray) -> np.ndarray:
        """The packed signs of rows that exist, as (len(rows), nbits / 8)."""

    @abstractmethod
    def search(self, y: np.ndarray, probe: Probe) -> Found: ...

    def clear(self) -> None:
        self.index.reset()

    def settings(self) -> dict[str, int]:
        """Search settings that callers may change, by their FAISS names."""
        return {}

    def configure(self, name: str, value: int) -> None:
        setattr(self.index, name, value)

    def model(self) -> dict[str, np.ndarray]:
        """What the store has learned. Stores with equal models can be merged."""
        return {}

    def load_model(self, arrays: Arrays) -> None:  # noqa: B027 (most stores learn nothing)
        """The inverse of `model`."""

    def contents(self) -> dict[str, np.ndarray]:
        """The rows, for saving."""
        return {"codes": self.first(self.ntotal)}

    def load_contents(self, arrays: Arrays, columns: Arrays) -> None:
        self.fill(arrays["codes"], columns)

    def first(self, count: int) -> np.ndarray:
        """A copy of the first rows' codes."""
        return self.between(0, count)

    def between(self, start: int, stop: int) -> np.ndarray:
        codes = np.empty((stop - start, self.nbits // 8), np.uint8)
        for part in self._parts(len(codes)):
            codes[part] = self.codes(np.arange(start + part.start, start + part.stop))
        return codes

    def fill(self, codes: np.ndarray, columns: Arrays, keep: np.ndarray | None = None) -> None:
        """Add any number of rows, or those that `keep` marks, in bounded memory."""
        for part in self._parts(len(codes)):
            chosen = slice(None) if keep is None else keep[part]
            if len(piece := np.ascontiguousarray(codes[part][chosen])):
                self.add(piece, {name: column[part][chosen] for name, column in columns.items()})

    def _parts(self, count: int) -> Iterator[slice]:
        size = _CHUNK_BYTES // (self.nbits // 8)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))


def search_parameters(kind: type, allowed: np.ndarray | None, **settings: int) -> Any:
    """FAISS parameters that admit only the allowed rows."""
    if allowed is None:
        return kind(**settings) if settings else None
    return kind(sel=faiss.IDSelectorBitmap(np.packbits(allowed, bitorder="little")), **settings)


def view(pointer: Any, count: int, width: int) -> np.ndarray:
    """FAISS's own bytes as (count, width). The view is void once the index changes."""
    if not count:
        return np.empty((0, width), np.uint8)
    return faiss.rev_swig_ptr(pointer, count * width).reshape(count, width)
