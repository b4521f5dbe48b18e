"""`MultiVectorIndex`: checks its arguments, and passes each call to the index's owner."""

from typing import Any

import numpy as np

from signfull_faiss._core.settings import Target
from signfull_faiss._core.state import State
from signfull_faiss._index.base import BaseIndex
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.new_ids import next_id_is
from signfull_faiss._index.searcher import Searcher
from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._multi.measuring import sample_token_queries

_WIDEST = 4096  # each plane of signs has a d x d decoder


class MultiVectorIndex(BaseIndex):
    """Documents of many vectors each, as from ColBERT, which are searched by MaxSim.

    A document's score is the sum, over the query's vectors, of each one's best product with any of
    the document's. The index starts empty, and is exact while it is small. It then trains itself,
    keeps a few bits for each coordinate, and holds its recall as documents come and go. If the
    vectors are chunks of text, a query of one vector gives each document by its best chunk.

    It takes the vectors for chunks if `tune` gave it queries of one vector each. With no queries,
    it does so if it has 12,000 vectors, d is 256 or more, and documents average under 64 vectors.
    It then trains at 12,000 vectors, and keeps that form. On chunks, a query of several vectors
    takes a few searches for each, and stops when a deeper one changes nothing.

    Args:
        d: the width of the vectors.
        recall: the share of each query's 10 best documents that must be found, on average.
        metric: "cosine" or "ip".
        seed: fixes the training.

    Searches may run side by side in threads. A change takes effect all at once, and one that
    fails leaves the documents and their ids as they were.
    """

    __module__ = "signfull_faiss"  # so that pickles name no private module
    __slots__ = ()

    def __init__(
        self, d: int, recall: float = 0.95, metric: str = "cosine", *, seed: int = 0
    ) -> None:
        goal = Target.checked(recall, metric, seed=seed, grows=True)
        if goal.metric == "l2":
            raise ValueError("expected the metric 'cosine' or 'ip', since MaxSim adds up products")
        state = State.flat(checks.integer("d", d, 1, _WIDEST), goal, of_tokens=True)
        self._wrap(IndexHandle(state.with_attachments(next_id_is(0))))

    def add(self, documents: Any) -> None:
        """Add documents: any iterable of arrays (vectors, d), which may differ in length.

        Rows of zeros are padding, and are dropped. The ids count on from 0, and no removal changes
        one. A long iterable waits in a temporary file until all of it has been checked.
        """
        self._add(documents, None)

    def add_with_ids(self, documents: Any, ids: Any) -> None:
        """As `add`, under new ids: text, or numbers from 0 to 2**63 - 1. See `text_ids`."""
        self._add(documents, identifiers.checked(ids))

    def upsert(self, documents: Any, ids: Any) -> None:
        """As `add_with_ids`, replacing the documents of the ids that exist."""
        self._add(documents, identifiers.checked(ids), replaces=True)

    def search(
        self,
        queries: Any,
        k: int,
        candidates: int | None = None,
        *,
        params: Any = None,
        recall: float | None = None,
        allowed: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best documents for each query, as float32 scores `D` and int64 ids `I` of (nq, k).

        Results come best first. Missing ones are id -1, with -FLT_MAX.

        Args:
            queries: a list of arrays (vectors, d), or one array (nq, vectors, d). An index of
                chunks also takes FAISS's (nq, d).
            candidates: how many documents get a final score. By default each query decides.
            params, recall, allowed: as for `SignFullIndex.search`.
        """
        searcher, has_no_filter = self._searcher, params is None and allowed is None
        is_plain = has_no_filter and self._owner.state.has_chunks
        found = is_plain and searcher.search_again(_one_vector(queries), k, candidates, recall)
        arguments = queries, k, candidates, params, recall, allowed
        return found or self._owner.searching(searcher.search, *arguments)

    def rerank(
        self, queries: Any, ids: Any, k: int, missing: str = "error"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `search`, among each query's own ids from any other search, such as BM25.

        `ids` is an array (nq, c), or lists of any lengths. -1 and repeats are skipped, and with
        `missing="skip"` so are ids that the index lacks.
        """
        return self._owner.lock.shared(self._searcher.rerank, queries, ids, k, missing)

    def reconstruct(self, id: int | str) -> np.ndarray:
        """The vectors (vectors, d) that a document's codes stand for."""
        return self._owner.lock.shared(self._decoded, identifiers.single(id))

    def tune(self, queries: Any) -> None:
        """As `SignFullIndex.tune`, with queries as for `search`. It takes up to 400.

        Queries of one vector each tell an index that has not trained yet to hold chunks.
        """
        state = self._owner.state
        if queries is not None:
            queries = sample_token_queries(_as_sets(state, queries), self.d, state.metric)
        self._owner.tune(queries)

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, counted in documents. It takes up to 400 queries."""
        state, k = self._owner.state, checks.integer("k", k, 1, checks.MAX_K)
        kept = sample_token_queries(_as_sets(state, queries), self.d, state.metric, fewest=1)
        return self._owner.measure(kept, k)

    def __repr__(self) -> str:
        state = self._owner.state
        assert state.goal
        codes = f"{self.code_size} bytes a {'chunk' if state.has_chunks else 'token'}"
        codes = codes if state.codec or state.token_codec else "searched exactly"
        options = f"d={self.d}, metric={state.metric.name!r}, recall={state.goal.recall}"
        return f"<MultiVectorIndex of {self.ntotal:,} documents, {codes}: {options}>"

    def _wrap(self, owner: IndexHandle) -> None:
        self._owner, self._searcher = owner, _Searcher(owner)

    def _add(self, documents: Any, ids: np.ndarray | None, replaces: bool = False) -> None:
        state = self._owner.state
        if state.has_chunks and ids is not None and vector_sets.is_matrix(documents):
            x, ids = _grouped(state, documents, ids)
        else:
            x = vector_sets.documents(documents, state.d, state.metric, state.allocator)
        if ids is not None and ids.size != len(x):
            raise ValueError(f"expected {len(x)} ids, one a document, got {ids.size}")
        self._owner.add(x, None if ids is None else identifiers.of_rows(ids, len(x)), replaces)

    def _decoded(self, ids: np.ndarray) -> np.ndarray:
        state = self._owner.state
        rows = state.all_rows(state.required_rows(ids))
        return state.engine.decode(state.table.store.take(rows))


class _Searcher(Searcher):
    def range_search(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a MultiVectorIndex has no range search: call search with a large k")

    def _checked(self, state: State, action: str, x: Any, k: Any) -> tuple[Any, int]:
        if state.has_chunks and vector_sets.is_matrix(x):
            queries = checks.floats(dense(checks.rows(x, state.d)), state.metric, range(x.shape[0]))
        else:
            queries = list(vector_sets.each_checked(x, state.d, state.metric, "query"))
        return queries, checks.result_size(len(queries), k)


def _one_vector(queries: Any) -> Any:
    """Unwrap a batch of one query. The fast path itself checks that it has the shape (1, d)."""
    is_one = type(queries) is list or (type(queries) is np.ndarray and queries.ndim == 3)
    return queries[0] if is_one and len(queries) == 1 else queries


def _as_sets(state: State, queries: Any) -> Any:
    is_flat = state.has_chunks and vector_sets.is_matrix(queries)
    return dense(checks.rows(queries, state.d))[:, None] if is_flat else queries


def _grouped(state: State, x: Any, ids: np.ndarray) -> tuple[vector_sets.VectorSets, np.ndarray]:
    """From FAISS's form: a row and an id for each chunk."""
    if ids.shape != (x := checks.rows(x, state.d)).shape[:1]:
        raise ValueError(f"expected {x.shape[0]} ids, one a chunk, got shape {ids.shape}")
    checks.require_finite(x, state.metric)
    return vector_sets.grouped(x, ids)
