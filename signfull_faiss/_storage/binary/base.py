"""What the binary stores share: signs in a FAISS index, scalars beside it, Hamming candidates."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._runtime.arrays import Arrays, slices, under, within
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.threads import openmp
from signfull_faiss._storage.store import Store

_CHUNK_BYTES = 2**22


class Probe(NamedTuple):
    """How to search, besides the queries."""

    width: int  # candidates for each query
    allowed: np.ndarray | None  # a bool for each row
    params: Any  # the caller's faiss.SearchParameters, for nprobe and efSearch
    exhaustive: bool = False  # every allowed row is compared, whatever the store


class Found(NamedTuple):
    """Candidates, nearest first."""

    rows: np.ndarray  # (nq, c), padded with -1
    # (nq,): the least Hamming distance that the next row could have. NaN when no row within the
    # query's reach was left out.
    edge: np.ndarray


def by_hamming(hamming: np.ndarray, rows: np.ndarray) -> Found:
    return Found(rows, np.where(rows[:, -1] < 0, np.nan, hamming[:, -1]))


class Binary(Store):
    scans_all = False  # no row is out of a query's reach
    extra_bytes = 0  # for each row, besides the signs and the columns

    def __init__(self, index: Any, dtypes: Mapping[str, type]) -> None:
        self.index, self.nbits, self.dtypes = index, index.d, dtypes
        self._columns = {name: Growable(np.empty(0, dtype)) for name, dtype in dtypes.items()}

    @abstractmethod
    def add(self, codes: np.ndarray, columns: Arrays) -> None: ...

    @abstractmethod
    def codes(self) -> np.ndarray:
        """The packed signs of every row. The array is void once the store changes."""

    @abstractmethod
    def search(self, codes: np.ndarray, probe: Probe) -> Found: ...

    @abstractmethod
    def empty_index(self) -> Any:
        """A FAISS index with the same training and no rows."""

    @property
    def is_trained(self) -> bool:  # type: ignore[override]
        return self.index.is_trained

    @property
    def row_bytes(self) -> int:
        scalars = sum(column.itemsize for column in self.columns.values())
        return self.nbits // 8 + scalars + self.extra_bytes

    @property
    def list_sizes(self) -> np.ndarray:
        return np.empty(0, np.int64)

    @property
    def columns(self) -> Arrays:
        return {name: column.values for name, column in self._columns.items()}

    def train(self, codes: np.ndarray) -> None:
        self.index.train(codes)

    def reserve(self, batch: Arrays | None, dropped: np.ndarray) -> None:
        for column in self._columns.values() if batch else ():
            column.reserve(len(batch["codes"]))  # type: ignore[index]

    def append(self, batch: Arrays) -> None:
        with openmp():
            for part in slices(len(batch["codes"]), _CHUNK_BYTES // (self.nbits // 8)):
                piece = {name: np.ascontiguousarray(array[part]) for name, array in batch.items()}
                self.add(piece["codes"], piece)
                for name, column in self._columns.items():
                    column.extend(piece[name])

    def hide(self, rows: np.ndarray) -> None:
        """FAISS cannot: searches leave these rows out by `Probe.allowed`."""

    def take(self, rows: np.ndarray) -> Arrays:
        arrays = {"codes": self.codes(), **self.columns}
        return {name: array.take(rows, axis=0) for name, array in arrays.items()}

    def emptied(self) -> "Binary":
        store = type(self)(self.empty_index(), self.dtypes)
        for name, value in self.settings().items():
            store.configure(name, value)
        return store

    def settings(self) -> dict[str, int]:
        return {}

    def configure(self, name: str, value: int) -> None:
        setattr(self.index, name, value)

    def contents(self) -> Arrays:
        return within("column", self.columns) | within("rows", self.saved_signs())

    def load(self, arrays: Arrays, count: int) -> None:
        columns = {
            name: shaped(name, arrays[f"column/{name}"], column.dtype, count)
            for name, column in self.columns.items()
        }
        self.load_signs(under("rows", arrays), columns, count)
        self._columns = {name: Growable(column) for name, column in columns.items()}

    def saved_signs(self) -> Arrays:
        return {"codes": self.codes()}

    def load_signs(self, arrays: Arrays, columns: Arrays, count: int) -> None:
        codes = shaped("codes", arrays["codes"], np.uint8, count, self.nbits // 8)
        if count:
            with openmp():
                self.add(codes, columns)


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
