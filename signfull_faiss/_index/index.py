"""`SignFullIndex`: checks what it is given, holds the lock, and hands the work to its parts."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from signfull_faiss._coding import encoders, standalone, training
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import decode
from signfull_faiss._coding.encoding import encode
from signfull_faiss._core import options
from signfull_faiss._core.goal import Goal
from signfull_faiss._faiss import adopt, export, export_lists
from signfull_faiss._index import merging
from signfull_faiss._index.advice import Advice
from signfull_faiss._index.subset import Subset
from signfull_faiss._inputs import checks
from signfull_faiss._persist import committing
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._persist.journal import Journal
from signfull_faiss._persist.snapshot import Parts
from signfull_faiss._recall import building
from signfull_faiss._recall.upkeep import Keeper
from signfull_faiss._runtime.memory import on_disk
from signfull_faiss._runtime.threads import openmp, thread_count
from signfull_faiss._search import engine_for, pairs
from signfull_faiss._search.core import Core
from signfull_faiss._search.engine import Engine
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
            "learned" (the best recall; needs `train`, and always centroids).
        center: subtract a mean, which `train` learns, and keep each vector's distance from it.
            On an IVF FastScan store, "lists" takes each vector's list centroid in place of the mean.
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
        recall: such as 0.95, in place of all the above but `metric` and `seed`. The index then
            needs no `train`, and keeps that recall@10 by itself as rows come and go.

    Searches may run side by side in threads. A change takes effect all at once, and one that
    fails leaves the index as it was.
    """

    __module__ = "signfull_faiss"  # so that pickles name no private module
    __slots__ = (
        "__weakref__",
        "_advice",
        "_attached",
        "_candidates",
        "_core",
        "_journal",
        "_keeper",
        "_table",
        "verbose",
    )

    _table: Table
    _candidates: int | None
    _journal: Journal | None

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
        recall: float | None = None,
    ) -> None:
        if recall is not None:
            options.require_left_to_index(
                nbits=nbits is not None,
                encoder=encoder != "orthogonal",
                center=center is not False,
                store=store != "BFlat",
                estimator=estimator is not None,
                refine=refine != 0,
                spill=spill is not False,
                links=links != 0,
            )
            goal = Goal.checked(recall, metric, seed=seed, grows=True)
            no_rows = np.empty((0, checks.integer("d", d, 1, building.WIDEST)), np.float32)
            self._assemble(Parts(*Keeper.of(building.exact(no_rows, goal), goal)))
            return
        name = checks.choice("encoder", encoder, encoders.PUBLIC)
        signs = options.new_encoder(name, d, nbits, seed)
        codec, empty = options.new_parts(
            signs, metric, center, store, estimator, refine, spill, links
        )
        self._assemble(Parts(Core(codec, Table(empty, Ids()))))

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
        return cls._of(Parts(Core(*adopt.adopt(lsh_or_binary_index, projection, bitorder))))

    def to_faiss(self) -> faiss.Index:
        """An index of FAISS's own classes, for programs that do not have this package.

        One with a recall keeps its lists and about that recall, in FAISS's codes. Any other keeps
        its signs, and scans every row; what FAISS cannot express is refused with a reason.
        """
        with self._settled("to_faiss"), openmp():
            if self._keeper:
                return export_lists.export(self._engine, self._candidates)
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
        centroids = self._codec.centroids
        return len(centroids.lists) if centroids else self._table.store.nlist

    @property
    def candidates(self) -> int | None:
        """The default for `search`'s argument. None leaves it to the index, and to k."""
        return self._candidates or (self._table.tuned and self._table.tuned.candidates)

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        self._candidates = checks.candidates(value)

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The recall of the index as it is now, by its own measure; None if it has no goal."""
        return copy.deepcopy(self._keeper.tuning(self._candidates)) if self._keeper else None

    @property
    def nprobe(self) -> int:
        """How many lists an IVF store searches; 1 at first, as in FAISS.

        An index with a recall adjusts it until you set it, and again once you set None.
        """
        return self._setting("nprobe") or self._table.tuned.nprobe  # type: ignore[union-attr]

    @nprobe.setter
    def nprobe(self, value: int | None) -> None:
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
            self._core.engine = engine_for(self._codec, self._table, device)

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
            self._core.install(codec)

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
        with self._changing():
            if isinstance(ids, faiss.IDSelector):
                rows = table.ids.selected(ids)
            else:
                rows = table.ids.find(checks.ids(ids).ravel())
                rows = np.unique(rows[rows >= 0])
            (self._keeper.write if self._keeper else table.update)(None, None, rows)
            return len(rows)

    def reset(self) -> None:
        """Remove every vector, and keep the training; unless the index has trained itself."""
        with self._changing():
            (self._keeper or self._table).clear()

    def commit(self) -> None:
        """Make all changes so far durable in the file that `open_index` opened: all, or none."""
        if self._journal is None:
            raise RuntimeError(
                "this index has no file to commit to: save it with write_index, and then open "
                "that with open_index"
            )
        with self._table.lock.changing:
            committing.commit(self._parts, self._journal)

    def close(self) -> None:
        """Let another writer open the file. This commits nothing, and searches go on."""
        with self._table.lock.changing:
            if self._journal:
                self._journal.close()

    def merge_from(self, other: "SignFullIndex") -> None:
        """Move every vector of an index with the same training here, leaving `other` empty.

        Positions continue after ours; ids from `add_with_ids` are kept.
        """
        if not isinstance(other, SignFullIndex) or other is self:
            raise ValueError(f"expected another SignFullIndex to merge from, got {other!r}")
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock
        with first._changing(), second._changing(), other._table.settled(), self._changing():
            if merging.merge(self._parts, other._parts):
                other.reset()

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
                if found := self._core.engine.search_again(x, k, count):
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
        return standalone.layout(self._codec.as_trained).itemsize

    def sa_encode(self, x: Any) -> np.ndarray:
        """Codes (n, sa_code_size) that stand alone: nothing is added."""
        self._require_training("sa_encode")
        codec = self._codec.as_trained
        return standalone.pack(codec, encode(codec, checks.rows(x, self.d)))

    def sa_decode(self, codes: Any) -> np.ndarray:
        """The vectors that codes from `sa_encode` stand for."""
        self._require_training("sa_decode")
        codec = self._codec.as_trained
        return decode(codec, standalone.unpack(codec, codes))

    def __repr__(self) -> str:
        codec = self._codec
        store = f"IVF{self.nlist},FastScan" if codec.centroids else self._table.store.name
        more = (
            f", refine={codec.refine}" * bool(codec.refine)
            + ", spill=True" * codec.spill
            + f", links={codec.links}" * bool(codec.links)
            + (f", recall={self._keeper.goal.recall}" if self._keeper else "")
        )
        return (
            f"<SignFullIndex of {self.ntotal:,} vectors: d={self.d}, nbits={self.nbits}, "
            f"metric={codec.metric.name!r}, encoder={codec.encoder.name!r}, "
            f"center={codec.center!r}, store={store!r}, "
            f"estimator={codec.estimator!r}{more}>"
        )

    def __getstate__(self) -> tuple[dict, dict]:
        with self._table.lock.changing:
            snapshot = self._snapshot()
            return snapshot.settings, {name: np.array(a) for name, a in snapshot.arrays.items()}

    def __setstate__(self, state: tuple[dict, dict]) -> None:
        self._assemble(snapshots.restore(Snapshot(*state)))

    def __deepcopy__(self, memo: dict) -> "SignFullIndex":
        """Unlike a pickle, a copy stays in this process, and so can keep its device."""
        index = self._of(snapshots.restore(Snapshot(*self.__getstate__())))
        index._core.engine = engine_for(index._codec, index._table, self.device)
        index.verbose = self.verbose
        return index

    @classmethod
    def _of(cls, parts: Parts, journal: Journal | None = None) -> "SignFullIndex":
        index = cls.__new__(cls)
        index._assemble(parts, journal)
        return index

    def _assemble(self, parts: Parts, journal: Journal | None = None) -> None:
        self._core, self._keeper, self._candidates, attached = parts
        self._table, self._attached, self._journal = parts.core.table, dict(attached), journal
        self._advice = Advice(parts.core.codec)
        thread_count()  # which notes the main thread's cap, before any other thread has the index
        self.verbose = False  # libraries set it, as on any FAISS index; progress shows regardless

    @property
    def _parts(self) -> Parts:
        return Parts(self._core, self._keeper, self._candidates, self._attached)

    @property
    def _folder(self) -> Path | None:
        return self._journal.path.parent if self._journal else None

    @property
    def _engine(self) -> Engine:
        return self._core.engine

    @property
    def _codec(self) -> Codec:
        return self._core.engine.codec

    def _snapshot(self) -> Snapshot:
        self._table.verify_now()
        return snapshots.take(self._parts)

    def _write_to(self, journal: Journal) -> None:
        """Write the whole file, and commit to it from now on."""
        with self._table.lock.changing:
            committing.rewrite(self._parts, journal)
            self._journal = journal

    def _compact(self) -> None:
        """Give back the space of every removed row now."""
        with self._changing(), openmp():
            if self._keeper and self._keeper.can_move_rows:
                self._keeper.compact()
            else:
                self._table.replace(*self._table.compacted())

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """An index that lives in a file keeps any large new arrays on disk too."""
        with self._table.lock.changing, on_disk(self._folder):
            yield

    def _add(self, action: str, x: Any, ids: np.ndarray | None) -> None:
        x, table = checks.rows(x, self.d), self._table
        ids = None if ids is None else checks.row_ids(ids, x.shape[0])
        self._require_training(action)

        def replaced() -> np.ndarray:
            if action == "add" or ids is None:
                table.ids.check_new(ids)
                return NO_ROWS
            return (rows := table.ids.find(ids))[rows >= 0]

        with self._changing():
            dropped = replaced()  # fail now, and not after the encoding
            if self._keeper:
                return self._keeper.write(x, ids, dropped)
        with on_disk(self._folder):
            batch = encode(self._codec, x)  # this codec never changes, so it needs no lock
        with self._changing():
            table.update(batch, ids, replaced())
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
        with self._changing(), self._table.settled():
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

    def _configure(self, name: str, value: int | None) -> None:
        self._setting(name)
        is_given_back = value is None and self._keeper
        value = 0 if is_given_back else checks.integer(name, value, 1, checks.MAX_K)
        with self._table.lock.changing:
            self._table.store.configure(name, value)
