"""An index measures its own recall, with no vectors but those that it can decode.

Stored rows serve as test queries, and a far wider search serves as the ground truth. That shows
what the search misses. What quantization loses is simulated: each row's step size says how far it
may lie from its decoded position, and so how often it would swap ranks with a near competitor.

A stored row has helped to place its own centroid, which makes it an easy query. So the reported
interval reaches further down than up.
"""

import math

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import decode, less_the_mean
from signfull_faiss._coding.refinement import error_per_coordinate
from signfull_faiss._core.goal import Recall
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._kernels.layout import BLOCK
from signfull_faiss._recall.families import NEAREST, families
from signfull_faiss._recall.work import Scan, scan_for
from signfull_faiss._runtime.arrays import first_distinct, slices
from signfull_faiss._runtime.threads import in_threads
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.fastscan.holdout import Holdout
from signfull_faiss._storage.table import Table

_QUERIES = 1000
_FEW_QUERIES = 200  # for the slower measurements, which also vary less from query to query
_MOST_DRAWN = 16  # rows to look at, for each one that is wanted
_RIVALS, _DRAWS, _SIMULATED = 12, 16, 5000  # the last counts neighbours, over all the queries
# A stored row helped to place its own centroid, so as a query it may hide this share of the misses.
_RECALL_BIAS = 0.3
_WIDER = 4  # times the lists that would reach the goal without links
_FAMILY_LISTS = 32  # that are searched for a row's family
_LEAST_STEP = 1e-6  # between two cosines in float32
_OVERLAP = 0.2  # of the search's misses or of the codes', whichever are fewer: both lose those rows
_ROUNDING = 3e-5  # of the query's distance from the mean, when it is rounded to int16


