"""Documents whose vectors are chunks of text, as two kinds of `State`.

Each chunk is a row of an ordinary self-tuning index, and a document is found by its best chunks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from signfull_faiss._core.engine import Engine, Results, SearchOptions
from signfull_faiss._core.exact import FlatEngine
from signfull_faiss._core.settings import Recall
from signfull_faiss._core.state import Write
from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._ivf.plans import Plan
from signfull_faiss._kernels.distinct_ids import keep_first_of_each
from signfull_faiss._multi.kind import Documents
from signfull_faiss._runtime.arrays import recalls, slices
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.ids import all_chunks, last_chunks
from signfull_faiss._tuning.holdout import Holdout, usual_queries
from signfull_faiss._tuning.kind import ExactState, SelfTuning, TunedState
from signfull_faiss._tuning.measuring import RECALL_BIAS, evaluation_by_codes, thorough_plan
from signfull_faiss._tuning.truth import KEPT_QUERIES

_MOST_CHUNKS_A_RESULT = 4  # that the first search asks for
_DEEPER = 3  # times as many chunks, at each later search
_LEAST_WATCHED = 20  # results must stay the same, since one or two often do so by chance
_MOST_RANKED = 2**22  # chunks, for all the queries of one search

_Queries = np.ndarray | list[np.ndarray]  # a row for each query, or an array for each


def counted_share(k: int, depth: int) -> float:
    """`SearchOptions.counted`, where k groups are taken from so many results.

    At worst, each result that a search misses is a group's best.
    """
    return min(k / depth, 1.0)


class BestChunks:
    """A `Searcher` in front of an engine. It scores a document by MaxSim over its chunks."""

    def __init__(self, engine: Engine, documents: int) -> None:
        self._engine, self._metric, self._rows = engine, engine.metric, len(engine.table)
        self._documents = documents
        # A query's best chunks crowd into a few documents, the more so the longer those are.
        self._crowding = min(math.cbrt(self._rows / max(documents, 1)), _MOST_CHUNKS_A_RESULT)

    def search(self, x: _Queries, k: int, options: SearchOptions) -> Results:
        if isinstance(x, list) and any(len(query) > 1 for query in x):
            return self._stack([self._search_maxsim(query, k, options) for query in x], k)
        if not len(x):
            return self._metric.no_results(0, k)
        x = np.concatenate(x) if isinstance(x, list) else x
        return self._search_vectors(x, k, options, self.depth(k))

    def search_cached(self, x: Any, k: Any, count: Any, recall: Any = None) -> Results | None:
        if type(k) is not int or not 0 < k <= self._documents:
            return None
        depth, x = self.depth(k), _only_query(x)
        ranked = self._engine.search_cached(x, depth, count, recall, counted_share(k, depth))
        if not ranked:
            return None
        D, I = np.empty((1, k), np.float32), np.empty((1, k), np.int64)
        I[0, -1] = -1
        keep_first_of_each.unchecked(*ranked, np.empty(2 * k + 1, np.int64), D, I)
        return None if I.item(-1) < 0 else (D, I)

    def rerank(self, x: _Queries, rows: np.ndarray, k: int) -> Results:
        pairs = zip(map(np.atleast_2d, x), rows, strict=True)
        return self._stack([self._rank_documents(query, own, k) for query, own in pairs], k)

    def depth(self, k: int) -> int:
        """The chunks to rank at first, for k documents."""
        return max(math.ceil(k * self._crowding), k)

    def _search_vectors(self, x: np.ndarray, k: int, options: SearchOptions, depth: int) -> Results:
        """Search for each row of `x`, as a query by itself."""
        depth = min(depth, self._rows + 1)
        parts = [x[part] for part in slices(len(x), _MOST_RANKED // depth)]
        if len(parts) > 1:
            return self._stack([self._search_vectors(some, k, options, depth) for some in parts], k)
        ranked = self._engine.search(x, depth, options._replace(counted=counted_share(k, depth)))
        D, I = self.best_of_each(ranked, k)
        again = (I[:, -1] < 0) & (ranked[1][:, -1] >= 0)
        if again.any():
            D[again], I[again] = self._search_vectors(x[again], k, options, _DEEPER * depth)
        return D, I

    def _search_maxsim(self, query: np.ndarray, k: int, options: SearchOptions) -> Results:
        """Score the best documents of each vector, and more of them until the best k are settled.

        Any other document scores at most the sum of each vector's worst result, so a k-th score
        above that sum settles it. In an index of codes that could take a search of most of them, so
        there it also stops when a deeper search has changed nothing.
        """
        watched = max(k, _LEAST_WATCHED)
        count_each, earlier, is_exact = 2 * watched, None, isinstance(self._engine, FlatEngine)
        while True:
            scores, ids = self._search_vectors(query, count_each, options, self.depth(count_each))
            last_rows = self._engine.table.ids.find(np.unique(ids[ids >= 0]))
            D, I = self._rank_documents(query, last_rows, watched)
            is_settled = self._metric.sign * (D[0, k - 1] - scores[:, -1].sum(dtype="f8")) >= 0
            is_same = not is_exact and earlier is not None and (earlier == I).all()
            if is_settled or is_same or (ids[:, -1] < 0).any():
                return D[:, :k], I[:, :k]
            count_each, earlier = _DEEPER * count_each, I

    def _rank_documents(self, query: np.ndarray, last_rows: np.ndarray, k: int) -> Results:
        """The k best by MaxSim of the documents that end at these rows, less -1 and repeats."""
        last_rows, (D, I) = np.unique(last_rows[last_rows >= 0]), self._metric.no_results(1, k)
        rows = all_chunks(self._engine.table.ids, last_rows)
        if not len(rows):
            return D, I
        totals = np.zeros(len(last_rows), np.float32)
        for part in slices(len(query), _MOST_RANKED // len(rows)):
            asked = np.tile(rows, (part.stop - part.start, 1))
            ranked = self._engine.rerank(query[part], asked, len(rows))
            scores, ids = self.best_of_each(ranked, len(last_rows))
            totals += np.take_along_axis(scores, ids.argsort(axis=1), axis=1).sum(axis=0)
        order = np.argsort(-self._metric.sign * totals, kind="stable")[:k]
        D[0, : len(order)], I[0, : len(order)] = totals[order], np.sort(ids[0])[order]
        return D, I

    def best_of_each(self, ranked: Results, k: int) -> Results:
        """From ranked chunks, the best one of each of the first k documents."""
        D, I = self._metric.no_results(len(ranked[1]), k)
        seen = np.empty(2 * min(k, ranked[1].shape[1]) + 1, np.int64)
        keep_first_of_each.unchecked(*map(np.ascontiguousarray, ranked), seen, D, I)
        return D, I

    def _stack(self, results: list[Results], k: int) -> Results:
        D, I = map(np.vstack, zip(self._metric.no_results(0, k), *results, strict=True))
        return D, I


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunks(Documents):
    """A document's chunks are adjacent rows with one id. `rows_of` finds the last of them."""

    vector_name: ClassVar[str] = "chunk"
    ids_may_repeat: ClassVar[bool] = True

    @cached_property
    def ntotal(self) -> int:
        return len(last_chunks(self.table.ids))

    def ascending_ids(self) -> np.ndarray:
        return np.sort(self.table.ids.of(last_chunks(self.table.ids)))

    def all_rows(self, found: np.ndarray) -> np.ndarray:
        return all_chunks(self.table.ids, found)

    def count_ids(self, rows: np.ndarray) -> int:
        return len(np.unique(self.table.ids.of(rows)))

    @cached_property
    def searcher(self) -> BestChunks:
        return BestChunks(self.engine, self.ntotal)

    def checked_queries(self, x: checks.Rows) -> tuple[checks.Rows, int]:
        """It also takes FAISS's form, a row for each query."""
        if not vector_sets.is_matrix(x):
            return super().checked_queries(x)
        count = x.shape[0]
        return checks.floats(dense(checks.rows(x, self.d)), self.metric, range(count)), count

    def checked_input(
        self, x: checks.Rows, ids: np.ndarray | None
    ) -> tuple[VectorSets, np.ndarray | None]:
        """It also takes FAISS's form, a row and an id for each chunk."""
        if ids is None or not vector_sets.is_matrix(x):
            return super().checked_input(x, ids)
        x = checks.rows(x, self.d)
        if ids.shape != x.shape[:1]:
            raise ValueError(f"expected {x.shape[0]} ids, one a chunk, got shape {ids.shape}")
        checks.require_finite(x, self.metric)
        documents, ids = vector_sets.group_by_id(x, ids)
        return documents, identifiers.of_rows(ids, len(documents))

    def plan_write(self, x: VectorSets, ids: np.ndarray | None, replaced: np.ndarray) -> Write:
        assert ids is not None, "documents always have ids"
        return super().plan_write(x.vectors, ids.repeat(x.lengths), self.all_rows(replaced))

    def restart_as(self, built: SelfTuning) -> SelfTuning:
        return super().restart_as(as_chunks(built))

    def sample_queries(self, queries: checks.Rows, fewest: int) -> VectorSets:
        if vector_sets.is_matrix(queries):
            queries = dense(checks.rows(queries, self.d))[:, None]
        return super().sample_queries(queries, fewest)

    def holding_queries(self, queries: VectorSets | None) -> Self:
        return super().holding_queries(single_vectors(queries))


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactChunks(Chunks, ExactState):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedChunks(Chunks, TunedState):
    @property
    def last_tuning(self) -> None:
        """Maintenance counts chunks, and a user is told of documents."""
        return None

    def measure(self, queries: VectorSets | None, k: int) -> dict[str, Any]:
        if len(self.table) < 2:
            return super().measure(queries, k)
        k = min(k, self.ntotal)
        if queries is None or queries.lengths.max() == 1:
            return self._measure_single_vectors(None if queries is None else queries.vectors, k)
        # Scoring every document gives the truth.
        each = list(queries)
        every = np.broadcast_to(last_chunks(self.table.ids), (len(each), self.ntotal))
        truth = self.searcher.rerank(each, every, k)[1]
        found = self.searcher.search(each, k, SearchOptions(self.settings.candidates))[1]
        recall = Recall.from_shares(recalls(found, truth) * self.maintenance.quantization_recall)
        return self.target.report(recall, k, len(each))

    def _measure_single_vectors(self, queries: np.ndarray | None, k: int) -> dict[str, Any]:
        engine, rng = self.engine, self.new_rng()
        holdout = usual_queries(engine, rng) if queries is None else Holdout(engine, queries)

        def usual_plan(depth: int) -> Plan:
            options = SearchOptions(self.settings.candidates, counted=counted_share(k, depth))
            return engine.plan(depth, options)

        best = partial(self._search_held_out, holdout, partial(thorough_plan, holdout))
        test = evaluation_by_codes(self, holdout, k, best, rng)
        recall = test.recall_of(*self._search_held_out(holdout, usual_plan, k))
        bias = RECALL_BIAS if queries is None else 0
        return self.target.report(recall, k, len(holdout.queries), bias)

    def _search_held_out(
        self, holdout: Holdout, plan_for: Callable[[int], Plan], k: int
    ) -> Results:
        """As `BestChunks.search`, but with rows held out, and giving the rows of those chunks."""
        D, I = self.metric.no_results(len(holdout.queries), k)
        pending, depth = np.arange(len(D)), self.searcher.depth(k)
        while len(pending):
            values, rows, *_ = holdout.search(plan_for(depth), depth, pending)
            ranks = np.broadcast_to(np.arange(depth, dtype=np.float32), rows.shape)
            places, ids = self.searcher.best_of_each((ranks, self.table.ids.of(rows)), k)
            at, column = np.nonzero(ids >= 0)
            chosen = at, places[at, column].astype(np.int64)
            D[pending[at], column], I[pending[at], column] = values[chosen], rows[chosen]
            pending = pending[(ids[:, -1] < 0) & (rows[:, -1] >= 0)]
            depth = min(_DEEPER * depth, len(self.table) + 1)
        return D, I


def as_chunks(state: SelfTuning) -> Chunks:
    """The same rows, with those that share an id taken for one document."""
    return (ExactChunks if state.is_exact else CodedChunks).from_state(state)


def single_vectors(queries: VectorSets | None) -> np.ndarray | None:
    """Some vectors of these queries, since an index of chunks is tuned on single vectors."""
    if queries is None:
        return None
    vectors = queries.vectors
    return vectors[np.sort(np.random.default_rng(0).permutation(len(vectors))[:KEPT_QUERIES])]


def _only_query(queries: Any) -> Any:
    """The query of a batch of one. The fast path itself checks that it has the shape (1, d)."""
    is_batch = type(queries) is list or (type(queries) is np.ndarray and queries.ndim == 3)
    return queries[0] if is_batch and len(queries) == 1 else queries
