"""What the binary stores share: signs in a FAISS index, scalars beside it, Hamming candidates."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import faiss
import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._runtime.arrays import Arrays, add_prefix, slices
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.store import Lineage, Saved, Store, changed

_CHUNK_BYTES = 2**22


class Probe(NamedTuple):
    """How to search, besides the queries."""

    width: int  # candidates for each query
    allowed: np.ndarray | None  # a bool for each row
    params: Any  # the caller's faiss.SearchParameters
    breadth: int  # the nprobe or the efSearch, for a store that has one
    exhaustive: bool = False  # every allowed row is compared, whatever the store


class Candidates(NamedTuple):
    """Candidates, nearest first."""

    rows: np.ndarray  # (nq, c), padded with -1
    # (nq,): the least Hamming distance that the next row could have. NaN when no row within the
    # query's reach was left out.
    edge: np.ndarray


def by_hamming(hamming: np.ndarray, rows: np.ndarray) -> Candidates:
    return Candidates(rows, np.where(rows[:, -1] < 0, np.nan, hamming[:, -1]))


class Binary(Store):
    """Its versions share one FAISS index, to which rows are added as a change is published."""

    scans_all = False  # no row is out of a query's reach
    extra_bytes = 0  # for each row, besides the signs and the columns

    def __init__(self, index: Any, dtypes: Mapping[str, type]) -> None:
        self.index, self.nbits, self.dtypes = index, index.d, dtypes
        self.is_trained, self.stored, self.lineage = index.is_trained, 0, Lineage()
        self._columns = {name: Growable(np.empty(0, dtype)) for name, dtype in dtypes.items()}

    @abstractmethod
    def codes(self) -> np.ndarray:
        """The packed signs of every row. The array is void once the store changes."""

    @abstractmethod
    def search(self, codes: np.ndarray, probe: Probe) -> Candidates: ...

    @abstractmethod
    def empty_index(self) -> Any:
        """A FAISS index with the same training and no rows."""

    @property
    def row_bytes(self) -> int:
        scalars = sum(column.itemsize for column in self.columns.values())
        return self.nbits // 8 + scalars + self.extra_bytes

    @property
    def columns(self) -> Arrays:
        return {name: column.values for name, column in self._columns.items()}

    def trained(self, codes: np.ndarray, edits: Edits) -> Self:
        undo = partial(setattr, self, "index", self.empty_index())
        edits.defer(partial(self._train, codes), undo)
        return changed(self, is_trained=True)

    def appended(self, batch: Arrays, edits: Edits = DIRECT) -> Self:
        @limit_openmp
        def add() -> None:
            for part in slices(len(batch["codes"]), _CHUNK_BYTES // (self.nbits // 8)):
                self._add({name: np.ascontiguousarray(rows[part]) for name, rows in batch.items()})

        def rebuild() -> None:  # FAISS cannot take rows out of every kind of index
            self.index = self.keeping(np.arange(self.stored)).index

        edits.defer(add, rebuild)
        return self._with_columns(batch, len(batch["codes"]))

    def take(self, rows: np.ndarray, allocator: Any = None) -> Arrays:
        arrays = {"codes": self.codes(), **self.columns}
        return {name: array.take(rows, axis=0) for name, array in arrays.items()}

    def emptied(self) -> Self:
        return type(self)(self.empty_index(), self.dtypes)

    def arrays(self, with_lookups: bool) -> Saved:
        return add_prefix("column", self.columns) | {"rows/codes": self.codes()}

    def loaded(self, arrays: Arrays, count: int) -> Self:
        batch = self._saved_columns(arrays, count)
        batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, self.nbits // 8)
        return self.appended(batch) if count else self

    def _train(self, codes: np.ndarray) -> None:
        self.index.train(codes)

    def _add(self, batch: Arrays) -> None:
        self.index.add(batch["codes"])

    def _with_columns(self, batch: Arrays, count: int) -> Self:
        columns = {name: column.extended(batch[name]) for name, column in self._columns.items()}
        return changed(self, _columns=columns, stored=self.stored + count)

    def _saved_columns(self, arrays: Arrays, count: int) -> Arrays:
        dtypes = self.dtypes.items()
        return {name: shaped(name, arrays[f"column/{name}"], kind, count) for name, kind in dtypes}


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
