"""The `nprobe` and `candidates` that reach a recall with the least work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._kernels.layout import NO_LINK
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.trial import Recall, Trial
from signfull_faiss._tuning.work import work

MARGIN = 3.5  # standard errors above the goal, so that other queries reach it too
_CANDIDATES = (
    1,
    1.1,
    1.2,
    1.35,
    1.5,
    1.75,
    2,
    2.3,
    2.6,
    3,
    3.5,
    4.5,
    6,
    8,
    12,
    20,
    40,
    100,
)  # a result
_PATIENCE = 3  # counts of candidates in a row that bring no gain
_NEGLIGIBLE = 0.015  # of the work
_COUNTED = 128  # queries whose work is counted


class Setting(NamedTuple):
    nprobe: int
    candidates: int
    recall: Recall
    work: float

    def reaches(self, goal: float) -> bool:
        return self.recall.mean - MARGIN * self.recall.error >= goal


def tune(codec: Codec, table: Table[FastScan], trial: Trial, goal: float) -> Setting:
    """If none reaches the goal with its margin, a thorough one, to show how near it comes."""
    engine, k, skipped = FastScanEngine(codec, table, None), trial.k, trial.skipped

    @cache
    def measure(nprobe: int, count: int) -> Setting:
        table.store.nprobe = nprobe
        call = engine.call(trial.queries, k + skipped, count + skipped, None, None)
        cost = work(codec, **call.counted(trial.queries[:_COUNTED]))
        return Setting(nprobe, count, trial.recall(call.search(trial.queries)[1]), cost)

    spare = max(10 - k, 0) / 2
    counts = sorted({round(share * k + (share - 1) * spare) for share in _CANDIDATES})
    with _unlinked(table.store, trial.own[trial.own >= 0] if skipped else trial.own[:0]):
        best = _any_that_reaches(measure, goal, codec.nlist or 1, counts)
        place = counts.index(best.candidates)
        for side in (counts[place::-1], counts[place + 1 :]) if best.reaches(goal) else ():
            failures = 0
            for count in side:
                better = _with_fewest_lists(partial(measure, count=count), goal, codec.nlist, best)
                has_gained = better.work < (1 - _NEGLIGIBLE) * best.work
                best, failures = better, 0 if has_gained else failures + 1
                if failures == _PATIENCE:
                    break
    return best


def _any_that_reaches(
    measure: Callable[[int, int], Setting], goal: float, nlist: int, counts: list[int]
) -> Setting:
    """Double the lists or take more candidates, whichever gains more for its work."""
    here = measure(min(4, nlist), counts[min(4, len(counts) - 1)])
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


@contextmanager
def _unlinked(store: FastScan, rows: np.ndarray) -> Iterator[None]:
    """A row that stands in for a query finds itself, and its links would give its answers away."""
    rows = rows[rows < len(store.links)]
    kept, store.links[rows] = store.links[rows], NO_LINK
    yield
    store.links[rows] = kept
