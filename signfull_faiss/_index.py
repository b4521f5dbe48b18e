"""`SignFullIndex`: checks what it is given, holds the lock, and hands the work to its parts."""

from dataclasses import replace
from typing import Any

import faiss
import jax
import numpy as np

from signfull_faiss import _building as building
from signfull_faiss import _checks as checks
from signfull_faiss import _snapshot as snapshots
from signfull_faiss._codec import Codec
from signfull_faiss._convert import adopt, export
from signfull_faiss._lock import ReadWriteLock
from signfull_faiss._search import pairs, requests
from signfull_faiss._table import Encoded, Table


class SignFullIndex:
    """Keeps one sign for each projection of a vector, and scores them against a full query.

    Args:
        d: the width of the vectors.
        nbits: signs kept for each vector, a multiple of 8. By default, d rounded up to one.
        metric: "cosine", "ip", "l2" (squared), or FAISS's constant for one of the last two.
        encoder: "orthogonal", "gaussian" (the paper's; takes very wide sparse data), or
            "learned" (the best recall; needs `train`, and always centres).
        center: subtract a mean, which `train` learns, and keep each vector's distance from it.
        store: "BFlat", "BIVF1024", "BHNSW32", "BHash12" or an empty `faiss.IndexBinary`, for
            Hamming candidates; "FastScan" or "IVF1024,FastScan" to scan with the float query.
        estimator: "rho_sn" (the default), "rho_1", "rho_g", "rho_gn", "rho_s" or "mle".
            Learned codes have their own.
        seed: fixes the projection.

    Searches may run side by side in threads. Changes are exclusive, and a change that fails
    leaves the index as it was.
    """

    __slots__ = ("__weakref__", "_codec", "_lock", "_table", "_unchecked", "_warned", "verbose")

    _codec: Codec
    _lock: ReadWriteLock

    def __init__(
        self,
        d: int,
        nbits: int | None = None,
        *,
        metric: str | int = "cosine",
        encoder: str = "orthogonal",
        center: bool = False,
        store: str | faiss.IndexBinary = "BFlat",
        estimator: str | None = None,
        seed: int = 0,
    ) -> None:
        codec = building.new_codec(d, nbits, metric, encoder, center, estimator, seed)
        self._assemble(codec, building.new_table(codec, store))

    @classmethod
    def from_faiss(
        cls, lsh_or_binary_index: Any, projection: Any = None, bitorder: str | None = None
    ) -> "SignFullIndex":
        """A cosine index over a copy of the bits and ids of a FAISS index. No vectors are needed.

        Args:
            lsh_or_binary_index: an `IndexLSH`, or a flat, IVF or HNSW binary index of sign bits;
                with or without an id map.
            projection: for a binary index, the matrix (d, nbits) such that the bits are the signs
                of `x @ projection`. None means the signs of x itself.
            bitorder: needed for a binary index. "big" if `np.packbits` or sentence-transformers
                packed the bits, "little" if FAISS did. The first queries check it, and warn.
        """
        return cls._of(*adopt.adopt(lsh_or_binary_index, projection, bitorder))

    def to_faiss(self) -> faiss.Index:
        """A true FAISS index that scans the same signs, for programs that do not have this package.

        It scans every row, whatever the store. What FAISS cannot express is refused with a reason.
        """
        with self._lock.reading(), self._codec.on_device():
            self._require_training("to_faiss")
            return export.export(self._codec, self._table)

    @property
    def d(self) -> int:
        return self._codec.encoder.d

    @property
    def nbits(self) -> int:
        return self._codec.encoder.nbits

    @property
    def ntotal(self) -> int:
        return len(self._table)

    @property
    def is_trained(self) -> bool:
        return self._codec.is_trained and self._table.store.is_trained

    @property
    def metric_type(self) -> int:
        """FAISS's constant; cosine counts as `METRIC_INNER_PRODUCT`."""
        return checks.faiss_metric(self._codec.metric)

    @property
    def code_size(self) -> int:
        """Bytes stored for each vector: signs, scalars, list number or graph links; not ids."""
        columns = sum(column.itemsize for column in self._table.columns.values())
        return self.nbits // 8 + columns + self._table.store.extra_bytes

    @property
    def nprobe(self) -> int:
        """How many lists an IVF store searches; 1 at first, as in FAISS."""
        return self._setting("nprobe")

    @nprobe.setter
    def nprobe(self, value: int) -> None:
        self._configure("nprobe", value)

    @property
    def efSearch(self) -> int:
        """The breadth of an HNSW store's search, where that exceeds the number of candidates."""
        return self._setting("efSearch")

    @efSearch.setter
    def efSearch(self, value: int) -> None:
        self._configure("efSearch", value)

    @property
    def device(self) -> Any:
        """Where JAX works: None for its default, or set a platform ("cpu") or a `jax.Device`."""
        return self._codec.device

    @device.setter
    def device(self, value: Any) -> None:
        device = jax.local_devices(backend=value)[0] if isinstance(value, str) else value
        if device is not None and not isinstance(device, jax.Device):
            raise TypeError(
                f"expected None, a platform such as 'cpu' or a jax.Device, got {value!r}"
            )
        with self._lock.writing():
            self._codec = replace(self._codec, device=device)

    def train(self, x: Any) -> None:
        """Learn the mean, the learned encoder and the IVF lists, where the index has them.

        As in FAISS, this does nothing once the index is trained.
        """
        x = checks.rows(x, self.d)
        with self._lock.writing(), self._codec.on_device():
            if not self.is_trained:
                self._codec = building.train(self._codec, self._table.store, x)

    def add(self, x: Any) -> None:
        """Add vectors (n, d). Their ids are their positions, so `remove_ids` renumbers them."""
        self._add(checks.rows(x, self.d), None)

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Add vectors (n, d) under n unique ids from 0 to 2**63 - 1. From now on no id changes."""
        x, ids = checks.rows(x, self.d), np.atleast_1d(checks.ids(ids))
        if ids.shape != x.shape[:1]:
            raise ValueError(f"expected {x.shape[0]} ids, one a vector, got shape {ids.shape}")
        self._add(x, ids)

    def remove_ids(self, ids: Any) -> int:
        """Remove the vectors with these ids, or those of a `faiss.IDSelector`; return how many."""
        with self._lock.writing():
            if isinstance(ids, faiss.IDSelector):
                removed = self._table.ids.selected(ids)
            else:
                rows = self._table.ids.find(checks.ids(ids).ravel())
                removed = np.zeros(self.ntotal, bool)
                removed[rows[rows >= 0]] = True
            if removed.any():
                self._table.keep(~removed)
            return int(removed.sum())

    def reset(self) -> None:
        """Remove every vector, and keep the training."""
        with self._lock.writing():
            self._table.clear()

    def merge_from(self, other: "SignFullIndex") -> None:
        """Move every vector of an index with the same training here, leaving `other` empty.

        Positions continue after ours; ids from `add_with_ids` are kept.
        """
        if not isinstance(other, SignFullIndex) or other is self:
            raise ValueError(f"expected another SignFullIndex to merge from, got {other!r}")
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock
        with first._lock.writing(), second._lock.writing():
            theirs = other._table
            building.require_mergeable((self._codec, self._table), (other._codec, theirs))
            if len(theirs):
                batch = Encoded(theirs.store.first(len(theirs)), theirs.columns)
                self._table.append([batch], theirs.ids.fixed)
                theirs.clear()

    def search(
        self, x: Any, k: int, params: Any = None, candidates: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best vectors for each query (nq, d), as float32 `D` and int64 `I` of (nq, k).

        Results come best first. Missing ones are id -1, with -FLT_MAX, or +FLT_MAX under l2.

        Args:
            params: `faiss.SearchParameters` with a selector over ids; or its IVF or HNSW kind.
            candidates: how many rows the store proposes for scoring. With `ntotal`, a store
                without lists scores every row.
        """
        x = checks.rows(x, self.d)
        k = checks.result_size(x.shape[0], k)
        if candidates is not None:
            candidates = checks.integer("candidates", candidates, 1, checks.MAX_ROWS)
        with self._lock.reading(), self._codec.on_device():
            self._before_queries("search", x)
            return requests.search(self._codec, self._table, x, k, candidates, params)

    def rerank(self, x: Any, ids: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Like `search`, among ids (nq, c) from any other search. -1 and repeats are skipped."""
        x = checks.rows(x, self.d)
        k, ids = checks.result_size(x.shape[0], k), checks.candidate_ids(ids, x.shape[0])
        with self._lock.reading(), self._codec.on_device():
            self._before_queries("rerank", x)
            return requests.rerank(self._codec, self._table, x, ids, k)

    def range_search(
        self, x: Any, threshold: float, params: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every vector that scores above `threshold`, or under l2 below it, as `lims, D, I`.

        Query i has results `lims[i]` to `lims[i + 1]`, best first. The Hamming stage is wide enough
        to drop one in 1,000 of the rows that lie on the threshold, and fewer of those past it.
        """
        x, threshold = checks.rows(x, self.d), checks.number("threshold", threshold)
        with self._lock.reading(), self._codec.on_device():
            self._before_queries("range_search", x)
            return requests.range_search(self._codec, self._table, x, threshold, params)

    def near_duplicates(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of stored vectors that score above `threshold`, or under l2 below it.

        Returns scores `D` (m,), best first, and ids `I` (m, 2), each pair once with its lower id
        first. Only codes are left of both vectors, so these scores are coarser than a search's.
        """
        threshold = checks.number("threshold", threshold)
        with self._lock.reading(), self._codec.on_device():
            self._require_training("near_duplicates")
            return pairs.near_duplicates(self._codec, self._table, threshold)

    def reconstruct(self, id: int) -> np.ndarray:
        """The vector (d,) that an id's code stands for; under cosine, of unit length."""
        id = checks.integer("id", id, 0, 2**63 - 1)
        with self._lock.reading():
            rows = self._table.ids.require(np.array([id], np.int64))
            codes, columns = self._table.store.codes(rows), self._table.scalars_of(rows)
            return self._codec.decode(codes, columns)[0]

    def __repr__(self) -> str:
        codec = self._codec
        return (
            f"<SignFullIndex of {self.ntotal:,} vectors: d={self.d}, nbits={self.nbits}, "
            f"metric={codec.metric!r}, encoder={codec.encoder.name!r}, center={codec.centred}, "
            f"store={self._table.store.name!r}, estimator={codec.estimator!r}>"
        )

    def __getstate__(self) -> tuple[dict, dict]:
        with self._lock.reading():
            settings, arrays = snapshots.take(self._codec, self._table)
            return settings, {name: np.array(array) for name, array in arrays.items()}

    def __setstate__(self, state: tuple[dict, dict]) -> None:
        self._assemble(*snapshots.restore(snapshots.Snapshot(*state)))

    @classmethod
    def _of(cls, codec: Codec, table: Table) -> "SignFullIndex":
        index = cls.__new__(cls)
        index._assemble(codec, table)
        return index

    def _assemble(self, codec: Codec, table: Table) -> None:
        self._codec, self._table = codec, table
        self._lock, self._warned = ReadWriteLock(), False
        self.verbose = False  # libraries set it, as on any FAISS index; progress shows regardless
        self._unchecked = adopt.QUERIES_TO_CHECK if codec.encoder.name == "adopted" else 0

    def _add(self, x: checks.Rows, ids: np.ndarray | None) -> None:
        with self._lock.reading():  # fail now, and not after the encoding
            self._require_training("add")
            self._table.ids.check_new(ids)
        # Training happens once, so encoding needs no lock, and searches go on meanwhile.
        with self._codec.on_device():
            batches = building.encode(self._codec, self._table.store, x)
        self._warned = self._warned or building.warn_if_off_centre(self._codec, x)
        with self._lock.writing():
            self._table.append(batches, ids)

    def _before_queries(self, action: str, x: checks.Rows) -> None:
        self._require_training(action)
        if (left := self._unchecked) > 0 and x.shape[0] and self.ntotal:
            warned = adopt.warn_if_bits_are_reversed(self._codec, self._table, x[:left])
            self._unchecked = 0 if warned else left - x.shape[0]

    def _require_training(self, action: str) -> None:
        if not self.is_trained:
            raise RuntimeError(
                f"this index is not trained: call train(x) on sample vectors before {action}"
            )

    def _setting(self, name: str) -> int:
        store = self._table.store
        if name not in store.settings():
            kind = "IVF" if name == "nprobe" else "HNSW"
            raise AttributeError(f"store {store.name!r} has no {name}; only {kind} stores do")
        return store.settings()[name]

    def _configure(self, name: str, value: int) -> None:
        self._setting(name)
        value = checks.integer(name, value, 1, checks.MAX_K)
        with self._lock.writing():
            self._table.store.configure(name, value)
