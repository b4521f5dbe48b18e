"""Exact search of the vectors themselves, where they are few or no codes would serve."""

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING

import faiss
import numpy as np

from signfull_faiss._core.engine import Engine, Results, SearchOptions
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.nearest import NearestRows, find_nearest
from signfull_faiss._runtime.arrays import Arrays, best_first, drop_repeats, pad_to, slices
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.notices import progress
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.store import Lineage, Saved, Store, copy_with, extend_or_adopt
from signfull_faiss._storage.table import Table

if TYPE_CHECKING:
    from scipy.spatial import KDTree

WIDEST_FOR_TREE = 8  # with more dimensions, a k-d tree prunes too little
_FEWEST_FOR_TREE = 2**14  # rows
_CHUNK = 2**12  # rows
_GATHERED_VALUES = 2**21  # that `rescore_exactly` holds at once
HIGHEST_ORDERED_COSINE = 0.999  # above this, float32 can order only the distances

# For each lineage of stores, a k-d tree of its first rows. Rows that come later are scanned.
_trees: "weakref.WeakKeyDictionary[Lineage, KDTree]" = weakref.WeakKeyDictionary()


class FlatStore(Store):
    """As in FAISS's `IndexFlat`, a row's "codes" are the bytes of its float32 values."""

    name = "Flat"
    nlist = 1

    def __init__(self, d: int) -> None:
        self.d, self.lineage = d, Lineage()
        self._codes = Growable(np.empty((0, 4 * d), np.uint8))

    @property
    def values(self) -> np.ndarray:
        return self._codes.values.view(np.float32)

    @property
    def row_bytes(self) -> int:
        return 4 * self.d

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> "FlatStore":
        return copy_with(self, _codes=extend_or_adopt(self._codes, batch["codes"], edits))

    def take(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        return {"codes": self._codes.values[rows]}

    def empty_copy(self) -> "FlatStore":
        return FlatStore(self.d)

    def default_settings(self) -> dict[str, int]:
        return {"nprobe": 0}  # a user may set it now, for when the index has lists

    def arrays(self, with_lookups: bool) -> Saved:
        return {"rows/codes": self._codes}

    def load(self, arrays: Arrays, count: int) -> "FlatStore":
        codes = checks.shaped("vectors", arrays["rows/codes"], np.uint8, count, self.row_bytes)
        return copy_with(self, _codes=Growable(codes))


class FlatEngine(Engine):
    table: Table[FlatStore]

    def encode(self, x: checks.Rows, checkpoints: Checkpoints = NO_CHECKPOINTS) -> Arrays | None:
        vectors = checkpoints.allocator.empty(x.shape, np.float32)
        for part, chunk in checks.chunks(x, self.metric, 2**14):
            vectors[part] = self.metric.prepared(dense(chunk))[0]
        return {"codes": vectors.view(np.uint8)} if len(vectors) else None

    def decode(self, batch: Arrays) -> np.ndarray:
        return batch["codes"].view(np.float32)

    @property
    def code_layout(self) -> np.dtype:
        return np.dtype([("codes", np.uint8, (self.table.store.row_bytes,))])

    def search(self, x: checks.Rows, k: int, options: SearchOptions) -> Results:
        ids, selector = self.table.ids, selector_of(options.params)
        allow_list = self.selection(options.allow_list)
        if selector is not None:
            allow_list = self.select(ids.select_rows(selector))
        allowed = allow_list.marks if allow_list else ids.live
        D, I = self.metric.no_results(x.shape[0], k)
        for part, chunk in checks.chunks(x, self.metric, 2**22 // k):
            if most := min(k, len(ids)):
                queries = self.metric.prepared(dense(chunk))[0]
                scores, rows = self._find_nearest(queries, most, allowed)
                D[part, :most], I[part, :most] = self._to_results(scores, rows)
        return D, I

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        D, I = self.metric.no_results(x.shape[0], k)
        if not (rows.size and len(self.table)):
            return D, I
        most = min(k, rows.shape[1])
        for part, chunk in checks.chunks(x, self.metric, 2**21 // (rows.shape[1] * x.shape[1])):
            own = drop_repeats(rows[part])
            scores = self._score_rows(dense(chunk), own)
            D[part, :most], I[part, :most] = self._to_results(*best_first(scores, own, k))
        return D, I

    def _to_results(self, scores: np.ndarray, rows: np.ndarray) -> Results:
        return self.metric.reported(scores, rows >= 0), self.table.ids.of(rows)

    def _score_rows(self, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rescore_exactly(self.metric, queries, rows, self.table.store.values.__getitem__)

    def _find_nearest(self, queries: np.ndarray, k: int, allowed: np.ndarray | None) -> Results:
        """Search the tree and the rows that came after it. If that finds too few, scan all."""
        tree = self._current_tree()
        if tree is None or 8 * k > tree.n:
            return self._scan(queries, k, allowed, 0)
        count = k + 1 if allowed is None else 2 * k + 1
        rows = tree.query(pad_to(queries, tree.m, axis=1), count)[1]
        rows = rows if allowed is None else np.where(allowed[rows], rows, -1)
        short = np.count_nonzero(rows >= 0, axis=1) < k
        scores, later = self._scan(queries, k, allowed, tree.n)
        scores = np.hstack([self._score_rows(queries, rows), scores])
        rows = np.hstack([rows, later])
        scores, rows = best_first(scores, rows, k)
        if short.any():
            scores[short], rows[short] = self._scan(queries[short], k, allowed, 0)
        return scores, rows

    def _scan(self, x: np.ndarray, k: int, allowed: np.ndarray | None, first: int) -> Results:
        allowed = None if allowed is None else allowed[first:]
        scores, rows = exact_scan(self.metric, x, self.table.store.values[first:], k, allowed)
        return scores, np.where(rows < 0, -1, rows + first)

    def _current_tree(self) -> "KDTree | None":
        store = self.table.store
        count, d = store.values.shape
        if count < _FEWEST_FOR_TREE or d > WIDEST_FOR_TREE or not self.metric.is_distance:
            return None
        tree = _trees.get(store.lineage)
        if tree is None or count > tree.n + 32 * count**0.5:
            from scipy.spatial import KDTree

            points = store.values
            if self.metric.normalises:  # a zero row is as far as any row of cosine 0
                points = np.column_stack([points, ~points.any(axis=1)])
            tree = _trees[store.lineage] = KDTree(points, balanced_tree=False)
        return tree


def rescore_exactly(
    metric: Metric,
    queries: checks.Rows,
    rows: np.ndarray,
    vectors_of: Callable[[np.ndarray], checks.Rows],
) -> np.ndarray:
    """The float64 score of each query with each of its own rows (nq, c); -inf for row -1."""
    scores, stand_in, d = np.empty(rows.shape), rows.max(initial=-1), queries.shape[1]
    for columns in slices(rows.shape[1] if stand_in >= 0 else 0, _GATHERED_VALUES // d):
        for part in slices(len(rows), _GATHERED_VALUES // (d * (columns.stop - columns.start))):
            own = rows[part, columns]
            vectors = dense(vectors_of(np.where(own < 0, stand_in, own).ravel()))
            vectors = np.asarray(vectors, np.float32).reshape(*own.shape, d)
            scores[part, columns] = metric.exact(vectors, dense(queries[part])[:, None])
    return np.where(rows < 0, -np.inf, scores)


def exact_scan(
    metric: Metric, x: np.ndarray, vectors: np.ndarray, k: int, allowed: np.ndarray | None = None
) -> Results:
    """The k best scores and rows of prepared vectors."""

    def find(x: np.ndarray, by_distance: bool) -> Results:
        return find_nearest(x, vectors, k, by_distance, allowed)

    return _in_metric(metric, x, find)


def scan_in_chunks(metric: Metric, x: np.ndarray, rows: checks.Rows, k: int) -> Results:
    """As `exact_scan`, for a user's rows, which are read and prepared a few at a time."""

    def find(x: np.ndarray, by_distance: bool) -> Results:
        nearest = NearestRows(x, k, by_distance)
        with progress("exact neighbours", rows.shape[0], "row") as bar:
            for _, chunk in checks.chunks(rows, metric, _CHUNK):
                nearest.offer(metric.prepared(dense(chunk))[0])
                bar.update(chunk.shape[0])
        return nearest.finish()

    return _in_metric(metric, x, find)


def _in_metric(
    metric: Metric, x: np.ndarray, find: Callable[[np.ndarray, bool], Results]
) -> Results:
    """Search by the metric. Where cosines nearly coincide, search again by distance."""
    by_distance = metric.faiss_type == faiss.METRIC_L2
    scores, rows = find(x, by_distance)
    scores = scores / 2 if by_distance else scores - metric.scoring.shift
    are_near = (scores[:, -1] > HIGHEST_ORDERED_COSINE - 1) & (rows[:, -1] >= 0)
    if metric.normalises and are_near.any():
        squares, rows[are_near] = find(x[are_near], True)
        scores[are_near] = squares / 2
    return scores, rows
