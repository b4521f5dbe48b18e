"""FAISS's binary indexes as stores. The signs are in the index, and the scalars beside it.

Each gives candidates by Hamming distance. A new one is a class, and a case in `store_around`.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Self

import faiss
import numpy as np

from signfull_faiss._inputs.checks import MAX_NLIST, number_in, shaped
from signfull_faiss._runtime.arrays import Arrays, add_prefix, slices
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.store import Lineage, Saved, Store, copy_with

_CHUNK_BYTES = 2**22
_COUNTING_SLOTS = 2**22  # the counting scan keeps (nbits + 1) x count ids for each query
_MOST_FETCHED = 4096  # candidates, from an index that cannot filter
_MAX_EDGES = 1024


class Probe(NamedTuple):
    """How to search, besides the queries."""

    width: int  # candidates for each query
    allowed: np.ndarray | None  # a bool for each row
    params: faiss.SearchParameters | None  # the caller's
    breadth: int  # the nprobe or the efSearch, for a store that has one
    exhaustive: bool = False  # every allowed row is compared, whatever the store


class Candidates(NamedTuple):
    """Candidates, nearest first."""

    rows: np.ndarray  # (nq, c), padded with -1
    # (nq,): the least Hamming distance that the next row could have. NaN when no row within the
    # query's reach was left out.
    next_distance: np.ndarray

    @classmethod
    def from_distances(cls, hamming: np.ndarray, rows: np.ndarray) -> Self:
        return cls(rows, np.where(rows[:, -1] < 0, np.nan, hamming[:, -1]))


class Binary(Store):
    """All versions of a store share one FAISS index, which gets rows as a change is published."""

    takes_appends = False  # FAISS does not say which bytes of its index have changed
    scans_all = False  # no row is out of a query's reach
    extra_bytes = 0  # for each row, besides the signs and the columns

    def __init__(self, index: faiss.IndexBinary, dtypes: Mapping[str, type]) -> None:
        self.index, self.nbits, self.dtypes = index, index.d, dtypes
        self.is_trained, self.stored, self.lineage = index.is_trained, 0, Lineage()
        self._columns = {name: Growable(np.empty(0, dtype)) for name, dtype in dtypes.items()}

    @abstractmethod
    def codes(self) -> np.ndarray:
        """The packed signs of every row. The array is void once the store changes."""

    @abstractmethod
    def search(self, codes: np.ndarray, probe: Probe) -> Candidates: ...

    @abstractmethod
    def empty_index(self) -> faiss.IndexBinary:
        """A FAISS index with the same training and no rows."""

    @property
    def row_bytes(self) -> int:
        scalars = sum(column.itemsize for column in self.columns.values())
        return self.nbits // 8 + scalars + self.extra_bytes

    @property
    def columns(self) -> Arrays:
        return {name: column.values for name, column in self._columns.items()}

    def train(self, codes: np.ndarray, edits: Edits) -> Self:
        undo = partial(setattr, self, "index", self.empty_index())
        edits.defer(partial(self._train, codes), undo)
        return copy_with(self, is_trained=True)

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> Self:
        @limit_openmp
        def add() -> None:
            for part in slices(len(batch["codes"]), _CHUNK_BYTES // (self.nbits // 8)):
                self._add({name: np.ascontiguousarray(rows[part]) for name, rows in batch.items()})

        def rebuild() -> None:  # FAISS cannot take rows out of every kind of index
            self.index = self.keep_only(np.arange(self.stored)).index

        edits.defer(add, rebuild)
        return self._with_columns(batch, len(batch["codes"]))

    def take(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        arrays = {"codes": self.codes(), **self.columns}
        return {name: array.take(rows, axis=0) for name, array in arrays.items()}

    def empty_copy(self) -> Self:
        return type(self)(self.empty_index(), self.dtypes)

    def arrays(self, with_lookups: bool) -> Saved:
        return add_prefix("column", self.columns) | {"rows/codes": self.codes()}

    def load(self, arrays: Arrays, count: int) -> Self:
        batch = self._saved_columns(arrays, count)
        batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, self.nbits // 8)
        return self.append_rows(batch) if count else self

    def _train(self, codes: np.ndarray) -> None:
        self.index.train(codes)

    def _add(self, batch: Arrays) -> None:
        self.index.add(batch["codes"])

    def _with_columns(self, batch: Arrays, count: int) -> Self:
        columns = {name: column.extended(batch[name]) for name, column in self._columns.items()}
        return copy_with(self, _columns=columns, stored=self.stored + count)

    def _saved_columns(self, arrays: Arrays, count: int) -> Arrays:
        dtypes = self.dtypes.items()
        return {name: shaped(name, arrays[f"column/{name}"], kind, count) for name, kind in dtypes}


class BinaryFlat(Binary):
    """`IndexBinaryFlat` gives every row's Hamming distance. It can stay memory-mapped."""

    name = "BFlat"
    scans_all = True
    _mapped: np.ndarray | None = None  # the codes of a mapped file, until rows are added

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> "BinaryFlat":
        if self._mapped is not None:
            return self.keep_only(np.arange(self.stored)).append_rows(batch)
        return super().append_rows(batch, edits)

    def codes(self) -> np.ndarray:
        if self._mapped is not None:
            return self._mapped
        return view_codes(self.index.xb.data(), self.index.ntotal, self.index.code_size)

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        return nearest_codes(codes, self.codes(), probe.width, probe.allowed)

    def empty_index(self) -> faiss.IndexBinary:
        return faiss.IndexBinaryFlat(self.nbits)

    def load(self, arrays: Arrays, count: int) -> "BinaryFlat":
        if not isinstance(arrays["rows/codes"], np.memmap):
            return super().load(arrays, count)
        codes = shaped("codes", arrays["rows/codes"], np.uint8, count, self.nbits // 8)
        new = self._with_columns(self._saved_columns(arrays, count), count)
        return copy_with(new, _mapped=codes)


class BinaryOther(Binary):
    """Any other FAISS binary index, such as a hash index.

    It need only add and search, so this keeps a second copy of the signs for the scorer.
    """

    def __init__(self, index: faiss.IndexBinary, dtypes: Mapping[str, type]) -> None:
        super().__init__(index, dtypes)
        self.name, self.extra_bytes = type(index).__name__, index.code_size
        self._copy = Growable(np.empty((0, index.code_size), np.uint8))

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> Self:
        new = super().append_rows(batch, edits)
        return copy_with(new, _copy=self._copy.extended(batch["codes"]))

    def codes(self) -> np.ndarray:
        return self._copy.values

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        """These indexes refuse selectors: fetch more by the share excluded, then drop those."""
        search = partial(self.index.search, codes, params=self._parameters(probe))
        if probe.allowed is None:
            return Candidates.from_distances(*search(probe.width))
        admitted = max(int(np.count_nonzero(probe.allowed)), 1)
        wanted = min(2 * probe.width * len(probe.allowed) // admitted, _MOST_FETCHED)
        found = Candidates.from_distances(*search(max(probe.width, wanted)))
        rows = np.where(probe.allowed[found.rows], found.rows, -1)
        order = np.argsort(rows < 0, axis=1, kind="stable")[:, : (rows >= 0).sum(axis=1).max() + 1]
        return found._replace(rows=np.take_along_axis(rows, order, axis=1))

    def empty_index(self) -> faiss.IndexBinary:
        index = faiss.deserialize_index_binary(faiss.serialize_index_binary(self.index))
        index.reset()
        return index

    def model(self) -> Arrays:
        return {"faiss": faiss.serialize_index_binary(self.empty_index())}

    def _parameters(self, probe: Probe) -> faiss.SearchParameters | None:
        return None


class BinaryIvf(BinaryOther):
    """`IndexBinaryIVF` gives the Hamming distances within the nearest lists."""

    def __init__(self, index: faiss.IndexBinary, dtypes: Mapping[str, type]) -> None:
        super().__init__(index, {**dtypes, "list": np.min_scalar_type(index.nlist - 1).type})
        self.name, self.nlist, self.extra_bytes = f"BIVF{index.nlist}", index.nlist, 0
        self._sizes = np.zeros(self.nlist, np.int64)

    @property
    def list_sizes(self) -> np.ndarray:
        return self._sizes

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> "BinaryIvf":
        lists = batch["list"] if "list" in batch else self._nearest_lists(batch["codes"])
        if lists.max(initial=0) >= self.nlist:
            raise ValueError(f"expected list numbers below {self.nlist:,}, got {lists.max()}")
        new = super().append_rows(batch | {"list": lists}, edits)
        return copy_with(new, _sizes=self._sizes + np.bincount(lists, minlength=self.nlist))

    def empty_index(self) -> faiss.IndexBinary:
        return empty_ivf(self.index)

    def default_settings(self) -> dict[str, int]:
        return {"nprobe": self.index.nprobe}

    def _parameters(self, probe: Probe) -> faiss.SearchParameters:
        return faiss.SearchParametersIVF(nprobe=probe.breadth)

    @limit_openmp
    def _nearest_lists(self, codes: np.ndarray) -> np.ndarray:
        return self.index.quantizer.search(codes, 1)[1][:, 0]

    def _train(self, codes: np.ndarray) -> None:
        self.index.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
        self.index.quantizer.reset()
        self.index.train(codes)

    def _add(self, batch: Arrays) -> None:
        codes, lists = batch["codes"], batch["list"].astype(np.int64)
        self.index.add_core(len(codes), faiss.swig_ptr(codes), None, faiss.swig_ptr(lists))


class BinaryHnsw(Binary):
    """`IndexBinaryHNSW` walks a graph of Hamming distances."""

    def __init__(self, index: faiss.IndexBinary, dtypes: Mapping[str, type]) -> None:
        super().__init__(index, dtypes)
        edges = index.hnsw.nb_neighbors(1)
        self.name = f"BHNSW{edges}"
        # int32 edges at the base level and, on average, above it; then a level and an offset.
        self.extra_bytes = 4 * index.hnsw.nb_neighbors(0) + 4 * edges // max(edges - 1, 1) + 12

    def codes(self) -> np.ndarray:
        flat = faiss.downcast_IndexBinary(self.index.storage)
        return view_codes(flat.xb.data(), flat.ntotal, flat.code_size)

    def search(self, codes: np.ndarray, probe: Probe) -> Candidates:
        # With efSearch below the count, FAISS stops early and returns fewer or worse rows.
        ef = max(getattr(probe.params, "efSearch", probe.breadth), probe.width)
        params = faiss.SearchParametersHNSW(sel=_selector(probe.allowed), efSearch=ef)
        return Candidates.from_distances(*self.index.search(codes, probe.width, params=params))

    def empty_index(self) -> faiss.IndexBinary:
        index = faiss.IndexBinaryHNSW(self.nbits, self.index.hnsw.nb_neighbors(1))
        index.hnsw.efConstruction = self.index.hnsw.efConstruction
        return index

    def default_settings(self) -> dict[str, int]:
        return {"efSearch": self.index.hnsw.efSearch}

    def arrays(self, with_lookups: bool) -> Saved:
        """The graph is saved too, since building it again is slow and gives another graph."""
        graph = faiss.serialize_index_binary(self.index)
        return add_prefix("column", self.columns) | {"rows/graph": graph}

    def load(self, arrays: Arrays, count: int) -> "BinaryHnsw":
        graph = faiss.deserialize_index_binary(np.asarray(arrays["rows/graph"]))
        if (graph.ntotal, graph.d) != (count, self.nbits):
            raise ValueError(f"its graph has {graph.ntotal:,} rows of {graph.d} bits")
        return copy_with(self._with_columns(self._saved_columns(arrays, count), count), index=graph)


def new_store(spec: str, nbits: int, dtypes: Mapping[str, type]) -> Binary:
    if match := re.fullmatch(r"BIVF(\d+)(_HNSW\d+)?", spec):
        number_in(spec, match[1], 1, MAX_NLIST)
    elif match := re.fullmatch(r"BHNSW(\d+)", spec):
        number_in(spec, match[1], 2, _MAX_EDGES)
    elif match := re.fullmatch(r"BHash(?:(\d+)x)?(\d+)", spec):
        number_in(spec, match[1] or "1", 1, nbits // number_in(spec, match[2], 1, min(nbits, 63)))
    elif spec != "BFlat":
        raise ValueError(
            "expected a store like 'BFlat', 'BIVF1024', 'BHNSW32', 'BHash12', 'BHash4x8', "
            f"'FastScan' or 'IVF1024,FastScan', or an empty faiss.IndexBinary; got {spec!r}"
        )
    return store_around(faiss.index_binary_factory(nbits, spec), nbits, dtypes)


def store_around(index: faiss.IndexBinary, nbits: int, dtypes: Mapping[str, type]) -> Binary:
    if index.d != nbits:
        raise ValueError(f"expected a store of nbits = {nbits} bits, got one of {index.d}")
    if index.ntotal:
        raise ValueError(
            f"expected an empty store, got one with {index.ntotal:,} vectors; "
            "SignFullIndex.from_faiss adopts a filled index"
        )
    typed = faiss.downcast_IndexBinary(index)
    typed.referenced_objects = [index]  # the downcast does not own the C++ object
    kinds: dict[type, Callable[..., Binary]] = {
        faiss.IndexBinaryFlat: BinaryFlat,
        faiss.IndexBinaryIVF: BinaryIvf,
        faiss.IndexBinaryHNSW: BinaryHnsw,
    }
    if isinstance(typed, faiss.IndexBinaryIDMap):
        raise ValueError(
            "expected a store without an id map: pass its inner index, and use add_with_ids"
        )
    return kinds.get(type(typed), BinaryOther)(typed, dtypes)


def nearest_codes(
    queries: np.ndarray, codes: np.ndarray, count: int, allowed: np.ndarray | None = None
) -> Candidates:
    """Call the kernels of `IndexBinaryFlat.search` directly, since they run on any array."""
    (nq, size), ptr = queries.shape, faiss.swig_ptr
    base, n, selector = ptr(codes), len(codes), _selector(allowed)
    hamming, rows = np.empty((nq, count), np.int32), np.empty((nq, count), np.int64)
    batch = min(32, _COUNTING_SLOTS // ((8 * size + 1) * count))
    if batch < min(nq, 2):
        heaps = faiss.int_maxheap_array_t()
        heaps.nh, heaps.k, heaps.val, heaps.ids = nq, count, ptr(hamming), ptr(rows)
        faiss.hammings_knn_hc(heaps, ptr(queries), base, n, size, 1, faiss.EXACT_TOPK, selector)
    else:
        for part in slices(nq, batch):
            some, out = queries[part], (ptr(hamming[part]), ptr(rows[part]))
            faiss.hammings_knn_mc(ptr(some), base, len(some), n, count, size, *out, selector)
    return Candidates.from_distances(hamming, rows)


def view_codes(pointer: object, count: int, width: int) -> np.ndarray:
    """FAISS's own bytes as (count, width). The view is void once the index changes."""
    if not count:
        return np.empty((0, width), np.uint8)
    return faiss.rev_swig_ptr(pointer, count * width).reshape(count, width)


def empty_ivf(index: faiss.IndexBinaryIVF) -> faiss.IndexBinaryIVF:
    """An empty `IndexBinaryIVF` with a copy of another's quantizer."""
    borrowing = faiss.IndexBinaryIVF(index.quantizer, index.d, index.nlist)
    return faiss.deserialize_index_binary(faiss.serialize_index_binary(borrowing))


def _selector(allowed: np.ndarray | None) -> faiss.IDSelector | None:
    if allowed is None:
        return None
    return faiss.IDSelectorBitmap(np.packbits(allowed, bitorder="little"))
