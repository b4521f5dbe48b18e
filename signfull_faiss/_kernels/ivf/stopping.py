"""When a query stops: once it predicts that it misses few enough of its true neighbours.

A search widens in rounds. After each, a weighted sum of the features below predicts the logarithm
of the share that it still misses. `_tuning/fitting.py` finds the weights.
"""

import numpy as np
from numba import float32, int64

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf import record_reading
from signfull_faiss._kernels.ivf.views import IndexView, Model, Rounds, Router
from signfull_faiss._kernels.ivf.workspace import FEATURES, FINISHED, Work

# The first four are known before the search. The others say how far it has come, and how quickly
# the misses fall: slowly if the results are hardly nearer than any other row (`_distance`), or lie
# in lists about as far as any that was scanned (`_depth`).
ONE, LOG_K, IS_FILTERED, LOG_SHARE = range(4)
ROUND, ROUND_BY_DISTANCE, DEPTH, ROUND_BY_DEPTH = range(4, FEATURES)
_TINY = float32(1e-30)


@step
def begin(rounds: Rounds, work: Work, beam: int, share: float) -> None:
    """Enter the round in which an easy query would stop, since earlier ones would be wasted."""
    features = work.features
    features[ONE], features[LOG_K] = 1, np.log(float32(beam / 10))
    features[IS_FILTERED], features[LOG_SHARE] = share < 1, np.log(share)
    excess = _excess(rounds, features[:ROUND]) + rounds.easy
    _enter(rounds, work, int64(min(max(np.ceil(excess / rounds.pace), 0), len(rounds.each))))


@stage
def decide(
    model: Model, router: Router, index: IndexView, rounds: Rounds, work: Work, beam: int
) -> None:
    """Finish the search, or enter a later round."""
    progress, features, best = work.progress[0], work.features, work.best[:beam]
    is_full = heap.number_of(best[0]) != heap.NOTHING
    number = progress.round
    depth = _depth(model, router, index, work, best) if is_full else 1
    features[ROUND], features[ROUND_BY_DISTANCE] = number, number * _distance(model, rounds, work)
    features[DEPTH], features[ROUND_BY_DEPTH] = depth, number * depth
    if len(rounds.log):
        for place in range(FEATURES):
            rounds.log[number, place] = features[place]
        for place in range(beam):
            rounds.log[number, FEATURES + place] = heap.score_of(best[place])
    excess = _excess(rounds, features)
    is_exhausted = progress.passed == progress.routed and not len(rounds.log)  # no list is left
    if number == len(rounds.each) - 1 or is_exhausted or (is_full and excess <= 0):
        progress.status = FINISHED
    else:  # even an easy query would need so many more rounds
        _enter(rounds, work, number + int64(max(min(excess / rounds.pace, len(rounds.each)), 1)))


@step
def _enter(rounds: Rounds, work: Work, number: int) -> None:
    progress = work.progress[0]
    progress.round = min(number, len(rounds.each) - 1)
    entered = rounds.each[progress.round]
    progress.nprobe, progress.margin = entered.nprobe, entered.margin
    # Under a narrow filter, following a row's edges costs more.
    progress.slack = entered.slack * np.exp(work.features[LOG_SHARE] / float32(2))


@step
def _excess(rounds: Rounds, features: np.ndarray) -> float:
    """How far the predicted log of the share of misses is above the limit."""
    excess = -rounds.limit
    for place in range(min(len(features), len(rounds.weights))):
        excess += rounds.weights[place] * features[place]
    return excess


@step
def _distance(model: Model, rounds: Rounds, work: Work) -> float:
    """The log of the squared distance to the worst result, over that to an average row.

    Under inner product, it is what that would be if the vectors had one length.
    """
    length, last = work.query[0].length, heap.score_of(work.best[0])
    if model.scoring.norm_weight:
        ratio = abs(last) / (length * length / 2 + rounds.spread / 2 + _TINY)
        return np.log(float32(min(max(ratio, 1e-3), 2)))
    cosine = (last - work.query[0].base) / (length * np.sqrt(rounds.spread) + _TINY)
    return np.log(float32(min(max(1 - cosine, 0.1), 2)))


@step
def _depth(model: Model, router: Router, index: IndexView, work: Work, best: np.ndarray) -> float:
    """Where the results' own centroids lie, from 0 at the nearest list to 1 at the next to scan."""
    progress = work.progress[0]
    if not (index.records.bits and model.list_centred and progress.routed):
        return float32(0)
    behind = float32(0)
    for key in best:
        base = record_reading.centroid_base(model, router, index.records, work, heap.number_of(key))
        behind += progress.nearest - base
    following_list = heap.score_of(work.probes[min(progress.passed, progress.routed - 1)])
    depth = behind / len(best) / max(progress.nearest - following_list, _TINY)
    return float32(min(max(depth, 0), 1.5))
