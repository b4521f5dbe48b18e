"""`SignFullIndex`: checks its arguments, and passes each call to the index's owner."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._coding import encoding
from signfull_faiss._coding.export import export_signs
from signfull_faiss._core import options, pairs
from signfull_faiss._hamming import adopt
from signfull_faiss._index.attributes import Attributes
from signfull_faiss._index.base import index_of
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.searcher import Searcher
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import assign, deliver_results
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._tuning.export import export_lists
from signfull_faiss._tuning.truth import sample_queries


class SignFullIndex(Attributes):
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
        self._wrap(IndexHandle(options.empty_state(d, metric, seed, recall, given)))

    @classmethod
    def from_faiss(
        cls, lsh_or_binary_index: Any, projection: Any = None, bitorder: str | None = None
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
        return index_of(
            IndexHandle(adopt.adopt_bits(lsh_or_binary_index, projection, bitorder)), cls
        )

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
        write = export_lists if self._trained("to_faiss").goal else export_signs
        return self._owner.with_compacted(write)

    def train(self, x: Any) -> None:
        """Learn the mean, the learned encoder and the IVF lists, where the index has them.

        As in FAISS, this does nothing once the index is trained.
        """
        self._owner.train(checks.rows(x, self.d))

    def add(self, x: Any) -> None:
        """Add vectors (n, d). Their ids are their positions, so `remove_ids` renumbers them."""
        self._add("add", x, None)

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Add vectors (n, d) under n new ids: text, or numbers from 0 to 2**63 - 1.

        From now on no id changes. Results give a number for each text; see `text_ids`.
        """
        self._add("add", x, identifiers.checked(ids))

    def upsert(self, x: Any, ids: Any) -> None:
        """As `add_with_ids`, replacing the vectors of the ids that exist.

        A search that runs meanwhile sees all of the old vectors or all of the new.
        """
        self._add("upsert", x, identifiers.checked(ids))

    def tune(self, queries: Any) -> None:
        """Correct the stopping rule for real queries (n, d), so that they just reach the target.

        Give a few hundred. Copies and zero vectors are left out, and at least 20 must remain. With
        few, it leaves a wider margin, and so searches more slowly. The index keeps the correction,
        and not the queries. Before it has trained it holds them in memory, and chooses its codes by
        them. `None` drops the correction. `tuning` has the result.
        """
        metric = self._with_target("tune for").metric.name
        self._owner.tune(None if queries is None else sample_queries(queries, self.d, metric))

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        """The recall@k of these queries (n, d), as a dictionary like `tuning`. Nothing changes.

        It takes up to 1,000 different ones, and needs none of the original vectors.
        """
        metric = self._with_target("measure").metric.name
        k = checks.integer("k", k, 1, checks.MAX_K)
        return self._owner.measure(sample_queries(queries, self.d, metric, fewest=1), k)

    def merge_from(self, other: "SignFullIndex", add_id: int = 0) -> None:
        """Move every vector of an index with the same training here, leaving `other` empty.

        Positions continue after ours; ids from `add_with_ids` are kept. As in FAISS, `add_id` is
        added to each id.
        """
        if not isinstance(other, SignFullIndex) or other is self:
            raise ValueError(f"expected another SignFullIndex to merge from, got {other!r}")
        add_id = checks.integer("add_id", add_id, -checks.MAX_ID, checks.MAX_ID)
        self._owner.merge_from(other._owner, add_id)

    def search(
        self,
        x: Any,
        k: int,
        params: Any = None,
        candidates: int | None = None,
        *,
        recall: float | None = None,
        allowed: Any = None,
        D: Any = None,
        I: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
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
        searcher, has_no_filter = self._searcher, params is None and allowed is None
        found = has_no_filter and searcher.search_again(x, k, candidates, recall)
        if not found:
            found = self._owner.searching(
                searcher.search, x, k, candidates, params, recall, allowed
            )
        is_plain = type(x) is np.ndarray and D is None and I is None
        return found if is_plain else deliver_results(x, found, D, I)

    assign = assign

    def search_and_reconstruct(
        self,
        x: Any,
        k: int,
        params: Any = None,
        candidates: int | None = None,
        *,
        D: Any = None,
        I: Any = None,
        R: Any = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`D` and `I` as from `search`, and the vectors (nq, k, d); NaN for a missing result."""
        search = self._searcher.search_and_reconstruct
        return deliver_results(x, self._owner.searching(search, x, k, candidates, params), D, I, R)

    def rerank(
        self, x: Any, ids: Any, k: int, missing: str = "error"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `search`, among each query's own ids from any other search.

        `ids` is an array (nq, c), or lists of any lengths. -1 and repeats are skipped, and with
        `missing="skip"` so are ids that the index lacks.
        """
        return deliver_results(
            x, self._owner.lock.shared(self._searcher.rerank, x, ids, k, missing)
        )

    def range_search(
        self, x: Any, threshold: float, params: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every vector that scores above `threshold`, or under l2 below it, as `lims, D, I`.

        Query i has results `lims[i]` to `lims[i + 1]`, best first.

        A self-tuning index asks for ever more neighbours until the last one fails the threshold, so
        it has the recall of a search. Any other index gives all that scoring every vector would; on
        an IVF store, every vector of its `nprobe` lists. It skips only the vectors that a bound
        rules out. There is no such bound with `refine`, nor for learned codes or the MLE on a
        binary store, so there it scores them all. It follows no graph edges, and an index that has
        them probes more lists in their place.
        """
        found = self._owner.searching(self._searcher.range_search, x, threshold, params)
        return deliver_results(x, found)

    def near_duplicates(self, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of stored vectors that score above `threshold`, or under l2 below it.

        Returns scores `D` (m,), best first, and ids `I` (m, 2), each pair once with its lower id
        first. Only codes are left of both vectors, so these scores are coarser than a search's:
        they are those of rho_1, or for learned or refined codes those of the decoded vectors. The
        memory needed grows with the number of pairs found.
        """
        threshold = checks.number("threshold", threshold)
        self._trained("near_duplicates")
        return self._owner.with_compacted(lambda now: pairs.near_duplicates(now.engine, threshold))

    def reconstruct(self, id: int | str, x: Any = None) -> np.ndarray:
        """The vector (d,) that an id's code stands for; under cosine, of unit length."""
        return deliver_results(None, (self.reconstruct_batch(identifiers.single(id))[0],), x)[0]

    def reconstruct_batch(self, ids: Any, x: Any = None) -> np.ndarray:
        """The vectors (n, d) of n ids."""
        ids = identifiers.checked(ids).ravel()
        return deliver_results(
            None, (self._owner.lock.shared(self._searcher.reconstruct, ids),), x
        )[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: Any = None) -> np.ndarray:
        """The vectors of the `ni` ids from `n0` on. By default all, in the order of `ids`."""
        n0 = checks.integer("n0", n0, 0, checks.MAX_ID)
        ni = checks.integer("ni", ni, -1, self.ntotal)
        if n0 == 0 and ni in (-1, self.ntotal):
            return deliver_results(
                None, (self._owner.lock.shared(self._searcher.reconstruct_all),), x
            )[0]
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni < 0 else ni), x)

    def sa_code_size(self) -> int:
        """The bytes of a code from `sa_encode`."""
        return self._owner.state.engine.as_trained.code_layout.itemsize

    def sa_encode(self, x: Any, codes: Any = None) -> np.ndarray:
        """Codes (n, sa_code_size) that stand alone: nothing is added."""
        engine = self._trained("sa_encode").engine.as_trained
        packed = encoding.pack_standalone(engine.code_layout, engine.encode(checks.rows(x, self.d)))
        return deliver_results(x, (packed,), codes)[0]

    def sa_decode(self, codes: Any, x: Any = None) -> np.ndarray:
        """The vectors that codes from `sa_encode` stand for."""
        state = self._trained("sa_decode")
        engine, nlist = state.engine.as_trained, state.codec.as_trained.nlist if state.codec else 0
        vectors = engine.decode(encoding.unpack_standalone(engine.code_layout, codes, nlist))
        return deliver_results(codes, (vectors,), x)[0]

    def __repr__(self) -> str:
        state = self._owner.state
        facts = state.describe() | {"recall": state.goal and state.goal.recall}
        if state.codec and state.codec.centroids:
            facts["store"] = f"IVF{self.nlist},FastScan"
        always = ("d", "nbits", "metric", "encoder", "center", "store", "estimator")
        names = [*always, *(name for name in ("refine", "spill", "links", "recall") if facts[name])]
        names = names if state.codec else ["d", "metric", "recall"]
        listed = ", ".join(f"{name}={facts[name]!r}" for name in names)
        exact = "" if state.codec else ", searched exactly"
        return f"<SignFullIndex of {self.ntotal:,} vectors{exact}: {listed}>"

    def __deepcopy__(self, memo: dict) -> "SignFullIndex":
        """Unlike a pickle, a copy stays in this process, and so can keep its device."""
        state = snapshots.restore(Snapshot(*self.__getstate__())).with_settings(device=self.device)
        index = index_of(IndexHandle(state), type(self))
        index.verbose = self.verbose
        return index

    def _wrap(self, owner: IndexHandle) -> None:
        self._owner, self._searcher = owner, Searcher(owner)
        self.verbose = False  # libraries set it, as on any FAISS index; progress shows regardless

    def _add(self, action: str, x: Any, ids: np.ndarray | None) -> None:
        x = checks.rows(x, self.d)
        ids = None if ids is None else identifiers.of_rows(ids, x.shape[0])
        is_made_by_hand = not self._trained(action).goal
        self._owner.add(x, ids, replaces=action == "upsert")
        if is_made_by_hand:
            self._searcher.advice.after_adding(self._owner.state.table, x)
