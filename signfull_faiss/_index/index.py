"""`SignFullIndex`: checks its arguments, and passes each call to the index's handle."""

from typing import TYPE_CHECKING, Any

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._coding import encoding
from signfull_faiss._coding.codec import PUBLIC_ENCODERS, new_encoder
from signfull_faiss._core import pairs
from signfull_faiss._core.engine import Results
from signfull_faiss._core.settings import USUAL_RECALL, WIDEST, Target
from signfull_faiss._core.state import State
from signfull_faiss._hamming import adopt
from signfull_faiss._hamming.kind import HammingState
from signfull_faiss._index.base import BaseIndex, index_of
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, RangeResults, VectorsLike
from signfull_faiss._index.results import assign, deliver_results
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._ivf.kind import IvfState, is_fastscan
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._persist.snapshot import restore_state
from signfull_faiss._tuning.kind import ExactState

if TYPE_CHECKING:
    import jax

_DEFAULTS: dict[str, Any] = dict(  # of a manually configured index
    nbits=None,
    encoder="orthogonal",
    center=False,
    store="BFlat",
    estimator=None,
    refine=0,
    spill=False,
    links=0,
)


class SignFullIndex(BaseIndex):
    """Keeps one sign for each projection of a vector, and scores them against a full query.

    With only `d`, `metric`, `seed` or `recall`, it is self-tuning: it needs no `train`, and keeps
    its target recall as vectors come and go. With `nbits` or any other argument, it is the paper's
    index, which does just what those say.

    Args:
        d: the width of the vectors.
        nbits: signs kept for each vector, a multiple of 8. By default, d rounded up to one.
        metric: "cosine", "ip", "l2" (squared), or FAISS's constant for one of the last two.
        encoder: "orthogonal" (the default), "gaussian" (the paper's; takes very wide sparse data),
            or "learned" (the best recall; needs `train`, and always centres).
        center: subtract a mean, which `train` learns, and keep each vector's distance from it.
            On an IVF FastScan store, "lists" subtracts each vector's centroid instead.
        store: "BFlat" (the default), "BIVF1024", "BHNSW32", "BHash12" or an empty
            `faiss.IndexBinary`, for Hamming candidates; "FastScan" or "IVF1024,FastScan" to scan
            with the float query.
        estimator: "rho_sn" (the default), "rho_1", "rho_g", "rho_gn", "rho_s" or "mle".
            Learned codes have their own.
        seed: fixes the projection.
        refine: on a FastScan store, 2, 4, 5, 6 or 8 more bits a coordinate for what the signs leave
            out. They are read only for the candidates.
        spill: on an IVF FastScan store, put each vector's signs in a second list too.
        links: on an IVF FastScan store with `refine`, join each vector to this many near ones,
            such as 16. A search follows them from the best that it scans, so it needs few lists.
        recall: the share of each query's true neighbours that a self-tuning index must find, on
            average. By default 0.95.

    Searches may run side by side in threads. A change takes effect all at once, and one that
    fails leaves the vectors and their ids as they were.
    """

    __module__ = "signfull_faiss"  # so that pickles name no private module
    __slots__ = ("verbose",)

    def __init__(
        self,
        d: int,
        nbits: int | None = None,
        *,
        metric: str | int = "cosine",
        encoder: str | None = None,
        center: bool | str | None = None,
        store: str | faiss.IndexBinary | None = None,
        estimator: str | None = None,
        seed: int = 0,
        refine: int | None = None,
        spill: bool | None = None,
        links: int | None = None,
        recall: float | None = None,
    ) -> None:
        given = dict(nbits=nbits, encoder=encoder, center=center, store=store, estimator=estimator)
        given |= dict(refine=refine, spill=spill, links=links)
        self._wrap(IndexHandle(_empty_state(d, metric, seed, recall, given)))

    @classmethod
    def from_faiss(
        cls,
        lsh_or_binary_index: faiss.Index | faiss.IndexBinary,
        projection: ArrayLike | None = None,
        bitorder: str | None = None,
    ) -> "SignFullIndex":
        """A cosine index over a copy of the bits and ids of a FAISS index. No vectors are needed.

        For an `IndexLSH` with trained thresholds, scores are cosines of the shifted projections.

        Args:
            lsh_or_binary_index: an `IndexLSH`, or a flat, IVF or HNSW binary index of sign bits;
                with or without an id map.
            projection: for a binary index, the matrix (d, nbits) such that the bits are the signs
                of `x @ projection`. None means the signs of x itself.
            bitorder: needed for a binary index. "big" if `np.packbits` or sentence-transformers
                packed the bits, "little" if FAISS did. The first queries check it, and warn.
        """
        state = adopt.adopt_bits(lsh_or_binary_index, projection, bitorder)
        return index_of(IndexHandle(state), cls)

    @property
    def nbits(self) -> int:
        return self._handle.state.nbits

    @property
    def nlist(self) -> int:
        """How many lists an IVF store has."""
        return self._state_with("nprobe", "nlist").nlist

    @property
    def efSearch(self) -> int:
        """The breadth of an HNSW store's search, where that exceeds the number of candidates.

        On a self-tuning index it is the fewest candidates that a query takes: 0 at first, and again
        once you set None. It can only add to the work and the recall that the target calls for.
        """
        return self.hnsw.efSearch

    @efSearch.setter
    def efSearch(self, value: int | None) -> None:
        self.hnsw.efSearch = value

    @property
    def hnsw(self) -> "Graph":
        """An HNSW store's `efSearch` and `efConstruction`, as on FAISS's `IndexHNSW`."""
        if not self._handle.state.target:
            self._state_with("efSearch")
        return Graph(self._handle)

    @property
    def device(self) -> "jax.Device | None":
        """Where JAX works: None for its default, or set a platform ("cpu") or a `jax.Device`."""
        return self._handle.state.settings.device

    @device.setter
    def device(self, value: "str | jax.Device | None") -> None:
        import jax

        device = jax.local_devices(backend=value)[0] if isinstance(value, str) else value
        if device is not None and not isinstance(device, jax.Device):
            raise TypeError(
                f"expected None, a platform such as 'cpu' or a jax.Device, got {value!r}"
            )
        self._handle.configure(device=device)

    def to_faiss(self) -> faiss.Index:
        """An index of FAISS's own classes, for programs that do not have this package.

        A self-tuning index keeps its lists. Its vectors are decoded and coded again, as an
        `IndexIVFPQFastScan` inside an `IndexRefine` of 8-bit scalars, or of 16 or 32 bits where 8
        would lose recall. `nprobe` and `k_factor` are set, by measuring, to find as much as ours
        does. An index that keeps its vectors, or has fewer than 256, gives an `IndexFlat`.

        Any other index keeps its signs, in an `IndexPreTransform` over `IndexPQFastScan`, or over
        `IndexRaBitQFastScan` if it has scalars. That scans every vector, whatever the store was,
        and its scores are linear in the signs, like rho_g. It loads in FAISS 1.13 and later, but
        needs 1.16 if it has scalars, or 2,048 bits or more. Of such indexes, these are refused:

        - `refine` or center="lists", since FAISS has no place for the levels or the centroids;
        - rho_1 and mle, which are not sums over the signs;
        - centred or learned ip, which needs three scalars a vector;
        - l2, unless orthogonal with nbits >= d, since the projection must keep lengths;
        - ip or l2 past 2,048 bits, since FastScan's sums would overflow;
        - the gaussian encoder past 16,384 columns, since FAISS would have to hold the matrix;
        - learned codes of which over 3% use the fallback projection, since FAISS has only one.
        """
        self._trained_state("to_faiss")
        return self._handle.with_compacted(lambda state: state.to_faiss())

    def train(self, x: VectorsLike) -> None:
        """Learn the mean, the learned encoder and the IVF lists, where the index has them.

        As in FAISS, this does nothing once the index is trained.
        """
        self._handle.train(checks.rows(x, self.d))

    def add(self, x: VectorsLike) -> None:
        """Add vectors (n, d). Their ids are their positions, so `remove_ids` renumbers them."""
        self._add(x, None)

    def add_with_ids(self, x: VectorsLike, ids: IdsLike) -> None:
        """Add vectors (n, d) under n new ids: text, or numbers from 0 to 2**63 - 1.

        From now on no id changes. Results give a number for each text; see `text_ids`.
        """
        self._add(x, identifiers.convert(ids))

    def upsert(self, x: VectorsLike, ids: IdsLike) -> None:
        """As `add_with_ids`, replacing the vectors of the ids that exist.

        A search that runs meanwhile sees all of the old vectors or all of the new.
        """
        self._add(x, identifiers.convert(ids), replaces=True)

    def tune(self, queries: VectorsLike | None) -> None:
        """Correct the stopping rule for real queries (n, d), so that they just reach the target.

        Give a few hundred. Copies and zero vectors are left out, and at least 20 must remain. With
        few, it leaves a wider margin, and so searches more slowly. The index keeps the correction,
        and not the queries. Before it has trained it holds them in memory, and chooses its codes by
        them. `None` drops the correction. `tuning` has the result.
        """
        self._tune(queries)

    def measure(self, queries: VectorsLike, k: int = 10) -> dict[str, Any]:
        """The recall@k of these queries (n, d), as a dictionary like `tuning`. Nothing changes.

        It takes up to 1,000 different ones, and needs none of the original vectors.
        """
        return self._measure(queries, k)

    def merge_from(self, other: "SignFullIndex", add_id: int = 0) -> None:
        """Move every vector of an index with the same training here, leaving `other` empty.

        Positions continue after ours; ids from `add_with_ids` are kept. As in FAISS, `add_id` is
        added to each id.
        """
        if not isinstance(other, SignFullIndex) or other is self:
            raise ValueError(f"expected another SignFullIndex to merge from, got {other!r}")
        add_id = checks.integer("add_id", add_id, -checks.MAX_ID, checks.MAX_ID)
        self._handle.merge_from(other._handle, add_id)

    def search(
        self,
        x: VectorsLike,
        k: int,
        params: Params = None,
        candidates: int | None = None,
        *,
        recall: float | None = None,
        allowed: IdFilter | None = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
    ) -> Results:
        """The k best vectors for each query (nq, d), as float32 `D` and int64 `I` of (nq, k).

        Results come best first, with ties in the order added. Missing ones are id -1, with
        -FLT_MAX, or +FLT_MAX under l2. Cosines are clipped to [-1, 1] after they are ordered, and
        under cosine an all-zero vector or query scores 0.

        Up to k = 10, a smaller k gives the first results of a larger one. Past that, the search
        grows with k, so a larger k can find better first results. A query's results never depend on
        the other queries of its batch, or on earlier ones.

        Args:
            params: `faiss.SearchParameters` with a selector over ids; or its IVF or HNSW kind.
            candidates: how many rows the store proposes for scoring; by default,
                `self.candidates`. With `ntotal`, a store without lists scores every row.
            recall: this call's target, for a self-tuning index. One above what the codes allow is
                a `ValueError`.
            allowed: the vectors that may be returned: a bool for each of `self.ids`, or ids; or a
                list of those, one for each query. Ids that the index lacks are ignored.
            D, I: arrays to fill and return, as in FAISS.
        """
        handle, found = self._handle, None
        if params is None and allowed is None:
            found = handle.search_cached(x, k, candidates, recall)
        if found is None:
            found = handle.search(x, k, candidates, params, recall, allowed)
        is_plain = type(x) is np.ndarray and D is None and I is None
        return found if is_plain else deliver_results(x, found, D, I)

    assign = assign

    def search_and_reconstruct(
        self,
        x: VectorsLike,
        k: int,
        params: Params = None,
        candidates: int | None = None,
        *,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        R: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`D` and `I` as from `search`, and the vectors (nq, k, d); NaN for a missing result."""
        found = self._handle.search_and_reconstruct(x, k, candidates, params)
        return deliver_results(x, found, D, I, R)

    def rerank(self, x: VectorsLike, ids: IdsLike, k: int, missing: str = "error") -> Results:
        """Like `search`, among each query's own ids from any other search.

        `ids` is an array (nq, c), or lists of any lengths. -1 and repeats are skipped, and with
        `missing="skip"` so are ids that the index lacks.
        """
        return deliver_results(x, self._handle.rerank(x, ids, k, missing))

    def range_search(self, x: VectorsLike, threshold: float, params: Params = None) -> RangeResults:
        """Every vector that scores above `threshold`, or under l2 below it, as `lims, D, I`.

        Query i has results `lims[i]` to `lims[i + 1]`, best first.

        A self-tuning index asks for ever more neighbours until the last one fails the threshold, so
        it has the recall of a search. Any other index gives all that scoring every vector would; on
        an IVF store, every vector of its `nprobe` lists. It skips only the vectors that a bound
        rules out. There is no such bound with `refine`, nor for learned codes or the MLE on a
        binary store, so there it scores them all. It follows no graph edges, and an index that has
        them probes more lists in their place.
        """
        return deliver_results(x, self._handle.range_search(x, threshold, params))

    def near_duplicates(self, threshold: float) -> Results:
        """The pairs of stored vectors that score above `threshold`, or under l2 below it.

        Returns scores `D` (m,), best first, and ids `I` (m, 2), each pair once with its lower id
        first. Only codes are left of both vectors, so these scores are coarser than a search's:
        they are those of rho_1, or for learned or refined codes those of the decoded vectors. The
        memory needed grows with the number of pairs found.
        """
        threshold = checks.number("threshold", threshold)
        self._trained_state("near_duplicates")
        return self._handle.with_compacted(lambda now: pairs.near_duplicates(now.engine, threshold))

    def reconstruct(self, id: int | str, x: np.ndarray | None = None) -> np.ndarray:
        """The vector (d,) that an id's code stands for; under cosine, of unit length."""
        return deliver_results(None, (self.reconstruct_batch(identifiers.single(id))[0],), x)[0]

    def reconstruct_batch(self, ids: IdsLike, x: np.ndarray | None = None) -> np.ndarray:
        """The vectors (n, d) of n ids."""
        ids = identifiers.convert(ids).ravel()
        return deliver_results(None, (self._handle.reconstruct(ids),), x)[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: np.ndarray | None = None) -> np.ndarray:
        """The vectors of the `ni` ids from `n0` on. By default all, in the order of `ids`."""
        n0 = checks.integer("n0", n0, 0, checks.MAX_ID)
        ni = checks.integer("ni", ni, -1, self.ntotal)
        if n0 == 0 and ni in (-1, self.ntotal):
            return deliver_results(None, (self._handle.reconstruct(None),), x)[0]
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni < 0 else ni), x)

    def sa_code_size(self) -> int:
        """The bytes of a code from `sa_encode`."""
        return self._handle.state.engine.as_trained.code_layout.itemsize

    def sa_encode(self, x: VectorsLike, codes: np.ndarray | None = None) -> np.ndarray:
        """Codes (n, sa_code_size) that stand alone: nothing is added."""
        engine = self._trained_state("sa_encode").engine.as_trained
        packed = encoding.pack_standalone(engine.code_layout, engine.encode(checks.rows(x, self.d)))
        return deliver_results(x, (packed,), codes)[0]

    def sa_decode(self, codes: ArrayLike, x: np.ndarray | None = None) -> np.ndarray:
        """The vectors that codes from `sa_encode` stand for."""
        engine = self._trained_state("sa_decode").engine.as_trained
        vectors = engine.decode(engine.unpack_standalone(codes))
        return deliver_results(codes, (vectors,), x)[0]

    def __repr__(self) -> str:
        state = self._handle.state
        listed = ", ".join(f"{name}={value!r}" for name, value in state.shown_options().items())
        exact = ", searched exactly" if state.is_exact else ""
        return f"<SignFullIndex of {self.ntotal:,} vectors{exact}: {listed}>"

    def __deepcopy__(self, memo: dict) -> "SignFullIndex":
        """Unlike a pickle, a copy stays in this process, and so can keep its device."""
        state = restore_state(Snapshot(*self.__getstate__()))
        index = index_of(IndexHandle(state.with_settings(device=self.device)), type(self))
        index.verbose = self.verbose
        return index

    def _wrap(self, handle: IndexHandle) -> None:
        self._handle = handle
        self.verbose = False  # libraries set it, as on any FAISS index; progress shows regardless

    if not TYPE_CHECKING:  # a type checker would let any name through

        def __getattr__(self, name: str) -> Any:
            if isinstance(field := getattr(type(self), name, None), property):
                return field.__get__(self)  # for its own error, which Python has dropped
            kinds = faiss.IndexFlat, faiss.IndexIVF
            faiss_has = name[0] != "_" and any(hasattr(kind, name) for kind in kinds)
            advice = "; FAISS's own indexes do, and index.to_faiss() gives one" if faiss_has else ""
            raise AttributeError(f"a SignFullIndex has no attribute {name!r}{advice}")


