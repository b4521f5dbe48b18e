"""The `nprobe` and `candidates` that reach a recall with the least work."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import faiss
import numpy as np

from signfull_faiss._recall.trial import Recall
from signfull_faiss._recall.work import work
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._storage.probing import Tuned

MARGIN = 3  # standard errors above the goal, so that other queries reach it too
# For each result.
_CANDIDATES = (1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.3, 2.6, 3, 3.5, 4.5, 6, 8, 12, 20, 40, 100)
_GOING_ON = 0.25  # about the share of ordinary queries that go past `nprobe`
_MOST_CONTRASTS = 512
_SLACK = 0.12  # of the allowed misses: what a setting may have to spare, and still be kept
_PATIENCE = 3  # counts of candidates in a row that bring no gain
_NEGLIGIBLE = 0.015  # of the work
_COUNTED = 128  # queries whose work is counted


class Judge(Protocol):
    """Queries whose right answers are known."""

    queries: np.ndarray
    own: np.ndarray  # the stored row that each query is, or -1
    k: int
    skipped: int  # 1 if each will find itself

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall: ...


class Setting(NamedTuple):
    nprobe: int
    candidates: int
    contrast: float
    recall: Recall
    work: float

    def reaches(self, goal: float) -> bool:
        return self.recall.mean - MARGIN * self.recall.error >= goal


def measured(
    engine: FastScanEngine, judge: Judge, nprobe: int, count: int, contrast: float = 0
) -> Setting:
    k, more = judge.k, judge.skipped
    call = engine.trial_call(k + more, nprobe, max(count, k) + more, contrast=contrast)
    cost = work(engine.codec, **call.counted(judge.queries[:_COUNTED], judge.own[:_COUNTED]))
    recall = judge.recall(*call.search_apart(judge.queries, judge.own))
    return Setting(nprobe, count, contrast, recall, cost)


def contrasts(engine: FastScanEngine, judge: Judge) -> np.ndarray:
    """For each `nprobe`, the lag of the last list that most of these queries exceed.

    See `routing.is_near`. A product is no distance, so there no query goes on.
    """
    codec, queries = engine.codec, judge.queries[: 2 * _COUNTED]
    if not (codec.centroids and codec.metric.is_distance and codec.list_centred):
        return np.zeros(1)
    k, scoring = min(2 * judge.k, len(engine.table)), codec.metric.scoring
    values, rows = engine.trial_call(k, 16, 2 * k).search(queries)
    last = np.where(rows < 0, 0, -2 * (values - scoring.shift) / scoring.factor).max(axis=1)
    v, centroids = (
        codec.metric.prepared(queries)[0] - codec.mean,
        codec.centroids.at(codec.centroids.lists),
    )
    distances = faiss.knn(v, centroids, min(len(centroids), _MOST_CONTRASTS))[0]
    lags = (distances - distances[:, :1]) / np.maximum(last, distances[:, 0]).clip(1e-30)[:, None]
    return np.quantile(lags, _GOING_ON, axis=0)


def tune(engine: FastScanEngine, judge: Judge, goal: float, last: Tuned | None = None) -> Setting:
    """If none reaches the goal with its margin, a thorough one, to show how near it comes.

    The last setting of an index that has changed a little is kept while it fits, and otherwise
    the search starts there, and looks less far.
    """
    k, nlist, lags = judge.k, engine.lists, contrasts(engine, judge)

    @cache
    def measure(nprobe: int, count: int) -> Setting:
        return measured(engine, judge, nprobe, count, float(lags[min(nprobe, len(lags)) - 1]))

    spare = max(10 - k, 0) / 2
    counts = sorted({round(share * k + (share - 1) * spare) for share in _CANDIDATES})
    nprobe, wanted = (
        (last.nprobe, last.candidates) if last else (4, counts[min(4, len(counts) - 1)])
    )
    start = measure(min(nprobe, nlist), min(counts, key=lambda count: abs(count - wanted)))
    if last and start.reaches(goal) and not start.reaches(goal + _SLACK * (1 - goal)):
        return start
    best = _any_that_reaches(measure, goal, nlist, counts, start)
    place = counts.index(best.candidates)
    best = _with_fewest_lists(lambda lists: measure(lists, counts[place]), goal, nlist, best)
    for side in (counts[:place][::-1], counts[place + 1 :]) if best.reaches(goal) else ():
        failures = 0
        for count in side:
            better = _with_fewest_lists(lambda lists: measure(lists, count), goal, nlist, best)  # noqa: B023
            has_gained = better.work < (1 - _NEGLIGIBLE) * best.work
            best, failures = better, 0 if has_gained else failures + 1
            if failures == (1 if last else _PATIENCE):
                break
    return best


def _any_that_reaches(
    measure: Callable[[int, int], Setting],
    goal: float,
    nlist: int,
    counts: list[int],
    here: Setting,
) -> Setting:
    """Double the lists or take more candidates, whichever gains more for its work."""
    while not here.reaches(goal):
        more = counts[min(counts.index(here.candidates) + 3, len(counts) - 1)]
        moves = {(min(2 * here.nprobe, nlist), here.candidates), (here.nprobe, more)} - {here[:2]}
        if not moves:
            break
        options = [measure(*move) for move in sorted(moves)]
        gains = [
            (o.recall.mean - here.recall.mean + 1e-5) / max(o.work - here.work, 1) for o in options
        ]
        here = options[int(np.argmax(gains))]
    return here


def _with_fewest_lists(
    measure: Callable[[int], Setting], goal: float, nlist: int, best: Setting
) -> Setting:
    """The setting with these candidates, if that is less work than `best`."""
    low, high = 0, best.nprobe
    while not measure(high).reaches(goal):
        if measure(high).work >= best.work or high >= nlist:
            return best
        low, high = high, min(2 * high, nlist)
    while high - low > 1 + high // 25:
        if low and measure(low).work > (1 - _NEGLIGIBLE) * min(measure(high).work, best.work):
            break
        middle = (low + high) // 2
        low, high = (low, middle) if measure(middle).reaches(goal) else (middle, high)
    return min(best, measure(high), key=lambda setting: setting.work)
