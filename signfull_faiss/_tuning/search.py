"""The `nprobe` and `candidates` that reach a recall with the least work."""

from bisect import bisect_left
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._tuning.layout import probing_order
from signfull_faiss._tuning.trial import Recall, Trial
from signfull_faiss._tuning.work import blocks_scanned, work

MARGIN = 3.5  # standard errors above the goal, so that other queries reach it too
_CANDIDATES = (1, 1.2, 1.5, 2, 2.6, 3.4, 4.5, 6, 8, 12, 20, 40, 100)  # for each result


class Setting(NamedTuple):
    nprobe: int
    candidates: int
    recall: Recall


def tune(index: SignFullIndex, trial: Trial, goal: float) -> Setting:
    """If none reaches the goal with its margin, a thorough one, to show how near it comes."""
    codec, nlist, k = index._codec, index._codec.nlist or 1, trial.k
    probed = probing_order(codec, trial.queries[:200]) if codec.nlist else np.zeros((1, 1), int)
    blocks = blocks_scanned(index._table.store.list_sizes, probed)
    counts = sorted(
        {round(share * k + max(share - 1, 0) * max(10 - k, 0) / 2) for share in _CANDIDATES}
    )

    @cache
    def measure(nprobe: int, count: int) -> Setting:
        if codec.nlist:
            index.nprobe = nprobe
        found = index.search(trial.queries, k + trial.skipped, candidates=count + trial.skipped)[1]
        return Setting(nprobe, count, trial.recall(found))

    def passes(nprobe: int, count: int) -> bool:
        recall = measure(nprobe, count).recall
        return recall.mean - MARGIN * recall.error >= goal

    def cost(nprobe: int, count: int) -> float:
        return work(codec, nprobe, blocks[nprobe - 1], count)

    # Any setting that passes, by doubling whichever of the two gains more for its work.
    nprobe, place = min(4, nlist), min(3, len(counts) - 1)
    while not passes(nprobe, counts[place]):
        here = nprobe, counts[place]
        moves = {(min(2 * nprobe, nlist), place), (nprobe, min(place + 2, len(counts) - 1))} - {
            (nprobe, place)
        }
        if not moves:
            return measure(*here)
        nprobe, place = max(
            sorted(moves),
            key=lambda move: (
                (measure(move[0], counts[move[1]]).recall.mean - measure(*here).recall.mean + 1e-5)
                / (cost(move[0], counts[move[1]]) - cost(*here) + 1)
            ),
        )
    best = nprobe, counts[place]
    # Then for each count, nearest first, the fewest lists, where that could be less work.
    for count in sorted(counts, key=lambda count: abs(np.log(count / counts[place]))):
        low, high = 0, bisect_left(range(1, nlist + 1), cost(*best), key=partial(cost, count=count))
        if not high or not passes(high, count):
            continue
        while high - low > 1 + high // 25:
            middle = (low + high) // 2
            low, high = (low, middle) if passes(middle, count) else (middle, high)
        best = high, count
    return measure(*best)