class SelfTrial:
    def __init__(
        self,
        engine: FastScanEngine,
        k: int,
        goal: float,
        queries: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        """For a table of two rows or more. `queries` are the user's own, if there are any."""
        assert engine.settings.tuned
        self._engine, codec, table = engine, engine.codec, engine.table
        nprobe = max(_WIDER * engine.settings.tuned.nprobe * engine.settings.link_gain, 32)
        self.recall_bias = _RECALL_BIAS * (queries is None)
        if queries is None:
            own = some_rows(table, _QUERIES, rng)
            queries = decode(codec, table.store.take(own))
            held_out = families(own, *_nearest(engine, queries), table.live_rows())
        else:
            held_out = np.empty((len(queries), 0), np.int64)
        self.queries, self.holdout = queries, Holdout(engine, queries, held_out)
        most = len(table) - int(np.count_nonzero(held_out >= 0, axis=1).max())
        self.k, self._count = min(k, most), min(k + max(_RIVALS, k // 4), most)
        self.ceiling = Recall(1.0, 0.0)  # set by the caller, who may know it from the build
        while not self._search_widely(min(nprobe, engine.lists), goal):
            nprobe *= 2

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall:
        """A row counts if it is as good as the wide search's k-th, so ties do no harm."""
        good = (self._engine.codec.metric.sign * values >= self._bar) & (found >= 0)
        wanted = np.count_nonzero(self._rivals[:, : self.k] >= 0, axis=1)
        searched = Recall.of(np.minimum(good.sum(axis=1)[wanted > 0] / wanted[wanted > 0], 1))
        overlap = _OVERLAP * (1 - max(searched.mean, self.ceiling.mean))
        mean = searched.mean * self.ceiling.mean + overlap
        return Recall(mean, math.hypot(searched.error, self.ceiling.error))

    def simulated_ceiling(self, rng: np.random.Generator) -> Recall:
        """The recall of a refined index's codes, with every row scored."""
        codec, store, k = self._engine.codec, self._engine.table.store, self.k
        noise = rng.standard_normal((_DRAWS, 4093))

        def lost(part: slice) -> np.ndarray:
            rivals = self._rivals[part]
            batch = store.from_records(rivals.ravel().clip(0))
            scores, spread = _scores_and_spread(codec, self.queries[part], batch, rivals.shape)
            # Copies of a vector have one record, and so one error.
            kinds = batch["factors"].view(np.uint32).sum(axis=1).reshape(rivals.shape) % 4093
            true = np.where(rivals < 0, -np.inf, scores + spread * noise[:, kinds])
            return (true[..., :k] < np.sort(true)[..., -k, None]).mean(axis=(0, 2))

        parts = slices(min(len(self.queries), max(_SIMULATED // k, 20)), 16)
        losses = np.concatenate(in_threads(lost, parts))
        # Decoded scores hold their error already. Where it drowns the true differences, the
        # simulation loses a quarter of the rows, and a real search twice as many.
        losses *= 1 + np.minimum(4 * losses, 1) ** 3
        return Recall.of(1 - np.minimum(losses, 1))

    def _enough_candidates(self, nprobe: int, goal: float) -> int:
        """A number of candidates beyond which the search finds nothing better.

        The scan's rounding grows with a query's distance from the trained mean, so rows that have
        drifted far from it need many.
        """
        candidates = 6 * (self._count + 1)
        values = self._best_of_few(nprobe, candidates)
        while candidates < len(self._engine.table):
            better = self._best_of_few(nprobe, 3 * candidates)
            if np.mean(values < better[:, -1:]) <= max(1 - goal, 0.01) / 10:
                break
            values, candidates = better, 3 * candidates
        return candidates

    def _best_of_few(self, nprobe: int, candidates: int) -> np.ndarray:
        """The k best scores of a few of the queries. Higher is better."""
        found = self.holdout.search(self.k, nprobe, candidates, _FEW_QUERIES // 2, may_stop=False)
        return self._engine.codec.metric.sign * found.values

    def _search_widely(self, nprobe: int, goal: float) -> bool:
        """Find the ground truth. False if more neighbours must lie beyond its last lists."""
        engine, codec, store = self._engine, self._engine.codec, self._engine.table.store
        candidates, allowed = self._enough_candidates(nprobe, goal), max(1 - goal, 0.01) / 4
        if not codec.metric.is_distance and nprobe < engine.lists:
            # One very long row can be among every query's best, from a list that ranks last.
            best = self._best_of_few(engine.lists, candidates)
            if np.mean(self._best_of_few(nprobe, candidates) < best[:, -1:]) > allowed:
                return False
        values, self._rivals, _ = self.holdout.search(
            self._count, nprobe, candidates, may_stop=False
        )
        self._bar = codec.metric.sign * values[:, self.k - 1 : self.k]
        self.scan = Scan()
        if not store.nlist:
            return True
        probed = self.holdout.nearest_lists(nprobe, _FEW_QUERIES)
        truth = self._rivals[:_FEW_QUERIES, : self.k]
        places = np.full((len(probed), store.nlist), nprobe, np.int32)
        np.put_along_axis(places, probed, np.arange(probed.shape[1]), axis=1)
        homes = store.lists.owners[store.slots_of(truth.clip(0)) // BLOCK]
        ranks = places[np.arange(len(probed))[:, None, None], homes].min(axis=2)
        ranks[truth < 0] = nprobe
        self.scan = scan_for(codec, probed, ranks, goal + (1 - goal) / 3, store.list_sizes)
        return nprobe == engine.lists or np.mean(2 * ranks >= nprobe) <= allowed


def _nearest(engine: FastScanEngine, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows near each query, and their squared distances; under ip, between directions."""
    codec, count = engine.codec, min(NEAREST, len(engine.table))
    call = engine.trial_call(count, _FAMILY_LISTS, 2 * count, may_stop=False)
    values, rows = call.search(queries)
    if codec.metric.is_distance:
        return rows, np.maximum(1 - values, _LEAST_STEP) if codec.metric.normalises else values
    some, places = np.unique(rows.clip(0), return_inverse=True)
    parts = (engine.table.store.take(some[part]) for part in slices(len(some), 4096))
    lengths = np.concatenate([polar(decode(codec, batch))[1] for batch in parts])
    products = lengths[places.reshape(rows.shape)] * polar(queries)[1][:, None]
    return rows, np.maximum(1 - values * (rows >= 0) / np.maximum(products, 1e-30), _LEAST_STEP)


def some_rows(table: Table, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` live rows that differ. Many copies of one vector would crowd out the rest."""
    live, store = table.live_rows(), table.store
    drawn = live[rng.choice(len(live), min(_MOST_DRAWN * count, len(live)), replace=False)]
    return first_distinct(
        drawn,
        count,
        lambda rows: store.records[rows] if store.format else store.take(rows)["codes"],
    )


def _scores_and_spread(
    codec: Codec, queries: np.ndarray, batch: dict[str, np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of decoded rows in float64, and the standard deviations of their errors.

    A row's error is orthogonal to its residual, and multiplies the query's residual.
    """
    assert codec.mean is not None
    v, centroids = less_the_mean(codec, batch), np.zeros(1, np.float32)
    if codec.centroids and codec.list_centred:
        centroids = codec.centroids.at(batch["list"])
    directions, radius = polar(v - centroids)
    q = codec.metric.prepared(queries)[0].repeat(shape[1], axis=0).astype(np.float64)
    rounding = _ROUNDING * np.linalg.norm(q - codec.mean, axis=1) * radius / math.sqrt(v.shape[1])
    if codec.metric.is_distance:
        q -= codec.mean
        scores, q = -np.vecdot(q - v, q - v) / 2, q - centroids
    else:
        scores = np.vecdot(q, v + codec.mean)
        q -= np.outer(q @ codec.mean / max(codec.mean @ codec.mean, 1e-37), codec.mean)
    across = np.sqrt(np.maximum(np.vecdot(q, q) - np.vecdot(q, directions) ** 2, 0))
    spread = np.hypot(across * error_per_coordinate(batch, codec.refine), rounding)
    return scores.reshape(shape), spread.reshape(shape)
