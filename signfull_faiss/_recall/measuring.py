"""The recall and the work of a FastScan search, on queries whose neighbours are known."""

from collections.abc import Callable
from typing import Protocol

import faiss
import numpy as np

from signfull_faiss._core.goal import Recall
from signfull_faiss._recall.effort import Measurement
from signfull_faiss._recall.work import work
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.settings import Effort

_PROBING_MORE = 0.25  # about the share of ordinary queries that go past `nprobe`
_MOST_CONTRASTS = 512
_COUNTED = 128  # queries whose work is counted


class TestQueries(Protocol):
    """Queries whose right answers are known."""

    queries: np.ndarray
    own: np.ndarray  # the stored row that each query is, or -1
    k: int
    skipped: int  # 1 if each will find itself

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall: ...


def measure(engine: FastScanEngine, test: TestQueries, effort: Effort) -> Measurement:
    k, count = test.k + test.skipped, max(effort.candidates, test.k) + test.skipped
    call = engine.trial_call(k, effort.nprobe, count, contrast=effort.contrast)
    cost = work(engine.codec, **call.counted(test.queries[:_COUNTED], test.own[:_COUNTED]))
    return Measurement(effort, test.recall(*call.search_apart(test.queries, test.own)), cost)


def measurer(engine: FastScanEngine, test: TestQueries) -> Callable[[int, int], Measurement]:
    """`measure` as a function of `nprobe` and `candidates`, with the contrast for that nprobe."""
    contrasts = _contrasts(engine, test).tolist()
    return lambda nprobe, count: measure(
        engine, test, Effort(nprobe, count, contrasts[min(nprobe, len(contrasts)) - 1])
    )


def _contrasts(engine: FastScanEngine, test: TestQueries) -> np.ndarray:
    """For each `nprobe`, a low percentile of the gap between the first and last probed centroids.

    See `routing.is_near`. An inner product is no distance, so there no query probes more.
    """
    codec, queries = engine.codec, test.queries[: 2 * _COUNTED]
    if not (codec.centroids and codec.metric.is_distance and codec.list_centred):
        return np.zeros(1)
    k, scoring = min(2 * test.k, len(engine.table)), codec.metric.scoring
    values, rows = engine.trial_call(k, 16, 2 * k).search(queries)
    last = np.where(rows < 0, 0, -2 * (values - scoring.shift) / scoring.factor).max(axis=1)
    centred = codec.metric.prepared(queries)[0] - codec.mean
    centroids = codec.centroids.at(codec.centroids.lists)
    distances = faiss.knn(centred, centroids, min(len(centroids), _MOST_CONTRASTS))[0]
    gaps = (distances - distances[:, :1]) / np.maximum(last, distances[:, 0]).clip(1e-30)[:, None]
    return np.quantile(gaps, _PROBING_MORE, axis=0)
