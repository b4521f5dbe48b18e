"""The recall and the work of a FastScan search, on queries whose neighbours are known."""

from collections.abc import Callable

import numpy as np

from signfull_faiss._core.goal import Recall
from signfull_faiss._kernels.coding.vectors import multiply
from signfull_faiss._recall.effort import Measurement
from signfull_faiss._recall.work import work
from signfull_faiss._search.fastscan.holdout import Holdout
from signfull_faiss._search.settings import Effort

_PROBING_MORE = 0.25  # about the share of ordinary queries that go past `nprobe`
_MOST_CONTRASTS = 512
_FAR = 1e-3  # a squared distance to the nearest centroid, over that to the mean
_CONTRASTED = 256  # queries

RecallOf = Callable[[np.ndarray, np.ndarray], Recall]  # from a search's values and rows


def measure(holdout: Holdout, k: int, recall_of: RecallOf, effort: Effort) -> Measurement:
    found = holdout.search(k, effort.nprobe, max(effort.candidates, k), contrast=effort.contrast)
    cost = work(holdout.engine.codec, **found.counts, candidates=effort.candidates)
    return Measurement(effort, recall_of(found.values, found.rows), cost)


def measurer(holdout: Holdout, k: int, recall_of: RecallOf) -> Callable[[int, int], Measurement]:
    """`measure` as a function of `nprobe` and `candidates`, with the contrast for that nprobe."""
    contrasts = _contrasts(holdout, k).tolist()
    return lambda nprobe, count: measure(
        holdout, k, recall_of, Effort(nprobe, count, contrasts[min(nprobe, len(contrasts)) - 1])
    )


def _contrasts(holdout: Holdout, k: int) -> np.ndarray:
    """For each `nprobe`, a low percentile of the gap between the first and last probed centroids.

    See `routing.is_near`. An inner product is no distance, so there no query probes more. Nor
    does any far from the mean, where signs tell so little that more rows would crowd out the best.
    """
    codec = holdout.engine.codec
    if not (codec.centroids and codec.metric.is_distance and codec.list_centred):
        return np.zeros(1)
    k, scoring = min(2 * k, len(holdout.engine.table)), codec.metric.scoring
    values, rows, _ = holdout.search(k, 16, 2 * k, _CONTRASTED)
    squares = -2 * (values.astype("f8") - scoring.shift) / scoring.factor
    last = np.where(rows < 0, 0, squares).max(axis=1)
    lists = holdout.nearest_lists(_MOST_CONTRASTS, _CONTRASTED)
    centred = codec.metric.prepared(holdout.queries[:_CONTRASTED])[0] - codec.mean
    # The result is saved, so it must not depend on the threads, as BLAS's rounding does.
    centroids, lengths = codec.centroids.vectors, np.vecdot(centred, centred)
    distances = (
        lengths[:, None] + np.vecdot(centroids, centroids) - 2 * multiply(centred, centroids)
    )
    distances = np.sort(np.take_along_axis(distances, lists, axis=1), axis=1)
    if np.mean(distances[:, 0] < _FAR * lengths) > _PROBING_MORE / 5:
        return np.zeros(1)
    gaps = (distances - distances[:, :1]) / np.maximum(last, distances[:, 0]).clip(1e-30)[:, None]
    return np.quantile(gaps, _PROBING_MORE, axis=0)