class Graph:
    """An HNSW store's settings, where FAISS programs look for them."""

    __slots__ = ("_handle",)

    def __init__(self, handle: IndexHandle) -> None:
        self._handle = handle

    @property
    def efSearch(self) -> int:
        return self._handle.state.settings.efSearch

    @efSearch.setter
    def efSearch(self, value: int | None) -> None:
        is_given_back = self._handle.state.target and not value
        value = 0 if is_given_back else checks.integer("efSearch", value, 1, checks.MAX_K)
        self._handle.configure(efSearch=value)

    @property
    def efConstruction(self) -> int:
        return self._faiss_hnsw().efConstruction

    @efConstruction.setter
    def efConstruction(self, value: int) -> None:
        value = checks.integer("efConstruction", value, 1, checks.MAX_K)
        with self._handle.lock.writer:
            self._faiss_hnsw().efConstruction = value

    def _faiss_hnsw(self) -> faiss.HNSW:
        if self._handle.state.target:
            raise AttributeError(
                "a self-tuning index has no efConstruction: it picks its own edges"
            )
        return self._handle.state.table.store.index.hnsw


def _empty_state(
    d: int, metric: str | int, seed: int, recall: float | None, options: dict[str, Any]
) -> State:
    """The constructor's index. It is self-tuning, unless one of the `options` is not None."""
    given = {name: value for name, value in options.items() if value is not None}
    if given and recall is None:
        chosen = _DEFAULTS | given
        name = checks.choice("encoder", chosen.pop("encoder"), PUBLIC_ENCODERS)
        kind = IvfState if is_fastscan(chosen["store"]) else HammingState
        return kind.create(new_encoder(name, d, chosen.pop("nbits"), seed), metric=metric, **chosen)
    if names := [name for name, value in given.items() if value != _DEFAULTS[name]]:
        raise ValueError(
            f"with recall, the index chooses {names[0]} for itself: drop one of the two arguments"
        )
    recall = USUAL_RECALL if recall is None else recall
    target = Target.checked(recall, metric, seed=seed, grows=True)
    if checks.integer("d", d, 1, checks.MAX_D) > WIDEST:
        raise ValueError(
            f"d = {d:,} is too wide for a self-tuning index, which takes up to {WIDEST:,}: pass "
            "nbits, such as 256, and encoder='gaussian'"
        )
    return ExactState.empty(int(d), target)
