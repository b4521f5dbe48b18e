"""`SignFullIndex`: checks what it is given, holds the lock, and hands the work to its parts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import faiss
import numpy as np

from signfull_faiss._coding import encoders, standalone, training
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import decode
from signfull_faiss._coding.encoding import encode
from signfull_faiss._files.contents import Snapshot
from signfull_faiss._index import adopt, export, options
from signfull_faiss._index import snapshot as snapshots
from signfull_faiss._index.advice import Advice
from signfull_faiss._index.subset import Subset
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.threads import openmp, thread_count
from signfull_faiss._search import engine_for, pairs
from signfull_faiss._search.engine import Engine
from signfull_faiss._search.fastscan.linking import linker_for
from signfull_faiss._storage.binary.base import Binary
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import NO_ROWS, Table


class SignFullIndex:
    """Keeps one sign for each projection of a vector, and scores them against a full query.

    Args:
        d: the width of the vectors.
        nbits: signs kept for each vector, a multiple of 8. By default, d rounded up to one.
        metric: "cosine", "ip", "l2" (squared), or FAISS's constant for one of the last two.
        encoder: "orthogonal", "gaussian" (the paper's; takes very wide sparse data), or
            "learned" (the best recall; needs `train`, and always centres).
        center: subtract a mean, which `train` learns, and keep each vector's distance from it.
            On an IVF FastScan store, "lists" takes each vector's list centre in place of the mean.
        store: "BFlat", "BIVF1024", "BHNSW32", "BHash12" or an empty `faiss.IndexBinary`, for
            Hamming candidates; "FastScan" or "IVF1024,FastScan" to scan with the float query.
        estimator: "rho_sn" (the default), "rho_1", "rho_g", "rho_gn", "rho_s" or "mle".
            Learned codes have their own.
        seed: fixes the projection.
        refine: on a FastScan store, 2, 4, 5, 6 or 8 more bits a coordinate for what the signs leave
            out. They are read only for the candidates.
        spill: on an IVF FastScan store, put each vector's signs in a second list too.
        links: on an IVF FastScan store with `refine`, join each vector to this many near ones,
            such as 16. A search follows them from the best that it scans, so it needs few lists.

    Searches may run side by side in threads. A change takes effect all at once, and one that
    fails leaves the index as it was.
    """

    __module__ = "signfull_faiss"  # so that pickles name no private module
    __slots__ = (
        "__weakref__",
        "_advice",
        "_candidates",
        "_codec",
        "_engine",
        "_table",
        "_tuning",
        "verbose",
    )

    _codec: Codec
    _table: Table
    _engine: Engine
    _candidates: int | None
    _tuning: dict[str, Any] | None

    def __init__(
        self,
        d: int,
        nbits: int | None = None,
        *,
        metric: str | int = "cosine",
        encoder: str = "orthogonal",
        center: bool | str = False,
        store: str | faiss.IndexBinary = "BFlat",
        estimator: str | None = None,
        seed: int = 0,
        refine: int = 0,
        spill: bool = False,
        links: int = 0,
    ) -> None:
        name = checks.choice("encoder", encoder, encoders.PUBLIC)
        signs = options.new_encoder(name, d, nbits, seed)
        codec, empty = options.new_parts(
            signs, metric, center, store, estimator, refine, spill, links
        )
        self._assemble(codec, Table(empty, Ids()))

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
        with self._settled("to_faiss"), openmp():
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
        return self._codec.metric.faiss_type

    @property
    def code_size(self) -> int:
        """Bytes stored for each vector: signs, scalars, refinement, lists or links; not ids."""
        return self._table.store.row_bytes

    @property
    def nlist(self) -> int:
        """How many lists an IVF store has."""
        self._setting("nprobe", "nlist")
        return self._table.store.nlist

    @property
    def candidates(self) -> int | None:
        """The default for `search`'s argument. None leaves it to the store, and to k."""
        return self._candidates

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        self._candidates = checks.candidates(value)

    @property
    def tuning(self) -> dict[str, Any] | None:
        """What `build_index` measured; None for any other index."""
        return None if self._tuning is None else dict(self._tuning)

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
        return self._engine.device

    @device.setter
    def device(self, value: Any) -> None:
        import jax

        device = jax.local_devices(backend=value)[0] if isinstance(value, str) else value
        if device is not None and not isinstance(device, jax.Device):
            raise TypeError(
                f"expected None, a platform such as 'cpu' or a jax.Device, got {value!r}"
            )
        with self._table.lock.changing:
            self._engine = engine_for(self._codec, self._table, device)

    def train(self, x: Any) -> None:
        """Learn the mean, the learned encoder and the IVF lists, where the index has them.

        As in FAISS, this does nothing once the index is trained.
        """
        x = checks.rows(x, self.d)
        with self._table.lock.changing, openmp():
            if self.is_trained:
                return
            store = self._table.store
            rows = training.sample(x, self._codec, store.nlist)
            codec = training.trained(self._codec, rows if store.is_trained else rows.copy())
            if (
                isinstance(store, Binary)
                and not store.is_trained
                and (batch := encode(codec, rows))
            ):
                store.train(batch["codes"])
            self._engine = engine_for(codec, self._table, self.device)
            self._codec, self._table.linker = codec, linker_for(codec)

    def add(self, x: Any) -> None:
        """Add vectors (n, d). Their ids are their positions, so `remove_ids` renumbers them."""
        self._add("add", x, None)

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Add vectors (n, d) under n new ids from 0 to 2**63 - 1. From now on no id changes."""
        self._add("add", x, checks.ids(ids))

    def upsert(self, x: Any, ids: Any) -> None:
        """As `add_with_ids`, replacing the vectors of the ids that exist.

        A search that runs meanwhile sees all of the old vectors or all of the new.
        """
        self._add("upsert", x, checks.ids(ids))

    def remove_ids(self, ids: Any) -> int:
        """Remove the vectors with these ids, or those of a `faiss.IDSelector`; return how many."""
        table = self._table
        with table.lock.changing:
            if isinstance(ids, faiss.IDSelector):
                rows = table.ids.selected(ids)
            else:
                rows = table.ids.find(checks.ids(ids).ravel())
                rows = np.unique(rows[rows >= 0])
            table.update(None, None, rows)
            return len(rows)

    def reset(self) -> None:
        """Remove every vector, and keep the training."""
        with self._table.lock.changing:
            self._table.clear()

    def merge_from(self, other: "SignFullIndex") -> None:
        """Move every vector of an index with the same training here, leaving `other` empty.

        Positions continue after ours; ids from `add_with_ids` are kept.
        """
        if not isinstance(other, SignFullIndex) or other is self:
            raise ValueError(f"expected another SignFullIndex to merge from, got {other!r}")
        ours, theirs = self._table, other._table
        first, second = sorted((ours, theirs), key=id)  # one order of locks, so no deadlock
        with first.lock.changing, second.lock.changing, theirs.settled():
            options.require_alike((self._codec, ours.store), (other._codec, theirs.store))
            if len(theirs):
                ours.ids.check_new(theirs.ids.fixed)
                ours.update(theirs.store.take(np.arange(len(theirs))), theirs.ids.fixed, NO_ROWS)
                theirs.clear()

    def subset(self, ids_or_selector: Any) -> Subset:
        """A prepared filter, with `search`, `range_search` and `ntotal`, that keeps its recall.

        It follows later removals and upserts of its ids. A `faiss.IDSelector` is evaluated now.
        """
        with self._table.lock:
            self._require_training("subset")
            if isinstance(ids_or_selector, faiss.IDSelector):
                return Subset(self, self._table.ids.of(self._table.ids.selected(ids_or_selector)))
            return Subset(self, checks.ids(ids_or_selector).ravel())

    def search(
        self, x: Any, k: int, params: Any = None, candidates: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best vectors for each query (nq, d), as float32 `D` and int64 `I` of (nq, k).

        Results come best first. Missing ones are id -1, with -FLT_MAX, or +FLT_MAX under l2.

        Args:
            params: `faiss.SearchParameters` with a selector over ids; or its IVF or HNSW kind.
            candidates: how many rows the store proposes for scoring; by default,
                `self.candidates`. With `ntotal`, a store without lists scores every row.
        """
        if params is None:
            count = self._candidates if candidates is None else candidates
            with self._table.lock:
                if found := self._engine.search_again(x, k, count):
                    return found
        x, k, candidates = self._request("search", x, k, candidates)
        with self._table.lock:
            return self._engine.search(x, k, candidates, params, None)

    def search_and_reconstruct(
        self, x: Any, k: int, params: Any = None, candidates: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`D` and `I` as from `search`, and the vectors (nq, k, d); NaN for a missing result."""
        x, k, candidates = self._request("search", x, k, candidates)
        with self._table.lock:
            D, I = self._engine.search(x, k, candidates, params, None)
            vectors = np.full((*I.shape, self.d), np.nan, np.float32)
            vectors[I >= 0] = self._vectors(I[I >= 0])
        return D, I, vectors

    def rerank(self, x: Any, ids: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Like `search`, among ids (nq, c) from any other search. -1 and repeats are skipped."""
        x, k, _ = self._request("rerank", x, k)
        ids = checks.candidate_ids(ids, x.shape[0])
        with self._table.lock:
            return self._engine.rerank(x, self._table.ids.require(ids), k)

    def range_search(
        self, x: Any, threshold: float, params: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every vector that scores above `threshold`, or under l2 below it, as `lims, D, I`.

        Query i has results `lims[i]` to `lims[i + 1]`, best first. They are all that scoring
        every row would pass; on an IVF store, every row of its `nprobe` lists.
        """
        x, threshold = self._request("range_search", x, 1)[0], checks.number("threshold", threshold)
        with self._table.lock:
            return self._engine.range_search(x, threshold, params, None)

    def near_duplicates(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of stored vectors that score above `threshold`, or under l2 below it.

        Returns scores `D` (m,), best first, and ids `I` (m, 2), each pair once with its lower id
        first. Only codes are left of both vectors, so these scores are coarser than a search's.
        """
        threshold = checks.number("threshold", threshold)
        with self._settled("near_duplicates"):
            return pairs.near_duplicates(self._engine, threshold)

    def reconstruct(self, id: int) -> np.ndarray:
        """The vector (d,) that an id's code stands for; under cosine, of unit length."""
        return self.reconstruct_batch([checks.integer("id", id, 0, 2**63 - 1)])[0]

    def reconstruct_batch(self, ids: Any) -> np.ndarray:
        """The vectors (n, d) of n ids."""
        with self._table.lock:
            return self._vectors(checks.ids(ids).ravel())

    def reconstruct_n(self, n0: int = 0, ni: int = -1) -> np.ndarray:
        """The vectors of the `ni` ids from `n0` on; by default, up to `ntotal`."""
        n0, ni = checks.integer("n0", n0, 0, 2**63 - 1), checks.integer("ni", ni, -1, self.ntotal)
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni < 0 else ni))

    def sa_code_size(self) -> int:
        """The bytes of a code from `sa_encode`."""
        return standalone.layout(self._codec).itemsize

    def sa_encode(self, x: Any) -> np.ndarray:
        """Codes (n, sa_code_size) that stand alone: nothing is added."""
        self._require_training("sa_encode")
        return standalone.pack(self._codec, encode(self._codec, checks.rows(x, self.d)))

    def sa_decode(self, codes: Any) -> np.ndarray:
        """The vectors that codes from `sa_encode` stand for."""
        self._require_training("sa_decode")
        return decode(self._codec, standalone.unpack(self._codec, codes))

    def __repr__(self) -> str:
        codec = self._codec
        more = (
            f", refine={codec.refine}" * bool(codec.refine)
            + ", spill=True" * codec.spill
            + f", links={codec.links}" * bool(codec.links)
        )
        return (
            f"<SignFullIndex of {self.ntotal:,} vectors: d={self.d}, nbits={self.nbits}, "
            f"metric={codec.metric.name!r}, encoder={codec.encoder.name!r}, "
            f"center={codec.center!r}, store={self._table.store.name!r}, "
            f"estimator={codec.estimator!r}{more}>"
        )

    def __getstate__(self) -> tuple[dict, dict]:
        with self._table.settled():
            settings, arrays, _ = self._snapshot()
            return settings, {name: np.array(array) for name, array in arrays.items()}

    def __setstate__(self, state: tuple[dict, dict]) -> None:
        self._assemble(*snapshots.restore(Snapshot(*state)))

    def __deepcopy__(self, memo: dict) -> "SignFullIndex":
        """Unlike a pickle, a copy stays in this process, and so can keep its device."""
        index = self._of(*snapshots.restore(Snapshot(*self.__getstate__())))
        index._engine = engine_for(index._codec, index._table, self.device)
        index.verbose = self.verbose
        return index

    @classmethod
    def _of(cls, *parts: Any) -> "SignFullIndex":
        index = cls.__new__(cls)
        index._assemble(*parts)
        return index

    def _assemble(
        self, codec: Codec, table: Table, candidates: Any = None, tuning: Any = None
    ) -> None:
        self._codec, self._table, self._engine = codec, table, engine_for(codec, table)
        table.linker = linker_for(codec)
        self._candidates, self._tuning, self._advice = candidates, tuning, Advice(codec)
        thread_count()  # which notes the main thread's cap, before any other thread has the index
        self.verbose = False  # libraries set it, as on any FAISS index; progress shows regardless

    def _snapshot(self) -> Snapshot:
        return snapshots.take(self._codec, self._table, self._candidates, self._tuning)

    def _add(self, action: str, x: Any, ids: np.ndarray | None) -> None:
        x, table = checks.rows(x, self.d), self._table
        ids = None if ids is None else checks.row_ids(ids, x.shape[0])
        self._require_training(action)
        if action == "add":  # fail now, and not after the encoding
            with table.lock.changing:
                table.ids.check_new(ids)
        batch = encode(self._codec, x)  # training happens once, so this needs no lock
        with table.lock.changing:
            replaced = NO_ROWS
            if action == "add" or ids is None:
                table.ids.check_new(ids)
            else:
                replaced = table.ids.find(ids)
            table.update(batch, ids, replaced[replaced >= 0])
            self._advice.after_adding(table, x)

    def _request(
        self, action: str, x: Any, k: Any, candidates: Any = None
    ) -> tuple[checks.Rows, int, int | None]:
        """Checked queries, k and candidates."""
        codec = self._codec
        x = checks.rows(x, codec.encoder.d)
        k = checks.result_size(x.shape[0], k)
        if not (codec.is_trained and self._table.store.is_trained):
            self._require_training(action)
        if self._advice.queries_to_check > 0:
            with self._table.lock:
                self._advice.check_bit_order(codec, self._table, x)
        return x, k, self._candidates if candidates is None else checks.candidates(candidates)

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        rows = self._table.ids.require(ids)
        vectors = np.empty((len(rows), self.d), np.float32)
        for part in checks.parts(vectors, 4096):
            vectors[part] = decode(self._codec, self._table.store.take(rows[part]))
        return vectors

    @contextmanager
    def _settled(self, action: str) -> Iterator[None]:
        self._require_training(action)
        with self._table.settled():
            yield

    def _require_training(self, action: str) -> None:
        if not self.is_trained:
            raise RuntimeError(
                f"this index is not trained: call train(x) on sample vectors before {action}"
            )

    def _setting(self, name: str, asked: str = "") -> int:
        store = self._table.store
        if name not in store.settings():
            kind = "IVF" if name == "nprobe" else "HNSW"
            raise AttributeError(
                f"store {store.name!r} has no {asked or name}; only {kind} stores do"
            )
        return store.settings()[name]

    def _configure(self, name: str, value: int) -> None:
        self._setting(name)
        value = checks.integer(name, value, 1, checks.MAX_K)
        with self._table.lock.changing:
            self._table.store.configure(name, value)
