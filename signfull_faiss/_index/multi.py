"""`MultiVectorIndex`: checks its arguments, and passes each call to the index's handle."""

from typing import Any

import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._core.settings import Target
from signfull_faiss._index.base import BaseIndex
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import DocumentsLike, IdFilter, IdsLike, Params
from signfull_faiss._index.new_ids import id_counter
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._multi.tokens import ExactTokens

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
        target = Target.checked(recall, metric, seed=seed, grows=True)
        if target.metric == "l2":
            raise ValueError("expected the metric 'cosine' or 'ip', since MaxSim adds up products")
        state = ExactTokens.empty(checks.integer("d", d, 1, _WIDEST), target)
        self._wrap(IndexHandle(state.with_attachments(id_counter(0))))

    def add(self, documents: DocumentsLike) -> None:
        """Add documents: any iterable of arrays (vectors, d), which may differ in length.

        Rows of zeros are padding, and are dropped. The ids count on from 0, and no removal changes
        one. A long iterable waits in a temporary file until all of it has been checked.
        """
        self._add(documents, None)

    def add_with_ids(self, documents: DocumentsLike, ids: IdsLike) -> None:
        """As `add`, under new ids: text, or numbers from 0 to 2**63 - 1. See `text_ids`."""
        self._add(documents, identifiers.convert(ids))

    def upsert(self, documents: DocumentsLike, ids: IdsLike) -> None:
        """As `add_with_ids`, replacing the documents of the ids that exist."""
        self._add(documents, identifiers.convert(ids), replaces=True)

    def search(
        self,
        queries: DocumentsLike,
        k: int,
        candidates: int | None = None,
        *,
        params: Params = None,
        recall: float | None = None,
        allowed: IdFilter | None = None,
    ) -> Results:
        """The k best documents for each query, as float32 scores `D` and int64 ids `I` of (nq, k).

        Results come best first. Missing ones are id -1, with -FLT_MAX.

        Args:
            queries: a list of arrays (vectors, d), or one array (nq, vectors, d). An index of
                chunks also takes FAISS's (nq, d).
            candidates: how many documents get a final score. By default each query decides.
            params, recall, allowed: as for `SignFullIndex.search`.
        """
        handle, found = self._handle, None
        if params is None and allowed is None:
            found = handle.search_cached(queries, k, candidates, recall)
        return found or handle.search(queries, k, candidates, params, recall, allowed)

    def rerank(
        self, queries: DocumentsLike, ids: IdsLike, k: int, missing: str = "error"
    ) -> Results:
        """Like `search`, among each query's own ids from any other search, such as BM25.

        `ids` is an array (nq, c), or lists of any lengths. -1 and repeats are skipped, and with
        `missing="skip"` so are ids that the index lacks.
        """
        return self._handle.rerank(queries, ids, k, missing)

    def reconstruct(self, id: int | str) -> np.ndarray:
        """The vectors (vectors, d) that a document's codes stand for."""
        return self._handle.reconstruct_document(identifiers.single(id))

    def tune(self, queries: DocumentsLike | None) -> None:
        """As `SignFullIndex.tune`, with queries as for `search`. It takes up to 400.

        Queries of one vector each tell an index that has not trained yet to hold chunks.
        """
        self._tune(queries)

    def measure(self, queries: DocumentsLike, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, counted in documents. It takes up to 400 queries."""
        return self._measure(queries, k)

    def __repr__(self) -> str:
        state = self._handle.state
        size = f"{self.code_size} bytes a {state.vector_name}"
        codes = "searched exactly" if state.is_exact else size
        options = ", ".join(f"{name}={value!r}" for name, value in state.shown_options().items())
        return f"<MultiVectorIndex of {self.ntotal:,} documents, {codes}: {options}>"
