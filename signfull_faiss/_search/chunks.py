"""Documents by their best chunks, from the ordinary search of an index whose rows are chunks."""

import math
from typing import Any

import numpy as np

from signfull_faiss._kernels.distinct_ids import keep_first_of_each
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._search.engine import Engine, Options, Results
from signfull_faiss._search.flat import FlatEngine
from signfull_faiss._storage import chunks

_MOST_CHUNKS_A_RESULT = 4  # that the first search asks for
DEEPER = 3  # times as many chunks, at each later search
_LEAST_WATCHED = 20  # results must stay the same, since one or two often do so by chance
_MOST_RANKED = 2**22  # chunks, for all the queries of one search

Queries = np.ndarray | list[np.ndarray]  # a row for each query, or an array for each


def counted(k: int, depth: int) -> float:
    """`Options.counted`, where k groups are taken from so many results.

    At worst, each result that a search misses is a group's best.
    """
    return min(k / depth, 1.0)


class BestChunks:
    """It has an engine's `search` and `rerank`, and scores a document by MaxSim over its chunks."""

    def __init__(self, engine: Engine, documents: int) -> None:
        self._engine, self._metric, self._rows = engine, engine.metric, len(engine.table)
        self._documents = documents
        # A query's best chunks crowd into a few documents, the more so the longer those are.
        self._crowding = min(math.cbrt(self._rows / max(documents, 1)), _MOST_CHUNKS_A_RESULT)

    def search(self, x: Queries, k: int, options: Options) -> Results:
        if isinstance(x, list) and any(len(query) > 1 for query in x):
            return self._stacked([self._of_many(query, k, options) for query in x], k)
        if not len(x):
            return self._metric.no_results(0, k)
        x = np.concatenate(x) if isinstance(x, list) else x
        return self._of_single(x, k, options, self.depth(k))

    def search_again(self, x: Any, k: Any, count: Any, recall: Any = None) -> Results | None:
        if type(k) is not int or not 0 < k <= self._documents:
            return None
        depth = self.depth(k)
        if not (ranked := self._engine.search_again(x, depth, count, recall, counted(k, depth))):
            return None
        D, I = np.empty((1, k), np.float32), np.empty((1, k), np.int64)
        I[0, -1] = -1
        keep_first_of_each.unchecked(*ranked, np.empty(2 * k + 1, np.int64), D, I)
        return None if I.item(-1) < 0 else (D, I)

    def rerank(self, x: Queries, rows: np.ndarray, k: int) -> Results:
        pairs = zip(x, rows, strict=True)
        return self._stacked([self._best(np.atleast_2d(query), own, k) for query, own in pairs], k)

    def depth(self, k: int) -> int:
        """The chunks to rank at first, for k documents."""
        return max(math.ceil(k * self._crowding), k)

    def _of_single(self, x: np.ndarray, k: int, options: Options, depth: int) -> Results:
        """A row of `x` is a query."""
        depth = min(depth, self._rows + 1)
        if len(parts := slices(len(x), max(_MOST_RANKED // depth, 1))) > 1:
            return self._stacked([self._of_single(x[part], k, options, depth) for part in parts], k)
        ranked = self._engine.search(x, depth, options._replace(counted=counted(k, depth)))
        D, I = self.distinct(ranked, k)
        if (again := (I[:, -1] < 0) & (ranked[1][:, -1] >= 0)).any():
            D[again], I[again] = self._of_single(x[again], k, options, DEEPER * depth)
        return D, I

    def _of_many(self, query: np.ndarray, k: int, options: Options) -> Results:
        """Score the best documents of each vector, and more of them until the best k are settled.

        Any other document scores at most the sum of each vector's worst result, so a k-th score
        above that sum settles it. In an index of codes that could take a search of most of them, so
        there it also stops when a deeper search has changed nothing.
        """
        watched = max(k, _LEAST_WATCHED)
        count_each, earlier, is_exact = 2 * watched, None, isinstance(self._engine, FlatEngine)
        while True:
            scores, ids = self._of_single(query, count_each, options, self.depth(count_each))
            D, I = self._best(query, self._engine.table.ids.find(np.unique(ids[ids >= 0])), watched)
            is_settled = self._metric.sign * (D[0, k - 1] - scores[:, -1].sum(dtype="f8")) >= 0
            is_same = not is_exact and earlier is not None and (earlier == I).all()
            if is_settled or is_same or (ids[:, -1] < 0).any():
                return D[:, :k], I[:, :k]
            count_each, earlier = DEEPER * count_each, I

    def _best(self, query: np.ndarray, last_rows: np.ndarray, k: int) -> Results:
        """By MaxSim, of the documents that end at these rows. -1 and repeats are skipped."""
        last_rows, (D, I) = np.unique(last_rows[last_rows >= 0]), self._metric.no_results(1, k)
        if not len(rows := chunks.all_rows(self._engine.table.ids, last_rows)):
            return D, I
        totals = np.zeros(len(last_rows), np.float32)
        for part in slices(len(query), max(_MOST_RANKED // len(rows), 1)):
            asked = np.tile(rows, (part.stop - part.start, 1))
            ranked = self._engine.rerank(query[part], asked, len(rows))
            scores, ids = self.distinct(ranked, len(last_rows))
            totals += np.take_along_axis(scores, ids.argsort(axis=1), axis=1).sum(axis=0)
        order = np.argsort(-self._metric.sign * totals, kind="stable")[:k]
        D[0, : len(order)], I[0, : len(order)] = totals[order], np.sort(ids[0])[order]
        return D, I

    def distinct(self, ranked: Results, k: int) -> Results:
        D, I = self._metric.no_results(len(ranked[1]), k)
        seen = np.empty(2 * min(k, ranked[1].shape[1]) + 1, np.int64)
        keep_first_of_each.unchecked(*map(np.ascontiguousarray, ranked), seen, D, I)
        return D, I

    def _stacked(self, results: list[Results], k: int) -> Results:
        D, I = map(np.vstack, zip(self._metric.no_results(0, k), *results, strict=True))
        return D, I
